//! A run of strings in one allocation that can be read and changed at both ends.
//!
//! ```text
//! count: u32 | start: u32 | end: u32 | spare | length string length | ... | spare
//! ```
//!
//! The second length of an entry is written backwards. Spare room, about a quarter of the body when it is
//! allocated, lets a push or pop move nothing. Offsets are relative to the body. An empty chunk has no allocation.

use std::ops::Range;

use super::varint;
use crate::memory::Array;

const HEADER: usize = 12;
const MAX_SPARE_BYTES: usize = 4096;

#[derive(Clone, Default)]
pub struct Chunk(pub(super) Array<u8>);

/// Bytes that a string of `len` bytes takes in a chunk.
#[inline]
pub fn entry_bytes(len: usize) -> usize {
    len + 2 * varint::width(len)
}

#[inline]
pub fn write_entry(body: &mut Vec<u8>, string: &[u8]) {
    let (width, mut length) = (varint::width(string.len()), [0; 5]);
    varint::write(string.len(), length.iter_mut());
    body.extend(&length[..width]);
    body.extend_from_slice(string);
    body.extend(length[..width].iter().rev());
}

impl Chunk {
    pub fn of(string: &[u8]) -> Self {
        let mut chunk = Self::default();
        chunk.insert(0, &[string]);
        chunk
    }

    /// A chunk of `count` entries that `write_entry` has written, without spare room.
    pub fn of_body(body: &[u8], count: usize) -> Self {
        let mut chunk = Self::default();
        chunk.splice(0..0, body.len(), count).copy_from_slice(body);
        chunk
    }

    #[inline]
    fn header(&self) -> [usize; 3] {
        let Some(header) = self.0.first_chunk::<HEADER>() else { return [0; 3] };
        let words = header.as_chunks().0;
        [0, 1, 2].map(|word| u32::from_le_bytes(words[word]) as usize)
    }

    #[inline]
    fn set_header(&mut self, header: [usize; 3]) {
        for (word, value) in self.0.make_mut()[..HEADER].as_chunks_mut().0.iter_mut().zip(header) {
            *word = u32::try_from(value).expect("a chunk under 4 GiB").to_le_bytes();
        }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.header()[0]
    }

    #[inline]
    fn body(&self) -> &[u8] {
        let [_, start, end] = self.header();
        &self.0[start..end]
    }

    /// The length of the body, which is also the offset at which to append.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.body().len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    #[inline]
    pub fn iter(&self) -> Entries<'_> {
        Entries(self.body())
    }

    #[inline]
    pub fn entries(&self, span: Range<usize>) -> Entries<'_> {
        Entries(&self.body()[span])
    }

    /// The offset of entry `index`, which may be one past the last. Walks from the nearer end.
    #[inline]
    pub fn offset(&self, index: usize) -> usize {
        let (mut entries, after) = (self.iter(), self.count() - index);
        if index <= after {
            entries.by_ref().take(index).for_each(drop);
            self.bytes() - entries.0.len()
        } else {
            entries.by_ref().rev().take(after).for_each(drop);
            entries.0.len()
        }
    }

    /// The bytes that the entries `indexes` take.
    #[inline]
    pub fn span(&self, indexes: Range<usize>) -> Range<usize> {
        self.offset(indexes.start)..self.offset(indexes.end)
    }

    /// The index, offset and content of the first entry that `wanted` accepts.
    #[inline]
    pub fn find(&self, mut wanted: impl FnMut(&[u8]) -> bool) -> Option<(usize, usize, &[u8])> {
        let mut offset = 0;
        for (index, entry) in self.iter().enumerate() {
            if wanted(entry) {
                return Some((index, offset, entry));
            }
            offset += entry_bytes(entry.len());
        }
        None
    }

    /// Inserts at `offset` one entry, the concatenation of `parts`.
    #[inline]
    pub fn insert(&mut self, offset: usize, parts: &[&[u8]]) {
        let len = parts.iter().map(|part| part.len()).sum();
        let gap = self.splice(offset..offset, entry_bytes(len), self.count() + 1);
        varint::write(len, gap.iter_mut());
        varint::write(len, gap.iter_mut().rev());
        let mut at = varint::width(len);
        for part in parts {
            gap[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
    }

    /// Removes the `count` entries that make up `span`.
    #[inline]
    pub fn remove_span(&mut self, span: Range<usize>, count: usize) {
        self.splice(span, 0, self.count() - count);
    }

    #[inline]
    pub fn remove(&mut self, indexes: Range<usize>) {
        self.remove_span(self.span(indexes.clone()), indexes.len());
    }

    pub fn append(&mut self, other: &Self) {
        let end = self.bytes();
        self.splice(end..end, other.bytes(), self.count() + other.count()).copy_from_slice(other.body());
    }

    /// Moves the entries from `index` on to a new chunk.
    pub fn split_off(&mut self, index: usize) -> Self {
        let (span, count) = (self.offset(index)..self.bytes(), self.count() - index);
        let mut tail = Self::default();
        tail.splice(0..0, span.len(), count).copy_from_slice(&self.body()[span.clone()]);
        self.remove_span(span, count);
        tail
    }

    /// Gives up the spare room.
    pub fn shrink_to_fit(&mut self) {
        if self.0.len() > HEADER + self.bytes() {
            self.reallocate(0..0, 0, self.count(), 0);
        }
    }

    /// Replaces `span` by a gap of `len` bytes for the caller to fill, moving as little as it can.
    fn splice(&mut self, span: Range<usize>, len: usize, count: usize) -> &mut [u8] {
        if count == 0 {
            *self = Self::default();
            return &mut [];
        }
        let [_, start, end] = self.header();
        let (before, after) = (span.start, end - start - span.end);
        let used = before + len + after;
        let oversized = self.0.len() > 64 + 3 * used;
        let front_has_room = start + span.len() >= HEADER + len;
        let back_has_room = start + used <= self.0.len();
        // A push onto a full end must make room there. Shifting the body away would repeat for every push.
        let move_front = front_has_room && (before <= after || (!back_has_room && after > 0));
        let move_back = back_has_room && (before > 0 || len <= span.len());

        if oversized || !(move_front || move_back) {
            self.reallocate(span, len, count, ((before + after) / 4).min(MAX_SPARE_BYTES));
        } else if move_front {
            if before > 0 {
                self.0.make_mut().copy_within(start..start + before, end - used);
            }
            self.set_header([count, end - used, end]);
        } else {
            if after > 0 {
                self.0.make_mut().copy_within(end - after..end, start + before + len);
            }
            self.set_header([count, start, start + used]);
        }
        let gap = self.header()[1] + before;
        &mut self.0.make_mut()[gap..gap + len]
    }

    /// As `splice`, into a new allocation with most of `spare` on the side nearer the change.
    fn reallocate(&mut self, span: Range<usize>, len: usize, count: usize, spare: usize) {
        let (before, after) = (&self.body()[..span.start], &self.body()[span.end..]);
        let used = before.len() + len + after.len();
        let start = HEADER + if before.len() < after.len() { spare - spare / 4 } else { spare / 4 };
        let mut bytes = Array::for_overwriting(HEADER + used + spare);
        let body = &mut bytes.make_mut()[start..start + used];
        body[..before.len()].copy_from_slice(before);
        body[before.len() + len..].copy_from_slice(after);
        self.0 = bytes;
        self.set_header([count, start, start + used]);
    }
}

#[derive(Clone)]
pub struct Entries<'a>(&'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, width) = varint::read(self.0.iter())?;
        let (entry, rest) = self.0.split_at(len + 2 * width);
        self.0 = rest;
        Some(&entry[width..width + len])
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (len, width) = varint::read(self.0.iter().rev())?;
        let (rest, entry) = self.0.split_at(self.0.len() - len - 2 * width);
        self.0 = rest;
        Some(&entry[width..width + len])
    }
}
