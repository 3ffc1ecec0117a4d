//! Up to 64 entries of a large hash, set or sorted set, in one allocation of a few KB.
//!
//! ```text
//! | a tag for each slot | an offset for each slot | entry | garbage | entry | ... | spare room |
//! entry:  | length | bytes |   or, where it has 255 bytes or more,   | 255 | its number in `long` |
//! ```
//!
//! A tag is a byte of the hash of the entry's name, so a search reads the tags and then one entry. The slots give the
//! order. Entries are only ever appended, and a removed one stays as garbage until the node is next copied.

use crate::memory::{self, Array, Mover};
use std::ops::Range;

pub const MAX_ENTRIES: usize = 64;
/// A node with this many bytes is full too, unless it has so few entries that splitting would not end soon.
const MAX_BYTES: usize = 2048;
const MIN_ENTRIES_WHEN_FULL: usize = 16;
const LONG: u8 = 255;
const SLOT_BYTES: usize = 3;

#[derive(Clone, Default)]
pub struct Node {
    bytes: Array<u8>,
    /// The long entries. The place of a removed one is empty.
    long: Array<Array<u8>>,
    /// For the owner's use.
    pub label: u32,
    garbage: u16,
    count: u8,
    slots: u8,
}

/// Bytes that an entry of `len` bytes takes within its node.
fn record_bytes(len: usize) -> usize {
    if len < LONG.into() { 1 + len } else { 2 }
}

impl Node {
    pub fn labelled(label: u32) -> Self {
        Self { label, ..Self::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count.into()
    }

    #[inline]
    fn data_start(&self) -> usize {
        SLOT_BYTES * usize::from(self.slots)
    }

    /// The bytes of the entries, without garbage.
    #[inline]
    fn live_bytes(&self) -> usize {
        self.bytes.len() - self.data_start() - usize::from(self.garbage)
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() == MAX_ENTRIES || self.len() >= MIN_ENTRIES_WHEN_FULL && self.live_bytes() > MAX_BYTES
    }

    /// Whether it is worth asking a neighbour if the two can be joined.
    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.len() <= MAX_ENTRIES / 5 && self.live_bytes() <= MAX_BYTES / 4
    }

    /// Whether the two together would be well short of full.
    pub fn can_join(&self, other: &Self) -> bool {
        let count = self.len() + other.len();
        count <= MIN_ENTRIES_WHEN_FULL / 2
            || count <= MAX_ENTRIES * 5 / 8 && self.live_bytes() + other.live_bytes() <= MAX_BYTES * 5 / 8
    }

    pub fn heap_bytes(&self) -> usize {
        let long = self.long.heap_bytes() + self.long.iter().map(Array::heap_bytes).sum::<usize>();
        size_of::<Self>() + self.bytes.heap_bytes() + long
    }

    /// About how many allocations a drop frees.
    pub fn free_effort(&self) -> usize {
        1 + self.long.iter().map(|entry| 1 + entry.len() / crate::store::value::BYTES_PER_FREE_EFFORT).sum::<usize>()
    }

    pub fn is_shared(&self) -> bool {
        self.bytes.is_shared()
    }

    /// Starts loading the first `lines` cache lines, so that their misses overlap.
    #[inline]
    pub fn prefetch(&self, lines: usize) {
        let start = self.bytes.start().as_ptr();
        (0..lines).for_each(|line| memory::prefetch(start.wrapping_add(64 * line)));
    }

    #[inline]
    pub fn tag(&self, at: usize) -> u8 {
        self.bytes[at]
    }

    /// The entries that have this tag.
    #[inline]
    pub fn candidates(&self, tag: u8) -> impl Iterator<Item = usize> {
        memchr::memchr_iter(tag, &self.bytes[..self.len()])
    }

    #[inline]
    fn offset_place(&self, at: usize) -> usize {
        usize::from(self.slots) + 2 * at
    }

    /// Where the entry lies in `bytes`, with its length byte.
    #[inline]
    fn record(&self, at: usize) -> Range<usize> {
        let (bytes, place) = (&*self.bytes, self.offset_place(at));
        let start = self.data_start() + usize::from(u16::from_le_bytes([bytes[place], bytes[place + 1]]));
        start..start + record_bytes(bytes[start].into())
    }

    #[inline]
    pub fn get(&self, at: usize) -> &[u8] {
        match self.bytes[self.record(at)] {
            [LONG, number] => &self.long[usize::from(number)],
            ref record => &record[1..],
        }
    }

    /// The allocation of an entry that has one of its own.
    pub fn long_entry(&self, at: usize) -> Option<&Array<u8>> {
        if let [LONG, number] = self.bytes[self.record(at)] { Some(&self.long[usize::from(number)]) } else { None }
    }

    pub fn get_mut(&mut self, at: usize) -> &mut [u8] {
        let record = self.record(at);
        match &mut self.bytes.make_mut()[record] {
            &mut [LONG, number] => self.long.make_mut()[usize::from(number)].make_mut(),
            record => &mut record[1..],
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        (0..self.len()).map(|at| self.get(at))
    }

    /// Inserts one entry, the concatenation of `parts`. There must be fewer than [`MAX_ENTRIES`].
    #[inline]
    pub fn insert(&mut self, at: usize, tag: u8, parts: &[&[u8]]) {
        let len = parts.iter().map(|part| part.len()).sum();
        if len < LONG.into() {
            let record = self.add_record(at, tag, 1 + len);
            record[0] = len as u8;
            parts.iter().fold(&mut record[1..], |rest, part| {
                let (target, rest) = rest.split_at_mut(part.len());
                target.copy_from_slice(part);
                rest
            });
        } else {
            let mut entry = Array::with_capacity(len);
            parts.iter().for_each(|part| entry.extend_from_slice(part));
            self.insert_long(at, tag, entry);
        }
    }

    fn insert_long(&mut self, at: usize, tag: u8, entry: Array<u8>) {
        let number = self.long.iter().position(|place| place.is_empty()).unwrap_or(self.long.len());
        match self.long.make_mut().get_mut(number) {
            Some(place) => *place = entry,
            None => self.long.push(entry),
        }
        self.add_record(at, tag, 2).copy_from_slice(&[LONG, number as u8]);
    }

    /// Inserts entry `from` of another node.
    pub fn insert_from(&mut self, at: usize, other: &Self, from: usize) {
        match other.bytes[other.record(from)] {
            [LONG, number] => self.insert_long(at, other.tag(from), other.long[usize::from(number)].clone()),
            ref record => self.add_record(at, other.tag(from), record.len()).copy_from_slice(record),
        }
    }

    /// Gives the new entry's bytes for the caller to fill.
    #[inline]
    fn add_record(&mut self, at: usize, tag: u8, len: usize) -> &mut [u8] {
        let count = self.len();
        assert!(count < MAX_ENTRIES);
        if self.count == self.slots || self.bytes.len() + len > self.bytes.capacity() {
            let bytes = self.live_bytes() + len;
            self.reallocate(MAX_ENTRIES.min(count + count / 4 + 1), bytes + bytes / 4);
        }
        let (end, place, places_end) = (self.bytes.len(), self.offset_place(at), self.offset_place(count));
        let offset = (end - self.data_start()) as u16;
        self.bytes.resize(end + len);
        self.count += 1;
        let bytes = self.bytes.make_mut();
        if at < count {
            bytes.copy_within(at..count, at + 1);
            bytes.copy_within(place..places_end, place + 2);
        }
        bytes[at] = tag;
        bytes[place..place + 2].copy_from_slice(&offset.to_le_bytes());
        &mut bytes[end..]
    }

    /// Copies the entries, without garbage, to an allocation with room for so many slots and bytes of entries.
    #[inline(never)]
    fn reallocate(&mut self, slots: usize, data_bytes: usize) {
        let (count, data_start) = (self.len(), SLOT_BYTES * slots);
        let mut new = Array::for_overwriting(data_start + data_bytes);
        new.resize(data_start + self.live_bytes());
        let (head, data) = new.make_mut().split_at_mut(data_start);
        let (tags, offsets) = head.split_at_mut(slots);
        tags[..count].copy_from_slice(&self.bytes[..count]);
        if self.garbage == 0 {
            offsets[..2 * count].copy_from_slice(&self.bytes[self.offset_place(0)..self.offset_place(count)]);
            data.copy_from_slice(&self.bytes[self.data_start()..]);
        } else {
            let mut end = 0;
            for (at, offset) in offsets.as_chunks_mut().0[..count].iter_mut().enumerate() {
                let record = &self.bytes[self.record(at)];
                *offset = (end as u16).to_le_bytes();
                data[end..end + record.len()].copy_from_slice(record);
                end += record.len();
            }
        }
        (self.bytes, self.slots, self.garbage) = (new, slots as u8, 0);
    }

    pub fn remove(&mut self, range: Range<usize>) {
        let count = self.len();
        if range.len() == count {
            *self = Self::labelled(self.label);
            return;
        }
        for at in range.clone() {
            let record = self.record(at);
            self.garbage += record.len() as u16;
            if let [LONG, number] = self.bytes[record] {
                self.long.make_mut()[usize::from(number)] = Array::default();
            }
        }
        let [to, from, end] = [range.start, range.end, count].map(|at| self.offset_place(at));
        let bytes = self.bytes.make_mut();
        bytes.copy_within(range.end..count, range.start);
        bytes.copy_within(from..end, to);
        self.count -= range.len() as u8;
        if usize::from(self.garbage) > self.live_bytes() / 2 + 32 {
            self.reallocate(MAX_ENTRIES.min(self.len() + 1), self.live_bytes() + self.live_bytes() / 16);
        }
    }

    /// A node of the chosen entries, with a little room to grow.
    pub fn select(&self, label: u32, chosen: impl Iterator<Item = usize> + Clone) -> Self {
        let (count, bytes) =
            chosen.clone().fold((0, 0), |(count, bytes), at| (count + 1, bytes + self.record(at).len()));
        let mut node = Self::labelled(label);
        if count > 0 {
            node.reallocate(MAX_ENTRIES.min(count + count / 8 + 1), bytes + bytes / 8);
        }
        chosen.for_each(|at| node.insert_from(node.len(), self, at));
        node
    }

    pub fn relocate(&mut self, mover: &mut Mover) {
        self.bytes.relocate(mover);
        if !self.long.is_empty() {
            self.long.relocate(mover).into_iter().flatten().for_each(|entry| _ = entry.relocate(mover));
        }
    }
}
