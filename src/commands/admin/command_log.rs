//! COMMANDLOG, and SLOWLOG, which shows the first of its three logs.

use super::{ADMIN, HELP};
use crate::commands::prelude::*;
use crate::observe::LogKind;
use crate::text::parse_int;

const DEFAULT_COUNT: usize = 10;

const SLOWLOG: Command = Command { flags: flags!(ADMIN | LOADING | STALE), ..ADMIN };
const COMMANDLOG: Command = Command { arity: 3, syntax: "<SLOW | LARGE-REQUEST | LARGE-REPLY>", ..SLOWLOG };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "commandlog",
        summary: "Shows the commands that were slow, or had a large request or reply.",
        ..Command::ROW
    },
    Command {
        name: "commandlog|get",
        arity: 4,
        syntax: "count <SLOW | LARGE-REQUEST | LARGE-REPLY>",
        summary: "Returns the latest entries of a log: as many as asked for, or all for -1.",
        run: |ctx, args| get(ctx, parse_count(&args[2])?, parse_kind(&args[3])?),
        ..COMMANDLOG
    },
    Command {
        name: "commandlog|len",
        summary: "Returns the number of entries in a log.",
        run: |ctx, args| len(ctx, parse_kind(&args[2])?),
        ..COMMANDLOG
    },
    Command {
        name: "commandlog|reset",
        summary: "Empties a log.",
        run: |ctx, args| reset(ctx, parse_kind(&args[2])?),
        ..COMMANDLOG
    },
    Command { name: "commandlog|help", ..HELP },
    Command { name: "slowlog", summary: "Shows the commands that took longest.", ..Command::ROW },
    Command {
        name: "slowlog|get",
        arity: -2,
        syntax: "[count]",
        summary: "Returns the latest slow commands: ten, as many as asked for, or all for -1.",
        run: get_slow,
        ..SLOWLOG
    },
    Command {
        name: "slowlog|len",
        summary: "Returns the number of entries in the slow log.",
        run: |ctx, _| len(ctx, LogKind::Slow),
        ..SLOWLOG
    },
    Command {
        name: "slowlog|reset",
        summary: "Empties the slow log.",
        run: |ctx, _| reset(ctx, LogKind::Slow),
        ..SLOWLOG
    },
    Command { name: "slowlog|help", ..HELP },
];

fn parse_kind(word: &[u8]) -> Result<LogKind> {
    match &word.to_ascii_lowercase()[..] {
        b"slow" => Ok(LogKind::Slow),
        b"large-request" => Ok(LogKind::LargeRequest),
        b"large-reply" => Ok(LogKind::LargeReply),
        _ => Err(Error::fixed("ERR type should be one of the following: slow, large-request, large-reply")),
    }
}

fn parse_count(word: &[u8]) -> Result<usize> {
    match parse_int(word) {
        Some(count @ -1..) => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
        _ => Err(Error::fixed("ERR count should be greater than or equal to -1")),
    }
}

fn get_slow(ctx: &mut Ctx, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax("SLOWLOG", &args[1]));
    }
    get(ctx, args.get(2).map_or(Ok(DEFAULT_COUNT), parse_count)?, LogKind::Slow)
}

fn get(ctx: &mut Ctx, count: usize, kind: LogKind) -> Result {
    let entries = ctx.shared.stats.command_log.entries(kind, ctx.config());
    ctx.reply.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        ctx.reply.array(6);
        [entry.id, entry.unix_seconds, entry.amount].into_iter().for_each(|number| ctx.reply.int(number));
        ctx.reply.bulks(&entry.words);
        ctx.reply.bulk(&entry.address);
        ctx.reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(ctx: &mut Ctx, kind: LogKind) -> Result {
    let len = ctx.shared.stats.command_log.entries(kind, ctx.config()).len();
    ctx.reply.count(len);
    Ok(())
}

fn reset(ctx: &mut Ctx, kind: LogKind) -> Result {
    ctx.shared.stats.command_log.entries(kind, ctx.config()).clear();
    ctx.reply.ok();
    Ok(())
}
