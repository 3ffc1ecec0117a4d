//! Streams and their consumer groups.
//!
//! What depends on the clock or on how entries are packed is logged as commands that do not, in forms that Redis 7.0
//! understands.

pub mod claim;
pub mod delete;
pub mod groups;
mod ids;
pub mod info;
mod log;
pub mod pending;
pub mod producers;
pub mod read;
pub mod release;
mod trim;
pub mod write;

use super::prelude::*;
use crate::config::EventClasses;
use crate::resp::Reply;
use crate::store::types::stream::{Entry, Id};

const STREAM: Command = Command { group: Group::Stream, ..Command::ROW };

#[inline]
fn write_id(reply: &mut Reply, id: Id) {
    reply.bulk(id.text());
}

#[inline]
fn write_entry(reply: &mut Reply, entry: Entry<'_>) {
    reply.array(2);
    write_id(reply, entry.id);
    let fields = entry.fields();
    reply.array(2 * fields.len());
    for [name, value] in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// An array whose length is known only once `write` has written its items and counted them.
#[inline]
fn write_array(reply: &mut Reply, write: impl FnOnce(&mut Reply) -> usize) -> usize {
    let mark = reply.mark();
    let count = write(reply);
    reply.insert_header(mark, |reply| reply.array(count));
    count
}

#[inline]
fn write_each<T>(reply: &mut Reply, items: impl Iterator<Item = T>, mut write: impl FnMut(&mut Reply, T)) -> usize {
    write_array(reply, |reply| items.map(|item| write(reply, item)).count())
}

/// Announces and logs a change that leaves a stream's entries, and so WATCH, alone.
fn report_as_sent(ctx: &mut Ctx, event: &'static str, key: &[u8]) {
    ctx.keys.count_change();
    ctx.keys.log_verbatim();
    ctx.keys.notify(EventClasses::STREAM, event, key);
}

fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> Error {
    Error::quoting("NOGROUP No such key '", key, "' or consumer group '").and_quoting(group, &format!("'{context}"))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::quoting("NOGROUP No such consumer group '", group, "' for key name '").and_quoting(key, "'")
}
