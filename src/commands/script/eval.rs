//! EVAL, EVALSHA, FCALL and their read-only forms.

use super::busy::Kind;
use super::host::{Rights, Server};
use super::scripts::{self, Script};
use super::shebang::ScriptFlags;
use super::vm::Entry;
use super::{Program, interpreters, libraries};
use crate::commands::prelude::*;
use crate::commands::{Flags, Place, Shared};

const EVAL: Command = Command {
    name: "eval",
    arity: -3,
    flags: flags!(NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS | MAY_WRITE | FEEDS_WAITERS),
    group: Group::Scripting,
    keys: keys![counted(2, 1): RW | ACCESS | UPDATE],
    route: Route::AllIf(source_needs_all),
    syntax: "script numkeys [key [key ...]] [arg [arg ...]]",
    summary: "Runs a Lua script as one atomic step.",
    run: |ctx, args| eval(ctx, args, Access::Write),
    ..Command::ROW
};

const EVALSHA: Command = Command {
    name: "evalsha",
    route: Route::AllIf(|_, args| scripts::by_sha(&args[1]).is_none_or(|script| !script.program.confined)),
    syntax: "sha1 numkeys [key [key ...]] [arg [arg ...]]",
    summary: "Runs a cached script, named by its SHA-1.",
    run: |ctx, args| evalsha(ctx, args, Access::Write),
    ..EVAL
};

const FCALL: Command = Command {
    name: "fcall",
    route: Route::AllIf(|_, args| libraries::current().function(&args[1]).is_none_or(|found| !found.program.confined)),
    syntax: "function numkeys [key [key ...]] [arg [arg ...]]",
    summary: "Calls a function of a loaded library as one atomic step.",
    run: |ctx, args| fcall(ctx, args, Access::Write),
    ..EVAL
};

const fn read_only(row: Command) -> Command {
    let flags = row.flags.difference(flags!(MAY_WRITE | FEEDS_WAITERS)).union(Flags::READONLY);
    Command { flags, keys: const { keys![counted(2, 1): RO | ACCESS] }, ..row }
}

pub const COMMANDS: &[Command] = &[
    EVAL,
    EVALSHA,
    FCALL,
    Command {
        name: "eval_ro",
        summary: "Runs a Lua script that may not write.",
        run: |ctx, args| eval(ctx, args, Access::Read),
        ..read_only(EVAL)
    },
    Command {
        name: "evalsha_ro",
        summary: "Runs a cached script that may not write.",
        run: |ctx, args| evalsha(ctx, args, Access::Read),
        ..read_only(EVALSHA)
    },
    Command {
        name: "fcall_ro",
        summary: "Calls a function that has the no-writes flag.",
        run: |ctx, args| fcall(ctx, args, Access::Read),
        ..read_only(FCALL)
    },
];

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
}

/// Routing leaves the cache alone, since it changes only in the order in which commands run.
fn source_needs_all(shared: &Shared, args: Args) -> bool {
    match scripts::by_source(&args[1]) {
        Some(script) => !script.program.confined,
        None => Script::examine(&args[1], &shared.table).is_ok_and(|script| !script.program.confined),
    }
}

fn eval(ctx: &mut Ctx, args: Args, access: Access) -> Result {
    let words = split_keys(args, Error::NOT_INTEGER)?;
    let script = scripts::by_source(&args[1]).map_or_else(|| scripts::add(ctx, &args[1], false), Ok)?;
    script.touch();
    run(ctx, args, words, &script.program, access)
}

fn evalsha(ctx: &mut Ctx, args: Args, access: Access) -> Result {
    if args[1].len() != size_of::<scripts::Sha>() {
        return Err(scripts::NO_SCRIPT);
    }
    let words = split_keys(args, Error::NOT_INTEGER)?;
    let script = scripts::by_sha(&args[1]).ok_or(scripts::NO_SCRIPT)?;
    script.touch();
    run(ctx, args, words, &script.program, access)
}

fn fcall(ctx: &mut Ctx, args: Args, access: Access) -> Result {
    let libraries = libraries::current();
    let mut function = libraries.function(&args[1]);
    if function.is_some_and(|function| !function.program.confined) && !ctx.holds_all() {
        // Another client has replaced the function since this call was routed, so the call counts as the earlier one.
        function = libraries.confined_predecessor(&args[1]);
    }
    let function = function.ok_or(Error::fixed("ERR Function not found"))?;
    let words = split_keys(args, Error::fixed("ERR Bad number of keys provided"))?;
    run(ctx, args, words, &function.program, access)
}

/// The declared keys, and the other arguments.
fn split_keys(args: Args<'_>, not_a_number: Error) -> Result<[Args<'_>; 2]> {
    let (count, rest) = (args.int(2).map_err(|_| not_a_number)?, args.from(3));
    let count = usize::try_from(count).map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    if count > rest.len() {
        return Err(Error::fixed("ERR Number of keys can't be greater than number of args"));
    }
    Ok([rest.first(count), rest.from(count)])
}

/// Refuses a script that has declared needs which the server cannot meet now.
fn admit(ctx: &Ctx, declared: Option<ScriptFlags>, access: Access) -> Result<Rights> {
    let Some(declared) = declared else {
        ctx.admit(Flags::empty())?;
        return Ok(Rights { write: access == Access::Write, exceed_memory: false });
    };
    let write = !declared.contains(ScriptFlags::NO_WRITES);
    let mut flags = Flags::empty();
    flags.set(Flags::WRITE, write);
    flags.set(Flags::DENYOOM, write && !declared.contains(ScriptFlags::ALLOW_OOM));
    flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
    ctx.admit(flags)?;
    if write && access == Access::Read {
        return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
    }
    Ok(Rights { write, exceed_memory: true })
}

fn run(ctx: &mut Ctx, request: Args, words: [Args; 2], program: &Program, access: Access) -> Result {
    let rights = admit(ctx, program.flags, access)?;
    let (kind, entry) = match program.function {
        Some(position) => (Kind::Function, Entry::Function(&program.code, position)),
        None => (Kind::Script, Entry::Script(&program.code)),
    };
    let (db, memory_limit) = (ctx.keys.scope.db, ctx.config().lua_memory_limit);
    let place = std::mem::replace(&mut ctx.place, Place::Script);
    let mut reply = std::mem::take(&mut ctx.reply);
    let outcome = interpreters::with(program.stateful, |vm| {
        vm.run(entry, words, &mut Server::new(ctx, request, kind, rights), memory_limit, &mut reply)
    });
    (ctx.reply, ctx.place, ctx.keys.scope.db, ctx.keys.scope.unlogged) = (reply, place, db, false);
    match outcome {
        Err(failure) if failure.counted => {
            // The script has failed too, but the error itself was counted when its command gave it.
            if let Some(command) = ctx.shared.table.get(&request[0]) {
                ctx.stats.commands[command.derived.id].failed.add(1);
            }
            ctx.reply.error(&failure.error);
            Ok(())
        }
        outcome => outcome.map_err(|failure| failure.error),
    }
}
