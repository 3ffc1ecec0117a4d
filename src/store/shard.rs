//! One core's share of the keyspace. It has one owner at a time: its core, or a core that borrowed it.

use super::db::{Db, NEVER, SnapshotSink};
use super::eviction::Candidates;
use super::interest::{Awaited, Interested, WatchFlag};
use crate::memory::lazy_free;
use std::sync::Arc;

/// Aligned so that neighbours, which other cores write, share no cache line with it.
#[repr(align(128))]
pub struct Shard {
    pub id: usize,
    pub dbs: Vec<Db>,
    pub tracking: Tracking,
    pub(super) candidates: Candidates,
    /// Databases that were flushed while a snapshot still needs them.
    flushed: Vec<Db>,
    seed: u64,
}

/// What a change to a key updates besides its database.
pub struct Tracking {
    pub watchers: Interested<WatchFlag>,
    pub awaited: Awaited,
    /// No key is due before this.
    pub due_ms: u64,
    /// Slots freed since compaction last found nothing to do.
    pub freed_slots: usize,
}

impl Shard {
    pub fn new(id: usize, databases: usize, seed: u64) -> Box<Self> {
        let tracking =
            Tracking { watchers: Interested::default(), awaited: Awaited::default(), due_ms: NEVER, freed_slots: 0 };
        let dbs = (0..databases).map(|_| Db::new(seed)).collect();
        Box::new(Self { id, dbs, tracking, candidates: Candidates::default(), flushed: Vec::new(), seed })
    }

    pub fn wants_compaction(&self) -> bool {
        self.tracking.freed_slots >= 16
    }

    pub(super) fn clear(&mut self, db: usize, free_now: bool) {
        let old = std::mem::replace(&mut self.dbs[db], Db::new(self.seed));
        if old.is_capturing() {
            self.flushed.push(old);
        } else if !free_now && !old.is_cheap_to_drop() {
            lazy_free::dispose(old);
        }
    }

    /// Begins showing `sink` the shard as it is now. Call `walk_snapshot` to the end, even to cancel.
    pub fn start_snapshot(&mut self, sink: &Arc<dyn SnapshotSink>) {
        self.dbs.iter_mut().enumerate().for_each(|(index, db)| db.start_capture(index, sink));
    }

    /// Encodes about `budget` more bytes. True once the sink has been given the whole shard.
    pub fn walk_snapshot(&mut self, budget: usize) -> bool {
        self.flushed.iter_mut().chain(&mut self.dbs).fold(budget, |budget, db| db.walk_capture(budget));
        self.flushed.extract_if(.., |db| !db.is_capturing()).for_each(lazy_free::dispose);
        !self.flushed.iter().chain(&self.dbs).any(Db::is_capturing)
    }
}
