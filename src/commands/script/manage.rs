//! SCRIPT and FUNCTION.

use super::busy::{self, Kind};
use super::libraries::{self, Library, Policy};
use super::{interpreters, scripts};
use crate::commands::help;
use crate::commands::prelude::*;
use crate::commands::runtime::Task;
use crate::rdb::payload::{self, PayloadError};
use crate::resp::{Reply, glob};
use crate::store::ShardSet;

const SCRIPT: Command =
    Command { name: "script", group: Group::Scripting, summary: "Manages the script cache.", ..Command::ROW };
const FUNCTION: Command = Command { name: "function", summary: "Manages function libraries.", ..SCRIPT };

const HELP: Command = Command {
    name: "script|help",
    arity: 2,
    flags: flags!(LOADING | STALE),
    route: Route::Connection,
    summary: "Lists the subcommands.",
    run: help,
    ..SCRIPT
};

const KILL: Command = Command {
    name: "script|kill",
    flags: flags!(NOSCRIPT | ALLOW_BUSY),
    summary: "Ends a script that has made the server busy, unless it has written.",
    run: |ctx, _| busy::kill(ctx.shared, Kind::Script).map(|()| ctx.reply.ok()),
    ..HELP
};

const CACHE: Command = Command { arity: 3, flags: flags!(NOSCRIPT | STALE), route: Route::Admin, ..SCRIPT };
const CHANGE: Command = Command { flags: flags!(WRITE | NOSCRIPT), route: Route::Admin, ..FUNCTION };
const INSTALL: Command = Command { arity: -3, flags: flags!(WRITE | DENYOOM | NOSCRIPT), ..CHANGE };
const INSPECT: Command = Command { flags: flags!(NOSCRIPT), route: Route::All, ..FUNCTION };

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
        route: Route::AllIf(|_, args| args.from(2).any(|sha| scripts::by_sha(sha).is_none())),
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
        run: |ctx, args| scripts::add(ctx, &args[2], true).map(|script| ctx.reply.bulk(script.sha)),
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
    FUNCTION,
    Command {
        name: "function|delete",
        arity: 3,
        syntax: "library-name",
        summary: "Removes a library with its functions.",
        run: |ctx, args| libraries::delete(&args[2]).map(|()| changed(ctx).ok()),
        ..CHANGE
    },
    Command {
        name: "function|dump",
        arity: 2,
        summary: "Serialises all libraries for FUNCTION RESTORE.",
        run: function_dump,
        ..INSPECT
    },
    Command {
        name: "function|flush",
        syntax: "[ASYNC | SYNC]",
        summary: "Removes all libraries.",
        run: function_flush,
        ..CHANGE
    },
    Command {
        name: "function|kill",
        summary: "Ends a function that has made the server busy, unless it has written.",
        run: |ctx, _| busy::kill(ctx.shared, Kind::Function).map(|()| ctx.reply.ok()),
        ..KILL
    },
    Command {
        name: "function|list",
        syntax: "[LIBRARYNAME library-name-pattern] [WITHCODE]",
        summary: "Describes the libraries and their functions.",
        run: function_list,
        ..INSPECT
    },
    Command {
        name: "function|load",
        syntax: "[REPLACE] function-code",
        summary: "Adds a library, and gives its name.",
        run: function_load,
        ..INSTALL
    },
    Command {
        name: "function|restore",
        syntax: "serialized-value [FLUSH | APPEND | REPLACE]",
        summary: "Adds the libraries that FUNCTION DUMP serialised.",
        run: function_restore,
        ..INSTALL
    },
    Command {
        name: "function|stats",
        summary: "Describes the function that keeps the server busy, and counts libraries.",
        run: function_stats,
        ..KILL
    },
    Command { name: "function|help", ..HELP },
];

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
    args.from(2).for_each(|sha| ctx.reply.flag(scripts::by_sha(sha).is_some()));
    Ok(())
}

/// Both modes are the same here: each core frees its own interpreter.
fn has_flush_mode(args: Args) -> bool {
    args.len() == 2 || args.len() == 3 && (args.is(2, "sync") || args.is(2, "async"))
}

/// Has each core, busy or idle, give back what it kept of flushed code.
fn free_on_every_core(ctx: &mut Ctx) {
    let free = |_: &mut Ctx| {
        interpreters::drop_local();
        scripts::forget_removed();
        libraries::current();
    };
    ctx.follow_ups.extend((0..ctx.shared.placement.shards).map(|shard| Task::new(ShardSet::of(shard), free)));
}

fn script_flush(ctx: &mut Ctx, args: Args) -> Result {
    if !has_flush_mode(args) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    scripts::flush();
    free_on_every_core(ctx);
    ctx.reply.ok();
    Ok(())
}

fn script_show(ctx: &mut Ctx, args: Args) -> Result {
    ctx.reply.bulk(&scripts::by_sha(&args[2]).ok_or(scripts::NO_SCRIPT)?.program.code.source);
    Ok(())
}

/// Counts and logs a change to the libraries, and gives the place for its reply.
fn changed<'c>(ctx: &'c mut Ctx) -> &'c mut Reply {
    ctx.keys.scope.tally.changes.add(1);
    ctx.keys.scope.log_verbatim();
    &mut ctx.reply
}

fn function_flush(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax("FUNCTION", &args[1]));
    }
    if !has_flush_mode(args) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    libraries::install(Vec::new(), Policy::Flush)?;
    free_on_every_core(ctx);
    changed(ctx).ok();
    Ok(())
}

fn function_load(ctx: &mut Ctx, args: Args) -> Result {
    let mut options = args.first(args.len() - 1).from(2);
    let policy = if options.is_empty() { Policy::Append } else { Policy::Replace };
    if let Some(option) = options.find(|option| !option.eq_ignore_ascii_case(b"replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", option, ""));
    }
    let library = Library::compile(ctx.shared, &args[args.len() - 1], !ctx.is_replaying())?;
    let name = library.name.clone();
    if policy == Policy::Append && libraries::current().by_name.contains_key(&name) {
        return Err(Error::new(format!("ERR Library '{name}' already exists")));
    }
    libraries::install(vec![library], policy)?;
    changed(ctx).bulk(name);
    Ok(())
}

fn function_dump(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.bulk(payload::dump_functions(&libraries::current().sources()));
    Ok(())
}

fn function_restore(ctx: &mut Ctx, args: Args) -> Result {
    let policy = match args.len() {
        5.. => return Err(Error::subcommand_syntax("FUNCTION", &args[1])),
        4 if args.is(3, "flush") => Policy::Flush,
        4 if args.is(3, "replace") => Policy::Replace,
        4 if !args.is(3, "append") => {
            return Err(Error::fixed(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => Policy::Append,
    };
    let sources = payload::restore_functions(&args[2]).map_err(|error| match error {
        PayloadError::Seal => Error::fixed("ERR DUMP payload version or checksum are wrong"),
        PayloadError::Content => Error::fixed("ERR given type is not a function"),
    })?;
    let new = sources.iter().map(|source| Library::compile(ctx.shared, source, !ctx.is_replaying()));
    libraries::install(new.collect::<Result<_>>()?, policy)?;
    changed(ctx).ok();
    Ok(())
}

fn function_list(ctx: &mut Ctx, args: Args) -> Result {
    let (mut options, mut with_code, mut pattern) = (args.from(2), false, None);
    while !options.is_empty() {
        if !with_code && options.eat("withcode") {
            with_code = true;
        } else if pattern.is_none() && options.eat("libraryname") {
            pattern = Some(options.next().ok_or(Error::fixed("ERR library name argument was not given"))?);
        } else {
            return Err(Error::quoting("ERR Unknown argument ", &options[0], ""));
        }
    }
    let libraries = libraries::current();
    let matches = |name: &str| pattern.is_none_or(|pattern| glob::matches(pattern, name.as_bytes(), true));
    let listed: Vec<_> = libraries.by_name.values().filter(|library| matches(&library.name)).collect();
    ctx.reply.array(listed.len());
    listed.into_iter().for_each(|library| describe(&mut ctx.reply, library, with_code));
    Ok(())
}

fn describe(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    for word in ["library_name", &library.name, "engine", "LUA", "functions"] {
        reply.bulk(word);
    }
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        for word in ["name", &function.name, "description"] {
            reply.bulk(word);
        }
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        let flags: Vec<_> = function.program.flags.iter().flat_map(|flags| flags.names()).collect();
        reply.set(flags.len());
        flags.into_iter().for_each(|flag| reply.status(flag));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.code.source);
    }
}

fn function_stats(ctx: &mut Ctx, _: Args) -> Result {
    let reply = &mut ctx.reply;
    reply.map(2);
    reply.bulk("running_script");
    match busy::first() {
        None => reply.null(),
        Some(slow) if slow.kind == Kind::Script => return Err(slow.kind.refusal()),
        Some(slow) => {
            let request = slow.request.args();
            reply.map(3);
            for word in [b"name", &request[1], b"command"] {
                reply.bulk(word);
            }
            reply.array(request.len());
            request.for_each(|word| reply.bulk(word));
            reply.bulk("duration_ms");
            reply.count(slow.started.elapsed().as_millis() as usize);
        }
    }
    let libraries = libraries::current();
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    for (name, count) in [("libraries_count", libraries.by_name.len()), ("functions_count", libraries.function_count())]
    {
        reply.bulk(name);
        reply.count(count);
    }
    Ok(())
}
