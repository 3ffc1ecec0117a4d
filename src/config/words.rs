//! Text files of directives, as lines and words. Configuration and ACL files share this syntax.
//!
//! Words are bytes, so comments and passwords may be in any encoding. [`split`] undoes [`join`].

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub type Word = Vec<u8>;

/// Keeps a path such as /dev/zero or a snapshot, given by mistake, from filling memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

const UNBALANCED: &str = "unbalanced quotes";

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
    (1..).zip(text.split(|&byte| byte == b'\n')).filter_map(|(number, line)| {
        // Files that were joined end to end have byte-order marks in the middle.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
        (!line.is_empty() && !line.starts_with(b"#")).then(|| (number, split(line)))
    })
}

/// Splits a line at white space. Double quotes allow escapes such as `\n` and `\xff`, single quotes only `\'`.
pub fn split(line: &[u8]) -> Result<Vec<Word>, String> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii();
    while !rest.is_empty() {
        let mut word = Word::new();
        while let Some(&byte) = rest.split_off_first().filter(|byte| !byte.is_ascii_whitespace()) {
            match byte {
                b'"' | b'\'' => take_quoted(&mut rest, byte, &mut word)?,
                _ => word.push(byte),
            }
        }
        words.push(word);
        rest = rest.trim_ascii_start();
    }
    Ok(words)
}

/// Moves the text up to the closing `quote` from `rest` to `word`.
fn take_quoted(rest: &mut &[u8], quote: u8, word: &mut Word) -> Result<(), String> {
    loop {
        let (byte, length) = match (quote, *rest) {
            (_, []) => return Err(UNBALANCED.into()),
            (_, [first, after @ ..]) if *first == quote => {
                *rest = after;
                return if after.first().is_none_or(u8::is_ascii_whitespace) { Ok(()) } else { Err(UNBALANCED.into()) };
            }
            (b'"', [b'\\', escape @ ..]) if !escape.is_empty() => unescape(escape),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [first, ..]) => (*first, 1),
        };
        word.push(byte);
        *rest = &rest[length..];
    }
}

/// The byte that the text after a backslash stands for, and the length of the escape with its backslash.
fn unescape(escape: &[u8]) -> (u8, usize) {
    let hex = |index: usize| char::from(*escape.get(index)?).to_digit(16);
    match (escape[0], hex(1), hex(2)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, 4),
        (b'n', ..) => (b'\n', 2),
        (b'r', ..) => (b'\r', 2),
        (b't', ..) => (b'\t', 2),
        (b'b', ..) => (0x08, 2),
        (b'a', ..) => (0x07, 2),
        (other, ..) => (other, 2),
    }
}

/// Writes words as one line of ASCII, quoting those that need it.
pub fn join(words: &[Word]) -> String {
    let quote = |word: &Word| {
        let plain = !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\#".contains(byte));
        if plain { word.escape_ascii().to_string() } else { format!("\"{}\"", word.escape_ascii()) }
    };
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}
