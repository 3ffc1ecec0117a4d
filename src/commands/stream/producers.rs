//! Redis 8's records of which producer has added what, by which it drops repeated entries.
//!
//! Mayfly keeps none. The commands change no entry, so a log or a primary may have them; clients are refused.

use super::STREAM;
use crate::commands::prelude::*;

const XCFGSET: Command = Command {
    name: "xcfgset",
    flags: flags!(WRITE | FAST),
    keys: keys![one(1): RW | UPDATE],
    syntax: "key [IDMP-DURATION duration] [IDMP-MAXSIZE maxsize]",
    summary: "Is passed over in the log or stream of Redis 8, and refused to clients.",
    run: pass_over,
    ..STREAM
};

pub const COMMANDS: &[Command] =
    &[XCFGSET, Command { name: "xidmprecord", arity: 5, syntax: "key producer-id message-id id", ..XCFGSET }];

fn pass_over(ctx: &mut Ctx, _: Args) -> Result {
    if !ctx.is_replaying() {
        return Err(Error::fixed("ERR Mayfly does not remember the producers of a stream's entries"));
    }
    ctx.reply.ok();
    Ok(())
}
