//! Finds a key's handle by its hash: a directory of small hashbrown tables that split and merge one at a
//! time (extendible hashing), so no resize touches more than 4,096 buckets.
//!
//! ```text
//! hash bits:  | tag 7 | - | shard 24 | position 20 | bucket 12 |
//! ```
//!
//! A segment holds one aligned range of positions. Only `replace` moves handles between buckets, never
//! hashbrown itself, and it changes the segment's generation: that is what SCAN's cursor relies on.

use super::slab::Handle;
use crate::store::memory::{self, pool, pool::SEGMENT_BYTES};
use allocator_api2::alloc::{AllocError, Allocator, Global, Layout};
use hashbrown::HashTable;
use std::cell::Cell;
use std::ptr::NonNull;

const BUCKET_BITS: u32 = 12;
const POSITION_BITS: u32 = 20;
const GENERATION_BITS: u32 = 13;
pub const CURSOR_BITS: u32 = BUCKET_BITS + POSITION_BITS + GENERATION_BITS;
/// hashbrown's capacity at 4,096 buckets.
const SEGMENT_KEYS: usize = 3584;
/// A segment that is full of tombstones splits above this and is cleaned below it.
const SPLIT_KEYS: usize = 3072;
const MERGE_KEYS: usize = 1536;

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
            memory::count(SEGMENT_BYTES as isize);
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
                memory::count(-(SEGMENT_BYTES as isize));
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
    first_position: u32,
    depth: u8,
    generation: u16,
}

impl Segment {
    fn positions(&self) -> u32 {
        1 << (POSITION_BITS - u32::from(self.depth))
    }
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
            segments: vec![Segment::default()],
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

    #[cold]
    fn make_room(&mut self, index: usize, hashes: &impl Hashes) {
        let Segment { first_position, depth, .. } = self.segments[index];
        let len = self.segments[index].handles.len();
        if len < SPLIT_KEYS {
            return self.replace(&[index], first_position, depth, 1, (len * 2).clamp(3, SEGMENT_KEYS), hashes);
        }
        assert!(u32::from(depth) < POSITION_BITS, "the hash no longer spreads keys");
        if POSITION_BITS - u32::from(depth) == self.shift {
            self.directory = self.directory.iter().flat_map(|&index| [index; 2]).collect();
            self.shift -= 1;
        }
        self.replace(&[index], first_position, depth + 1, 2, SEGMENT_KEYS, hashes);
    }

    #[cold]
    fn shrink(&mut self, index: usize, hashes: &impl Hashes) {
        let segment = &self.segments[index];
        let (depth, len) = (segment.depth, segment.handles.len());
        if depth == 0 {
            if segment.handles.num_buckets() > 8 * len.max(8) {
                self.replace(&[index], 0, 0, 1, 2 * len, hashes);
            }
            return;
        }
        let buddy = self.index_at(segment.first_position ^ segment.positions());
        if self.segments[buddy].depth == depth && len + self.segments[buddy].handles.len() <= MERGE_KEYS {
            let first_position = segment.first_position & !segment.positions();
            self.replace(&[index, buddy], first_position, depth - 1, 1, SEGMENT_KEYS, hashes);
            if len == 0 {
                self.shrink(self.index_at(first_position), hashes);
            }
        }
    }

    /// Replaces the `old` segments by `count` new ones of `depth` that cover the same positions.
    fn replace(&mut self, old: &[usize], first: u32, depth: u8, count: u32, capacity: usize, hashes: &impl Hashes) {
        let (mut handles, mut generation) = (Vec::new(), 0);
        for &index in old {
            let segment = std::mem::take(&mut self.segments[index]);
            handles.extend(segment.handles.iter().copied());
            generation = segment.generation.wrapping_add(1).max(generation);
            self.vacant.push(index as u32);
        }
        let positions = 1 << (POSITION_BITS - u32::from(depth));
        for first_position in (0..count).map(|nth| first + nth * positions) {
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.segments.push(Segment::default());
                self.segments.len() as u32 - 1
            });
            let handles = HashTable::with_capacity_in(capacity, SegmentAllocator::default());
            self.segments[index as usize] = Segment { handles, first_position, depth, generation };
            self.directory[(first_position >> self.shift) as usize..][..(positions >> self.shift) as usize].fill(index);
        }
        for (nth, &handle) in handles.iter().enumerate() {
            if let Some(&ahead) = handles.get(nth + 24) {
                hashes.prefetch(ahead);
            }
            let hash = hashes.hash(handle);
            let index = self.index_at(position(hash));
            self.segments[index].handles.insert_unique(hash, handle, never_rehashed);
        }
    }

    /// Visits about `count` handles from `cursor`, and gives the next cursor: 0 at the end. A handle that
    /// is present throughout is visited at least once.
    pub fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(Handle)) -> u64 {
        let field = |shift: u32, bits: u32| (cursor >> shift) as u32 & ((1 << bits) - 1);
        let mut bucket = field(0, BUCKET_BITS) as usize;
        let mut position = field(BUCKET_BITS, POSITION_BITS);
        let mut left = count.max(1);
        while position < 1 << POSITION_BITS {
            let segment = &self.segments[self.index_at(position)];
            let generation = u32::from(segment.generation) & ((1 << GENERATION_BITS) - 1);
            // A segment rebuilt under the cursor is done again, and whole, so that churn cannot starve a scan.
            let rebuilt = bucket > 0 && generation != field(BUCKET_BITS + POSITION_BITS, GENERATION_BITS);
            for index in if rebuilt { 0 } else { bucket }..segment.handles.num_buckets() {
                let Some(&handle) = segment.handles.get_bucket(index) else { continue };
                if left == 0 && !rebuilt {
                    let place = u64::from(generation) << POSITION_BITS | u64::from(segment.first_position);
                    return place << BUCKET_BITS | index as u64;
                }
                left = left.saturating_sub(1);
                visit(handle);
            }
            (position, bucket) = (segment.first_position + segment.positions(), 0);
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
