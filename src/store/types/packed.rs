//! The small form of hashes and sets: one allocation with next to no spare room.
//!
//! ```text
//! count: u16 | tag: u8 | body
//! ```
//!
//! The owner decides what it counts and what the tag means. The body is usually length-prefixed strings.
//! An empty value has no allocation, and its tag is 0.

use std::ops::Range;

use super::varint;
use crate::memory::Array;

const HEADER: usize = 3;
const MAX_SPARE_BYTES: usize = 32;

#[derive(Clone, Default)]
pub struct Packed(pub(super) Array<u8>);

impl Packed {
    /// `count` entries made of `strings`, in one allocation.
    pub fn of<'a>(strings: impl Iterator<Item = &'a [u8]> + Clone, count: usize) -> Self {
        let mut packed = Self::default();
        let gap = packed.splice(0..0, strings.clone().map(varint::prefixed_len).sum(), count, 0);
        strings.fold(gap, |gap, string| varint::write_prefixed(string, gap));
        packed
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.0.first_chunk().map_or(0, |count| u16::from_le_bytes(*count).into())
    }

    #[inline]
    pub fn tag(&self) -> u8 {
        self.0.get(2).copied().unwrap_or(0)
    }

    #[inline]
    pub fn body(&self) -> &[u8] {
        self.0.get(HEADER..).unwrap_or_default()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    /// Replaces `range` of the body by a gap of `len` bytes for the caller to fill, and rewrites the header.
    pub fn splice(&mut self, range: Range<usize>, len: usize, count: usize, tag: u8) -> &mut [u8] {
        debug_assert!(count <= usize::from(u16::MAX));
        if count == 0 {
            *self = Self::default();
            return &mut [];
        }
        let gap = HEADER + range.start..HEADER + range.start + len;
        if len != range.len() {
            let tail = HEADER + range.end..HEADER + self.body().len();
            let total = gap.end + tail.len();
            if (total..total + MAX_SPARE_BYTES + total / 8).contains(&self.0.capacity()) {
                self.0.resize(total.max(self.0.len()));
                self.0.make_mut().copy_within(tail, gap.end);
                self.0.resize(total);
            } else {
                // Room to grow saves a copy for every insertion, which matters only once there is much to copy.
                let mut bytes = Array::for_overwriting(total + if total > self.0.len() { total / 256 * 16 } else { 0 });
                bytes.resize(total);
                let new = bytes.make_mut();
                new[HEADER..gap.start].copy_from_slice(&self.body()[..range.start]);
                new[gap.end..].copy_from_slice(&self.body()[range.end..]);
                self.0 = bytes;
            }
        }
        let (bytes, [low, high]) = (self.0.make_mut(), (count as u16).to_le_bytes());
        bytes[..HEADER].copy_from_slice(&[low, high, tag]);
        &mut bytes[gap]
    }

    /// Replaces `range` of the body by length-prefixed `strings`.
    #[inline]
    pub fn splice_strings(&mut self, range: Range<usize>, strings: &[&[u8]], count: usize) {
        let len = strings.iter().map(|string| varint::prefixed_len(string)).sum();
        let mut gap = self.splice(range, len, count, 0);
        for string in strings {
            gap = varint::write_prefixed(string, gap);
        }
    }

    /// Appends `strings`, which together count as one entry.
    #[inline]
    pub fn push(&mut self, strings: &[&[u8]]) {
        let end = self.body().len();
        self.splice_strings(end..end, strings, self.count() + 1);
    }

    #[inline]
    pub fn strings(&self) -> Strings<'_> {
        Strings(self.body())
    }

    /// Where in the body the entry of `STRINGS` strings lies whose first is `key`.
    #[inline]
    pub fn find<const STRINGS: usize>(&self, key: &[u8]) -> Option<Range<usize>> {
        let total = self.body().len();
        let mut strings = self.strings();
        loop {
            let start = total - strings.0.len();
            let first = strings.next()?;
            for _ in 1..STRINGS {
                strings.next();
            }
            if same(first, key) {
                return Some(start..total - strings.0.len());
            }
        }
    }
}

/// Equality for linear searches. Names in one collection tend to share a length and a prefix,
/// so the last byte spares most calls to `memcmp`.
#[inline]
pub fn same(left: &[u8], right: &[u8]) -> bool {
    left.len() == right.len() && left.last() == right.last() && left == right
}

/// True only where no two of `names` are equal, and almost always then.
pub fn surely_distinct<'a>(mut names: impl ExactSizeIterator<Item = &'a [u8]> + Clone) -> bool {
    if names.len() > 8 {
        let mut hashes: Vec<u64> = names.map(xxhash_rust::xxh3::xxh3_64).collect();
        hashes.sort_unstable();
        return hashes.is_sorted_by(|a, b| a < b);
    }
    while let Some(name) = names.next() {
        if names.clone().any(|later| same(name, later)) {
            return false;
        }
    }
    true
}

/// The length-prefixed strings in a run of bytes.
#[derive(Clone)]
pub struct Strings<'a>(pub &'a [u8]);

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (string, rest) = varint::split_prefixed(self.0)?;
        self.0 = rest;
        Some(string)
    }
}
