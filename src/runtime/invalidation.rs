//! Client-side caching: notes what a client reads, and tells it when that changes.
//!
//! An invalidation is a message like any other, so it follows the replies to all earlier requests.

use super::{Command, Ctx, Flags, Route, Task};
use crate::clients::{Client, ClientAddress, ClientClass, Frame, Message, TrackingMode};
use crate::resp::{Args, Protocol, Reply};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const CHANNEL: &str = "__redis__:invalidate";
const TRIMMED_PER_TASK: usize = 256;

/// A key for the clients in broadcast mode, who are told when the part ends.
pub(super) struct Change {
    key: Box<[u8]>,
    /// The id of the client that asked for it.
    author: Option<u64>,
}

impl AsRef<[u8]> for Change {
    fn as_ref(&self) -> &[u8] {
        &self.key
    }
}

/// Comes after each command of a client that caches what it reads. A script counts by the commands that it calls.
#[inline(never)]
pub(super) fn note_reads(ctx: &mut Ctx, client: &Arc<Client>, command: &Command, args: Args<'_>) {
    if !command.flags.contains(Flags::READONLY) || matches!(command.route, Route::Script(_)) {
        return;
    }
    let (trackers, placement) = (&ctx.shared.clients.trackers, ctx.shared.placement);
    for key in command.stored_keys(args) {
        let location @ (shard, _) = placement.locate(key);
        if trackers.note_read(key, location, client) && is_over_limit(ctx) {
            // A shard with far less than its share must not pay for the others.
            if trackers.on_shard(shard).keys > ctx.config().tracking_table_max_keys / placement.shards / 2 {
                give_up_one(ctx, shard);
            } else {
                keep_within_limit(ctx);
            }
        }
    }
}

fn is_over_limit(ctx: &Ctx) -> bool {
    (1..ctx.shared.clients.trackers.key_count()).contains(&ctx.config().tracking_table_max_keys)
}

/// Has keys forgotten, a few at a time, while there are too many.
pub(super) fn keep_within_limit(ctx: &mut Ctx) {
    if is_over_limit(ctx) && !ctx.shared.clients.trackers.is_trimming.swap(true, Relaxed) {
        ctx.deferred.follow_ups.push(Task::new(ctx.shared.placement.all(), trim));
    }
}

fn trim(ctx: &mut Ctx) {
    let (trackers, shards) = (&ctx.shared.clients.trackers, ctx.shared.placement.shards);
    let mut sizes: Vec<_> = (0..shards).map(|shard| trackers.on_shard(shard).keys).collect();
    for _ in 0..TRIMMED_PER_TASK {
        let Some(fullest) = (0..shards).max_by_key(|&shard| sizes[shard]).filter(|_| is_over_limit(ctx)) else { break };
        sizes[fullest] = sizes[fullest].saturating_sub(1);
        give_up_one(ctx, fullest);
    }
    trackers.is_trimming.store(false, Relaxed);
    keep_within_limit(ctx);
}

/// The readers of a key that is forgotten are told that it has changed.
fn give_up_one(ctx: &mut Ctx, shard: usize) {
    if let Some((key, readers)) = ctx.shared.clients.trackers.take_any(shard) {
        tell_readers(ctx, &key, &readers, None);
    }
}

/// Passes on the changes of the command that has just run.
#[inline(never)]
pub(super) fn announce_changes(ctx: &mut Ctx) {
    let (trackers, mut changed) = (&ctx.shared.clients.trackers, std::mem::take(ctx.keys.changed_keys()));
    for (key, was_asked) in changed.iter() {
        let author = (was_asked && !ctx.serves_waiter()).then_some(ctx.caller.client.address.id);
        tell_readers(ctx, key, &trackers.take_readers(key, ctx.shared.placement.locate(key)), author);
        if trackers.prefix_count() > 0 {
            ctx.broadcast().push(Change { key: key.into(), author });
        }
    }
    if changed.has_all {
        trackers.forget_reads();
        let mut invalidation = Invalidation::of(None);
        trackers.clients().iter().for_each(|client| invalidation.add(ctx, client, |_, _| true));
        invalidation.send(ctx);
    }
    changed.clear();
    *ctx.keys.changed_keys() = changed;
}

fn tell_readers(ctx: &mut Ctx, key: &[u8], readers: &[Arc<Client>], author: Option<u64>) {
    let keys = [key];
    let mut invalidation = Invalidation::of(Some(&keys));
    for client in readers {
        let is_own = author == Some(client.address.id);
        invalidation.add(ctx, client, |mode, skips_own| mode != TrackingMode::Broadcast && !(skips_own && is_own));
    }
    invalidation.send(ctx);
}

/// Moves the invalidations that a blocked command has caused for its own client behind its reply, which goes another way.
pub(super) fn append_own(messages: &mut [Message], client: ClientAddress, reply: &mut Reply) {
    for message in messages.iter_mut().filter(|message| message.frame.head.starts_with(b">")) {
        if let Some(place) = message.to.iter().position(|&other| other == client) {
            message.to.remove(place);
            reply.raw(&message.frame.head);
        }
    }
}

/// Sends one message for each prefix, with all its keys that the part has changed.
#[inline(never)]
pub(super) fn broadcast(ctx: &mut Ctx) {
    let mut changes = std::mem::take(ctx.broadcast());
    changes.sort_unstable_by(|a, b| a.key.cmp(&b.key));
    changes.dedup_by(|next, kept| {
        let is_same = next.key == kept.key;
        kept.author.take_if(|author| is_same && next.author != Some(*author));
        is_same
    });
    ctx.keys.begin_request(u32::MAX, 0);
    ctx.shared.clients.trackers.by_prefix(&changes, |clients, changes| {
        let keys_unless_by = |client: Option<u64>| -> Vec<_> {
            changes.iter().filter(|change| client.is_none() || change.author != client).map(Change::as_ref).collect()
        };
        let all = keys_unless_by(None);
        let mut common = Invalidation::of(Some(&all));
        for client in clients {
            let mut skips = false;
            common.add(ctx, client, |_, skips_own| {
                skips = skips_own && changes.iter().any(|change| change.author == Some(client.address.id));
                !skips
            });
            if let Some(keys) = skips.then(|| keys_unless_by(Some(client.address.id))).filter(|keys| !keys.is_empty()) {
                let mut own = Invalidation::of(Some(&keys));
                own.add(ctx, client, |_, _| true);
                own.send(ctx);
            }
        }
        common.send(ctx);
    });
}

/// One message, and who gets it in each protocol.
struct Invalidation<'a> {
    /// `None` stands for every key.
    keys: Option<&'a [&'a [u8]]>,
    subscribers: Vec<ClientAddress>,
    by_push: Vec<ClientAddress>,
}

impl<'a> Invalidation<'a> {
    fn of(keys: Option<&'a [&'a [u8]]>) -> Self {
        Self { keys, subscribers: Vec::new(), by_push: Vec::new() }
    }

    /// Adds a client, or the one that it redirects to. `wants` is given its mode, and whether it skips its own changes.
    fn add(&mut self, ctx: &mut Ctx, client: &Client, wants: impl FnOnce(TrackingMode, bool) -> bool) {
        let details = client.details.lock();
        let Some(tracking) = details.tracking.as_ref().filter(|it| wants(it.mode, it.skips_own_changes)) else {
            return;
        };
        let (redirect, has_pushes) = (tracking.redirect, details.protocol == Protocol::Resp3);
        drop(details);
        let Some(id) = redirect else { return self.by_push.extend(has_pushes.then_some(client.address)) };
        match ctx.shared.clients.get(id) {
            Some(other) if other.details.lock().protocol == Protocol::Resp3 => self.by_push.push(other.address),
            Some(other) => self.subscribers.extend((other.class() == ClientClass::PubSub).then_some(other.address)),
            None => {
                client.details.lock().tracking.iter_mut().for_each(|tracking| tracking.is_broken = true);
                let mut reply = Reply::new(Protocol::Resp3);
                reply.push(2);
                reply.bulk("tracking-redir-broken");
                reply.int(id as i64);
                post(ctx, reply, vec![client.address]);
            }
        }
    }

    fn send(self, ctx: &mut Ctx) {
        let forms: [(_, &[&str], _); 2] = [
            (Protocol::Resp2, &["message", CHANNEL], self.subscribers),
            (Protocol::Resp3, &["invalidate"], self.by_push),
        ];
        for (protocol, words, to) in forms.into_iter().filter(|(.., to)| !to.is_empty()) {
            let mut reply = Reply::new(protocol);
            reply.push(words.len() + 1);
            words.iter().for_each(|word| reply.bulk(word));
            match self.keys {
                Some(keys) => reply.bulks(keys),
                None => reply.null(),
            }
            post(ctx, reply, to);
        }
    }
}

fn post(ctx: &mut Ctx, reply: Reply, to: Vec<ClientAddress>) {
    let frame = Frame { head: reply.bytes.into(), payload: None };
    ctx.deferred.has_invalidations = true;
    ctx.deferred.messages.push(Message { order: ctx.message_order(), frame, to });
}
