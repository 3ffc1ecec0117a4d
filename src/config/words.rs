//! Text files of directives, as lines and words. ACL files have the same lines, without quoting.
//!
//! Words are bytes, so comments and passwords may be in any encoding. [`split`] undoes [`join`].

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub use crate::text::words::{Word, split};

/// Keeps a path such as /dev/zero or a snapshot, given by mistake, from filling memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// Reads a text file; see [`read`].
pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    read(File::open(path)?)
}

/// Reads text as editors save it, and returns it without a byte-order mark and with `\n` as the line end.
pub fn read(source: impl Read) -> io::Result<Vec<u8>> {
    let mut raw = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut raw)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("the file is larger than 64 MB"));
    }
    let text = match raw.as_slice() {
        [0xEF, 0xBB, 0xBF, rest @ ..] => rest.to_vec(),
        [0xFF, 0xFE, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ => raw,
    };
    if text.contains(&0) {
        return Err(io::Error::other("the file holds NUL bytes; save it as UTF-8 text"));
    }
    let mut previous = 0;
    let unify_line_end = |byte| match (std::mem::replace(&mut previous, byte), byte) {
        (b'\r', b'\n') => None,
        (_, b'\r') => Some(b'\n'),
        _ => Some(byte),
    };
    Ok(text.into_iter().filter_map(unify_line_end).collect())
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    let text = text.ok().filter(|_| odd.is_empty());
    text.map(String::into_bytes).ok_or_else(|| io::Error::other("the file is not valid UTF-16; save it as UTF-8 text"))
}

/// The line number and words of each line that is neither blank nor a comment.
pub fn directives(text: &[u8]) -> impl Iterator<Item = (usize, Result<Vec<Word>, String>)> {
    lines(text).map(|(number, line)| (number, split(line)))
}

/// The same lines, whole.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    (1..).zip(text.split(|&byte| byte == b'\n')).filter_map(|(number, line)| {
        // Files that were joined end to end have byte-order marks in the middle.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
        (!line.is_empty() && !line.starts_with(b"#")).then_some((number, line))
    })
}

/// Writes words as one line of ASCII, quoting those that need it.
pub fn join(words: &[Word]) -> String {
    let quote = |word: &Word| {
        let plain = !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\#".contains(byte));
        if plain { word.escape_ascii().to_string() } else { format!("\"{}\"", word.escape_ascii()) }
    };
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}
