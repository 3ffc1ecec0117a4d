//! Redis 8's digests of strings, and the conditions on a string that SET and DELEX share.

use super::STRING;
use crate::commands::prelude::*;
use crate::runtime::KeyFlags;
use xxhash_rust::xxh3::xxh3_64;

const DIGEST_DIGITS: usize = 16;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "digest",
        arity: 2,
        flags: flags!(READONLY | FAST),
        keys: keys![one(1): RO | ACCESS],
        syntax: "key",
        summary: "Returns a string's XXH3 hash in hexadecimal, for IFDEQ and IFDNE.",
        run: digest,
        ..STRING
    },
    Command {
        name: "delex",
        arity: -2,
        flags: flags!(WRITE | FAST),
        keys: keys![one(1): RW | DELETE | VARIABLE_FLAGS],
        narrow_key_flags: |args| (args.len() == 2).then_some(KeyFlags::RM | KeyFlags::DELETE),
        syntax: "key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]",
        summary: "Deletes a key, if its string or digest is or is not the one given.",
        run: delex,
        ..STRING
    },
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    DigestEqual,
    DigestNotEqual,
}

impl Comparison {
    pub fn named(word: &[u8]) -> Option<Self> {
        let names = [
            ("ifeq", Self::Equal),
            ("ifne", Self::NotEqual),
            ("ifdeq", Self::DigestEqual),
            ("ifdne", Self::DigestNotEqual),
        ];
        names.into_iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes())).map(|(_, found)| found)
    }

    /// A missing string equals nothing.
    pub fn holds(self, string: Option<&[u8]>, given: &[u8]) -> Result<bool> {
        let is_equal = match (self, string) {
            (_, None) => false,
            (Self::Equal | Self::NotEqual, Some(string)) => string == given,
            (Self::DigestEqual | Self::DigestNotEqual, Some(_)) if given.len() != DIGEST_DIGITS => {
                return Err(Error::fixed("ERR must be exactly 16 hexadecimal characters"));
            }
            (Self::DigestEqual | Self::DigestNotEqual, Some(string)) => {
                given.eq_ignore_ascii_case(digest_of(string).as_bytes())
            }
        };
        Ok(is_equal == matches!(self, Self::Equal | Self::DigestEqual))
    }
}

fn digest_of(string: &[u8]) -> String {
    format!("{:0DIGEST_DIGITS$x}", xxh3_64(string))
}

fn digest(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.bulk_or_null(ctx.keys.read(&args[1]).string()?.map(digest_of));
    Ok(())
}

fn delex(ctx: &mut Ctx, args: Args) -> Result {
    let deleted = match args.len() {
        2 => ctx.keys.open(&args[1]).delete(),
        4 => {
            let mut key = ctx.keys.read(&args[1]);
            let not_a_string = |_| Error::fixed("ERR Key should be of string type if conditions are specified");
            let string = key.string().map_err(not_a_string)?;
            let comparison = Comparison::named(&args[2])
                .ok_or(Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"));
            string.is_some() && comparison?.holds(string, &args[3])? && key.delete()
        }
        _ => return Err(Error::arity("delex")),
    };
    ctx.reply.flag(deleted);
    Ok(())
}
