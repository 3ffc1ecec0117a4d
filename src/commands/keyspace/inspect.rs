//! TYPE and OBJECT. Asking about a key does not count as using it.

use super::KEYSPACE;
use crate::commands::help;
use crate::commands::prelude::*;
use crate::store::ValueRef;
use crate::text::parse_int;

/// The longest string that Redis calls `embstr`.
const EMBEDDED_BYTES: usize = 44;

const ENCODING: Command = Command {
    name: "object|encoding",
    arity: 3,
    flags: flags!(READONLY),
    keys: keys![one(2): RO],
    syntax: "key",
    summary: "Names a value's representation, in Redis's terms.",
    run: encoding,
    ..KEYSPACE
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "type",
        arity: 2,
        flags: flags!(READONLY | FAST),
        keys: keys![one(1): RO],
        syntax: "key",
        summary: "Names the type of a key's value.",
        run: type_name,
        ..KEYSPACE
    },
    Command { name: "object", group: Group::Generic, summary: "Tells how a key is stored and used.", ..Command::ROW },
    ENCODING,
    Command {
        name: "object|freq",
        summary: "Returns a key's logarithmic use counter, under an LFU policy.",
        run: |ctx, args| usage(ctx, args, true),
        ..ENCODING
    },
    Command {
        name: "object|idletime",
        summary: "Returns the seconds since a key was last used.",
        run: |ctx, args| usage(ctx, args, false),
        ..ENCODING
    },
    Command { name: "object|refcount", summary: "Returns 1: keys never share a value.", run: refcount, ..ENCODING },
    Command {
        name: "object|help",
        arity: 2,
        flags: flags!(LOADING | STALE),
        summary: "Lists the subcommands.",
        run: help,
        ..KEYSPACE
    },
];

fn type_name(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.status(ctx.keys.inspect(&args[1]).value().map_or("none", |value| value.kind().name()));
    Ok(())
}

fn encoding(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.bulk_or_null(ctx.keys.inspect(&args[2]).value().map(|value| match value {
        ValueRef::String(bytes) if parse_int(bytes).is_some() => "int",
        ValueRef::String(bytes) if bytes.len() <= EMBEDDED_BYTES => "embstr",
        ValueRef::String(_) => "raw",
        ValueRef::List(list) => list.encoding(),
        ValueRef::Hash(hash) => hash.encoding(),
        ValueRef::Set(set) => set.encoding(),
        ValueRef::ZSet(zset) => zset.encoding(),
        ValueRef::Stream(stream) => stream.encoding(),
    }));
    Ok(())
}

fn refcount(ctx: &mut Ctx, args: Args) -> Result {
    if ctx.keys.inspect(&args[2]).exists() {
        ctx.reply.int(1)
    } else {
        ctx.reply.null()
    }
    Ok(())
}

/// FREQ and IDLETIME read the same bits, whose meaning the eviction policy decides.
fn usage(ctx: &mut Ctx, args: Args, as_frequency: bool) -> Result {
    let clock = ctx.keys.access_clock();
    let untracked = |what| {
        Err(Error::new(format!(
            "ERR An LFU maxmemory policy is {what} not tracked. Please note that when switching between policies at \
             runtime LRU and LFU data will take some time to adjust."
        )))
    };
    match (ctx.keys.inspect(&args[2]).access(), as_frequency, clock.counts_frequency()) {
        (None, ..) => ctx.reply.null(),
        (Some(access), true, true) => ctx.reply.int(clock.frequency(access).into()),
        (Some(access), false, false) => ctx.reply.int(clock.idle_ms(access) / 1000),
        (_, true, false) => return untracked("not selected, access frequency"),
        (_, false, true) => return untracked("selected, idle time"),
    }
    Ok(())
}
