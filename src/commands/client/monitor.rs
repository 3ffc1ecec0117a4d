//! MONITOR. While a client monitors, commands run whole and each connection's in turn, so lines come in order.

use crate::commands::prelude::*;
use crate::runtime::Nesting;

pub const COMMANDS: &[Command] = &[Command {
    name: "monitor",
    arity: 1,
    flags: flags!(ADMIN | NOSCRIPT | LOADING | STALE),
    route: Route::Admin,
    summary: "Streams every command that the server runs, apart from administrative ones.",
    run: monitor,
    ..Command::ROW
}];

fn monitor(ctx: &mut Ctx, _: Args) -> Result {
    if ctx.place != Nesting::Top {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    // As in Redis, a second MONITOR has no reply, which could be taken for a line.
    if !std::mem::replace(&mut ctx.session()?.is_monitor, true) {
        ctx.shared.clients.subscriptions.set_monitor(ctx.caller.client.address, true);
        ctx.reply.ok();
    }
    Ok(())
}
