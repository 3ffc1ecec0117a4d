//! Encodes keys and values. Every type has its plain encoding: a count and then the elements.

use super::format::{Encoding, opcode, prefix};
use super::lzf::Compressor;
use crate::store::{Collection, ValueRef};

/// Shorter strings seldom shrink.
const MIN_COMPRESSED_BYTES: usize = 24;

pub(crate) struct Encoder {
    compressor: Option<Compressor>,
}

impl Encoder {
    pub(crate) fn new(compress: bool) -> Self {
        Encoder { compressor: compress.then(Compressor::new) }
    }

    /// Makes `database` that of the keys that follow.
    pub(super) fn select(out: &mut Vec<u8>, database: usize) {
        out.push(opcode::SELECT);
        length(out, database);
    }

    /// Says how many keys the selected database has, so that Redis can size its tables once.
    pub(super) fn sizes(out: &mut Vec<u8>, keys: usize, with_deadline: usize) {
        out.push(opcode::DATABASE_SIZES);
        length(out, keys);
        length(out, with_deadline);
    }

    pub(crate) fn key(&mut self, out: &mut Vec<u8>, key: &[u8], value: ValueRef<'_>, deadline_ms: Option<i64>) {
        if let Some(deadline_ms) = deadline_ms {
            out.push(opcode::DEADLINE_MS);
            out.extend_from_slice(&deadline_ms.to_le_bytes());
        }
        out.push(encoding_of(value) as u8);
        plain_string(out, key);
        self.value(out, value);
    }

    pub(super) fn value(&mut self, out: &mut Vec<u8>, value: ValueRef<'_>) {
        match value {
            ValueRef::String(bytes) => self.string(out, bytes),
            ValueRef::List(list) => {
                length(out, list.len());
                list.iter().for_each(|element| self.string(out, element));
            }
            ValueRef::Set(set) => {
                length(out, set.len());
                set.iter().for_each(|member| self.string(out, &member));
            }
            ValueRef::Hash(hash) => {
                length(out, hash.len());
                for (field, value) in hash.iter() {
                    self.string(out, field);
                    self.string(out, &value);
                }
            }
            ValueRef::ZSet(zset) => {
                length(out, zset.len());
                for (member, score) in zset.iter() {
                    self.string(out, member);
                    out.extend_from_slice(&score.to_le_bytes());
                }
            }
        }
    }

    pub(super) fn libraries(&mut self, out: &mut Vec<u8>, libraries: &[impl AsRef<[u8]>]) {
        for code in libraries {
            out.push(opcode::FUNCTION);
            self.string(out, code.as_ref());
        }
    }

    #[inline]
    pub(super) fn string(&mut self, out: &mut Vec<u8>, bytes: &[u8]) {
        if bytes.len() >= MIN_COMPRESSED_BYTES
            && let Some(stored) = self.compressor.as_mut().and_then(|compressor| compressor.compress(bytes))
        {
            out.push(prefix::LZF);
            length(out, stored.len());
            length(out, bytes.len());
            out.extend_from_slice(stored);
        } else {
            plain_string(out, bytes);
        }
    }
}

pub(super) fn encoding_of(value: ValueRef<'_>) -> Encoding {
    match value {
        ValueRef::String(_) => Encoding::String,
        ValueRef::List(_) => Encoding::List,
        ValueRef::Set(_) => Encoding::Set,
        ValueRef::Hash(_) => Encoding::Hash,
        ValueRef::ZSet(_) => Encoding::ZSet,
    }
}

#[inline]
fn plain_string(out: &mut Vec<u8>, bytes: &[u8]) {
    length(out, bytes.len());
    out.extend_from_slice(bytes);
}

#[inline]
fn length(out: &mut Vec<u8>, length: usize) {
    if length < 1 << 6 {
        out.push(length as u8);
    } else if length < 1 << 14 {
        out.extend_from_slice(&[prefix::LENGTH_14 | (length >> 8) as u8, length as u8]);
    } else if let Ok(length) = u32::try_from(length) {
        out.push(prefix::LENGTH_32);
        out.extend_from_slice(&length.to_be_bytes());
    } else {
        out.push(prefix::LENGTH_64);
        out.extend_from_slice(&(length as u64).to_be_bytes());
    }
}
