//! FUNCTION.

use super::script::{HELP, KILL, free_on_every_core, has_flush_mode};
use crate::commands::prelude::*;
use crate::lua::busy::Kind;
use crate::lua::libraries::{Library, Policy};
use crate::rdb::payload::{self, PayloadError};
use crate::resp::Reply;
use crate::text::glob;

const FUNCTION: Command =
    Command { name: "function", group: Group::Scripting, summary: "Manages function libraries.", ..Command::ROW };
const CHANGE: Command = Command { flags: flags!(WRITE | NOSCRIPT), route: Route::Admin, ..FUNCTION };
const INSTALL: Command = Command { arity: -3, flags: flags!(WRITE | DENYOOM | NOSCRIPT), ..CHANGE };
const INSPECT: Command = Command { flags: flags!(NOSCRIPT), route: Route::All, ..FUNCTION };

pub const COMMANDS: &[Command] = &[
    FUNCTION,
    Command {
        name: "function|delete",
        arity: 3,
        syntax: "library-name",
        summary: "Removes a library with its functions.",
        run: |ctx, args| ctx.scripting.delete_library(&args[2]).map(|()| changed(ctx).ok()),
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
        run: |ctx, _| ctx.shared.scripts.slow.kill(Kind::Function).map(|()| ctx.reply.ok()),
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

/// Counts and logs a change to the libraries, and gives the place for its reply.
fn changed<'c>(ctx: &'c mut Ctx) -> &'c mut Reply {
    ctx.keys.count_change();
    ctx.keys.log_verbatim();
    &mut ctx.reply
}

fn compile(ctx: &Ctx, source: &[u8]) -> Result<Library> {
    let key_ranges = |name: &[u8], first: Option<&[u8]>| ctx.shared.table.key_ranges(name, first);
    ctx.scripting.compile_library(source, &key_ranges, ctx.config().lua_memory_limit, !ctx.is_replaying())
}

fn function_flush(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax("FUNCTION", &args[1]));
    }
    if !has_flush_mode(args) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    ctx.scripting.install_libraries(Vec::new(), Policy::Flush)?;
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
    let library = compile(ctx, &args[args.len() - 1])?;
    let name = library.name.clone();
    if policy == Policy::Append && ctx.scripting.libraries().by_name.contains_key(&name) {
        return Err(Error::new(format!("ERR Library '{name}' already exists")));
    }
    ctx.scripting.install_libraries(vec![library], policy)?;
    changed(ctx).bulk(name);
    Ok(())
}

fn function_dump(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.bulk(payload::dump_functions(&ctx.scripting.libraries().sources()));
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
    let sources =
        payload::restore_functions(&args[2], ctx.config().rdb_version_check).map_err(|error| match error {
            PayloadError::Footer => Error::fixed("ERR DUMP payload version or checksum are wrong"),
            PayloadError::Content => Error::fixed("ERR given type is not a function"),
        })?;
    let new = sources.iter().map(|source| compile(ctx, source));
    ctx.scripting.install_libraries(new.collect::<Result<_>>()?, policy)?;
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
    let libraries = ctx.scripting.libraries();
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
    match ctx.shared.scripts.slow.first() {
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
    let libraries = ctx.scripting.libraries();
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
