//! Commands that change a string and keep its TTL: counters, APPEND and SETRANGE.

use super::STRING;
use crate::commands::prelude::*;
use crate::store::Ttl;
use crate::text::float::LongDouble;
use crate::text::parse_int;

const INCR: Command = Command {
    name: "incr",
    arity: 2,
    flags: flags!(WRITE | DENYOOM | FAST),
    keys: keys![one(1): RW | ACCESS | UPDATE],
    syntax: "key",
    summary: "Adds one to an integer; a missing key counts as zero.",
    run: |ctx, args| add(ctx, &args[1], 1),
    ..STRING
};

pub const COMMANDS: &[Command] = &[
    INCR,
    Command { name: "decr", summary: "Takes one from an integer.", run: |ctx, args| add(ctx, &args[1], -1), ..INCR },
    Command {
        name: "incrby",
        arity: 3,
        syntax: "key increment",
        summary: "Adds to an integer.",
        run: |ctx, args| add(ctx, &args[1], args.int(2)?),
        ..INCR
    },
    Command {
        name: "decrby",
        arity: 3,
        syntax: "key decrement",
        summary: "Takes from an integer.",
        run: decrby,
        ..INCR
    },
    Command {
        name: "incrbyfloat",
        arity: 3,
        syntax: "key increment",
        summary: "Adds to a floating-point number.",
        run: incrbyfloat,
        ..INCR
    },
    Command {
        name: "append",
        arity: 3,
        keys: keys![one(1): RW | INSERT],
        syntax: "key value",
        summary: "Adds bytes to the end of a string.",
        run: append,
        ..INCR
    },
    Command {
        name: "setrange",
        arity: 4,
        flags: flags!(WRITE | DENYOOM | EXPANDS),
        keys: keys![one(1): RW | UPDATE],
        syntax: "key offset value",
        summary: "Overwrites part of a string, padding it with zeros.",
        run: setrange,
        ..STRING
    },
];

fn add(ctx: &mut Ctx, name: &[u8], amount: i64) -> Result {
    let mut key = ctx.keys.write(name);
    let old = key.string()?.map_or(Some(0), parse_int).ok_or(Error::NOT_INTEGER)?;
    let new = old.checked_add(amount).ok_or(Error::OVERFLOW)?;
    key.set_string(itoa::Buffer::new().format(new).as_bytes(), Ttl::Keep, "incrby");
    ctx.reply.int(new);
    Ok(())
}

fn decrby(ctx: &mut Ctx, args: Args) -> Result {
    add(ctx, &args[1], args.int(2)?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?)
}

fn incrbyfloat(ctx: &mut Ctx, args: Args) -> Result {
    let mut key = ctx.keys.write(&args[1]);
    let old = key.string()?.map_or(Some(LongDouble::ZERO), LongDouble::parse).ok_or(Error::NOT_FLOAT)?;
    let sum = old.checked_add(LongDouble::parse(&args[2]).ok_or(Error::NOT_FLOAT)?);
    let text = sum.ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))?.format();
    key.set_string(&text, Ttl::Keep, "incrbyfloat");
    ctx.reply.bulk(text);
    Ok(())
}

fn append(ctx: &mut Ctx, args: Args) -> Result {
    write_at(ctx, &args[1], None, &args[2], "append")
}

fn setrange(ctx: &mut Ctx, args: Args) -> Result {
    let offset = usize::try_from(args.int(2)?).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    if args[3].is_empty() {
        ctx.reply.count(ctx.keys.write(&args[1]).string()?.map_or(0, <[u8]>::len));
        return Ok(());
    }
    write_at(ctx, &args[1], Some(offset), &args[3], "setrange")
}

/// Writes at `offset`, or at the end, and replies with the new length.
fn write_at(ctx: &mut Ctx, name: &[u8], offset: Option<usize>, bytes: &[u8], event: &'static str) -> Result {
    let max_len = ctx.longest_string();
    let mut key = ctx.keys.write(name);
    let old_len = key.string()?.map_or(0, <[u8]>::len);
    let start = offset.unwrap_or(old_len);
    let end = start.checked_add(bytes.len()).filter(|&end| end <= max_len).ok_or(Error::TOO_LONG)?;
    key.edit_string(end, Some(start..end), event, |value| value[start..end].copy_from_slice(bytes))?;
    ctx.reply.count(end.max(old_len));
    Ok(())
}
