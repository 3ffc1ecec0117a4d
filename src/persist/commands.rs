//! The commands that save, rewrite and shut down. They put an order on the keeper's agenda.

use super::keeper::SaveOrder;
use super::{Persistence, changes, job::Kind};
use crate::commands::prelude::*;
use crate::commands::{Flags, Gates};
use crate::config::ShutdownOptions;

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
        needs_no_shard: Some(|_, gates| gates.contains(crate::commands::Gates::BUSY)),
        syntax: "[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [ABORT]",
        summary: "Puts the data on disk and ends the server.",
        run: shutdown,
        ..Command::ROW
    },
];

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

/// Fixes the snapshot's moment at this very command, unless the keeper or a replica is busy with another.
fn order_save(ctx: &mut Ctx, persistence: &Persistence, now: bool) -> SaveOrder {
    persistence.agenda_changed.notify_one();
    let turn = now.then(|| persistence.snapshots.try_turn()).flatten();
    SaveOrder { cut: turn.map(|turn| (turn.cut(ctx), changes(ctx.shared))), waiter: None }
}

fn save(ctx: &mut Ctx, _: Args) -> Result {
    let persistence = ctx.shared.service::<Persistence>();
    let mut agenda = persistence.agenda.lock();
    if agenda.is_saving() || agenda.save.as_ref().is_some_and(|order| order.waiter.is_some()) {
        return Err(ALREADY_SAVING);
    }
    let waiter = Some(ctx.park(None, |reply| reply.error(&Error::fixed("ERR The save goes on in the background")))?);
    agenda.save = Some(SaveOrder { waiter, ..order_save(ctx, &persistence, agenda.is_idle()) });
    Ok(())
}

fn bgsave(ctx: &mut Ctx, args: Args) -> Result {
    let (schedule, cancel) = (args.is(1, "schedule"), args.is(1, "cancel"));
    args.from(1 + usize::from(schedule || cancel)).finish()?;
    let persistence = ctx.shared.service::<Persistence>();
    let mut agenda = persistence.agenda.lock();
    let at_once = agenda.is_idle() && ctx.can_block();
    let status = if cancel {
        if let Some(job) = agenda.running(Kind::Save).filter(|_| agenda.shutdown.is_none()) {
            job.cancel();
            "Background saving cancelled"
        } else if agenda.save.take_if(|order| order.waiter.is_none()).is_some() {
            if agenda.is_idle() { "Background saving cancelled" } else { "Scheduled background saving cancelled" }
        } else {
            return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled"));
        }
    } else if agenda.is_saving() {
        return Err(ALREADY_SAVING);
    } else if !at_once && !schedule && ctx.can_block() {
        return Err(Error::fixed(
            "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
             schedule a BGSAVE whenever possible.",
        ));
    } else {
        agenda.save.get_or_insert_with(|| order_save(ctx, &persistence, at_once));
        if at_once { "Background saving started" } else { "Background saving scheduled" }
    };
    ctx.reply.status(status);
    Ok(())
}

fn bgrewriteaof(ctx: &mut Ctx, _: Args) -> Result {
    let persistence = ctx.shared.service::<Persistence>();
    let mut agenda = persistence.agenda.lock();
    if agenda.is_rewriting() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    let when = if agenda.is_idle() && ctx.can_block() { "started" } else { "scheduled" };
    agenda.rewrite = true;
    persistence.agenda_changed.notify_one();
    ctx.reply.status(format!("Background append only file rewriting {when}"));
    Ok(())
}

fn lastsave(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.int(ctx.shared.service::<Persistence>().agenda.lock().last_save_ms / 1000);
    Ok(())
}

fn shutdown(ctx: &mut Ctx, args: Args) -> Result {
    let persistence = ctx.shared.service::<Persistence>();
    if args.len() == 2 && args.is(1, "abort") {
        return persistence
            .abort_shutdown()
            .then(|| ctx.reply.ok())
            .ok_or(Error::fixed("ERR No shutdown in progress."));
    }
    if args.from(1).any(|word| word.eq_ignore_ascii_case(b"failover")) {
        return Err(Error::fixed("ERR SHUTDOWN FAILOVER is only supported in cluster mode."));
    }
    let options = args.from(1).try_fold(ShutdownOptions::empty(), ShutdownOptions::with).ok_or(Error::SYNTAX)?;
    if !options.contains(ShutdownOptions::NOSAVE) {
        ctx.shared.admit(ctx.gates & Gates::BUSY, ctx.config(), Flags::empty())?;
    }
    let waiter = ctx.park(None, |reply| reply.error(&Error::fixed("ERR The shutdown goes on in the background")))?;
    persistence.request_shutdown(options, Some(waiter));
    Ok(())
}
