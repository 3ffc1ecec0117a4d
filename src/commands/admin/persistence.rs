//! The commands that save, rewrite and shut down.

use crate::commands::prelude::*;
use crate::config::ShutdownOptions;
use crate::cores::Gates;
use crate::runtime::services::Timing;
use crate::runtime::{Flags, admission, blocking};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "save",
        arity: 1,
        flags: flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI | PARKS),
        route: Route::Admin,
        summary: "Writes a snapshot and replies when it is on disk. Other clients are served meanwhile.",
        run: save,
        ..Command::ROW
    },
    Command {
        name: "bgsave",
        arity: -1,
        flags: flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING),
        route: Route::Admin,
        syntax: "[SCHEDULE | CANCEL]",
        summary: "Starts writing a snapshot, or cancels it.",
        run: bgsave,
        ..Command::ROW
    },
    Command {
        name: "bgrewriteaof",
        arity: 1,
        flags: flags!(ADMIN | NOSCRIPT | NO_ASYNC_LOADING),
        route: Route::Admin,
        summary: "Starts replacing the append-only log with a snapshot and the commands after it.",
        run: bgrewriteaof,
        ..Command::ROW
    },
    Command {
        name: "lastsave",
        arity: 1,
        flags: flags!(LOADING | STALE | FAST),
        categories: Categories::ADMIN.union(Categories::DANGEROUS),
        route: Route::Connection,
        summary: "Gives the Unix time of the last snapshot.",
        run: lastsave,
        ..Command::ROW
    },
    Command {
        name: "shutdown",
        arity: -1,
        flags: flags!(ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY | PARKS),
        route: Route::Admin,
        // A runaway script has the shards, and this must get past it.
        needs_no_shard: Some(|_, gates| gates.contains(Gates::BUSY)),
        syntax: "[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [ABORT]",
        summary: "Puts the data on disk and ends the server.",
        run: shutdown,
        ..Command::ROW
    },
];

fn save(ctx: &mut Ctx, _: Args) -> Result {
    ctx.shared.services.persistence()?.save(ctx)
}

fn bgsave(ctx: &mut Ctx, args: Args) -> Result {
    let (schedule, cancel) = (args.is(1, "schedule"), args.is(1, "cancel"));
    args.from(1 + usize::from(schedule || cancel)).finish()?;
    let persistence = ctx.shared.services.persistence()?;
    let status = if cancel {
        match persistence.cancel_save() {
            Some(Timing::Started) => "Background saving cancelled",
            Some(Timing::Scheduled) => "Scheduled background saving cancelled",
            None => return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled")),
        }
    } else {
        match persistence.save_in_background(ctx, schedule)? {
            Timing::Started => "Background saving started",
            Timing::Scheduled => "Background saving scheduled",
        }
    };
    ctx.reply.status(status);
    Ok(())
}

fn bgrewriteaof(ctx: &mut Ctx, _: Args) -> Result {
    let status = match ctx.shared.services.persistence()?.rewrite_log(ctx)? {
        Timing::Started => "Background append only file rewriting started",
        Timing::Scheduled => "Background append only file rewriting scheduled",
    };
    ctx.reply.status(status);
    Ok(())
}

fn lastsave(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.int(ctx.shared.services.persistence()?.last_save_ms() / 1000);
    Ok(())
}

fn shutdown(ctx: &mut Ctx, args: Args) -> Result {
    let persistence = ctx.shared.services.persistence()?;
    if args.len() == 2 && args.is(1, "abort") {
        return persistence
            .abort_shutdown()
            .then(|| ctx.reply.ok())
            .ok_or(Error::fixed("ERR No shutdown in progress."));
    }
    if args.from(1).any(|word| word.eq_ignore_ascii_case(b"failover")) {
        return Err(Error::fixed(if ctx.config().cluster_enabled {
            "ERR SHUTDOWN FAILOVER is not supported: Mayfly is a cluster of one node"
        } else {
            "ERR SHUTDOWN FAILOVER is only supported in cluster mode."
        }));
    }
    let options = args.from(1).try_fold(ShutdownOptions::empty(), ShutdownOptions::with).ok_or(Error::SYNTAX)?;
    if !options.contains(ShutdownOptions::NOSAVE) {
        admission::admit(ctx.shared, ctx.gates() & Gates::BUSY, ctx.config(), Flags::empty())?;
    }
    let waiter =
        blocking::park(ctx, None, |reply| reply.error(&Error::fixed("ERR The shutdown goes on in the background")))?;
    persistence.request_shutdown(options, Some(waiter));
    Ok(())
}
