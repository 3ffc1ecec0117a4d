//! XGROUP: creating and removing groups and their consumers.

use super::{STREAM, ids, no_group, report_as_sent};
use crate::commands::help;
use crate::commands::prelude::*;
use crate::config::EventClasses;
use crate::store::types::Stream;
use crate::store::types::stream::{Group as ConsumerGroup, Id};
use crate::store::{Key, Value};

const CREATE: Command = Command {
    name: "xgroup|create",
    arity: -5,
    flags: flags!(WRITE | DENYOOM),
    keys: keys![one(2): RW | INSERT],
    syntax: "key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]",
    summary: "Creates a consumer group that has read up to an id.",
    run: create,
    ..STREAM
};

pub const COMMANDS: &[Command] = &[
    Command { name: "xgroup", summary: "Manages a stream's consumer groups.", ..STREAM },
    CREATE,
    Command {
        name: "xgroup|setid",
        flags: flags!(WRITE),
        keys: keys![one(2): RW | UPDATE],
        syntax: "key group <id | $> [ENTRIESREAD entries-read]",
        summary: "Sets how far a group has read.",
        run: set_id,
        ..CREATE
    },
    Command {
        name: "xgroup|destroy",
        arity: 4,
        flags: flags!(WRITE),
        keys: keys![one(2): RW | DELETE],
        syntax: "key group",
        summary: "Removes a group with its consumers and what they have pending.",
        run: destroy,
        ..CREATE
    },
    Command {
        name: "xgroup|createconsumer",
        arity: 5,
        syntax: "key group consumer",
        summary: "Adds a consumer to a group.",
        run: create_consumer,
        ..CREATE
    },
    Command {
        name: "xgroup|delconsumer",
        arity: 5,
        flags: flags!(WRITE),
        keys: keys![one(2): RW | DELETE],
        syntax: "key group consumer",
        summary: "Removes a consumer, and forgets what it has pending.",
        run: delete_consumer,
        ..CREATE
    },
    Command {
        name: "xgroup|help",
        arity: 2,
        flags: flags!(LOADING | STALE),
        summary: "Lists the subcommands.",
        run: help,
        ..STREAM
    },
];

const NEEDS_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option \
     to create an empty stream automatically.",
);

/// Gives whether MKSTREAM is among them, and the value of ENTRIESREAD.
fn parse_options(args: Args, may_create: bool) -> Result<(bool, Option<u64>)> {
    let (mut words, mut creates, mut entries_read) = (args.from(5), false, None);
    while !words.is_empty() {
        if may_create && words.eat("mkstream") {
            creates = true;
        } else if words.len() > 1 && words.eat("entriesread") {
            entries_read = match words.int_value()? {
                ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                count => u64::try_from(count).ok(),
            };
        } else {
            return Err(Error::subcommand_syntax("XGROUP", &args[1]));
        }
    }
    Ok((creates, entries_read))
}

/// The stream that word 2 names, and the place in it of the group that word 3 does.
fn open<'a>(key: &'a mut Key, args: Args) -> Result<(&'a mut Stream, usize)> {
    let stream = key.get_mut::<Stream>()?.ok_or(NEEDS_KEY)?;
    let place = stream.find_group(&args[3]).ok_or_else(|| no_group(&args[2], &args[3]))?;
    Ok((stream, place))
}

fn create(ctx: &mut Ctx, args: Args) -> Result {
    let (creates, entries_read) = parse_options(args, true)?;
    let (mut key, mut created) = (ctx.keys.write(&args[2]), None);
    let stream = match key.get_mut::<Stream>()? {
        Some(stream) => stream,
        None if creates => created.insert(Stream::default()),
        None => return Err(NEEDS_KEY),
    };
    if args.len() > 8 {
        return Err(Error::subcommand_syntax("XGROUP", &args[1]));
    }
    let last_id = if &args[4] == b"$" { stream.history().last_id } else { ids::exact(&args[4])? };
    if !stream.add_group(ConsumerGroup::new(&args[3], last_id, entries_read)) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    match created {
        Some(stream) => key.put(Value::Stream(stream), None, EventClasses::STREAM, "xgroup-create"),
        None => report_as_sent(ctx, "xgroup-create", &args[2]),
    }
    ctx.reply.ok();
    Ok(())
}

fn set_id(ctx: &mut Ctx, args: Args) -> Result {
    let (_, entries_read) = parse_options(args, false)?;
    let mut key = ctx.keys.write(&args[2]);
    let (stream, place) = open(&mut key, args)?;
    if args.len() > 7 {
        return Err(Error::subcommand_syntax("XGROUP", &args[1]));
    }
    let last_id: Id = if &args[4] == b"$" { stream.history().last_id } else { ids::or_extreme(&args[4], 0)? };
    let group = &mut stream.groups_mut()[place];
    (group.last_id, group.entries_read) = (last_id, entries_read);
    report_as_sent(ctx, "xgroup-setid", &args[2]);
    ctx.reply.ok();
    Ok(())
}

fn destroy(ctx: &mut Ctx, args: Args) -> Result {
    let mut key = ctx.keys.write(&args[2]);
    let stream = key.get_mut::<Stream>()?.ok_or(NEEDS_KEY)?;
    let existed = stream.find_group(&args[3]).map(|place| stream.remove_group(place)).is_some();
    if existed {
        key.note_ready();
        report_as_sent(ctx, "xgroup-destroy", &args[2]);
    }
    ctx.reply.flag(existed);
    Ok(())
}

fn create_consumer(ctx: &mut Ctx, args: Args) -> Result {
    let (now_ms, mut key) = (ctx.now_ms(), ctx.keys.write(&args[2]));
    let (stream, place) = open(&mut key, args)?;
    let (_, is_new) = stream.groups_mut()[place].open_consumer(&args[4], now_ms);
    if is_new {
        report_as_sent(ctx, "xgroup-createconsumer", &args[2]);
    }
    ctx.reply.flag(is_new);
    Ok(())
}

fn delete_consumer(ctx: &mut Ctx, args: Args) -> Result {
    let mut key = ctx.keys.write(&args[2]);
    let (stream, place) = open(&mut key, args)?;
    let pending = stream.groups_mut()[place].remove_consumer(&args[4]);
    if pending.is_some() {
        report_as_sent(ctx, "xgroup-delconsumer", &args[2]);
    }
    ctx.reply.count(pending.unwrap_or(0));
    Ok(())
}
