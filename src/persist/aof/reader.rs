//! Reads the commands of a log file, and tells a torn tail from other damage.
//!
//! A tail is torn when the file ends inside a command or a MULTI block and all of it is well formed as far as it
//! goes: that is all that an interrupted append can leave.

use std::io::Read;
use std::ops::Range;

use crate::rdb::{Fault, ReadError, Source};
use crate::resp::{Args, Span};

const MAX_ANNOTATION_BYTES: usize = 1024;

/// Commands waiting to be replayed, in one buffer.
#[derive(Default)]
pub(crate) struct CommandList {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    commands: Vec<Entry>,
}

struct Entry {
    /// In the stream that it was read from.
    offset: u64,
    bytes: Range<usize>,
    spans: Range<usize>,
}

impl CommandList {
    pub(crate) fn len(&self) -> usize {
        self.commands.len()
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..])
    }

    /// Each command's offset and words, of which there is at least one.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Args<'_>)> {
        let args = |entry: &Entry| Args::new(&self.bytes[entry.bytes.start..], &self.spans[entry.spans.clone()]);
        self.commands.iter().map(move |entry| (entry.offset, args(entry)))
    }

    /// Keeps the first `count` commands.
    pub(crate) fn truncate(&mut self, count: usize) {
        self.commands.truncate(count);
        self.spans.truncate(self.commands.last().map_or(0, |entry| entry.spans.end));
        self.bytes.truncate(self.commands.last().map_or(0, |entry| entry.bytes.end));
    }

    /// Appends the next command of `source`, whose bytes are then `source.record()`, and returns its name.
    pub(crate) fn read(&mut self, source: &mut Source<impl Read>) -> Result<&[u8], Fault> {
        let (offset, first_span, first_byte) = (source.begin_record(), self.spans.len(), self.bytes.len());
        for _ in 0..count_line(source, b'*')? {
            let length = count_line(source, b'$')?;
            let start = source.record().len();
            u32::try_from(start + length).map_err(|_| Fault::Damaged("a command of 4 GiB or more"))?;
            source.take(length)?;
            self.spans.push(Span::new(start, length));
            expect(source, b'\r')?;
            expect(source, b'\n')?;
        }
        let name = self.spans.get(first_span).ok_or(Fault::Damaged("a command without a name"))?;
        self.bytes.extend_from_slice(source.record());
        self.commands.push(Entry { offset, bytes: first_byte..self.bytes.len(), spans: first_span..self.spans.len() });
        Ok(name.of(&self.bytes[first_byte..]))
    }
}

#[inline]
fn expect(source: &mut Source<impl Read>, byte: u8) -> Result<(), Fault> {
    if source.take(1)? == [byte] { Ok(()) } else { Err(Fault::Damaged("not a well-formed command")) }
}

#[inline]
fn count_line(source: &mut Source<impl Read>, mark: u8) -> Result<usize, Fault> {
    expect(source, mark)?;
    let mut count = 0;
    // Ten digits hold the length of any argument, and cannot overflow.
    for digits in 0..=10 {
        match source.take(1)?[0] {
            digit @ b'0'..=b'9' => count = count * 10 + usize::from(digit - b'0'),
            b'\r' if digits > 0 => return expect(source, b'\n').map(|()| count),
            _ => break,
        }
    }
    Err(Fault::Damaged("invalid length"))
}

#[derive(Debug, PartialEq)]
pub(crate) enum Step {
    /// One command, or the commands of one MULTI block, joined the list.
    Read,
    End,
    /// The file is whole up to this offset and torn after it.
    Torn(u64),
}

/// Appends the next command or whole transaction to `list`, without MULTI and EXEC themselves.
///
/// `is_command` vets each name here, since a damaged EXEC would make the rest of the file one unfinished block.
pub(crate) fn read_step(
    source: &mut Source<impl Read>,
    list: &mut CommandList,
    is_command: impl Fn(&[u8]) -> bool,
) -> Result<Step, ReadError> {
    let (start, kept) = (source.offset(), list.len());
    let mut in_block = false;
    loop {
        let offset = source.begin_record();
        let line = match source.peek(1) {
            Err(Fault::Truncated) if !in_block => return Ok(Step::End),
            Ok(b"#") => skip_annotation(source).map(|()| Line::Annotation),
            _ => list.read(source).and_then(|name| classify(name, in_block, &is_command)),
        };
        match line {
            Ok(Line::Annotation) => {}
            Ok(Line::Command) if in_block => {}
            Ok(Line::Command) => return Ok(Step::Read),
            Ok(Line::Bracket) => {
                list.truncate(list.len() - 1);
                if in_block {
                    return Ok(Step::Read);
                }
                in_block = true;
            }
            Err(fault) => {
                list.truncate(kept);
                return match fault {
                    Fault::Truncated if !ends_with_commands(source.buffered(), &is_command) => Ok(Step::Torn(start)),
                    Fault::Truncated => Err(Fault::Damaged("a length reaches over the commands after it").at(offset)),
                    fault => Err(fault.at(offset)),
                };
            }
        }
    }
}

enum Line {
    Annotation,
    Command,
    /// The MULTI that opens a block or the EXEC that closes it.
    Bracket,
}

fn classify(name: &[u8], in_block: bool, is_command: impl Fn(&[u8]) -> bool) -> Result<Line, Fault> {
    match (name.eq_ignore_ascii_case(b"MULTI"), name.eq_ignore_ascii_case(b"EXEC")) {
        (true, _) if in_block => Err(Fault::Damaged("MULTI inside MULTI")),
        (_, true) if !in_block => Err(Fault::Damaged("EXEC without MULTI")),
        (true, _) | (_, true) => Ok(Line::Bracket),
        _ if is_command(name) => Ok(Line::Command),
        _ => Err(Fault::refused(format_args!("unknown command '{}'", name[..name.len().min(64)].escape_ascii()))),
    }
}

fn skip_annotation(source: &mut Source<impl Read>) -> Result<(), Fault> {
    for _ in 0..MAX_ANNOTATION_BYTES {
        if source.take(1)? == b"\n" {
            return Ok(());
        }
    }
    Err(Fault::Damaged("an annotation without end"))
}

/// Whether the bytes of an unfinished argument end in a whole command.
///
/// Then its length is more likely damaged than its tail torn, and cutting the file there would throw away good
/// commands. A stored value can look the same, but refusing to start loses nothing.
fn ends_with_commands(rest: &[u8], is_command: impl Fn(&[u8]) -> bool) -> bool {
    const CANDIDATES: usize = 8;
    memchr::memmem::rfind_iter(rest, b"\r\n*").take(CANDIDATES).any(|at| {
        let mut source = Source::new(&rest[at + 2..]);
        let named = |name: &[u8]| name.eq_ignore_ascii_case(b"EXEC") || is_command(name);
        CommandList::default().read(&mut source).is_ok_and(named) && source.peek(1).is_err()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: &str = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2\r\nvv\r\n";
    const MULTI: &str = "*1\r\n$5\r\nMULTI\r\n";
    const EXEC: &str = "*1\r\n$4\r\nexec\r\n";

    fn read_all(log: &str) -> Result<(usize, Step), ReadError> {
        let (mut source, mut list) = (Source::new(log.as_bytes()), CommandList::default());
        loop {
            match read_step(&mut source, &mut list, |name| name == b"SET")? {
                Step::Read => {}
                last => return Ok((list.len(), last)),
            }
        }
    }

    #[test]
    fn a_cut_at_any_byte_keeps_the_whole_steps_before_it() {
        let log = format!("{SET}{MULTI}{SET}#TS:1\r\n{SET}{EXEC}");
        for cut in 0..=log.len() {
            let expected = match cut {
                0 => (0, Step::End),
                _ if cut < SET.len() => (0, Step::Torn(0)),
                _ if cut == SET.len() => (1, Step::End),
                _ if cut < log.len() => (1, Step::Torn(SET.len() as u64)),
                _ => (3, Step::End),
            };
            assert_eq!(read_all(&log[..cut]).unwrap(), expected, "cut at {cut}");
        }
    }

    #[test]
    fn other_damage_is_an_error_at_its_command() {
        let overlong = SET.replace("$2", "$2000");
        for damage in ["x", "*0\r\n", "*1\r\n$-1\r\n", "*1\r\n$3\r\nSETxx", "*1\r\n$3\r\nFOO\r\n", EXEC, &overlong] {
            assert_eq!(read_all(&format!("{SET}{damage}{SET}")).unwrap_err().offset, SET.len() as u64, "{damage:?}");
        }
        assert!(read_all(&format!("{MULTI}{SET}{}{SET}", EXEC.replace("xe", "xx"))).is_err());
    }
}
