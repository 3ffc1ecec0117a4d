//! Reads a long string straight into the allocation that will be stored, with little of it in the source's buffer.

use super::input::StringHead;
use super::{Fault, Source, lzf};
use crate::memory::Array;
use std::io::{self, Read};

const STEP_BYTES: usize = 32 * 1024;

/// Consumes the bytes that follow `head`.
pub(super) fn skip(source: &mut Source<impl Read>, head: StringHead) -> Result<(), Fault> {
    each_step(source, head.stored(), |bytes| Ok(bytes.len()))
}

/// The allocation is made for the announced length, but becomes resident only as bytes arrive.
pub(super) fn read(source: &mut Source<impl Read>, head: StringHead) -> Result<Array<u8>, Fault> {
    let is_compressed = matches!(head, StringHead::Compressed { .. });
    if head.len() > lzf::max_expansion(head.stored()) {
        return Err(lzf::DAMAGED);
    }
    let mut string = Array::try_with_capacity(head.len()).ok_or(Fault::Io(io::ErrorKind::OutOfMemory.into()))?;
    let mut end = 0;
    each_step(source, head.stored(), |bytes| {
        if !is_compressed {
            string.extend_from_slice(bytes);
            end = string.len();
            return Ok(bytes.len());
        }
        string.resize(head.len().min(end + lzf::max_expansion(bytes.len())).max(string.len()));
        let read;
        (read, end) = lzf::expand_some(bytes, string.make_mut(), end)?;
        if read > 0 { Ok(read) } else { Err(lzf::DAMAGED) }
    })?;
    if end == head.len() { Ok(string) } else { Err(lzf::DAMAGED) }
}

/// `step` gives how many of the bytes it has used.
fn each_step(
    source: &mut Source<impl Read>,
    mut left: usize,
    mut step: impl FnMut(&[u8]) -> Result<usize, Fault>,
) -> Result<(), Fault> {
    while left > 0 {
        source.begin_record();
        let used = step(source.peek(left.min(STEP_BYTES))?)?;
        source.take(used)?;
        left -= used;
    }
    Ok(())
}
