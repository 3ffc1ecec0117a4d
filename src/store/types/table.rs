//! The hash table of large hashes, sets and sorted sets: linear hashing over small hashbrown segments.
//!
//! With `n` segments, an entry's *slot* (32 bits of its hash) modulo the next power of two names its segment,
//! or, if that one does not exist yet, the segment half that power lower. Growth splits one segment and shrinking
//! merges one, so no step rehashes more than a few hundred entries.
//!
//! Reversing a slot's bits gives a *position*. Every segment holds one interval of positions whatever `n` is,
//! so a position is a scan cursor that survives any resizing.

use std::sync::LazyLock;

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The mean segment length above which the table splits. The longest are about twice this.
const SPLIT_LOAD: usize = 100;
const MERGE_LOAD: usize = SPLIT_LOAD / 3;
/// Segments are kept in pages so that adding one never moves them all.
const PAGE_SEGMENTS: usize = 512;
const POSITIONS: u64 = 1 << 32;

static SEED: LazyLock<u64> = LazyLock::new(|| getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)));

/// An entry that carries its own key.
pub trait Keyed {
    fn key(&self) -> &[u8];
}

#[derive(Clone)]
pub struct Table<T> {
    pages: Vec<Vec<HashTable<T>>>,
    segments: usize,
    len: usize,
    /// No segment is longer than this.
    longest: usize,
}

#[inline]
fn hash(key: &[u8]) -> u64 {
    xxh3_64_with_seed(key, *SEED)
}

fn rehash<T: Keyed>(entry: &T) -> u64 {
    hash(entry.key())
}

/// hashbrown takes the lowest bits for the bucket and the top seven for its tag; these are clear of both.
#[inline]
fn slot(hash: u64) -> u32 {
    (hash >> 24) as u32
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { pages: vec![vec![HashTable::new()]], segments: 1, len: 0, longest: 0 }
    }
}

impl<T: Keyed> Table<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The table's own bytes and its entries', estimated with `entry_bytes`.
    pub fn heap_bytes(&self, entry_bytes: impl Fn(&T) -> usize) -> usize {
        let segment_bytes = |segment: &HashTable<T>| size_of_val(segment) + segment.allocation_size();
        size_of::<Self>()
            + super::extrapolate(self.pages.iter().flatten().map(segment_bytes), self.segments)
            + super::extrapolate(self.iter().map(entry_bytes), self.len)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.pages.iter().flatten().flatten()
    }

    #[inline]
    fn index_of(&self, slot: u32) -> usize {
        let power = self.segments.next_power_of_two();
        let index = slot as usize & (power - 1);
        if index < self.segments { index } else { index - power / 2 }
    }

    #[inline]
    fn segment(&self, index: usize) -> &HashTable<T> {
        &self.pages[index / PAGE_SEGMENTS][index % PAGE_SEGMENTS]
    }

    #[inline]
    fn segment_mut(&mut self, index: usize) -> &mut HashTable<T> {
        &mut self.pages[index / PAGE_SEGMENTS][index % PAGE_SEGMENTS]
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        let hash = hash(key);
        self.segment(self.index_of(slot(hash))).find(hash, |entry| entry.key() == key)
    }

    #[inline]
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        let hash = hash(key);
        self.segment_mut(self.index_of(slot(hash))).find_mut(hash, |entry| entry.key() == key)
    }

    /// Adds an entry whose key is absent.
    pub fn insert_new(&mut self, entry: T) {
        self.place(entry);
        self.len += 1;
        if self.len > self.segments * SPLIT_LOAD {
            self.split();
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        let hash = hash(key);
        let segment = self.segment_mut(self.index_of(slot(hash)));
        let (entry, _) = segment.find_entry(hash, |entry| entry.key() == key).ok()?.remove();
        // Besides memory, this bounds the tries that `random` needs.
        if segment.len() * 8 < segment.num_buckets() {
            segment.shrink_to(segment.len() * 2, rehash);
        }
        self.len -= 1;
        if self.segments > 1 && self.len < self.segments * MERGE_LOAD {
            self.merge();
        }
        Some(entry)
    }

    fn place(&mut self, entry: T) {
        let hash = rehash(&entry);
        let segment = self.segment_mut(self.index_of(slot(hash)));
        segment.insert_unique(hash, entry, rehash);
        let len = segment.len();
        self.longest = self.longest.max(len);
    }

    fn split(&mut self) {
        let added = self.segments;
        let source = self.segment_mut(added - (1 << added.ilog2()));
        let half = source.len() / 2;
        let entries = std::mem::replace(source, HashTable::with_capacity(half));
        if added.is_multiple_of(PAGE_SEGMENTS) {
            self.pages.push(Vec::new());
        }
        self.pages[added / PAGE_SEGMENTS].push(HashTable::with_capacity(half));
        self.segments += 1;
        entries.into_iter().for_each(|entry| self.place(entry));
    }

    fn merge(&mut self) {
        self.segments -= 1;
        let entries = self.pages[self.segments / PAGE_SEGMENTS].pop();
        self.pages.truncate(self.segments.div_ceil(PAGE_SEGMENTS));
        entries.into_iter().flatten().for_each(|entry| self.place(entry));
    }

    /// Any entry, each as likely as the next, in constant expected time.
    pub fn random(&self) -> Option<&T> {
        if self.len == 0 {
            return None;
        }
        // Accepting a segment in proportion to its length is what makes the draw fair.
        let segment = loop {
            let segment = self.segment(fastrand::usize(..self.segments));
            if self.segments == 1 || fastrand::usize(..self.longest) < segment.len() {
                break segment;
            }
        };
        std::iter::repeat_with(|| fastrand::usize(..segment.num_buckets())).find_map(|index| segment.get_bucket(index))
    }

    /// Visits about `count` entries from `cursor` on and returns the next cursor, 0 at the end.
    /// An entry that is present throughout a scan is visited exactly once.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a T)) -> u64 {
        let stride = POSITIONS.div_ceil(self.len.max(1) as u64).saturating_mul(count.max(1) as u64);
        let wanted = cursor..cursor.saturating_add(stride).min(POSITIONS);
        let power = self.segments.next_power_of_two();
        let mut position = cursor;
        while position < wanted.end {
            let index = self.index_of((position as u32).reverse_bits());
            let is_split = (index | (power / 2)) < self.segments;
            let start = u64::from((index as u32).reverse_bits());
            position = start + POSITIONS / if is_split { power } else { power / 2 } as u64;
            let whole = wanted.start <= start && position <= wanted.end;
            for entry in self.segment(index) {
                if whole || wanted.contains(&slot(rehash(entry)).reverse_bits().into()) {
                    visit(entry);
                }
            }
        }
        wanted.end % POSITIONS
    }
}
