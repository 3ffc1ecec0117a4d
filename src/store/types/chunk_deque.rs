//! The chunks of a large list, in groups that count their elements. Finding an element reads the groups and then one
//! group's chunks, and the first change to a clone copies a group and not the whole list.
//!
//! No chunk and no group is empty.

use super::chunk::Chunk;
use super::list::End;
use crate::memory::{Array, Mover};

const GROUP_CHUNKS: usize = 64;

#[derive(Clone)]
pub struct Group {
    pub(super) chunks: Array<Chunk>,
    len: usize,
}

/// Where a chunk is: its group, and its place in that.
pub type Spot = (usize, usize);

#[derive(Clone, Default)]
pub struct ChunkDeque {
    pub(super) groups: Array<Group>,
    len: usize,
    chunk_count: usize,
}

/// The item that holds `index` of `total`, and the index within it. The total maps to the end of the last item.
#[inline]
fn locate<T>(items: &[T], index: usize, total: usize, len_of: impl Fn(&T) -> usize) -> (usize, usize) {
    let (mut at, mut first) = (0, 0);
    if index < total / 2 {
        while first + len_of(&items[at]) <= index {
            first += len_of(&items[at]);
            at += 1;
        }
    } else {
        at = items.len() - 1;
        first = total - len_of(&items[at]);
        while first > index {
            at -= 1;
            first -= len_of(&items[at]);
        }
    }
    (at, index - first)
}

impl ChunkDeque {
    /// The number of elements.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn chunk_count(&self) -> usize {
        self.chunk_count
    }

    pub fn heap_bytes(&self) -> usize {
        let group_bytes = |at: usize| {
            let chunks = &self.groups[at].chunks;
            chunks.heap_bytes() + super::extrapolate(chunks.len(), |at| chunks[at].heap_bytes())
        };
        self.groups.heap_bytes() + super::extrapolate(self.groups.len(), group_bytes)
    }

    pub fn free_effort(&self) -> usize {
        let bytes = self.end(End::Left).map_or(0, |spot| self.get(spot).heap_bytes());
        self.chunk_count * (1 + bytes / crate::store::value::BYTES_PER_FREE_EFFORT)
    }

    /// The chunk that holds `index` and the index within it. The length maps to the end of the last chunk.
    #[inline]
    pub fn locate(&self, index: usize) -> (Spot, usize) {
        let (group, index) = locate(&self.groups, index, self.len, |group| group.len);
        let (at, index) = locate(&self.groups[group].chunks, index, self.groups[group].len, Chunk::count);
        ((group, at), index)
    }

    #[inline]
    pub fn end(&self, end: End) -> Option<Spot> {
        let last = self.groups.last()?;
        Some(if end == End::Left { (0, 0) } else { (self.groups.len() - 1, last.chunks.len() - 1) })
    }

    /// The chunk before or after another.
    pub fn beside(&self, (group, at): Spot, side: End) -> Option<Spot> {
        match side {
            End::Left if at > 0 => Some((group, at - 1)),
            End::Left => group.checked_sub(1).map(|group| (group, self.groups[group].chunks.len() - 1)),
            End::Right if at + 1 < self.groups[group].chunks.len() => Some((group, at + 1)),
            End::Right => (group + 1 < self.groups.len()).then_some((group + 1, 0)),
        }
    }

    #[inline]
    pub fn get(&self, (group, at): Spot) -> &Chunk {
        &self.groups[group].chunks[at]
    }

    pub fn after(&self, (group, at): Spot) -> impl DoubleEndedIterator<Item = &Chunk> + Clone {
        let later_groups = self.groups[group + 1..].iter().flat_map(|group| group.chunks.iter());
        self.groups[group].chunks[at + 1..].iter().chain(later_groups)
    }

    /// Changes a chunk, and removes it if that leaves it empty.
    #[inline]
    pub fn edit<R>(&mut self, (group_at, at): Spot, change: impl FnOnce(&mut Chunk) -> R) -> R {
        let group = &mut self.groups.make_mut()[group_at];
        let chunk = &mut group.chunks.make_mut()[at];
        let (before, result, after) = (chunk.count(), change(chunk), chunk.count());
        (group.len, self.len) = (group.len + after - before, self.len + after - before);
        if after == 0 {
            self.chunk_count -= 1;
            group.chunks.remove(at);
            if group.chunks.is_empty() {
                self.groups.remove(group_at);
            }
        }
        result
    }

    pub fn take(&mut self, spot: Spot) -> Chunk {
        self.edit(spot, std::mem::take)
    }

    /// Inserts a chunk beside another. Spots from before do not hold afterwards.
    pub fn insert(&mut self, (group_at, at): Spot, side: End, chunk: Chunk) {
        (self.len, self.chunk_count) = (self.len + chunk.count(), self.chunk_count + 1);
        let group = &mut self.groups.make_mut()[group_at];
        group.len += chunk.count();
        group.chunks.insert(at + usize::from(side == End::Right), chunk);
        if group.chunks.len() > GROUP_CHUNKS {
            let chunks = group.chunks.split_off(GROUP_CHUNKS / 2);
            let len = chunks.iter().map(Chunk::count).sum();
            group.len -= len;
            self.groups.insert(group_at + 1, Group { chunks, len });
        }
    }

    pub fn push(&mut self, end: End, chunk: Chunk) {
        if let Some(spot) = self.end(end) {
            return self.insert(spot, end, chunk);
        }
        (self.len, self.chunk_count) = (chunk.count(), 1);
        self.groups.push(Group { len: chunk.count(), chunks: Array::from_iter([chunk]) });
    }

    /// Takes off as many whole groups at `end` as have at most `count` elements together.
    pub fn split_off_groups(&mut self, end: End, mut count: usize) -> Self {
        let fits = |group: &&Group| count.checked_sub(group.len).map(|rest| count = rest).is_some();
        let groups = if end == End::Left {
            let rest = self.groups.split_off(self.groups.iter().take_while(fits).count());
            std::mem::replace(&mut self.groups, rest)
        } else {
            self.groups.split_off(self.groups.len() - self.groups.iter().rev().take_while(fits).count())
        };
        let len = groups.iter().map(|group| group.len).sum();
        let chunk_count = groups.iter().map(|group| group.chunks.len()).sum();
        (self.len, self.chunk_count) = (self.len - len, self.chunk_count - chunk_count);
        Self { groups, len, chunk_count }
    }

    /// Moves the groups from number `cursor` on, and gives where to go on if `mover` is spent first.
    pub fn relocate(&mut self, mover: &mut Mover, cursor: usize) -> Option<usize> {
        super::relocate_each(self.groups.relocate(mover)?, cursor, mover, |group, mover| {
            group.chunks.relocate(mover).into_iter().flatten().for_each(|chunk| _ = chunk.0.relocate(mover));
        })
    }
}
