//! SLOWLOG.

use super::{ADMIN, HELP};
use crate::commands::prelude::*;

const DEFAULT_COUNT: usize = 10;

const SLOWLOG: Command = Command { flags: flags!(ADMIN | LOADING | STALE), ..ADMIN };

pub const COMMANDS: &[Command] = &[
    Command { name: "slowlog", summary: "Shows the commands that took longest.", ..Command::ROW },
    Command {
        name: "slowlog|get",
        arity: -2,
        syntax: "[count]",
        summary: "Returns the latest slow commands: ten, as many as asked for, or all for -1.",
        run: get,
        ..SLOWLOG
    },
    Command { name: "slowlog|len", summary: "Returns the number of entries in the slow log.", run: len, ..SLOWLOG },
    Command { name: "slowlog|reset", summary: "Empties the slow log.", run: reset, ..SLOWLOG },
    Command { name: "slowlog|help", ..HELP },
];

fn get(ctx: &mut Ctx, args: Args) -> Result {
    let count = match args.len() {
        2 => DEFAULT_COUNT,
        3 => match args.int(2) {
            Ok(count @ -1..) => usize::try_from(count).unwrap_or(usize::MAX),
            _ => return Err(Error::fixed("ERR count should be greater than or equal to -1")),
        },
        _ => return Err(Error::subcommand_syntax("SLOWLOG", &args[1])),
    };
    let entries = ctx.shared.stats.slowlog.entries(ctx.config());
    ctx.reply.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        ctx.reply.array(6);
        [entry.id, entry.unix_seconds, entry.duration_us].into_iter().for_each(|number| ctx.reply.int(number));
        ctx.reply.bulks(&entry.words);
        ctx.reply.bulk(&entry.address);
        ctx.reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(ctx: &mut Ctx, _: Args) -> Result {
    let len = ctx.shared.stats.slowlog.entries(ctx.config()).len();
    ctx.reply.count(len);
    Ok(())
}

fn reset(ctx: &mut Ctx, _: Args) -> Result {
    ctx.shared.stats.slowlog.entries(ctx.config()).clear();
    ctx.reply.ok();
    Ok(())
}
