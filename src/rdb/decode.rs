//! Builds a value from any of its encodings.

use super::Fault;
use super::format::Encoding;
use super::input::{Cursor, Input};
use super::packed::Container;
use crate::resp::float::parse_double;
use crate::store::types::{End, Hash, Limits, List, Set, ZSet};
use crate::store::{Collection, Value};

/// The kinds of node in [`Encoding::ListOfListpacks`].
const NODE_PLAIN: usize = 1;
const NODE_PACKED: usize = 2;

pub(crate) enum Decoded<'a> {
    /// Borrowed, so that the store can copy it straight into its entry.
    String(&'a [u8]),
    Collection(Value),
    /// A collection without elements, which old versions of Redis could leave behind. No key holds one.
    Empty,
}

/// Decodes `encoded`, which must be exactly one value. `scratch` is working space.
pub(crate) fn decode<'a>(
    encoding: Encoding,
    encoded: &'a [u8],
    limits: Limits,
    scratch: &'a mut Vec<u8>,
) -> Result<Decoded<'a>, Fault> {
    use Encoding as E;
    let mut elements = Elements { input: Cursor(encoded), encoding, scratch };
    let decoded = match encoding {
        E::String => Decoded::String(elements.input.string(elements.scratch)?),
        E::List | E::ListZiplist | E::ListOfZiplists | E::ListOfListpacks => filled(list(&mut elements, limits)?),
        E::Set | E::SetIntset | E::SetListpack => filled(set(&mut elements, limits)?),
        E::Hash | E::HashZipmap | E::HashZiplist | E::HashListpack => filled(hash(&mut elements, limits)?),
        E::ZSet | E::ZSetText | E::ZSetZiplist | E::ZSetListpack => filled(zset(&mut elements, limits)?),
    };
    elements.input.expect_end().map(|()| decoded)
}

fn filled(collection: impl Collection) -> Decoded<'static> {
    if collection.is_empty() { Decoded::Empty } else { Decoded::Collection(collection.into_value()) }
}

fn list(elements: &mut Elements<'_>, limits: Limits) -> Result<List, Fault> {
    let mut list = List::default();
    elements.each(|element| {
        list.push(End::Right, element, limits);
        Ok(())
    })?;
    Ok(list)
}

fn set(elements: &mut Elements<'_>, limits: Limits) -> Result<Set, Fault> {
    let mut set = Set::default();
    elements.each(|member| expect_new(set.insert(member, limits)))?;
    Ok(set)
}

fn hash(elements: &mut Elements<'_>, limits: Limits) -> Result<Hash, Fault> {
    let mut hash = Hash::default();
    elements.each_pair(|field, value| expect_new(hash.insert(field, value, limits)))?;
    Ok(hash)
}

fn zset(elements: &mut Elements<'_>, limits: Limits) -> Result<ZSet, Fault> {
    let mut zset = ZSet::default();
    let mut add = |member: &[u8], score: Option<f64>| {
        let score = score.filter(|score| !score.is_nan()).ok_or(Fault::Damaged("a score is not a number"))?;
        expect_new(zset.insert(member, score, limits).is_none())
    };
    if let Encoding::ZSet | Encoding::ZSetText = elements.encoding {
        let Elements { input, encoding, scratch } = elements;
        for _ in 0..input.length()? {
            let member = input.string(scratch)?;
            let binary = *encoding == Encoding::ZSet;
            add(member, if binary { Some(f64::from_le_bytes(input.array()?)) } else { text_score(input)? })?;
        }
    } else {
        elements.each_pair(|member, score| add(member, parse_double(score)))?;
    }
    Ok(zset)
}

/// A score as it was written before Redis 4: decimal text after its length, or a mark in place of the length.
pub(super) fn text_score(input: &mut impl Input) -> Result<Option<f64>, Fault> {
    Ok(match input.byte()? {
        253 => None,
        254 => Some(f64::INFINITY),
        255 => Some(f64::NEG_INFINITY),
        length => parse_double(input.bytes(length.into())?),
    })
}

fn expect_new(is_new: bool) -> Result<(), Fault> {
    if is_new { Ok(()) } else { Err(Fault::Damaged("an element appears twice")) }
}

/// A collection as a flat run of byte strings, whichever way they are packed.
struct Elements<'a> {
    input: Cursor<'a>,
    encoding: Encoding,
    scratch: &'a mut Vec<u8>,
}

impl Elements<'_> {
    fn each(&mut self, mut visit: impl FnMut(&[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
        use Encoding as E;
        let strings = match self.encoding {
            E::List | E::Set | E::ListOfZiplists | E::ListOfListpacks => self.input.length()?,
            E::Hash => self.input.length()?.saturating_mul(2),
            _ => 1,
        };
        for _ in 0..strings {
            let container = match self.encoding {
                E::ListOfListpacks => match self.input.length()? {
                    NODE_PLAIN => None,
                    NODE_PACKED => Some(Container::Listpack),
                    _ => return Err(Fault::Damaged("invalid list node")),
                },
                E::HashListpack | E::ZSetListpack | E::SetListpack => Some(Container::Listpack),
                E::ListZiplist | E::ListOfZiplists | E::HashZiplist | E::ZSetZiplist => Some(Container::Ziplist),
                E::SetIntset => Some(Container::Intset),
                E::HashZipmap => Some(Container::Zipmap),
                E::String | E::List | E::Set | E::Hash | E::ZSet | E::ZSetText => None,
            };
            let string = self.input.string(self.scratch)?;
            match container {
                Some(container) => container.walk(string, &mut visit)?,
                None => visit(string)?,
            }
        }
        Ok(())
    }

    fn each_pair(&mut self, mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
        let (mut first, mut pending) = (Vec::new(), false);
        self.each(|element| {
            pending = !pending;
            if pending {
                element.clone_into(&mut first);
                return Ok(());
            }
            visit(&first, element)
        })?;
        if pending { Err(Fault::Damaged("an element lacks its value")) } else { Ok(()) }
    }
}
