//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte, and bits past the end read as zero.

pub mod bits;
pub mod combine;
pub mod fields;
mod search;

use super::prelude::*;
use crate::text::parse_int;

const BITMAP: Command = Command { group: Group::Bitmap, ..Command::ROW };

/// A bit's position, given in `units` of so many bits. Its byte lies within the longest string allowed.
fn parse_offset(ctx: &Ctx, word: &[u8], units: usize) -> Result<usize> {
    let offset = parse_int(word).and_then(|count| usize::try_from(count).ok()?.checked_mul(units));
    offset
        .filter(|offset| offset / 8 < ctx.longest_string())
        .ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}
