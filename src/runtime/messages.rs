//! What commands say to other connections: published messages, keyspace notifications and MONITOR lines.

use super::{Command, Ctx, Flags, Nesting};
use crate::clients::Topic;
use crate::config::EventClasses;
use crate::cores::Gates;
use crate::resp::Args;
use crate::store::Event;
use std::io::Write;

/// Publishes on a channel or a shard channel. Gives the number of receivers.
pub fn publish(ctx: &mut Ctx, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
    let stamp = (ctx.ticket(), ctx.keys.request());
    ctx.shared.clients.subscriptions.publish(stamp, topic, channel, message, &ctx.keys.change_log().long_words)
}

pub(super) fn publish_events(ctx: &mut Ctx) {
    let mut events = std::mem::take(ctx.keys.events());
    let classes = ctx.config().notify_keyspace_events;
    for Event { name, db, key } in events.drain(..) {
        let channel = |kind: &str, tail: &[u8]| [format!("__{kind}@{db}__:").as_bytes(), tail].concat();
        if classes.contains(EventClasses::KEYSPACE) {
            publish(ctx, Topic::Channel, &channel("keyspace", &key), name.as_bytes());
        }
        if classes.contains(EventClasses::KEYEVENT) {
            publish(ctx, Topic::Channel, &channel("keyevent", name.as_bytes()), &key);
        }
    }
    *ctx.keys.events() = events;
}

/// Shows a command to the clients that monitor.
#[cold]
pub(super) fn feed_monitors(ctx: &Ctx, command: &Command, args: Args<'_>) {
    if command.flags.contains(Flags::ADMIN) || ctx.is_replaying() && ctx.gates().contains(Gates::LOADING) {
        return;
    }
    let (peer, now_us) = (&ctx.caller.client.peer, ctx.shared.clock.unix_us());
    let mut line = format!("+{}.{:06} [{} ", now_us / 1_000_000, now_us % 1_000_000, ctx.keys.db()).into_bytes();
    // Writing to memory cannot fail.
    let _ = match &ctx.config().replicaof {
        _ if ctx.place == Nesting::Script => write!(line, "lua]"),
        Some(primary) if ctx.is_replaying() => write!(line, "{}:{}]", primary.host, primary.port),
        _ if peer.is_unix => write!(line, "unix:{}]", ctx.config().unixsocket),
        _ => write!(line, "{}]", peer.address),
    };
    for word in command.redacted(args) {
        line.push(b' ');
        quote(&mut line, word);
    }
    line.extend(b"\r\n");
    ctx.shared.clients.subscriptions.tell_monitors(line.into());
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
