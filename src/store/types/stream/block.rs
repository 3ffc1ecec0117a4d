//! A run of a stream's entries in one allocation.
//!
//! ```text
//! block:   | number of names | name ... | entry | entry | ...
//! entry:   | length of the rest, own names, deleted | ms after the base | sequence | value ... |
//!          or, with names of its own, after the sequence:  | number of fields | name, value ... |
//! string:  | length, is integer | bytes, or an integer's low bytes |
//! ```
//!
//! Numbers are varints, with flags in their low bits. The block's names are those of its first entry, whose id is its
//! *base*. A deleted entry is only marked, until the whole block goes.

use super::Id;
use crate::memory::{Array, Mover};
use crate::store::types::{Element, varint};
use crate::text::parse_int;

const DELETED: usize = 1;
const OWN_NAMES: usize = 2;
/// A shorter number is quicker to read as text, and not much longer.
const MIN_PACKED_DIGITS: usize = 6;

#[derive(Clone, Default)]
pub struct Block {
    bytes: Array<u8>,
    /// No entry before this offset is live.
    start: u32,
    live: u16,
    /// With the deleted ones.
    written: u16,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    /// Where it starts in its block.
    pub(super) offset: usize,
    /// The block's names after their number, unless it has its own.
    names: Option<&'a [u8]>,
    strings: &'a [u8],
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> usize {
    let (number, width) = varint::read(bytes.iter()).unwrap_or_default();
    *bytes = &bytes[width..];
    number
}

#[inline]
fn take_id(bytes: &mut &[u8], base: Id) -> Id {
    Id { ms: base.ms + take_number(bytes) as u64, sequence: take_number(bytes) as u64 }
}

#[inline]
fn take_string<'a>(bytes: &mut &'a [u8]) -> Element<'a> {
    let head = take_number(bytes);
    let (string, rest) = bytes.split_at(head >> 1);
    *bytes = rest;
    if head & 1 == 0 {
        return Element::Stored(string);
    }
    Element::of_integer(string.iter().rfold(0, |integer, &byte| integer << 8 | i64::from(byte)))
}

/// A string's first number, and the integer that stands for it.
#[inline]
fn pack(string: &[u8]) -> (usize, Option<u64>) {
    match (MIN_PACKED_DIGITS..20).contains(&string.len()).then(|| parse_int(string)).flatten() {
        Some(integer @ 1..) => ((integer.ilog2() as usize / 8 + 1) << 1 | 1, Some(integer as u64)),
        _ => (string.len() << 1, None),
    }
}

#[inline]
fn string_bytes(string: &[u8]) -> usize {
    let (head, _) = pack(string);
    varint::width(head) + (head >> 1)
}

/// Fills room that has been measured out.
struct Writer<'a>(&'a mut [u8]);

impl Writer<'_> {
    #[inline]
    fn number(&mut self, number: usize) {
        varint::write(number, self.0.iter_mut());
        self.0 = &mut std::mem::take(&mut self.0)[varint::width(number)..];
    }

    #[inline]
    fn string(&mut self, string: &[u8]) {
        let (head, integer) = pack(string);
        self.number(head);
        let room = self.0.split_off_mut(..head >> 1).unwrap_or_default();
        match integer {
            Some(integer) => room.copy_from_slice(&integer.to_le_bytes()[..head >> 1]),
            None => room.copy_from_slice(string),
        }
    }
}

impl<'a> Entry<'a> {
    /// The number of its fields, and each one's name and value.
    #[inline]
    pub fn fields(self) -> impl ExactSizeIterator<Item = [Element<'a>; 2]> {
        let (mut names, mut strings) = (self.names, self.strings);
        let count = take_number(names.as_mut().unwrap_or(&mut strings));
        (0..count).map(move |_| [take_string(names.as_mut().unwrap_or(&mut strings)), take_string(&mut strings)])
    }

    pub fn has_own_names(self) -> bool {
        self.names.is_none()
    }
}

impl Block {
    /// An empty block for entries with these names, to which one must be added.
    pub(super) fn new<'a>(names: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let count = names.clone().count();
        let len = varint::width(count) + names.clone().map(string_bytes).sum::<usize>();
        let mut bytes = Array::for_overwriting(len);
        let mut writer = Writer(bytes.make_mut());
        writer.number(count);
        names.for_each(|name| writer.string(name));
        Self { bytes, start: len as u32, live: 0, written: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.live.into()
    }

    #[inline]
    pub(super) fn written(&self) -> (usize, usize) {
        (self.written.into(), self.bytes.len())
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.heap_bytes()
    }

    pub fn is_shared(&self) -> bool {
        self.bytes.is_shared()
    }

    #[inline]
    pub fn names(&self) -> impl ExactSizeIterator<Item = Element<'_>> {
        let mut names = &self.bytes[..];
        (0..take_number(&mut names)).map(move |_| take_string(&mut names))
    }

    #[inline]
    pub(super) fn push<'a>(
        &mut self,
        base: Id,
        id: Id,
        fields: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone,
    ) {
        let own_names = self.names().len() != fields.len()
            || !self.names().zip(fields.clone()).all(|(own, (name, _))| *own == *name);
        let numbers = [(id.ms - base.ms) as usize, id.sequence as usize, fields.len()];
        let numbers = &numbers[..2 + usize::from(own_names)];
        let field_bytes = |(name, value)| string_bytes(value) + if own_names { string_bytes(name) } else { 0 };
        let len =
            numbers.iter().map(|&number| varint::width(number)).chain(fields.clone().map(field_bytes)).sum::<usize>();
        let (head, start) = (len << 2 | if own_names { OWN_NAMES } else { 0 }, self.bytes.len());
        let end = start + varint::width(head) + len;
        if end > self.bytes.capacity() {
            self.bytes.reserve_total(end + start.min(4096));
        }
        self.bytes.resize(end);
        let mut writer = Writer(&mut self.bytes.make_mut()[start..]);
        std::iter::once(&head).chain(numbers).for_each(|&number| writer.number(number));
        for (name, value) in fields {
            if own_names {
                writer.string(name);
            }
            writer.string(value);
        }
        (self.live, self.written) = (self.live + 1, self.written + 1);
    }

    /// The live entries.
    #[inline]
    pub fn entries(&self, base: Id) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (all, mut offset) = (&self.bytes[..], self.start as usize);
        std::iter::from_fn(move || {
            loop {
                let (head, width) = varint::read(all[offset..].iter())?;
                let (start, mut strings) = (offset, &all[offset + width..][..head >> 2]);
                offset += width + (head >> 2);
                if head & DELETED == 0 {
                    let id = take_id(&mut strings, base);
                    return Some(Entry { id, offset: start, names: (head & OWN_NAMES == 0).then_some(all), strings });
                }
            }
        })
    }

    /// The id of the last entry, even if that has been deleted.
    pub(super) fn last_written_id(&self, base: Id) -> Id {
        let (mut rest, mut last) = (&self.bytes[self.start as usize..], &[][..]);
        while !rest.is_empty() {
            let len = take_number(&mut rest) >> 2;
            (last, rest) = rest.split_at(len);
        }
        take_id(&mut last, base)
    }

    /// Deletes the live entry at `offset`.
    pub(super) fn delete(&mut self, offset: usize) {
        self.bytes.make_mut()[offset] |= DELETED as u8;
        self.live -= 1;
        let start = self.entries(Id::MIN).next().map_or(self.bytes.len(), |first| first.offset);
        self.start = start as u32;
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to(0);
    }

    pub(super) fn relocate(&mut self, mover: &mut Mover) {
        self.bytes.relocate(mover);
    }
}
