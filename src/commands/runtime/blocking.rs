//! Commands that wait. A blocked command queues on each of its keys; when a request leaves one of them
//! with something to take, the command is run again, on that key alone, before the next request.
//!
//! A waiter whose keys span shards *entangles* them: while it waits, a request that may fill a key on one
//! of them borrows them all, so that the waiter is served exactly as it would be on a single shard.

use super::{Ctx, Notice, Place, Shared, Task};
use crate::resp::{Args, Error, OwnedArgs, Reply, Result, parse_int};
use crate::store::interest::Waiter;
use crate::store::{Keyspace, Kind, ShardSet};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub struct Blocked {
    pub waiter: Arc<Waiter>,
    /// `None` waits for ever.
    pub timeout: Option<Duration>,
    pub on_timeout: Box<dyn FnOnce(&mut Reply) + Send>,
}

#[derive(Default)]
pub struct Entanglement {
    /// The shards that are entangled, each with the number of waiters that span it.
    waiters: Mutex<BTreeMap<usize, usize>>,
    any: AtomicBool,
}

impl Entanglement {
    #[inline]
    pub fn exists(&self) -> bool {
        self.any.load(Ordering::SeqCst)
    }

    /// Widens what a request that may serve waiters has to hold.
    pub fn widen(&self, shards: &mut ShardSet) {
        let waiters = self.waiters.lock();
        if shards.iter().any(|shard| waiters.contains_key(&shard)) {
            waiters.keys().for_each(|&shard| shards.insert(shard));
        }
    }

    fn count(&self, spans: &ShardSet, change: isize) {
        if !spans.is_empty() {
            let mut waiters = self.waiters.lock();
            for shard in spans.iter() {
                let count = waiters.entry(shard).or_default();
                *count = count.saturating_add_signed(change);
            }
            waiters.retain(|_, count| *count > 0);
            self.any.store(!waiters.is_empty(), Ordering::SeqCst);
        }
    }
}

/// Takes a waiter off its keys on the shards that are held.
fn dequeue(keys: &mut Keyspace, waiter: &Arc<Waiter>) {
    for key in waiter.keys() {
        let shard = keys.placement.shard_of(key);
        if keys.held().contains(shard) {
            keys.shard_mut(shard).side.waiters.remove(waiter.db, key, waiter);
        }
    }
}

impl Shared {
    /// Takes a claimed waiter off whatever keys still have it. Its connection calls this once.
    pub fn forget_waiter(&self, waiter: Arc<Waiter>) {
        self.entanglement.count(&waiter.spans, -1);
        if Arc::strong_count(&waiter) > 1 && !waiter.keys.is_empty() {
            let shards: ShardSet = waiter.keys().map(|key| self.placement.shard_of(key)).collect();
            for shard in shards.iter() {
                let waiter = waiter.clone();
                self.spawn(ShardSet::of(shard), move |ctx| dequeue(ctx.keys, &waiter));
            }
        }
    }
}

impl Ctx<'_> {
    /// A timeout in whole milliseconds, which can be added to the time now.
    pub fn parse_timeout_ms(&self, word: &[u8]) -> Result<i64> {
        match parse_int(word).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))? {
            ..0 => Err(Error::fixed("ERR timeout is negative")),
            length if self.now_ms().checked_add(length).is_none() => Err(Error::fixed("ERR timeout is out of range")),
            length => Ok(length),
        }
    }

    /// Inside a transaction or script nothing waits.
    pub fn can_block(&self) -> bool {
        self.place == Place::Top && self.serving.is_none()
    }

    /// Whether a blocking command should try this one of its keys: all at first, then the one that is ready.
    pub fn should_try(&self, key: &[u8]) -> bool {
        self.serving.as_deref().is_none_or(|ready| ready == key)
    }

    /// Waits until one of the words `keys` names a value of `kind`; the handler then runs again. On timeout
    /// the reply is a null array. Where `can_block` is false, that is the reply at once.
    pub fn block(&mut self, args: Args<'_>, keys: Range<usize>, kind: Kind, timeout: Option<Duration>) -> Result {
        let (Ok(command), true) = (self.shared.table.resolve(args), self.can_block()) else {
            self.reply.null_array();
            return Ok(());
        };
        let placement = self.shared.placement;
        let others = command.key_words(args).filter(|(word, _)| !keys.contains(word));
        let needs = others.map(|(word, _)| placement.shard_of(&args[word])).collect();
        let all: ShardSet = command.key_words(args).map(|(word, _)| placement.shard_of(&args[word])).collect();
        let spans = if all.only().is_none() { all } else { ShardSet::default() };
        self.shared.entanglement.count(&spans, 1);
        let waiter = Arc::new(Waiter { request: args.collect(), keys, kind, needs, spans, ..self.waiter() });
        for key in waiter.keys() {
            self.keys.shard_mut(placement.shard_of(key)).side.waiters.add(waiter.db, key, &waiter);
        }
        self.blocked = Some(Blocked { waiter, timeout, on_timeout: Box::new(Reply::null_array) });
        Ok(())
    }

    /// Waits for something other than a key. Any thread answers with `Shared::answer`.
    pub fn park(
        &mut self,
        timeout: Option<Duration>,
        on_timeout: impl FnOnce(&mut Reply) + Send + 'static,
    ) -> Result<Arc<Waiter>> {
        if !self.can_block() {
            return Err(Error::fixed("ERR This command cannot wait inside a transaction or script"));
        }
        let waiter = Arc::new(self.waiter());
        self.blocked = Some(Blocked { waiter: waiter.clone(), timeout, on_timeout: Box::new(on_timeout) });
        Ok(waiter)
    }

    fn waiter(&self) -> Waiter {
        Waiter {
            client: self.caller.client.address,
            protocol: self.reply.protocol,
            db: self.keys.db(),
            request: OwnedArgs::default(),
            keys: 0..0,
            kind: Kind::List,
            needs: ShardSet::default(),
            spans: ShardSet::default(),
            claimed: false.into(),
        }
    }

    #[inline(never)]
    pub(super) fn serve_waiters(&mut self) {
        let selected = self.keys.db();
        self.keys.forget_location();
        while !self.keys.scope.ready.is_empty() {
            for (db, key) in std::mem::take(&mut self.keys.scope.ready) {
                self.keys.scope.db = db;
                self.serve_key(db, key);
            }
        }
        self.keys.scope.db = selected;
    }

    fn serve_key(&mut self, db: usize, key: Box<[u8]>) {
        let (shard, mut skipped) = (self.shared.placement.shard_of(&key), 0);
        while let Some(kind) = self.keys.value(&key).map(|value| value.kind())
            && let Some(queue) = self.keys.shard_mut(shard).side.waiters.get(db, &key)
            && let Some(waiter) = queue.get(skipped).cloned()
        {
            if waiter.kind != kind {
                skipped += 1;
            } else if !self.keys.held().covers(&waiter.needs) && !waiter.is_claimed() {
                // The push was routed before this waiter arrived. A task fetches the missing shard, and those
                // behind the waiter keep their turn.
                let shards = waiter.needs.iter().chain([shard]).collect();
                return self.follow_ups.push(Task::new(shards, move |ctx| ctx.keys.scope.ready.push((db, key))));
            } else {
                dequeue(self.keys, &waiter);
                if waiter.claim() {
                    self.serve(&waiter, &key);
                }
            }
        }
    }

    fn serve(&mut self, waiter: &Waiter, key: &[u8]) {
        let args = waiter.request.args();
        let Ok(command) = self.shared.table.resolve(args) else { return };
        let own_reply = std::mem::replace(&mut self.reply, Reply::new(waiter.protocol));
        self.serving = Some(key.into());
        self.invoke(command, args);
        self.serving = None;
        let reply = Some(std::mem::replace(&mut self.reply, own_reply).bytes);
        self.wakes.push(Notice::Wake { client: waiter.client, reply });
    }
}

impl Shared {
    /// Ends a client's wait with the reply that `write` writes. False where it had ended already.
    pub fn answer(&self, waiter: &Waiter, write: impl FnOnce(&mut Reply)) -> bool {
        let claimed = waiter.claim();
        if claimed {
            let mut reply = Reply::new(waiter.protocol);
            write(&mut reply);
            self.post.send(Notice::Wake { client: waiter.client, reply: Some(reply.bytes) });
        }
        claimed
    }
}
