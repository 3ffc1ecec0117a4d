//! Cuts the primary's stream into blocks of whole commands and whole transactions, without copying them.

use std::io::{self, Read};
use std::ops::Range;

use crate::resp::parser::{Limits, Parsed, Parser};
use crate::resp::{Args, Span};
use crate::runtime::{Flags, Shared};

/// About 200 µs of commands, for which a task keeps every shard.
const READ_BYTES: usize = 48 * 1024;
/// The parser counts within a command in 32 bits.
const MAX_COMMAND_BYTES: usize = u32::MAX as usize;
/// The primary's limits are the ones that count.
const LIMITS: Limits = Limits { bulk_bytes: MAX_COMMAND_BYTES / 2, authenticated: true };

#[derive(Default)]
pub struct Block {
    /// The first `len` are the stream's. The rest stay initialised for the next read.
    buffer: Vec<u8>,
    len: usize,
    spans: Vec<Span>,
    pub entries: Vec<Entry>,
    /// The primary wants to hear when this is applied.
    pub asks_for_ack: bool,
}

/// A command that is to run. MULTI, EXEC and REPLCONF have none.
pub struct Entry {
    start: usize,
    spans: Range<usize>,
    /// Where its transaction starts, or else it does.
    pub unit_start: usize,
    /// An earlier command of its transaction has run by the time that it does.
    pub follows_in_unit: bool,
    /// The shard and hash of word 1, where that is its key.
    pub location: Option<(usize, u64)>,
}

impl Block {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub fn args(&self, entry: &Entry) -> Args<'_> {
        Args::new(&self.buffer[entry.start..], &self.spans[entry.spans.clone()])
    }

    /// Empties it, and makes it begin with `bytes`.
    fn restart(&mut self, bytes: &[u8]) {
        if self.buffer.len() > 16 * READ_BYTES {
            *self = Self::default();
        }
        self.spans.clear();
        self.entries.clear();
        (self.len, self.asks_for_ack) = (0, false);
        self.room(bytes.len()).copy_from_slice(bytes);
        self.len = bytes.len();
    }

    fn room(&mut self, bytes: usize) -> &mut [u8] {
        self.buffer.resize(self.buffer.len().max(self.len + bytes), 0);
        &mut self.buffer[self.len..][..bytes]
    }
}

#[derive(Default)]
pub struct Splitter {
    block: Block,
    parser: Parser,
    /// How many bytes are parsed.
    parsed: usize,
    /// How many bytes and entries are whole units.
    whole: (usize, usize),
    in_transaction: bool,
}

impl Splitter {
    pub fn new(early_bytes: &[u8]) -> Self {
        let mut splitter = Self::default();
        splitter.block.restart(early_bytes);
        splitter
    }

    /// Gives how many bytes came.
    pub fn read_from(&mut self, stream: &mut impl Read) -> io::Result<usize> {
        let count = stream.read(self.block.room(READ_BYTES))?;
        self.block.len += count;
        Ok(count)
    }

    /// Parses what has come. After an error, the units before the one at fault can still be taken.
    pub fn parse(&mut self, shared: &Shared) -> Result<(), String> {
        loop {
            let Block { buffer, len, spans, .. } = &mut self.block;
            let (input, first_span) = (&buffer[self.parsed..(*len).min(self.parsed + MAX_COMMAND_BYTES)], spans.len());
            let length = match self.parser.parse(input, LIMITS, spans, &mut Vec::new()) {
                Ok(Parsed::Incomplete) if input.len() < MAX_COMMAND_BYTES => return Ok(()),
                Ok(Parsed::Request(length) | Parsed::Inline(length)) if spans.len() == first_span => length,
                Ok(Parsed::Request(length)) => self.note(shared, first_span).map(|()| length)?,
                Ok(_) => return Err("the stream holds something that is not a command".into()),
                Err(error) => return Err(format!("the stream is malformed: {error}")),
            };
            self.parsed += length;
            if !self.in_transaction {
                self.whole = (self.parsed, self.block.entries.len());
            }
        }
    }

    /// What can be refused before its transaction has begun to run is refused here.
    fn note(&mut self, shared: &Shared, first_span: usize) -> Result<(), String> {
        let Block { buffer, spans, entries, asks_for_ack, .. } = &mut self.block;
        let args = Args::new(&buffer[self.parsed..], &spans[first_span..]);
        let refusal = |why: &str| Err(format!("cannot apply {}: {why}", name_of(args)));
        let command = match shared.table.resolve(args) {
            Ok(command) => command,
            Err(unknown) if unknown.command.is_some() => return refusal("Mayfly has no such form of it"),
            Err(_) => return refusal("Mayfly has no such command"),
        };
        match command.name {
            "multi" if !self.in_transaction => self.in_transaction = true,
            "exec" if self.in_transaction => self.in_transaction = false,
            "replconf" => *asks_for_ack |= args.is(1, "getack"),
            "multi" | "exec" => return refusal("it is out of place"),
            _ if command.flags.contains(Flags::ADMIN) => return refusal("it is not a change to the data"),
            _ => entries.push(Entry {
                start: self.parsed,
                spans: first_span..spans.len(),
                unit_start: self.whole.0,
                follows_in_unit: entries.len() > self.whole.1,
                location: command.derived.single_key.then(|| shared.placement.locate(&args[1])),
            }),
        }
        Ok(())
    }

    /// The whole units so far, if there are any. What follows them moves to a block from `spare`.
    pub fn take(&mut self, spare: impl FnOnce() -> Block) -> Option<Block> {
        let (bytes, entries) = Some(self.whole).filter(|&(bytes, _)| bytes > 0)?;
        let mut rest = spare();
        rest.restart(&self.block.bytes()[bytes..]);
        let mut taken = std::mem::replace(self, Self { block: rest, ..Self::default() }).block;
        taken.len = bytes;
        taken.entries.truncate(entries);
        Some(taken)
    }
}

/// A command's name for the log. Its arguments are the users' data.
pub fn name_of(args: Args<'_>) -> String {
    args[0][..args[0].len().min(64)].to_ascii_uppercase().escape_ascii().to_string()
}
