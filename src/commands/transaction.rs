//! MULTI, EXEC and WATCH. The connection queues commands; EXEC runs them with all their shards held.

use super::prelude::*;
use crate::runtime::{Nesting, Transaction, permissions};

const UNWATCH: Command = Command {
    name: "unwatch",
    arity: 1,
    flags: flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY),
    group: Group::Transactions,
    route: Route::Connection,
    summary: "Stops watching all keys.",
    run: unwatch,
    ..Command::ROW
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "multi",
        flags: UNWATCH.flags.union(flags!(NO_MULTI)),
        summary: "Starts queueing commands for EXEC.",
        run: multi,
        ..UNWATCH
    },
    Command {
        name: "exec",
        flags: flags!(NOSCRIPT | LOADING | STALE | SKIP_COMMANDLOG | NOT_QUEUED),
        route: Route::Transaction,
        summary: "Runs the queued commands as one step, unless a watched key has changed.",
        run: exec,
        ..UNWATCH
    },
    Command {
        name: "discard",
        flags: UNWATCH.flags.union(flags!(NOT_QUEUED)),
        summary: "Drops the queued commands and stops watching.",
        run: discard,
        ..UNWATCH
    },
    Command {
        name: "watch",
        arity: -2,
        flags: UNWATCH.flags.union(flags!(NO_MULTI)),
        keys: keys![rest(1): RO],
        route: Route::KeysAndSession,
        syntax: "key [key ...]",
        summary: "Makes the next EXEC fail if one of these keys changes or expires first.",
        run: watch,
        ..UNWATCH
    },
    UNWATCH,
];

fn multi(ctx: &mut Ctx, _: Args) -> Result {
    ctx.session()?.transaction = Some(Box::new(Transaction::begin()));
    ctx.reply.ok();
    Ok(())
}

fn exec(ctx: &mut Ctx, _: Args) -> Result {
    let mut transaction = ctx.carried.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let intact = transaction.watch.take().is_none_or(|watch| watch.end(ctx.keys));
    if transaction.failed {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if !intact {
        ctx.reply.null_array();
        return Ok(());
    }
    ctx.reply.array(transaction.len());
    ctx.place = Nesting::Transaction;
    for (command, args) in transaction.commands() {
        match permissions::authorize_nested(ctx, command, args) {
            Ok(()) => ctx.call_queued(command, args),
            Err(error) => ctx.fail(&error),
        }
        if ctx.carried.session.is_some() {
            ctx.refresh();
        }
    }
    ctx.place = Nesting::Top;
    Ok(())
}

fn discard(ctx: &mut Ctx, args: Args) -> Result {
    ctx.session()?.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(ctx, args)
}

fn watch(ctx: &mut Ctx, args: Args) -> Result {
    let mut watch = ctx.session()?.watch.take().unwrap_or_default();
    args.from(1).for_each(|key| watch.add(ctx.keys, key));
    ctx.session()?.watch = Some(watch);
    ctx.reply.ok();
    Ok(())
}

fn unwatch(ctx: &mut Ctx, _: Args) -> Result {
    let shared = ctx.shared;
    ctx.session()?.unwatch(shared);
    ctx.reply.ok();
    Ok(())
}
