//! Finds a key's handle by its hash: a directory of small hashbrown tables, the segments, so that no resize
//! touches more than two of them. A full segment and its neighbour become three. That keeps the load near 70%
//! at every size, where halving would let all segments swing together between 44% and 88%.
//!
//! ```text
//! hash bits:  | tag 7 | - | shard 24 | position 20 | bucket 12 |
//! ```
//!
//! A segment holds the positions of a range of the directory's cells. Only `replace` moves handles between buckets, never
//! hashbrown itself, and it changes the segment's generation: that is what SCAN's cursor relies on.

use super::slab::Handle;
use crate::memory;
use crate::memory::pool::{self, SEGMENT_BYTES};
use allocator_api2::alloc::{AllocError, Allocator, Global, Layout};
use hashbrown::HashTable;
use std::cell::Cell;
use std::ops::Range;
use std::ptr::NonNull;

const BUCKET_BITS: u32 = 12;
const POSITION_BITS: u32 = 20;
const POSITIONS: u32 = 1 << POSITION_BITS;
const GENERATION_BITS: u32 = 13;
pub const CURSOR_BITS: u32 = BUCKET_BITS + POSITION_BITS + GENERATION_BITS;
/// hashbrown's capacity at 4,096 buckets.
const SEGMENT_KEYS: usize = 3584;
/// A segment that is full of tombstones splits above this and is cleaned below it.
const SPLIT_KEYS: usize = 3072;
const MERGE_KEYS: usize = 1536;
/// Segments end at cells, so the directory is doubled before a split until no cell involved has more keys.
const CELL_KEYS: usize = 700;

/// The keys behind handles, which the table does not store.
pub trait Hashes {
    fn prefetch(&self, handle: Handle);
    fn hash(&self, handle: Handle) -> u64;
}

/// Puts full-size segments on huge pages, and remembers the address for prefetching.
#[derive(Default)]
struct SegmentAllocator {
    address: Cell<usize>,
}

fn is_pooled(layout: Layout) -> bool {
    (SEGMENT_BYTES - 64..=SEGMENT_BYTES).contains(&layout.size()) && layout.align() <= 64
}

// SAFETY: a pool block is big and aligned enough for the layouts sent there; the rest go to `Global`.
unsafe impl Allocator for SegmentAllocator {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let block = if is_pooled(layout) {
            NonNull::slice_from_raw_parts(pool::SEGMENTS.take(), layout.size())
        } else {
            Global.allocate(layout)?
        };
        self.address.set(block.cast::<u8>().as_ptr().addr());
        Ok(block)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the layout picks the same source as it did in `allocate`.
        unsafe {
            if is_pooled(layout) {
                pool::SEGMENTS.give_back(block);
            } else {
                Global.deallocate(block, layout);
            }
        }
    }
}

#[derive(Default)]
struct Segment {
    handles: HashTable<Handle, SegmentAllocator>,
    positions: Range<u32>,
    generation: u16,
}

pub struct Table {
    directory: Vec<u32>,
    /// How far a position is shifted to index the directory.
    shift: u32,
    segments: Vec<Segment>,
    vacant: Vec<u32>,
    len: usize,
}

#[inline(always)]
fn position(hash: u64) -> u32 {
    hash as u32 >> BUCKET_BITS
}

fn never_rehashed(_: &Handle) -> u64 {
    unreachable!("room is made before every insert")
}

impl Default for Table {
    fn default() -> Self {
        Self {
            directory: vec![0],
            shift: POSITION_BITS,
            segments: vec![Segment { positions: 0..POSITIONS, ..Segment::default() }],
            vacant: Vec::new(),
            len: 0,
        }
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.handles.allocation_size()).sum()
    }

    #[inline(always)]
    fn index_at(&self, position: u32) -> usize {
        self.directory[(position >> self.shift) as usize] as usize
    }

    #[inline(always)]
    fn handles(&self, hash: u64) -> &HashTable<Handle, SegmentAllocator> {
        &self.segments[self.index_at(position(hash))].handles
    }

    /// Starts loading the buckets for `hash`. hashbrown keeps them in reverse order before its control
    /// bytes; were that to change, this would only stop helping.
    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        let handles = self.handles(hash);
        let control = handles.allocator().address.get() + handles.num_buckets() * size_of::<Handle>();
        let bucket = hash as usize & (handles.num_buckets() - 1);
        memory::prefetch(std::ptr::without_provenance(control + bucket));
        // A probe reads sixteen control bytes, which often lie on two lines.
        memory::prefetch(std::ptr::without_provenance(control + bucket + 15));
        let first = control.wrapping_sub((bucket + 1) * size_of::<Handle>());
        memory::prefetch(std::ptr::without_provenance(first));
        memory::prefetch(std::ptr::without_provenance(first.wrapping_sub(4 * size_of::<Handle>())));
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, mut matches: impl FnMut(Handle) -> bool) -> Option<Handle> {
        self.handles(hash).find(hash, |&handle| matches(handle)).copied()
    }

    /// Adds a handle whose key is not in the table.
    #[inline]
    pub fn insert(&mut self, hash: u64, handle: Handle, hashes: &impl Hashes) {
        while self.handles(hash).len() == self.handles(hash).capacity() {
            self.make_room(self.index_at(position(hash)), hashes);
        }
        let index = self.index_at(position(hash));
        self.segments[index].handles.insert_unique(hash, handle, never_rehashed);
        self.len += 1;
    }

    pub fn repoint(&mut self, hash: u64, old: Handle, new: Handle) {
        let index = self.index_at(position(hash));
        *self.segments[index].handles.find_mut(hash, |&handle| handle == old).expect("a live key is listed") = new;
    }

    pub fn remove(&mut self, hash: u64, handle: Handle, hashes: &impl Hashes) {
        let index = self.index_at(position(hash));
        let handles = &mut self.segments[index].handles;
        let Ok(entry) = handles.find_entry(hash, |&found| found == handle) else {
            unreachable!("a live key is listed")
        };
        entry.remove();
        self.len -= 1;
        if handles.len() < MERGE_KEYS / 2 && handles.len().is_multiple_of(32) {
            self.shrink(index, hashes);
        }
    }

    fn len_of(&self, index: usize) -> usize {
        self.segments[index].handles.len()
    }

    fn neighbours(&self, index: usize) -> impl Iterator<Item = usize> {
        let Range { start, end } = self.segments[index].positions;
        [start.wrapping_sub(1), end].into_iter().filter(|&at| at < POSITIONS).map(|at| self.index_at(at))
    }

    #[cold]
    fn make_room(&mut self, index: usize, hashes: &impl Hashes) {
        let len = self.len_of(index);
        if len < SPLIT_KEYS {
            return self.replace(&[index], 1, (len * 2).clamp(3, SEGMENT_KEYS), hashes);
        }
        match self.neighbours(index).max_by_key(|&other| self.len_of(other)) {
            Some(fuller) if self.len_of(fuller) > MERGE_KEYS => self.replace(&[index, fuller], 3, SEGMENT_KEYS, hashes),
            _ => self.replace(&[index], 2, SEGMENT_KEYS, hashes),
        }
    }

    #[cold]
    fn shrink(&mut self, index: usize, hashes: &impl Hashes) {
        let (len, position) = (self.len_of(index), self.segments[index].positions.start);
        match self.neighbours(index).min_by_key(|&other| self.len_of(other)) {
            Some(emptier) if len + self.len_of(emptier) <= MERGE_KEYS => {
                self.replace(&[index, emptier], 1, SEGMENT_KEYS, hashes);
                if len == 0 && self.len_of(self.index_at(position)) < MERGE_KEYS / 2 {
                    self.shrink(self.index_at(position), hashes);
                }
            }
            None if self.segments[index].handles.num_buckets() > 8 * len.max(8) => {
                self.replace(&[index], 1, 2 * len, hashes)
            }
            _ => {}
        }
    }

    /// Replaces the neighbouring `old` segments by `count` new ones that share their keys about evenly.
    fn replace(&mut self, old: &[usize], count: usize, capacity: usize, hashes: &impl Hashes) {
        let (mut keys, mut generation, mut start, mut end) = (Vec::new(), 0, POSITIONS, 0);
        for &index in old {
            let segment = std::mem::take(&mut self.segments[index]);
            keys.extend(segment.handles.iter().map(|&handle| (handle, 0)));
            generation = segment.generation.wrapping_add(1).max(generation);
            (start, end) = (start.min(segment.positions.start), end.max(segment.positions.end));
            self.vacant.push(index as u32);
        }
        for nth in 0..keys.len() {
            keys.get(nth + 12).inspect(|&&(ahead, _)| hashes.prefetch(ahead));
            keys[nth].1 = hashes.hash(keys[nth].0);
        }
        let cuts = if count > 1 { self.cuts(&keys, start..end, count) } else { Vec::new() };
        for cut in cuts.into_iter().chain([end]) {
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.segments.push(Segment::default());
                self.segments.len() as u32 - 1
            });
            let handles = HashTable::with_capacity_in(capacity, SegmentAllocator::default());
            self.directory[(start >> self.shift) as usize..(cut >> self.shift) as usize].fill(index);
            self.segments[index as usize] = Segment { handles, positions: start..cut, generation };
            start = cut;
        }
        for (handle, hash) in keys {
            let index = self.index_at(position(hash));
            self.segments[index].handles.insert_unique(hash, handle, never_rehashed);
        }
    }

    /// The positions that divide `keys` into `count` parts, each within a cell of an even share. They go by the
    /// keys and not by the range, which deleting in the order of a scan leaves partly empty.
    fn cuts(&mut self, keys: &[(Handle, u64)], positions: Range<u32>, count: usize) -> Vec<u32> {
        let cells = loop {
            let mut cells = vec![0; positions.len() >> self.shift];
            keys.iter().for_each(|&(_, hash)| cells[((position(hash) - positions.start) >> self.shift) as usize] += 1);
            if self.shift == 0 || cells.iter().all(|&len| len <= CELL_KEYS) {
                break cells;
            }
            self.directory = self.directory.iter().flat_map(|&index| [index; 2]).collect();
            self.shift -= 1;
        };
        let (mut cuts, mut before) = (Vec::new(), 0);
        for (cell, len) in (0..).zip(cells) {
            assert!(len <= SEGMENT_KEYS / 3, "the hash no longer spreads keys");
            if before + len / 2 >= keys.len() * (cuts.len() + 1) / count && cuts.len() + 1 < count {
                cuts.push(positions.start + (cell << self.shift));
            }
            before += len;
        }
        cuts
    }

    /// Visits about `count` handles from `cursor`, and gives the next cursor: 0 at the end. A handle that
    /// is present throughout is visited at least once.
    pub fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(Handle)) -> u64 {
        let field = |shift: u32, bits: u32| (cursor >> shift) as u32 & ((1 << bits) - 1);
        let mut bucket = field(0, BUCKET_BITS) as usize;
        let mut position = field(BUCKET_BITS, POSITION_BITS);
        let mut left = count.max(1);
        while position < POSITIONS {
            let segment = &self.segments[self.index_at(position)];
            let generation = u32::from(segment.generation) & ((1 << GENERATION_BITS) - 1);
            // A segment rebuilt under the cursor is done again, and whole, so that churn cannot starve a scan.
            let rebuilt = bucket > 0 && generation != field(BUCKET_BITS + POSITION_BITS, GENERATION_BITS);
            for index in if rebuilt { 0 } else { bucket }..segment.handles.num_buckets() {
                let Some(&handle) = segment.handles.get_bucket(index) else { continue };
                if left == 0 && !rebuilt {
                    let place = u64::from(generation) << POSITION_BITS | u64::from(segment.positions.start);
                    return place << BUCKET_BITS | index as u64;
                }
                left = left.saturating_sub(1);
                visit(handle);
            }
            (position, bucket) = (segment.positions.end, 0);
        }
        0
    }

    /// Up to `count` handles that follow a random bucket, which makes them a random sample of the keys.
    pub fn sample(&self, count: usize, mut visit: impl FnMut(Handle)) {
        if self.len == 0 {
            return;
        }
        let handles = std::iter::repeat_with(|| self.handles(fastrand::u64(..))).find(|handles| !handles.is_empty());
        let Some(handles) = handles else { return };
        let mask = handles.num_buckets() - 1;
        // Trying buckets until one is occupied gives every key the same chance of coming first.
        let mut tries = std::iter::repeat_with(|| fastrand::usize(..=mask)).take(64);
        let start = tries.find(|&bucket| handles.get_bucket(bucket).is_some()).unwrap_or(0);
        (0..=mask).filter_map(|step| handles.get_bucket((start + step) & mask)).take(count).for_each(|&h| visit(h));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Seeded(u64);

    impl Hashes for Seeded {
        fn prefetch(&self, _: Handle) {}

        fn hash(&self, handle: Handle) -> u64 {
            crate::store::placement::hash_key(&handle.0.to_le_bytes(), self.0)
        }
    }

    fn insert(table: &mut Table, numbers: Range<u32>, hashes: &Seeded) {
        numbers.map(Handle).for_each(|handle| table.insert(hashes.hash(handle), handle, hashes));
    }

    fn scan(table: &Table) -> Vec<Handle> {
        let mut handles = Vec::new();
        assert_eq!(table.scan(0, usize::MAX, |handle| handles.push(handle)), 0);
        handles
    }

    #[test]
    fn a_growing_table_stays_under_eight_and_a_half_bytes_a_key() {
        let (mut table, hashes) = (Table::default(), Seeded(1));
        insert(&mut table, 0..100_000, &hashes);
        for len in (100_000..400_000).step_by(10_000) {
            assert!(table.bytes() * 2 < len as usize * 17, "{} bytes for {len} keys", table.bytes());
            insert(&mut table, len..len + 10_000, &hashes);
        }
    }

    #[test]
    fn a_table_emptied_unevenly_grows_again_and_shrinks_to_nothing() {
        for seed in 0..6 {
            let (mut table, hashes, mut rng) = (Table::default(), Seeded(seed), fastrand::Rng::with_seed(seed));
            let mut model = std::collections::HashSet::new();
            for first in (0..200_000).step_by(40_000) {
                insert(&mut table, first..first + 40_000, &hashes);
                model.extend((first..first + 40_000).map(Handle));
                for run in scan(&table).chunks(rng.usize(500..20_000)).filter(|_| rng.bool()) {
                    run.iter().for_each(|&handle| table.remove(hashes.hash(handle), handle, &hashes));
                    assert!(run.iter().all(|handle| model.remove(handle)), "seed {seed}");
                }
                assert_eq!((scan(&table).len(), table.len()), (model.len(), model.len()), "seed {seed}");
            }
            model.into_iter().for_each(|handle| table.remove(hashes.hash(handle), handle, &hashes));
            assert!(table.len() == 0 && table.bytes() < 1024, "seed {seed}: {} bytes", table.bytes());
        }
    }
}
