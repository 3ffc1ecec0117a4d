//! MONITOR. While a client monitors, commands run whole and each connection's in turn, so lines come in order.

use crate::commands::prelude::*;
use crate::commands::{Flags, Gates, Place};
use std::io::Write;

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
    if ctx.place != Place::Top {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    // As in Redis, a second MONITOR has no reply, which could be taken for a line.
    if !std::mem::replace(&mut ctx.session()?.is_monitor, true) {
        ctx.shared.set_monitor(ctx.caller.client.address, true);
        ctx.reply.ok();
    }
    Ok(())
}

/// Appends a word in the quoting that redis-cli reads.
fn quote(line: &mut Vec<u8>, word: &[u8]) {
    line.push(b'"');
    for &byte in word {
        match byte {
            b'\'' => line.push(byte),
            0x07 => line.extend(b"\\a"),
            0x08 => line.extend(b"\\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}

impl Ctx<'_> {
    /// Shows a command to the clients that monitor.
    #[cold]
    pub(in crate::commands) fn feed_monitors(&self, command: &Command, args: Args<'_>) {
        if command.flags.contains(Flags::ADMIN) || self.is_replaying() && self.gates.contains(Gates::LOADING) {
            return;
        }
        let (peer, now_us) = (&self.caller.client.peer, self.shared.clock.unix_us());
        let mut line = format!("+{}.{:06} [{} ", now_us / 1_000_000, now_us % 1_000_000, self.keys.db()).into_bytes();
        // Writing to memory cannot fail.
        let _ = match &self.config().replicaof {
            _ if self.place == Place::Script => write!(line, "lua]"),
            Some(primary) if self.is_replaying() => write!(line, "{}:{}]", primary.host, primary.port),
            _ if peer.is_unix => write!(line, "unix:{}]", self.config().unixsocket),
            _ => write!(line, "{}]", peer.address),
        };
        for word in command.redacted(args) {
            line.push(b' ');
            quote(&mut line, word);
        }
        line.extend(b"\r\n");
        self.shared.tell_monitors(line.into());
    }
}
