//! Commands about the connection that sends them.

use super::SUBCOMMAND;
use crate::commands::help;
use crate::commands::prelude::*;
use crate::config::REDIS_VERSION;
use crate::cores::Gates;
use crate::resp::Protocol;
use crate::runtime::client_line::describe;
use crate::runtime::{Caller, ReplyMode, permissions};
use crate::text::parse_int;
use std::sync::Arc;

const OWN: Command = Command { flags: SUBCOMMAND.flags.union(flags!(ALLOW_BUSY)), ..SUBCOMMAND };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "hello",
        arity: -1,
        flags: OWN.flags.union(flags!(FAST | NO_AUTH)),
        syntax: "[protover [AUTH username password] [SETNAME clientname]]",
        summary: "Chooses the protocol version, logs in, and describes the server.",
        is_secret: |args, word| (word.saturating_sub(2)..word).any(|earlier| args.is(earlier, "AUTH")),
        run: hello,
        ..OWN
    },
    Command { name: "client", group: Group::Connection, summary: "Shows and controls connections.", ..Command::ROW },
    Command {
        name: "client|help",
        flags: flags!(LOADING | STALE),
        summary: "Lists the subcommands.",
        run: help,
        ..OWN
    },
    Command { name: "client|id", summary: "Returns this connection's id.", run: id, ..OWN },
    Command { name: "client|info", summary: "Returns this connection's line of CLIENT LIST.", run: info, ..SUBCOMMAND },
    Command { name: "client|getname", summary: "Returns this connection's name.", run: get_name, ..OWN },
    Command {
        name: "client|setname",
        arity: 3,
        syntax: "connection-name",
        summary: "Names this connection. An empty name removes it.",
        run: set_name,
        ..OWN
    },
    Command {
        name: "client|setinfo",
        arity: 4,
        syntax: "<LIB-NAME libname | LIB-VER libver>",
        summary: "Records which client library this connection uses.",
        run: set_info,
        ..OWN
    },
    Command {
        name: "client|capa",
        arity: -3,
        syntax: "capability [capability ...]",
        summary: "Records what this connection's library can handle.",
        run: capabilities,
        ..OWN
    },
    Command {
        name: "client|reply",
        arity: 3,
        flags: OWN.flags.union(flags!(NO_MULTI)),
        syntax: "<ON | OFF | SKIP>",
        summary: "Turns this connection's replies on or off, or skips the next one.",
        is_answered: Some(reply_is_answered),
        run: reply,
        ..OWN
    },
    Command {
        name: "client|no-evict",
        arity: 3,
        flags: OWN.flags.union(flags!(ADMIN)),
        syntax: "<ON | OFF>",
        summary: "Marks this connection as one not to close when memory is short.",
        run: no_evict,
        ..OWN
    },
    Command {
        name: "client|no-touch",
        arity: 3,
        syntax: "<ON | OFF>",
        summary: "Keeps this connection's commands from counting as uses of their keys.",
        run: no_touch,
        ..OWN
    },
    Command {
        name: "client|import-source",
        arity: 3,
        syntax: "<ON | OFF>",
        summary: "Refuses ON, which needs `import-mode yes`, a setting that Mayfly does not accept.",
        run: import_source,
        ..SUBCOMMAND
    },
];

/// Whether `text` can be a field of CLIENT LIST, which is split at spaces and line ends.
fn is_label(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_graphic)
}

fn checked_name(name: &[u8]) -> Result<&[u8]> {
    let error = Error::fixed("ERR Client names cannot contain spaces, newlines or special characters.");
    if is_label(name) { Ok(name) } else { Err(error) }
}

fn hello(ctx: &mut Ctx, args: Args) -> Result {
    let protocol = match args.get(1).map(parse_int) {
        None => ctx.reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut options, mut login, mut name) = (args.from(2), None, None);
    while !options.is_empty() {
        if options.len() >= 3 && options.eat("auth") {
            login = Some((options.value()?, options.value()?));
        } else if options.len() >= 2 && options.eat("setname") {
            name = Some(checked_name(options.value()?)?);
        } else {
            return Err(Error::quoting("ERR Syntax error in HELLO option '", &options[0], "'"));
        }
    }
    if let Some((user, password)) = login {
        permissions::log_in(ctx, &args[0], user, password)?;
    }
    if !ctx.session()?.authenticated && !ctx.shared.users.is_open() {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at \
             the same time",
        ));
    }
    if let Some(name) = name {
        ctx.caller.client.details.lock().name = name.to_vec();
    }
    ctx.session()?.protocol = protocol;
    ctx.reply.protocol = protocol;
    introduce_server(ctx);
    Ok(())
}

fn introduce_server(ctx: &mut Ctx) {
    let role = if ctx.gates().contains(Gates::FOLLOWING) { "replica" } else { "master" };
    let (mode, reply) = (ctx.config().mode(), &mut ctx.reply);
    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.count(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.int(ctx.caller.client.address.id as i64);
    ["mode", mode, "role", role, "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
}

fn id(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.int(ctx.caller.client.address.id as i64);
    Ok(())
}

fn info(ctx: &mut Ctx, _: Args) -> Result {
    ctx.session()?.publish();
    let line = describe(ctx.shared, &ctx.caller.client, Some("client|info"));
    ctx.reply.verbatim([&line[..], b"\n"].concat());
    Ok(())
}

fn get_name(ctx: &mut Ctx, _: Args) -> Result {
    ctx.reply.bulk_or_null(Some(&ctx.caller.client.details.lock().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn set_name(ctx: &mut Ctx, args: Args) -> Result {
    ctx.caller.client.details.lock().name = checked_name(&args[2])?.to_vec();
    ctx.reply.ok();
    Ok(())
}

fn set_info(ctx: &mut Ctx, args: Args) -> Result {
    let mut details = ctx.caller.client.details.lock();
    let field = if args.is(2, "lib-name") {
        &mut details.library_name
    } else if args.is(2, "lib-ver") {
        &mut details.library_version
    } else {
        return Err(Error::quoting("ERR Unrecognized option '", &args[2], "'"));
    };
    if !is_label(&args[3]) {
        return Err(Error::quoting("ERR ", &args[2], " cannot contain spaces, newlines or special characters."));
    }
    *field = args[3].to_vec();
    ctx.reply.ok();
    Ok(())
}

/// Unknown capabilities are passed over, so that newer libraries can announce theirs to any server.
fn capabilities(ctx: &mut Ctx, args: Args) -> Result {
    ctx.caller.client.details.lock().follows_redirects |= (2..args.len()).any(|word| args.is(word, "redirect"));
    ctx.reply.ok();
    Ok(())
}

fn switch(args: Args) -> Result<bool> {
    if args.is(2, "on") || args.is(2, "off") { Ok(args.is(2, "on")) } else { Err(Error::SYNTAX) }
}

fn reply_is_answered(mode: ReplyMode, args: Args) -> bool {
    let silences = args.is(2, "off") || args.is(2, "skip");
    args.is(2, "on") || mode == ReplyMode::On && !silences
}

fn reply(ctx: &mut Ctx, args: Args) -> Result {
    let mode = &mut ctx.session()?.reply_mode;
    if !args.is(2, "skip") {
        *mode = if switch(args)? { ReplyMode::On } else { ReplyMode::Off };
    } else if *mode == ReplyMode::On {
        *mode = ReplyMode::Skip;
    }
    ctx.reply.ok();
    Ok(())
}

fn no_evict(ctx: &mut Ctx, args: Args) -> Result {
    ctx.caller.client.details.lock().no_evict = switch(args)?;
    ctx.reply.ok();
    Ok(())
}

fn no_touch(ctx: &mut Ctx, args: Args) -> Result {
    let (touches, session) = (!switch(args)?, ctx.session()?);
    session.caller = Arc::new(Caller { touches, ..Caller::clone(&session.caller) });
    ctx.keys.set_touches(touches);
    ctx.reply.ok();
    Ok(())
}

fn import_source(ctx: &mut Ctx, args: Args) -> Result {
    if !args.is(2, "off") {
        return Err(Error::fixed("ERR Server is not in import mode"));
    }
    ctx.reply.ok();
    Ok(())
}
