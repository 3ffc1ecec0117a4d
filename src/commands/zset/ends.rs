//! Pops of the lowest and highest members.

use super::ZSET;
use crate::commands::collection::optional_count;
use crate::commands::collection::pop::{self, Poppable, pop_key};
use crate::commands::prelude::*;
use crate::resp::Reply;
use crate::store::types::{End, ZSet};

const ZPOPMIN: Command = Command {
    name: "zpopmin",
    arity: -2,
    flags: flags!(WRITE | FAST),
    keys: keys![one(1): RW | ACCESS | DELETE],
    syntax: "key [count]",
    summary: "Takes the members with the lowest scores.",
    run: |ctx, args| pop(ctx, args, End::Left),
    ..ZSET
};

const BZPOPMIN: Command = Command {
    name: "bzpopmin",
    arity: -3,
    flags: flags!(WRITE | BLOCKING | FAST),
    keys: keys![range(1, -2, 1): RW | ACCESS | DELETE],
    syntax: "key [key ...] timeout",
    summary: "Takes the lowest member of the first sorted set that exists, waiting for one if need be.",
    run: |ctx, args| pop::blocking::<ZSet>(ctx, args, End::Left),
    ..ZSET
};

pub const COMMANDS: &[Command] = &[
    ZPOPMIN,
    Command {
        name: "zpopmax",
        summary: "Takes the members with the highest scores.",
        run: |ctx, args| pop(ctx, args, End::Right),
        ..ZPOPMIN
    },
    BZPOPMIN,
    Command {
        name: "bzpopmax",
        summary: "Takes the highest member of the first sorted set that exists, waiting for one if need be.",
        run: |ctx, args| pop::blocking::<ZSet>(ctx, args, End::Right),
        ..BZPOPMIN
    },
    Command {
        name: "zmpop",
        arity: -4,
        flags: flags!(WRITE),
        keys: keys![counted(1, 1): RW | ACCESS | DELETE],
        syntax: "numkeys key [key ...] <MIN | MAX> [COUNT count]",
        summary: "Takes members from the first sorted set that exists.",
        run: pop::many::<ZSet>,
        ..ZSET
    },
    Command {
        name: "bzmpop",
        arity: -5,
        flags: flags!(WRITE | BLOCKING),
        keys: keys![counted(2, 1): RW | ACCESS | DELETE],
        syntax: "timeout numkeys key [key ...] <MIN | MAX> [COUNT count]",
        summary: "Like ZMPOP, but waits for a sorted set.",
        run: pop::blocking_many::<ZSet>,
        ..ZSET
    },
];

fn pop(ctx: &mut Ctx, args: Args, end: End) -> Result {
    let count = optional_count(args)?;
    let nested = count.is_some() && ctx.reply.is_resp3();
    let header = |reply: &mut Reply, count| reply.array(if nested { count } else { 2 * count });
    let before_item = |reply: &mut Reply| {
        if nested {
            reply.array(2);
        }
    };
    if pop_key::<ZSet>(ctx, &args[1], end, count.unwrap_or(1), header, before_item)?.is_none() {
        ctx.reply.array(0);
    }
    Ok(())
}

impl Poppable for ZSet {
    const ENDS: [&'static str; 2] = ["min", "max"];
    const POPS: [&'static str; 2] = ["zpopmin", "zpopmax"];
    const ITEM_WIDTH: usize = 2;

    fn pop(&mut self, end: End, count: usize, reply: &mut Reply, before_item: impl Fn(&mut Reply)) {
        let ranks = if end == End::Left { 0..count } else { self.len() - count..self.len() };
        for (member, score) in self.range_from(end, ranks.clone()) {
            before_item(reply);
            reply.bulk(member);
            reply.double(score);
        }
        self.remove_range(ranks);
    }
}
