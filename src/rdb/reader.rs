//! Splits an RDB stream into records, without building any value.

use std::io::Read;

use super::format::{Encoding, HEADER_BYTES, Version, opcode};
use super::input::{Cursor, Input};
use super::{Fault, ReadError, Source, timed};

pub(crate) enum Record<'a> {
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    /// The source code of a function library.
    Library {
        offset: u64,
        code: Vec<u8>,
    },
    Key {
        head: KeyRecord,
        key: &'a [u8],
        value: &'a [u8],
    },
}

/// What the stream says about a key, besides its name and its still encoded value.
#[derive(Clone, Copy)]
pub(crate) struct KeyRecord {
    pub(crate) offset: u64,
    pub(crate) database: usize,
    pub(crate) deadline_ms: Option<i64>,
    pub(crate) idle_seconds: Option<u64>,
    pub(crate) frequency: Option<u8>,
    pub(crate) encoding: Encoding,
}

pub(crate) struct Reader<'s, R> {
    source: &'s mut Source<R>,
    version: Version,
    database: usize,
    key_scratch: Vec<u8>,
}

impl<'s, R: Read> Reader<'s, R> {
    /// Reads the header.
    pub(crate) fn open(source: &'s mut Source<R>) -> Result<Self, ReadError> {
        let offset = source.begin_record();
        source.begin_checksum();
        let version = source.take(HEADER_BYTES).and_then(Version::from_header).map_err(|fault| fault.at(offset))?;
        Ok(Reader { source, version, database: 0, key_scratch: Vec::new() })
    }

    /// The next record, or `None` once the end mark and a correct checksum are consumed.
    pub(crate) fn next_record(&mut self) -> Result<Option<Record<'_>>, ReadError> {
        let mut head = KeyRecord {
            offset: 0,
            database: self.database,
            deadline_ms: None,
            idle_seconds: None,
            frequency: None,
            encoding: Encoding::String,
        };
        loop {
            let offset = self.source.begin_record();
            let here = move |fault: Fault| fault.at(offset);
            match self.source.byte().map_err(here)? {
                opcode::END => return self.verify_checksum().map(|()| None).map_err(here),
                opcode::AUX => {
                    let (name, value) = (self.string().map_err(here)?, self.string().map_err(here)?);
                    return Ok(Some(Record::Aux { name, value }));
                }
                opcode::FUNCTION => return Ok(Some(Record::Library { offset, code: self.string().map_err(here)? })),
                opcode::HASH_TEMPLATE if !self.version.is_valkey() => {
                    return Err(here(Fault::refused("Mayfly cannot hold hash templates")));
                }
                code @ opcode::VENDOR.. => self.note(code, &mut head).map_err(here)?,
                type_byte => return self.key(type_byte, KeyRecord { offset, ..head }).map(Some),
            }
        }
    }

    /// Reads a record that only qualifies the keys after it.
    fn note(&mut self, code: u8, head: &mut KeyRecord) -> Result<(), Fault> {
        let source = &mut *self.source;
        let unsupported = |what| Err(Fault::refused(format_args!("Mayfly cannot hold {what}")));
        match code {
            opcode::DEADLINE_MS => head.deadline_ms = Some(source.signed(8)?),
            opcode::DEADLINE_SECONDS => head.deadline_ms = Some(source.signed(4)? * 1000),
            opcode::IDLE => head.idle_seconds = Some(source.length()? as u64),
            opcode::FREQUENCY => head.frequency = Some(source.byte()?),
            opcode::SELECT => {
                self.database = source.length()?;
                head.database = self.database;
            }
            opcode::DATABASE_SIZES => (0..2).try_for_each(|_| source.length().map(drop))?,
            opcode::SLOT_SIZES => (0..3).try_for_each(|_| source.length().map(drop))?,
            opcode::MODULE_AUX => return unsupported(&*format!("data of module {}", module_name(source.length()?))),
            opcode::PRERELEASE_FUNCTION => return unsupported("functions from a Redis 7.0 release candidate"),
            _ if self.version.is_valkey() => return unsupported("an unfinished cluster slot import"),
            _ => return unsupported("module metadata on a key"),
        }
        Ok(())
    }

    fn key(&mut self, type_byte: u8, head: KeyRecord) -> Result<Record<'_>, ReadError> {
        let here = |fault: Fault| fault.at(head.offset);
        self.source.skip_string().map_err(here)?;
        let framed = Encoding::from_byte(type_byte, self.version)
            .and_then(|encoding| skip_value(self.source, encoding).map(|()| encoding));
        let mut record = Cursor(&self.source.record()[1..]);
        let key = record.string(&mut self.key_scratch).map_err(here)?;
        let encoding = framed.map_err(|fault| here(fault).in_key(key))?;
        if encoding.is_timed() {
            // A TTL inside a listpack must show now: a replica checks a snapshot by its records alone.
            timed::walk(record.0, encoding, &mut Vec::new(), |_| Ok(())).map_err(|fault| here(fault).in_key(key))?;
        }
        Ok(Record::Key { head: KeyRecord { encoding, ..head }, key, value: record.0 })
    }

    fn string(&mut self) -> Result<Vec<u8>, Fault> {
        self.source.begin_record();
        self.source.skip_string()?;
        Cursor(self.source.record()).owned_string()
    }

    fn verify_checksum(&mut self) -> Result<(), Fault> {
        let computed = self.source.end_checksum();
        if !self.version.has_checksum() {
            return Ok(());
        }
        // Zero stands for a writer with `rdbchecksum no`.
        match u64::from_le_bytes(self.source.array()?) {
            stored if stored == computed || stored == 0 => Ok(()),
            _ => Err(Fault::Damaged("wrong checksum")),
        }
    }
}

/// Consumes one value. Every element takes at least a byte, so a false count ends with the input.
fn skip_value(input: &mut impl Input, encoding: Encoding) -> Result<(), Fault> {
    use Encoding::*;
    let count = match encoding {
        List | Set | Hash | ZSet | ZSetText | ListOfZiplists | ListOfListpacks => input.length()?,
        TimedHashDraft | TimedListpackDraft | TimedHash | TimedListpack | TimedHashValkey => {
            return timed::skip(input, encoding);
        }
        String | HashZipmap | ListZiplist | SetIntset | ZSetZiplist | HashZiplist | HashListpack | ZSetListpack
        | SetListpack => return input.skip_string(),
    };
    for _ in 0..count {
        if encoding == ListOfListpacks {
            input.length()?;
        }
        input.skip_string()?;
        match encoding {
            Hash => input.skip_string()?,
            ZSet => input.bytes(8).map(drop)?,
            ZSetText => super::decode::text_score(input).map(drop)?,
            _ => {}
        }
    }
    Ok(())
}

/// A module id is nine six-bit characters followed by a ten-bit version.
fn module_name(id: usize) -> String {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).rev().map(|place| char::from(ALPHABET[(id as u64 >> (10 + 6 * place)) as usize & 63])).collect()
}
