//! Lists: one [`Chunk`] while that fits the limit, then a deque of them.
//!
//! No chunk in a deque is empty, and only a chunk of one element exceeds the limit.

use std::collections::VecDeque;

use super::chunk::{Chunk, entry_bytes};
use super::limits::{Bound, Limits};
use super::packed::same;
use crate::store::Collection;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Small(Chunk),
    Large(Box<Deque>),
}

#[derive(Clone)]
struct Deque {
    chunks: VecDeque<Chunk>,
    len: usize,
    /// The limit at the last insertion, so that removals need not be told.
    bound: Bound,
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Small(Chunk::default()))
    }
}

fn has_room(chunk: &Chunk, element: &[u8], bound: Bound) -> bool {
    bound.allows(chunk.count() + 1, chunk.bytes() + entry_bytes(element.len()))
}

impl Collection for List {
    #[inline]
    fn len(&self) -> usize {
        match &self.0 {
            Form::Small(chunk) => chunk.count(),
            Form::Large(deque) => deque.len,
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Small(_) => "listpack",
            Form::Large(_) => "quicklist",
        }
    }

    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Small(chunk) => chunk.heap_bytes(),
            Form::Large(deque) => {
                let chunks = super::extrapolate(deque.chunks.iter().map(Chunk::heap_bytes), deque.chunks.len());
                size_of::<Deque>() + deque.chunks.capacity() * size_of::<Chunk>() + chunks
            }
        }
    }

    fn free_effort(&self) -> usize {
        match &self.0 {
            Form::Small(_) => 1,
            Form::Large(deque) => deque.chunks.len(),
        }
    }
}

impl List {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        self.iter_from(0)
    }

    /// The elements from `index` on; none if that is past the end.
    pub fn iter_from(&self, index: usize) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        let index = index.min(self.len());
        let (first, within, rest) = match &self.0 {
            Form::Small(chunk) => (chunk, index, Default::default()),
            Form::Large(deque) => {
                let (at, within) = deque.locate(index);
                (&deque.chunks[at], within, deque.chunks.range(at + 1..))
            }
        };
        first.entries(first.offset(within)..first.bytes()).chain(rest.flat_map(Chunk::iter))
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.iter_from(index).next()
    }

    /// The element at `end`.
    #[inline]
    pub fn peek(&self, end: End) -> Option<&[u8]> {
        match (&self.0, end) {
            (Form::Small(chunk), End::Left) => chunk.iter().next(),
            (Form::Small(chunk), End::Right) => chunk.iter().next_back(),
            (Form::Large(deque), End::Left) => deque.chunks.front()?.iter().next(),
            (Form::Large(deque), End::Right) => deque.chunks.back()?.iter().next_back(),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limits: Limits) {
        self.insert(if end == End::Left { 0 } else { self.len() }, element, limits);
    }

    /// Inserts `element` so that it has `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: Limits) {
        let bound = limits.list_chunk();
        match &mut self.0 {
            Form::Small(chunk) if has_room(chunk, element, bound) => chunk.insert(chunk.offset(index), &[element]),
            Form::Small(chunk) => {
                let mut deque = Deque { len: chunk.count(), chunks: [std::mem::take(chunk)].into(), bound };
                deque.insert(index, element);
                self.0 = Form::Large(Box::new(deque));
            }
            Form::Large(deque) => {
                deque.bound = bound;
                deque.insert(index, element);
            }
        }
    }

    /// Replaces the element at `index`, which exists.
    pub fn set(&mut self, index: usize, element: &[u8], limits: Limits) {
        match &mut self.0 {
            Form::Small(chunk) => chunk.remove(index..index + 1),
            Form::Large(deque) => deque.remove(index),
        }
        self.settle();
        self.insert(index, element, limits);
    }

    /// Removes up to `count` elements from `end`.
    pub fn discard(&mut self, end: End, count: usize) {
        let count = count.min(self.len());
        match &mut self.0 {
            Form::Small(chunk) => discard_from(chunk, end, count),
            Form::Large(deque) => deque.discard(end, count),
        }
        self.settle();
    }

    /// Removes up to `limit` elements equal to `element`, those nearest to `from` first, and says how many.
    pub fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        let removed = match &mut self.0 {
            Form::Small(chunk) => remove_equal_from(chunk, element, from, limit),
            Form::Large(deque) => deque.remove_equal(element, from, limit),
        };
        self.settle();
        removed
    }

    /// Returns to the small form at half the limit, so that a list near the limit does not flip back and forth.
    #[inline]
    fn settle(&mut self) {
        if let Form::Large(deque) = &mut self.0
            && deque.chunks.len() <= 1
            && deque.chunks.front().is_none_or(|chunk| deque.bound.allows(2 * chunk.count(), 2 * chunk.bytes()))
        {
            self.0 = Form::Small(deque.chunks.pop_front().unwrap_or_default());
        }
    }
}

#[inline]
fn discard_from(chunk: &mut Chunk, end: End, count: usize) {
    chunk.remove(if end == End::Left { 0..count } else { chunk.count() - count..chunk.count() });
}

fn remove_equal_from(chunk: &mut Chunk, element: &[u8], from: End, limit: usize) -> usize {
    let matches = chunk.iter().filter(|entry| same(entry, element)).count();
    let removed = matches.min(limit);
    if removed > 0 {
        let doomed = if from == End::Left { 0..removed } else { matches - removed..matches };
        let (mut kept, mut seen) = (Chunk::default(), 0);
        for entry in chunk.iter() {
            let matched = same(entry, element);
            if !(matched && doomed.contains(&seen)) {
                kept.insert(kept.bytes(), &[entry]);
            }
            seen += usize::from(matched);
        }
        *chunk = kept;
    }
    removed
}

impl Deque {
    /// The chunk that holds `index` and the index within it. The length maps to the end of the last chunk.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut at, mut first) = (0, 0);
        if index < self.len / 2 {
            while first + self.chunks[at].count() <= index {
                first += self.chunks[at].count();
                at += 1;
            }
        } else {
            at = self.chunks.len() - 1;
            first = self.len - self.chunks[at].count();
            while first > index {
                at -= 1;
                first -= self.chunks[at].count();
            }
        }
        (at, index - first)
    }

    fn insert(&mut self, index: usize, element: &[u8]) {
        let (at, within) = self.locate(index);
        self.len += 1;
        let chunk = &mut self.chunks[at];
        if chunk.count() == 0 || has_room(chunk, element, self.bound) {
            chunk.insert(chunk.offset(within), &[element]);
        } else if within == 0 || within == chunk.count() {
            chunk.shrink_to_fit();
            self.chunks.insert(at + usize::from(within > 0), Chunk::of(element));
            self.merge_around(at);
        } else {
            let tail = chunk.split_off(within);
            self.chunks.insert(at + 1, tail);
            self.chunks.insert(at + 1, Chunk::of(element));
            self.merge_around(at + 2);
            self.merge_around(at);
        }
    }

    fn remove(&mut self, index: usize) {
        let (at, within) = self.locate(index);
        self.len -= 1;
        self.chunks[at].remove(within..within + 1);
        if self.chunks[at].count() == 0 {
            self.chunks.remove(at);
        }
    }

    fn discard(&mut self, end: End, mut count: usize) {
        self.len -= count;
        while count > 0 {
            let at = if end == End::Left { 0 } else { self.chunks.len() - 1 };
            let chunk = &mut self.chunks[at];
            if count < chunk.count() {
                return discard_from(chunk, end, count);
            }
            count -= chunk.count();
            self.chunks.remove(at);
            if self.chunks.capacity() > 16 + 8 * self.chunks.len() {
                self.chunks.shrink_to(2 * self.chunks.len());
            }
        }
    }

    fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        // Visited chunks are popped and pushed back, so dropping and merging them shifts no others.
        let mut visited: Vec<Chunk> = Vec::new();
        let mut removed = 0;
        while removed < limit {
            let next = if from == End::Left { self.chunks.pop_front() } else { self.chunks.pop_back() };
            let Some(mut chunk) = next else { break };
            removed += remove_equal_from(&mut chunk, element, from, limit - removed);
            visited.extend((chunk.count() > 0).then_some(chunk));
        }
        for chunk in visited.into_iter().rev() {
            let at = if from == End::Left { 0 } else { self.chunks.len() };
            self.chunks.insert(at, chunk);
            self.merge_around(at);
        }
        self.len -= removed;
        removed
    }

    /// Joins the chunk `at` with each neighbour that the limit allows.
    fn merge_around(&mut self, at: usize) {
        for right in [at + 1, at] {
            if right == 0 || right >= self.chunks.len() {
                continue;
            }
            let (first, second) = (&self.chunks[right - 1], &self.chunks[right]);
            if self.bound.allows(first.count() + second.count(), first.bytes() + second.bytes())
                && let Some(second) = self.chunks.remove(right)
            {
                self.chunks[right - 1].append(&second);
            }
        }
    }
}
