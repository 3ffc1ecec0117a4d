//! Why a snapshot, log or payload could not be read, and where.

use std::{fmt, io};

/// What is wrong with the input.
#[derive(Debug)]
pub(crate) enum Fault {
    /// It ends in the middle of something.
    Truncated,
    /// It breaks the format.
    Damaged(&'static str),
    /// It is well formed, but this server cannot hold or apply it.
    Refused(Box<str>),
    Io(io::Error),
}

impl Fault {
    pub(crate) fn refused(reason: impl fmt::Display) -> Fault {
        Fault::Refused(reason.to_string().into())
    }

    pub(super) fn unsupported_type(name: &str) -> Fault {
        Fault::refused(format_args!("its type is {name}, which Mayfly cannot hold yet"))
    }

    pub(crate) fn at(self, offset: u64) -> ReadError {
        ReadError { offset, key: None, fault: self }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Fault::Truncated => f.write_str("the data ends too early"),
            Fault::Damaged(what) => write!(f, "damaged: {what}"),
            Fault::Refused(reason) => f.write_str(reason),
            Fault::Io(error) => error.fmt(f),
        }
    }
}

/// A [`Fault`] with the offset of the record that has it.
#[derive(Debug)]
pub(crate) struct ReadError {
    pub(crate) offset: u64,
    key: Option<Box<[u8]>>,
    pub(crate) fault: Fault,
}

impl ReadError {
    /// Longest part of a key that a message quotes.
    const QUOTED_BYTES: usize = 256;

    pub(crate) fn in_key(self, key: &[u8]) -> ReadError {
        ReadError { key: Some(key[..key.len().min(Self::QUOTED_BYTES)].into()), ..self }
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "offset {}", self.offset)?;
        if let Some(key) = &self.key {
            write!(f, ", key '{}'", key.escape_ascii())?;
        }
        write!(f, ": {}", self.fault)
    }
}

impl From<ReadError> for io::Error {
    fn from(error: ReadError) -> Self {
        io::Error::new(io::ErrorKind::InvalidData, error.to_string())
    }
}
