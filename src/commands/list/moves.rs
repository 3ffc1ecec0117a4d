//! Moving an element between lists, or round one.

use super::LIST;
use super::ends::pushing;
use crate::commands::collection::limits;
use crate::commands::collection::pop::{parse_end, parse_timeout, pop_key};
use crate::commands::prelude::*;
use crate::runtime::blocking;
use crate::store::Kind;
use crate::store::types::{End, List};

pub(super) const LMOVE: Command = Command {
    name: "lmove",
    arity: 5,
    flags: flags!(WRITE | DENYOOM | FEEDS_WAITERS),
    keys: keys![one(1): RW | ACCESS | DELETE, one(2): RW | INSERT],
    syntax: "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
    summary: "Moves an element from an end of one list to an end of another.",
    run: lmove,
    ..LIST
};

pub(super) const BLMOVE: Command = Command {
    name: "blmove",
    arity: 6,
    flags: flags!(WRITE | DENYOOM | BLOCKING | FEEDS_WAITERS),
    syntax: "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
    summary: "Like LMOVE, but waits for the source.",
    run: blmove,
    ..LMOVE
};

pub const COMMANDS: &[Command] = &[
    LMOVE,
    Command {
        name: "rpoplpush",
        arity: 3,
        syntax: "source destination",
        summary: "Moves the tail of one list to the head of another.",
        run: lmove,
        ..LMOVE
    },
    BLMOVE,
    Command {
        name: "brpoplpush",
        arity: 4,
        syntax: "source destination timeout",
        summary: "Like RPOPLPUSH, but waits for the source.",
        run: blmove,
        ..BLMOVE
    },
];

/// The ends in `name source destination [from to]`.
fn parse_ends(args: Args) -> Result<(End, End)> {
    if args.len() == 3 {
        return Ok((End::Right, End::Left));
    }
    Ok((parse_end::<List>(&args[3])?, parse_end::<List>(&args[4])?))
}

/// Gives whether the source exists. If it does not, nothing is written.
fn try_move(ctx: &mut Ctx, args: Args, (from, to): (End, End)) -> Result<bool> {
    let source = ctx.keys.write(&args[1]).into_ref::<List>()?;
    let Some(element) = source.and_then(|list| list.peek(from)).map(<[u8]>::to_vec) else { return Ok(false) };
    // Pushing first leaves the source alone if the destination is refused, and a rotated list keeps its TTL.
    let change = pushing(to, [&element[..]], limits(ctx));
    ctx.keys.write(&args[2]).upsert(change)?;
    pop_key::<List>(ctx, &args[1], from, 1, |_, _| (), |_| ())?;
    Ok(true)
}

fn lmove(ctx: &mut Ctx, args: Args) -> Result {
    if !try_move(ctx, args, parse_ends(args)?)? {
        ctx.reply.null();
    }
    Ok(())
}

fn blmove(ctx: &mut Ctx, args: Args) -> Result {
    let plain = args.first(args.len() - 1);
    let (ends, timeout) = (parse_ends(plain)?, parse_timeout(ctx, &args[plain.len()])?);
    if try_move(ctx, args, ends)? {
        let name: &[u8] = if plain.len() == 3 { b"RPOPLPUSH" } else { b"LMOVE" };
        ctx.keys.log_as([name].into_iter().chain(plain.from(1)));
    } else if ctx.can_block() {
        blocking::block(ctx, args, 1..2, Kind::List, timeout)?;
    } else {
        ctx.reply.null();
    }
    Ok(())
}
