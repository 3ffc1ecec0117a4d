//! Hashes with room for a TTL on each field. Redis keeps that layout after the last TTL has been removed, so one
//! without any TTL is read as a plain hash, and any other is refused.
//!
//! ```text
//! TimedHash        earliest deadline, count, then for each field: TTL as a length (0 for none), name, value
//! TimedListpack    earliest deadline, one listpack of name, value, TTL (0 for none)
//! the drafts       the same without the earliest deadline
//! TimedHashValkey  count, then for each field: name, value, deadline in 8 bytes (-1 for none)
//! ```

use super::Fault;
use super::format::Encoding;
use super::input::{Cursor, Input};
use super::packed::Container;

/// Consumes one such hash, without looking inside a listpack.
pub(super) fn skip(input: &mut impl Input, encoding: Encoding) -> Result<(), Fault> {
    each_string(input, encoding, Input::skip_string)
}

/// Hands out the names and values in turn. `encoded` must be exactly one hash.
pub(super) fn walk(
    encoded: &[u8],
    encoding: Encoding,
    scratch: &mut Vec<u8>,
    mut visit: impl FnMut(&[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut input = Cursor(encoded);
    each_string(&mut input, encoding, |input| {
        let string = input.string(scratch)?;
        if is_packed(encoding) { walk_triples(string, &mut visit) } else { visit(string) }
    })?;
    input.expect_end()
}

fn is_packed(encoding: Encoding) -> bool {
    matches!(encoding, Encoding::TimedListpack | Encoding::TimedListpackDraft)
}

/// Reads all that lies between the strings, and has `string` consume each of those.
fn each_string<I: Input>(
    input: &mut I,
    encoding: Encoding,
    mut string: impl FnMut(&mut I) -> Result<(), Fault>,
) -> Result<(), Fault> {
    if matches!(encoding, Encoding::TimedHash | Encoding::TimedListpack) {
        input.bytes(8)?;
    }
    if is_packed(encoding) {
        return string(input);
    }
    let ttl_last = encoding == Encoding::TimedHashValkey;
    for _ in 0..input.length()? {
        if !ttl_last {
            expect_no_ttl(input.length()? == 0)?;
        }
        string(input)?;
        string(input)?;
        if ttl_last {
            expect_no_ttl(input.signed(8)? == -1)?;
        }
    }
    Ok(())
}

fn walk_triples(listpack: &[u8], visit: &mut impl FnMut(&[u8]) -> Result<(), Fault>) -> Result<(), Fault> {
    let mut count = 0_usize;
    Container::Listpack.walk(listpack, &mut |element| {
        count += 1;
        if count.is_multiple_of(3) { expect_no_ttl(element == b"0") } else { visit(element) }
    })?;
    if count.is_multiple_of(3) { Ok(()) } else { Err(Fault::Damaged("a field lacks its value or TTL")) }
}

fn expect_no_ttl(has_none: bool) -> Result<(), Fault> {
    if has_none { Ok(()) } else { Err(Fault::unsupported_type("hash with field TTLs")) }
}
