//! Redis 8.10's template hashes, which share their field names. Each is rewritten as a plain hash while it is read.
//!
//! ```text
//! a template record  its number, a count, and so many names
//! type 29            names, then one listpack of a template's number and the values
//! type 30            that listpack alone; its number refers to an earlier template record
//! type 31            names, then a value for each
//! type 32            the number of an earlier template record, then a value for each of its names
//! names              0 and one listpack, or 1, a count, and so many names
//! ```
//!
//! Snapshots have types 30 and 32, and DUMP payloads 29 and 31.

use std::collections::HashMap;

use super::encode::{length, plain_string};
use super::format::Version;
use super::input::{Input, StringHead, spell, string_head};
use super::packed::Container;
use super::{Fault, lzf};

const NAMES_PACKED: usize = 0;
const NAMES_COUNTED: usize = 1;

const UNKNOWN_TEMPLATE: Fault = Fault::Damaged("a hash refers to a template that was not given");
const WRONG_VALUE_COUNT: Fault = Fault::Damaged("a hash does not have one value for each name of its template");

type Names = Vec<Vec<u8>>;

/// One of the four types.
#[derive(Clone, Copy)]
pub(super) struct TemplateHash {
    has_own_names: bool,
    is_packed: bool,
}

impl TemplateHash {
    pub(super) fn from_byte(byte: u8, version: Version) -> Option<Self> {
        let is_one = matches!(byte, 29..=32) && !version.is_valkey();
        is_one.then_some(Self { has_own_names: matches!(byte, 29 | 31), is_packed: matches!(byte, 29 | 30) })
    }
}

/// The templates that a snapshot has given so far, by number.
#[derive(Default)]
pub(super) struct Templates {
    names: HashMap<usize, Names>,
    scratch: Vec<u8>,
}

impl Templates {
    /// Consumes a template record, after its opcode.
    pub(super) fn add(&mut self, input: &mut impl Input) -> Result<(), Fault> {
        let (number, names) = (input.length()?, counted_names(input, &mut self.scratch)?);
        match self.names.insert(number, names) {
            Some(_) => Err(Fault::Damaged("a hash template appears twice")),
            None => Ok(()),
        }
    }

    /// Consumes one hash, and appends it to `plain` in `Encoding::Hash`.
    pub(super) fn expand(
        &mut self,
        input: &mut impl Input,
        layout: TemplateHash,
        plain: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let own = layout.has_own_names.then(|| own_names(input, &mut self.scratch)).transpose()?;
        let given = |number: Option<usize>| number.and_then(|number| self.names.get(&number)).ok_or(UNKNOWN_TEMPLATE);
        if layout.is_packed {
            let listpack = string(input, &mut self.scratch)?;
            return expand_listpack(listpack, |number| own.as_ref().map_or_else(|| given(number), Ok), plain);
        }
        let names = match &own {
            Some(names) => names,
            None => given(Some(input.length()?))?,
        };
        length(plain, names.len());
        for name in names {
            plain_string(plain, name);
            plain_string(plain, string(input, &mut self.scratch)?);
        }
        Ok(())
    }
}

/// `names_of` takes the listpack's first element, if that is a number.
fn expand_listpack<'a>(
    listpack: &[u8],
    names_of: impl Fn(Option<usize>) -> Result<&'a Names, Fault>,
    plain: &mut Vec<u8>,
) -> Result<(), Fault> {
    let mut names_left: Option<std::slice::Iter<Vec<u8>>> = None;
    Container::Listpack.walk(listpack, &mut |element| {
        if let Some(names) = &mut names_left {
            plain_string(plain, names.next().ok_or(WRONG_VALUE_COUNT)?);
            plain_string(plain, element);
        } else {
            let names = names_of(str::from_utf8(element).ok().and_then(|number| number.parse().ok()))?;
            length(plain, names.len());
            names_left = Some(names.iter());
        }
        Ok(())
    })?;
    if names_left.is_some_and(|names| names.len() == 0) { Ok(()) } else { Err(WRONG_VALUE_COUNT) }
}

fn own_names(input: &mut impl Input, scratch: &mut Vec<u8>) -> Result<Names, Fault> {
    match input.length()? {
        NAMES_COUNTED => counted_names(input, scratch),
        NAMES_PACKED => {
            let mut names = Names::new();
            Container::Listpack.walk(string(input, scratch)?, &mut |name| {
                names.push(name.to_vec());
                Ok(())
            })?;
            Ok(names)
        }
        _ => Err(Fault::Damaged("invalid names of a template hash")),
    }
}

/// Every name takes at least a byte, so a false count ends with the input.
fn counted_names(input: &mut impl Input, scratch: &mut Vec<u8>) -> Result<Names, Fault> {
    (0..input.length()?).map(|_| string(input, scratch).map(<[u8]>::to_vec)).collect()
}

fn string<'a>(input: &'a mut impl Input, scratch: &'a mut Vec<u8>) -> Result<&'a [u8], Fault> {
    match string_head(input)? {
        StringHead::Plain(stored) => input.bytes(stored),
        StringHead::Integer(number) => Ok(spell(number, scratch)),
        StringHead::Compressed { stored, original } => {
            lzf::expand(input.bytes(stored)?, original, scratch)?;
            Ok(scratch)
        }
    }
}
