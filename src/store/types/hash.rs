//! Hashes: packed fields and values in insertion order, then a table with one allocation per pair.

use super::element::Element;
use super::limits::Limits;
use super::packed::{Packed, Strings, surely_distinct};
use super::table::{Keyed, Table};
use super::varint;
use crate::store::Collection;
use crate::text::parse_int;
use either::Either;
use std::borrow::Cow;

/// A packed value that starts with this is an integer, in as few little-endian bytes as it needs.
const INTEGER: u8 = 0xff;
/// This precedes a packed value that would otherwise start with either marker. No UTF-8 text does.
const ESCAPE: u8 = 0xfe;

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Small(Packed),
    Large(Box<Table<Pair>>),
}

/// The field behind its length, then the value.
#[derive(Clone)]
struct Pair(Box<[u8]>);

impl Pair {
    fn new(field: &[u8], value: &[u8]) -> Self {
        let prefix = varint::prefixed_len(field);
        let mut bytes = Vec::with_capacity(prefix + value.len());
        bytes.resize(prefix, 0);
        varint::write_prefixed(field, &mut bytes);
        bytes.extend_from_slice(value);
        Self(bytes.into_boxed_slice())
    }

    #[inline]
    fn parts(&self) -> (&[u8], &[u8]) {
        varint::split_prefixed(&self.0).unwrap_or_default()
    }

    #[inline]
    fn item(&self) -> (&[u8], Element<'_>) {
        let (field, value) = self.parts();
        (field, Element::Stored(value))
    }

    fn set_value(&mut self, value: &[u8]) {
        let (field, old) = self.parts();
        if old.len() == value.len() {
            let start = self.0.len() - value.len();
            self.0[start..].copy_from_slice(value);
        } else {
            *self = Self::new(field, value);
        }
    }
}

impl Keyed for Pair {
    #[inline]
    fn key(&self) -> &[u8] {
        self.parts().0
    }
}

/// The form that `value` takes in a small hash. Counters and times are common, and shrink by half.
#[inline]
fn pack<'a>(value: &'a [u8], buffer: &'a mut [u8; 9]) -> Cow<'a, [u8]> {
    if value.len() > 2
        && let Some(integer) = parse_int(value)
    {
        let sign_bits = if integer < 0 { integer.leading_ones() } else { integer.leading_zeros() };
        buffer[0] = INTEGER;
        buffer[1..].copy_from_slice(&integer.to_le_bytes());
        return Cow::Borrowed(&buffer[..1 + (i64::BITS + 1 - sign_bits).div_ceil(8) as usize]);
    }
    match value {
        [INTEGER | ESCAPE, ..] => Cow::Owned([&[ESCAPE], value].concat()),
        _ => Cow::Borrowed(value),
    }
}

#[inline]
fn unpack(packed: &[u8]) -> Element<'_> {
    match packed {
        [INTEGER, low @ .., high] => {
            let with_sign = i64::from(high.cast_signed());
            Element::of_integer(low.iter().rfold(with_sign, |integer, &byte| integer << 8 | i64::from(byte)))
        }
        [ESCAPE, value @ ..] | value => Element::Stored(value),
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Small(Packed::default()))
    }
}

impl Collection for Hash {
    #[inline]
    fn len(&self) -> usize {
        match &self.0 {
            Form::Small(packed) => packed.count(),
            Form::Large(table) => table.len(),
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Small(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }

    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Small(packed) => packed.heap_bytes(),
            Form::Large(table) => table.heap_bytes(|pair| pair.0.len()),
        }
    }

    fn free_effort(&self) -> usize {
        if matches!(self.0, Form::Small(_)) { 1 } else { self.len() }
    }
}

impl Hash {
    /// Builds the small form in one step. `None` where it does not suit, or a field may be there twice.
    pub fn packed<'a>(pairs: impl ExactSizeIterator<Item = [&'a [u8]; 2]> + Clone, limits: Limits) -> Option<Self> {
        let count = pairs.len();
        let suits = pairs.clone().flatten().all(|string| limits.hash().allows(count, string.len()));
        (suits && surely_distinct(pairs.clone().map(|[field, _]| field))).then(|| {
            let mut buffers = vec![[0; 9]; count];
            let packed =
                pairs.zip(&mut buffers).flat_map(|([field, value], buffer)| [field.into(), pack(value, buffer)]);
            let strings: Vec<Cow<'_, [u8]>> = packed.collect();
            Self(Form::Small(Packed::of(strings.iter().map(|string| &**string), count)))
        })
    }

    /// Every field with its value.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Element<'_>)> + Clone {
        match &self.0 {
            Form::Small(packed) => {
                let mut strings = packed.strings();
                Either::Left(std::iter::from_fn(move || Some((strings.next()?, unpack(strings.next()?)))))
            }
            Form::Large(table) => Either::Right(table.iter().map(Pair::item)),
        }
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        match &self.0 {
            Form::Small(packed) => Strings(&packed.body()[packed.find::<2>(field)?]).nth(1).map(unpack),
            Form::Large(table) => Some(table.get(field)?.item().1),
        }
    }

    /// Sets `field` and says whether it is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: Limits) -> bool {
        match &mut self.0 {
            Form::Small(packed) => {
                let found = packed.find::<2>(field);
                let is_new = found.is_none();
                let count = packed.count() + usize::from(is_new);
                if !limits.hash().allows(count, field.len().max(value.len())) {
                    let mut table = Table::default();
                    self.iter().for_each(|(field, value)| table.insert_new(Pair::new(field, &value)));
                    self.0 = Form::Large(Box::new(table));
                    return self.insert(field, value, limits);
                }
                let mut buffer = [0; 9];
                let value = &*pack(value, &mut buffer);
                match found {
                    Some(pair) => {
                        packed.splice_strings(pair.start + varint::prefixed_len(field)..pair.end, &[value], count)
                    }
                    None => packed.push(&[field, value]),
                }
                is_new
            }
            Form::Large(table) => {
                if let Some(pair) = table.get_mut(field) {
                    pair.set_value(value);
                    return false;
                }
                table.insert_new(Pair::new(field, value));
                true
            }
        }
    }

    /// Removes `field` and says whether it was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Form::Small(packed) => {
                let Some(pair) = packed.find::<2>(field) else { return false };
                packed.splice_strings(pair, &[], packed.count() - 1);
                true
            }
            Form::Large(table) => table.remove(field).is_some(),
        }
    }

    /// Any field with its value, each as likely as the next.
    pub fn random(&self) -> Option<(&[u8], Element<'_>)> {
        match &self.0 {
            Form::Small(packed) => self.iter().nth(fastrand::usize(..packed.count().max(1))),
            Form::Large(table) => table.random().map(Pair::item),
        }
    }

    /// Visits about `count` pairs, or all of a small hash, and returns the next cursor: 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut((&'a [u8], Element<'a>))) -> u64 {
        if let Form::Large(table) = &self.0 {
            return table.scan(cursor, count, |pair| visit(pair.item()));
        }
        self.iter().for_each(visit);
        0
    }
}
