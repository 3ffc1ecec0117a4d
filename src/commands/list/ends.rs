//! Pushes and pops.

use super::LIST;
use crate::commands::collection::pop::{self, Poppable, pop_key};
use crate::commands::collection::{self, limits};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::store::types::{End, Limits, List};

const LPUSH: Command = Command {
    name: "lpush",
    arity: -3,
    flags: flags!(WRITE | DENYOOM | FAST | FEEDS_WAITERS),
    keys: keys![one(1): RW | INSERT],
    syntax: "key element [element ...]",
    summary: "Adds elements at the head of a list, one after another.",
    run: |ctx, args| push(ctx, args, End::Left),
    ..LIST
};

const LPOP: Command = Command {
    name: "lpop",
    arity: -2,
    flags: flags!(WRITE | FAST),
    keys: keys![one(1): RW | ACCESS | DELETE],
    syntax: "key [count]",
    summary: "Takes elements from the head of a list.",
    run: |ctx, args| pop(ctx, args, End::Left),
    ..LIST
};

const BLPOP: Command = Command {
    name: "blpop",
    arity: -3,
    flags: flags!(WRITE | BLOCKING),
    keys: keys![range(1, -2, 1): RW | ACCESS | DELETE],
    syntax: "key [key ...] timeout",
    summary: "Takes the head of the first list that exists, waiting for one if need be.",
    run: |ctx, args| pop::blocking::<List>(ctx, args, End::Left),
    ..LIST
};

pub const COMMANDS: &[Command] = &[
    LPUSH,
    Command {
        name: "rpush",
        summary: "Adds elements at the tail of a list.",
        run: |ctx, args| push(ctx, args, End::Right),
        ..LPUSH
    },
    Command {
        name: "lpushx",
        summary: "Like LPUSH, but never creates the list.",
        run: |ctx, args| push_existing(ctx, args, End::Left),
        ..LPUSH
    },
    Command {
        name: "rpushx",
        summary: "Like RPUSH, but never creates the list.",
        run: |ctx, args| push_existing(ctx, args, End::Right),
        ..LPUSH
    },
    LPOP,
    Command {
        name: "rpop",
        summary: "Takes elements from the tail of a list.",
        run: |ctx, args| pop(ctx, args, End::Right),
        ..LPOP
    },
    BLPOP,
    Command {
        name: "brpop",
        summary: "Takes the tail of the first list that exists, waiting for one if need be.",
        run: |ctx, args| pop::blocking::<List>(ctx, args, End::Right),
        ..BLPOP
    },
    Command {
        name: "lmpop",
        arity: -4,
        flags: flags!(WRITE),
        keys: keys![counted(1, 1): RW | ACCESS | DELETE],
        syntax: "numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
        summary: "Takes elements from the first list that exists.",
        run: pop::many::<List>,
        ..LIST
    },
    Command {
        name: "blmpop",
        arity: -5,
        keys: keys![counted(2, 1): RW | ACCESS | DELETE],
        syntax: "timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
        summary: "Like LMPOP, but waits for a list.",
        run: pop::blocking_many::<List>,
        ..BLPOP
    },
];

/// The name of the command that pushes at an end, and of its notification.
pub(super) fn push_event(end: End) -> &'static str {
    if end == End::Left { "lpush" } else { "rpush" }
}

/// The change that pushes `elements` and gives the new length.
#[inline]
pub(super) fn pushing<'a>(
    end: End,
    elements: impl IntoIterator<Item = &'a [u8]>,
    limits: Limits,
) -> impl FnOnce(&mut List) -> Result<(usize, Option<&'static str>)> {
    move |list| {
        elements.into_iter().for_each(|element| list.push(end, element, limits));
        Ok((list.len(), Some(push_event(end))))
    }
}

fn push(ctx: &mut Ctx, args: Args, end: End) -> Result {
    let change = pushing(end, args.from(2), limits(ctx));
    ctx.reply.count(ctx.keys.write(&args[1]).upsert(change)?);
    Ok(())
}

fn push_existing(ctx: &mut Ctx, args: Args, end: End) -> Result {
    let change = pushing(end, args.from(2), limits(ctx));
    ctx.reply.count(ctx.keys.write(&args[1]).update(change)?.unwrap_or(0));
    Ok(())
}

fn pop(ctx: &mut Ctx, args: Args, end: End) -> Result {
    if args.len() > 3 {
        return Err(Error::arity(List::POPS[end as usize]));
    }
    if let Some(count) = collection::optional_count(args)? {
        if pop_key::<List>(ctx, &args[1], end, count, Reply::array, |_| ())?.is_none() {
            ctx.reply.null_array();
        }
    } else if pop_key::<List>(ctx, &args[1], end, 1, |_, _| (), |_| ())?.is_none() {
        ctx.reply.null();
    }
    Ok(())
}

impl Poppable for List {
    const ENDS: [&'static str; 2] = ["left", "right"];
    const POPS: [&'static str; 2] = ["lpop", "rpop"];
    const ITEM_WIDTH: usize = 1;

    #[inline]
    fn pop(&mut self, end: End, count: usize, reply: &mut Reply, before_item: impl Fn(&mut Reply)) {
        for _ in 0..count {
            before_item(reply);
            reply.bulk_or_null(self.peek(end));
            self.discard(end, 1);
        }
    }
}
