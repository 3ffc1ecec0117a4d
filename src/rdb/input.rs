//! The format's primitives (lengths and strings), read from a stream or from a slice.

use super::format::prefix;
use super::{Fault, lzf};

/// How a string is stored; any bytes follow.
#[derive(Clone, Copy)]
pub(super) enum StringHead {
    Plain(usize),
    Integer(i64),
    Compressed { stored: usize, original: usize },
}

impl StringHead {
    /// The bytes that follow.
    #[inline]
    pub(super) fn stored(self) -> usize {
        match self {
            Self::Plain(stored) | Self::Compressed { stored, .. } => stored,
            Self::Integer(_) => 0,
        }
    }

    /// The length of the string, unless it is an integer.
    #[inline]
    pub(super) fn len(self) -> usize {
        if let Self::Compressed { original, .. } = self { original } else { self.stored() }
    }
}

pub(super) trait Input {
    fn bytes(&mut self, count: usize) -> Result<&[u8], Fault>;

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        self.bytes(N)?.try_into().map_err(|_| Fault::Truncated)
    }

    #[inline]
    fn byte(&mut self) -> Result<u8, Fault> {
        self.array().map(|[byte]| byte)
    }

    /// A little-endian signed integer of 1 to 8 bytes.
    #[inline]
    fn signed(&mut self, width: usize) -> Result<i64, Fault> {
        let mut wide = [0; 8];
        wide[8 - width..].copy_from_slice(self.bytes(width)?);
        Ok(i64::from_le_bytes(wide) >> (64 - 8 * width))
    }

    #[inline]
    fn length(&mut self) -> Result<usize, Fault> {
        let first = self.byte()?;
        length_after(first, self)
    }

    #[inline]
    fn skip_string(&mut self) -> Result<(), Fault> {
        let stored = string_head(self)?.stored();
        self.bytes(stored).map(drop)
    }
}

#[inline]
fn length_after(first: u8, input: &mut (impl Input + ?Sized)) -> Result<usize, Fault> {
    match first {
        ..prefix::LENGTH_14 => Ok(first.into()),
        prefix::LENGTH_14..prefix::LENGTH_32 => Ok(usize::from(first & 0x3f) << 8 | usize::from(input.byte()?)),
        prefix::LENGTH_32 => Ok(u32::from_be_bytes(input.array()?) as usize),
        prefix::LENGTH_64 => Ok(u64::from_be_bytes(input.array()?).try_into().unwrap_or(usize::MAX)),
        _ => Err(Fault::Damaged("invalid length")),
    }
}

#[inline]
pub(super) fn string_head(input: &mut (impl Input + ?Sized)) -> Result<StringHead, Fault> {
    Ok(match input.byte()? {
        prefix::INT_8 => StringHead::Integer(input.signed(1)?),
        prefix::INT_16 => StringHead::Integer(input.signed(2)?),
        prefix::INT_32 => StringHead::Integer(input.signed(4)?),
        prefix::LZF => {
            StringHead::Compressed { stored: storable(input.length()?)?, original: storable(input.length()?)? }
        }
        first => StringHead::Plain(storable(length_after(first, input)?)?),
    })
}

/// The store counts a string's bytes in 32 bits.
#[inline]
fn storable(length: usize) -> Result<usize, Fault> {
    if length < u32::MAX as usize { Ok(length) } else { Err(Fault::Damaged("a string of 4 GiB or more")) }
}

/// The unread rest of a slice.
pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub(super) fn take(&mut self, count: usize) -> Result<&'a [u8], Fault> {
        // `ok_or` would build and drop a fault for every string.
        let Some(bytes) = self.0.split_off(..count) else { return Err(Fault::Truncated) };
        Ok(bytes)
    }

    /// The next string: in place if it is stored as it is, otherwise expanded into `scratch`.
    #[inline]
    pub(super) fn string<'s>(&mut self, scratch: &'s mut Vec<u8>) -> Result<&'s [u8], Fault>
    where
        'a: 's,
    {
        match string_head(self)? {
            StringHead::Plain(stored) => self.take(stored),
            StringHead::Integer(number) => Ok(spell(number, scratch)),
            StringHead::Compressed { stored, original } => {
                lzf::expand(self.take(stored)?, original, scratch)?;
                Ok(scratch)
            }
        }
    }

    pub(super) fn owned_string(&mut self) -> Result<Vec<u8>, Fault> {
        self.string(&mut Vec::new()).map(<[u8]>::to_vec)
    }

    pub(super) fn expect_end(&self) -> Result<(), Fault> {
        if self.0.is_empty() { Ok(()) } else { Err(Fault::Damaged("extra bytes after a value")) }
    }
}

impl Input for Cursor<'_> {
    #[inline]
    fn bytes(&mut self, count: usize) -> Result<&[u8], Fault> {
        self.take(count)
    }
}

/// Replaces `scratch` with `number` in decimal.
pub(super) fn spell(number: i64, scratch: &mut Vec<u8>) -> &[u8] {
    scratch.clear();
    scratch.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    scratch
}
