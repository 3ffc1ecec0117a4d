//! Streams the data as of one ticket to any writer, while the cores go on serving.
//!
//! ```text
//! shard: walk in slices, or just before a key changes --chunks--> queue --> the caller's thread --> writer
//! ```
//!
//! The queue is what a slow writer costs. When it holds a little, the walks pause. Only writes to keys that are
//! not yet encoded still add to it, and when they have filled it, writes wait too.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex};

use crate::config::REDIS_VERSION;
use crate::cores::Gates;
use crate::rdb::{Encoder, Head, Writer};
use crate::runtime::{Ctx, Shared};
use crate::store::{ShardSet, SnapshotSink, ValueRef};

/// About 100 µs of encoding.
const SLICE_BYTES: usize = 64 * 1024;
const WALK_AHEAD_BYTES: usize = 1 << 20;
/// Writes wait once the queue holds this much, or one part in `QUEUE_SHARE` of the data if that is more.
const MIN_QUEUE_BYTES: usize = 8 << 20;
const QUEUE_SHARE: usize = 40;

thread_local! {
    /// Without and with compression.
    static ENCODERS: RefCell<[Encoder; 2]> = RefCell::new([false, true].map(Encoder::new));
}

/// The server's one snapshot at a time, whether for a file, the log's base or a replica.
pub struct Snapshots {
    pub(super) shared: Arc<Shared>,
    state: Mutex<State>,
    changed: Condvar,
    compress: AtomicBool,
    /// Nobody wants the rest. The shards must still walk to their end, but encode nothing.
    abandoned: AtomicBool,
}

#[derive(Default)]
struct State {
    /// Whether a `Turn` exists.
    taken: bool,
    /// How many threads wait for the next.
    wanted: usize,
    /// How many shards have not reached their end, and which of those wait for the queue to shrink.
    walking: usize,
    paused: Vec<usize>,
    /// Encoded keys, with their database.
    chunks: VecDeque<(usize, Vec<u8>)>,
    queued_bytes: usize,
    limit_bytes: usize,
    holding_writes: bool,
}

/// The right to take the next snapshot. Dropping it abandons what is left of that.
pub struct Turn(Arc<Snapshots>);

/// A snapshot whose moment is fixed. Write it out or drop it soon: until then changed keys pile up.
pub struct Cut {
    turn: Turn,
    /// Callers may add aux fields.
    pub head: Head,
    with_checksum: bool,
}

pub(super) fn cancelled() -> io::Error {
    io::Error::other("cancelled")
}

impl Snapshots {
    pub(super) fn new(shared: Arc<Shared>) -> Arc<Self> {
        let (state, changed, compress, abandoned) = Default::default();
        Arc::new(Self { shared, state, changed, compress, abandoned })
    }

    pub fn try_turn(self: &Arc<Self>) -> Option<Turn> {
        self.take_turn(&mut self.state.lock())
    }

    /// Waits for the snapshot under way to end. Not for cores.
    pub fn turn(self: &Arc<Self>) -> Turn {
        let mut state = self.state.lock();
        loop {
            match self.take_turn(&mut state) {
                Some(turn) => return turn,
                None => {
                    state.wanted += 1;
                    self.changed.wait(&mut state);
                    state.wanted -= 1;
                }
            }
        }
    }

    /// Whether the snapshot under way should not wait for its writer: it is about to hold writes back, or it is in
    /// the way of another.
    pub fn is_pressed(&self) -> bool {
        let state = self.state.lock();
        state.queued_bytes > state.limit_bytes / 2 || state.wanted > 0 || self.abandoned.load(Relaxed)
    }

    fn take_turn(self: &Arc<Self>, state: &mut State) -> Option<Turn> {
        (!state.taken && state.walking == 0).then(|| {
            state.taken = true;
            self.abandoned.store(false, Relaxed);
            Turn(self.clone())
        })
    }

    /// Makes the snapshot under way fail, whoever takes it.
    pub(super) fn abandon(self: &Arc<Self>) {
        let mut state = self.state.lock();
        self.abandoned.store(true, Relaxed);
        state.chunks.clear();
        state.queued_bytes = 0;
        self.relieve(&mut state);
        self.changed.notify_all();
    }

    fn walk(self: &Arc<Self>, shard: usize) {
        let this = self.clone();
        self.shared.spawn(ShardSet::of(shard), move |ctx| {
            let finished = ctx.keys.shard_mut(shard).walk_snapshot(SLICE_BYTES);
            let mut state = this.state.lock();
            if finished {
                state.walking -= 1;
                this.changed.notify_all();
            } else if state.queued_bytes >= WALK_AHEAD_BYTES {
                state.paused.push(shard);
            } else {
                this.walk(shard);
            }
        });
    }

    /// Lets go whatever waited for the queue to shrink, if it has.
    fn relieve(self: &Arc<Self>, state: &mut State) {
        if state.holding_writes && state.queued_bytes <= state.limit_bytes - WALK_AHEAD_BYTES {
            state.holding_writes = false;
            self.shared.gates.set(Gates::SNAPSHOT_BEHIND, false);
        }
        if state.queued_bytes <= WALK_AHEAD_BYTES / 2 {
            state.paused.drain(..).for_each(|shard| self.walk(shard));
        }
    }

    /// `None` after the last.
    fn next_chunk(self: &Arc<Self>) -> io::Result<Option<(usize, Vec<u8>)>> {
        let mut state = self.state.lock();
        while !self.abandoned.load(Relaxed) {
            if let Some((db, chunk)) = state.chunks.pop_front() {
                state.queued_bytes -= chunk.capacity();
                self.relieve(&mut state);
                return Ok(Some((db, chunk)));
            }
            if state.walking == 0 {
                return Ok(None);
            }
            self.changed.wait(&mut state);
        }
        Err(cancelled())
    }
}

impl SnapshotSink for Snapshots {
    fn encode(&self, out: &mut Vec<u8>, key: &[u8], value: ValueRef<'_>, deadline: Option<i64>) {
        if !self.abandoned.load(Relaxed) {
            let which = usize::from(self.compress.load(Relaxed));
            ENCODERS.with_borrow_mut(|encoders| encoders[which].key(out, key, value, deadline));
        }
    }

    fn accept(&self, db: usize, chunk: Vec<u8>) {
        let mut state = self.state.lock();
        if self.abandoned.load(Relaxed) {
            return;
        }
        state.queued_bytes += chunk.capacity();
        state.chunks.push_back((db, chunk));
        if state.queued_bytes > state.limit_bytes && !std::mem::replace(&mut state.holding_writes, true) {
            self.shared.gates.set(Gates::SNAPSHOT_BEHIND, true);
        }
        self.changed.notify_all();
    }
}

impl Turn {
    /// Fixes the snapshot's moment as now. `ctx` must hold every shard.
    pub fn cut(self, ctx: &mut Ctx<'_>) -> Cut {
        let snapshots = &self.0;
        let shards = ctx.shared.placement.shards;
        let data_bytes: usize = ctx.keys.shards().flat_map(|shard| &shard.dbs).map(|db| db.bytes().0).sum();
        snapshots.compress.store(ctx.config().rdbcompression, Relaxed);
        let mut state = snapshots.state.lock();
        (state.walking, state.limit_bytes) = (shards, MIN_QUEUE_BYTES.max(data_bytes / QUEUE_SHARE));
        drop(state);
        let sink: Arc<dyn SnapshotSink> = snapshots.clone();
        for shard in 0..shards {
            ctx.keys.shard_mut(shard).start_snapshot(&sink);
            snapshots.walk(shard);
        }
        Cut { head: head(ctx), with_checksum: ctx.config().rdbchecksum, turn: self }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.abandon();
        self.0.state.lock().taken = false;
        self.0.changed.notify_all();
    }
}

pub(super) fn head(ctx: &Ctx<'_>) -> Head {
    let volatile = |db: usize| ctx.keys.shards().map(|shard| shard.dbs[db].volatile()).sum();
    let in_use = (0..ctx.keys.databases()).filter(|&db| ctx.keys.len(db) > 0);
    Head {
        aux: vec![
            ("redis-ver", REDIS_VERSION.into()),
            ("mayfly-ver", env!("CARGO_PKG_VERSION").into()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (ctx.now_ms() / 1000).to_string()),
        ],
        libraries: ctx.scripting.libraries().sources().into_iter().map(<[u8]>::to_vec).collect(),
        sizes: in_use.map(|db| (db, ctx.keys.len(db), volatile(db))).collect(),
    }
}

impl Cut {
    /// Writes the whole RDB stream, in pieces of about 64 KiB. Not for cores.
    pub fn write_to(self, out: impl Write) -> io::Result<()> {
        let mut writer = Writer::begin(out, self.with_checksum, &self.head)?;
        while let Some((db, chunk)) = self.turn.0.next_chunk()? {
            writer.records(db, &chunk)?;
        }
        writer.finish()
    }
}
