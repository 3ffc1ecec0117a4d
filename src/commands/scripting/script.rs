//! SCRIPT, and what FUNCTION has in common with it.

use crate::commands::help;
use crate::commands::prelude::*;
use crate::lua::busy::Kind;
use crate::lua::cache::{self, Handle, Script};
use crate::runtime::{Table, Task};
use crate::store::ShardSet;

const SCRIPT: Command =
    Command { name: "script", group: Group::Scripting, summary: "Manages the script cache.", ..Command::ROW };

pub(super) const HELP: Command = Command {
    name: "script|help",
    arity: 2,
    flags: flags!(LOADING | STALE),
    route: Route::Connection,
    summary: "Lists the subcommands.",
    run: help,
    ..SCRIPT
};

pub(super) const KILL: Command = Command {
    name: "script|kill",
    flags: flags!(NOSCRIPT | ALLOW_BUSY),
    summary: "Ends a script that has made the server busy, unless it has written.",
    run: |ctx, _| ctx.shared.scripts.slow.kill(Kind::Script).map(|()| ctx.reply.ok()),
    ..HELP
};

const CACHE: Command = Command { arity: 3, flags: flags!(NOSCRIPT | STALE), route: Route::Admin, ..SCRIPT };

pub const COMMANDS: &[Command] = &[
    SCRIPT,
    Command {
        name: "script|debug",
        arity: -3,
        flags: flags!(NOSCRIPT),
        syntax: "<YES | SYNC | NO>",
        summary: "Accepts only NO: there is no Lua debugger.",
        run: script_debug,
        ..HELP
    },
    Command {
        name: "script|exists",
        arity: -3,
        // A script that is not cached yet may be by an EVAL that is still on its way to some shard.
        route: Route::AllIf(|routing, args| args.from(2).any(|sha| routing.scripting.script_by_sha(sha).is_none())),
        syntax: "sha1 [sha1 ...]",
        summary: "Says for each SHA-1 whether that script is cached.",
        run: script_exists,
        ..CACHE
    },
    Command {
        name: "script|flush",
        arity: -2,
        syntax: "[ASYNC | SYNC]",
        summary: "Empties the script cache.",
        run: script_flush,
        ..CACHE
    },
    KILL,
    Command {
        name: "script|load",
        syntax: "script",
        summary: "Caches a script until the next flush, and gives its SHA-1.",
        run: |ctx, args| add_script(ctx, &args[2], true).map(|script| ctx.reply.bulk(script.sha)),
        ..CACHE
    },
    Command {
        name: "script|show",
        route: Route::All,
        syntax: "sha1",
        summary: "Gives the source of a cached script.",
        run: script_show,
        ..CACHE
    },
    HELP,
];

pub(super) fn examine(table: &Table, source: &[u8]) -> Result<Script> {
    Script::examine(source, &|name, first| table.key_ranges(name, first))
}

/// A `permanent` script stays until the cache is flushed.
pub(super) fn add_script(ctx: &Ctx, source: &[u8], permanent: bool) -> Result<Handle> {
    ctx.scripting.add_script(examine(&ctx.shared.table, source)?, permanent, ctx.config().lua_memory_limit)
}

fn script_debug(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() > 4 {
        return Err(Error::subcommand_syntax("SCRIPT", &args[1]));
    }
    if let Some(engine) = args.get(3).filter(|_| !args.is(3, "lua")) {
        return Err(Error::quoting("ERR No scripting engine found with name '", engine, "' to enable debug"));
    }
    if args.is(2, "yes") || args.is(2, "sync") {
        return Err(Error::fixed("ERR The scripting engine 'lua' does not support interactive script debugging"));
    }
    if !args.is(2, "no") {
        return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    ctx.reply.ok();
    Ok(())
}

fn script_exists(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.array(args.len() - 2);
    args.from(2).for_each(|sha| ctx.reply.flag(ctx.scripting.script_by_sha(sha).is_some()));
    Ok(())
}

/// Both modes are the same here: each core frees its own interpreter.
pub(super) fn has_flush_mode(args: Args) -> bool {
    args.len() == 2 || args.len() == 3 && (args.is(2, "sync") || args.is(2, "async"))
}

/// Has each core, busy or idle, give back what it kept of flushed code.
pub(super) fn free_on_every_core(ctx: &mut Ctx) {
    let free = |ctx: &mut Ctx| {
        ctx.scripting.drop_interpreter();
        ctx.scripting.forget_removed();
    };
    ctx.deferred.follow_ups.extend((0..ctx.shared.placement.shards).map(|shard| Task::new(ShardSet::of(shard), free)));
}

fn script_flush(ctx: &mut Ctx, args: Args) -> Result {
    if !has_flush_mode(args) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    ctx.shared.scripts.cache.flush();
    free_on_every_core(ctx);
    ctx.reply.ok();
    Ok(())
}

fn script_show(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.bulk(ctx.scripting.script_by_sha(&args[2]).ok_or(cache::NO_SCRIPT)?.program.source());
    Ok(())
}
