//! SETBIT, GETBIT, BITCOUNT and BITPOS.

use super::{BITMAP, parse_offset, search};
use crate::commands::prelude::*;
use std::ops::Range;

const READ: Command = Command { flags: flags!(READONLY), keys: keys![one(1): RO | ACCESS], ..BITMAP };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "setbit",
        arity: 4,
        flags: flags!(WRITE | DENYOOM | EXPANDS),
        keys: keys![one(1): RW | ACCESS | UPDATE],
        syntax: "key offset value",
        summary: "Sets one bit, growing the string to reach it, and returns the old bit.",
        run: setbit,
        ..BITMAP
    },
    Command {
        name: "getbit",
        arity: 3,
        flags: flags!(READONLY | FAST),
        syntax: "key offset",
        summary: "Returns one bit.",
        run: getbit,
        ..READ
    },
    Command {
        name: "bitcount",
        arity: -2,
        syntax: "key [start [end [BYTE | BIT]]]",
        summary: "Counts the bits that are 1.",
        run: bitcount,
        ..READ
    },
    Command {
        name: "bitpos",
        arity: -3,
        syntax: "key bit [start [end [BYTE | BIT]]]",
        summary: "Finds the first 0 or 1.",
        run: bitpos,
        ..READ
    },
];

/// `None` past the end.
fn bit_at(bytes: Option<&[u8]>, offset: usize) -> Option<bool> {
    Some(bytes?.get(offset / 8)? & mask(offset) != 0)
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn setbit(ctx: &mut Ctx, args: Args) -> Result {
    let offset = parse_offset(ctx, &args[2], 1)?;
    let new = match &args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err(Error::fixed("ERR bit is not an integer or out of range")),
    };
    let mut key = ctx.keys.write(&args[1]);
    let stored = bit_at(key.string()?, offset);
    let old = stored.unwrap_or(false);
    if stored != Some(new) {
        let flip = if old == new { 0 } else { mask(offset) };
        key.edit_string(offset / 8 + 1, Some(offset / 8..offset / 8 + 1), "setbit", |bytes| bytes[offset / 8] ^= flip)?;
    }
    ctx.reply.flag(old);
    Ok(())
}

fn getbit(ctx: &mut Ctx, args: Args) -> Result {
    let offset = parse_offset(ctx, &args[2], 1)?;
    ctx.reply.flag(bit_at(ctx.keys.read(&args[1]).string()?, offset).unwrap_or(false));
    Ok(())
}

/// `[start [end [BYTE | BIT]]]`. Both ends are included, and negative ones count from the end.
struct Bounds {
    start: i64,
    end: Option<i64>,
    unit_bits: usize,
}

impl Bounds {
    fn parse(words: Args) -> Result<Self> {
        words.from(3).finish()?;
        let number = |index| words.get(index).map(|_| words.int(index)).transpose();
        let start = number(0)?.unwrap_or(0);
        let in_bits = words.is(2, "bit");
        words.from(2 + usize::from(in_bits || words.is(2, "byte"))).finish()?;
        Ok(Self { start, end: number(1)?, unit_bits: if in_bits { 1 } else { 8 } })
    }

    /// The bits of `bytes` that are meant. As in Redis, an end before the string stands for its first unit.
    fn within(&self, bytes: &[u8]) -> Range<usize> {
        let len = (bytes.len() * 8 / self.unit_bits) as i64;
        let from_front = |index: i64| if index < 0 { (index + len).max(0) } else { index };
        let (start, end) = (from_front(self.start), from_front(self.end.unwrap_or(-1)).saturating_add(1));
        start.min(len) as usize * self.unit_bits..end.min(len) as usize * self.unit_bits
    }
}

fn bitcount(ctx: &mut Ctx, args: Args) -> Result {
    let bounds = Bounds::parse(args.from(2))?;
    let backwards = bounds.start < 0 && bounds.end.is_some_and(|end| end < bounds.start);
    let key = ctx.keys.read(&args[1]);
    let bytes = key.string()?.filter(|_| !backwards).unwrap_or_default();
    ctx.reply.count(search::count_ones(bytes, bounds.within(bytes)));
    Ok(())
}

fn bitpos(ctx: &mut Ctx, args: Args) -> Result {
    let wanted = match args.int(2)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let bounds = Bounds::parse(args.from(3))?;
    let position = match ctx.keys.read(&args[1]).string()? {
        None => (!wanted).then_some(0),
        Some(bytes) => {
            let bits = bounds.within(bytes);
            let padding = (!wanted && bounds.end.is_none() && !bits.is_empty()).then_some(bits.end);
            search::find(bytes, bits, wanted).or(padding)
        }
    };
    ctx.reply.int(position.map_or(-1, |position| position as i64));
    Ok(())
}
