//! Ids and ranges of them as requests give them.

use crate::resp::{Error, Result};
use crate::store::types::stream::Id;
use crate::text::parse_int;

pub const INVALID_ID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;

/// As C reads an unsigned number, but that a negative integer is refused.
#[inline]
fn number(digits: &[u8]) -> Option<u64> {
    match parse_int(digits) {
        Some(integer) => u64::try_from(integer).ok(),
        None => {
            let text = str::from_utf8(digits).ok()?.trim_start_matches([' ', '\t', '\n', '\r', '\x0b', '\x0c']);
            match text.strip_prefix('-').filter(|rest| !rest.starts_with('+')) {
                Some(negated) => negated.parse().ok().map(u64::wrapping_neg),
                None => text.parse().ok(),
            }
        }
    }
}

/// The milliseconds, and what stands after the dash if there is one.
#[inline]
fn split(word: &[u8]) -> Option<(u64, Option<&[u8]>)> {
    let dash = word.iter().position(|&byte| byte == b'-');
    let ms = number(&word[..dash.unwrap_or(word.len())]).filter(|_| word.len() <= MAX_ID_BYTES)?;
    Some((ms, dash.map(|dash| &word[dash + 1..])))
}

#[inline]
fn with_default(word: &[u8], sequence: u64) -> Result<Id> {
    let id = split(word).and_then(|(ms, rest)| Some(Id { ms, sequence: rest.map_or(Some(sequence), number)? }));
    id.ok_or(INVALID_ID)
}

/// `ms-sequence`, or `ms` for its sequence 0.
#[inline]
pub fn exact(word: &[u8]) -> Result<Id> {
    with_default(word, 0)
}

/// The milliseconds of `ms-*`.
pub fn with_any_sequence(word: &[u8]) -> Option<u64> {
    split(word).filter(|&(_, sequence)| sequence == Some(b"*")).map(|(ms, _)| ms)
}

/// An id, `-` or `+`. An id without a sequence gets this one.
pub fn or_extreme(word: &[u8], sequence: u64) -> Result<Id> {
    match word {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => with_default(word, sequence),
    }
}

/// The first id of a range, which `(` leaves out.
pub fn start(word: &[u8]) -> Result<Id> {
    match word {
        [b'(', id @ ..] if !id.is_empty() => {
            exact(id)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval"))
        }
        _ => or_extreme(word, 0),
    }
}

pub fn end(word: &[u8]) -> Result<Id> {
    match word {
        [b'(', id @ ..] if !id.is_empty() => {
            with_default(id, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))
        }
        _ => or_extreme(word, u64::MAX),
    }
}
