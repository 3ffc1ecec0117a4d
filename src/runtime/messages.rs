//! What commands say to other connections: published messages, keyspace notifications and MONITOR lines.

use super::{Command, Ctx, Flags, Nesting};
use crate::clients::{Frame, Message, Topic};
use crate::config::EventClasses;
use crate::cores::Gates;
use crate::resp::Args;
use crate::store::Event;
use std::io::Write;

/// Publishes on a channel or a shard channel. Gives the number of receivers.
pub fn publish(ctx: &mut Ctx, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
    let (order, messages) = (ctx.message_order(), &mut ctx.deferred.messages);
    let send = |frame, to| messages.push(Message { order, frame, to });
    ctx.shared.clients.subscriptions.address(topic, (channel, message), &ctx.keys.change_log().long_words, send)
}

pub(super) fn publish_events(ctx: &mut Ctx) {
    let mut events = std::mem::take(&mut ctx.keys.events().raised);
    let classes = ctx.config().notify_keyspace_events;
    let may_hear_keyspace = ctx.shared.clients.subscriptions.may_hear_keyspace();
    for Event { name, db, key } in events.drain(..) {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(db).as_bytes();
        let channel = |prefix: &[u8], tail: &[u8]| [prefix, digits, b"__:", tail].concat();
        if classes.contains(EventClasses::KEYSPACE) && may_hear_keyspace {
            publish(ctx, Topic::Channel, &channel(b"__keyspace@", &key), name.as_bytes());
        }
        if classes.contains(EventClasses::KEYEVENT)
            && publish(ctx, Topic::Channel, &channel(b"__keyevent@", name.as_bytes()), &key) == 0
            && !may_hear_keyspace
        {
            ctx.keys.events().note_unheard(name, db);
        }
    }
    ctx.keys.events().raised = events;
}

/// Shows a command to the clients that monitor.
#[cold]
pub(super) fn feed_monitors(ctx: &mut Ctx, command: &Command, args: Args<'_>) {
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
    let (frame, to) = (Frame { head: line.into(), payload: None }, ctx.shared.clients.subscriptions.monitors());
    ctx.deferred.messages.push(Message { order: ctx.message_order(), frame, to });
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
