//! How much of the primary's stream is synced to this server's log, which a replica acknowledges with FACK.
//!
//! The log holds effects and not the stream's bytes, so the two have different offsets. Whenever an offset is
//! acknowledged, a mark in the journal finds the place in the log that goes with it.

use std::collections::VecDeque;

use crossbeam_channel::{Receiver, Sender, unbounded};

use crate::replication::Replication;
use crate::store::ShardSet;

/// Beyond this many, a checkpoint replaces the one before, which only delays the news of that.
const MAX_CHECKPOINTS: usize = 64;

/// The stream is safe up to `in_stream` once the log is synced up to `in_log`.
struct Checkpoint {
    in_stream: u64,
    in_log: u64,
}

/// It lasts for one connection, within which offsets only grow.
pub struct Durability {
    found: (Sender<Checkpoint>, Receiver<Checkpoint>),
    unsynced: VecDeque<Checkpoint>,
    latest_tracked: Option<u64>,
    synced: Option<u64>,
}

impl Durability {
    pub fn new() -> Self {
        Self { found: unbounded(), unsynced: VecDeque::new(), latest_tracked: None, synced: None }
    }

    /// Starts to watch for `offset`, up to which the stream has been applied.
    pub fn track(&mut self, replication: &Replication, offset: u64) {
        if self.latest_tracked.replace(offset) == Some(offset) {
            return;
        }
        let (log, found) = (replication.persistence.appender.clone(), self.found.0.clone());
        // The task's ticket is later than those of the blocks that have been applied.
        replication.shared.spawn(ShardSet::of(0), move |ctx| {
            let find = move || found.send(Checkpoint { in_stream: offset, in_log: log.end() });
            ctx.shared.journal.after(ctx.ticket(), move |_| drop(find()));
        });
    }

    /// The latest of the tracked offsets that is on disk.
    pub fn synced_offset(&mut self, replication: &Replication) -> Option<u64> {
        for checkpoint in self.found.1.try_iter() {
            self.unsynced.truncate(MAX_CHECKPOINTS - 1);
            self.unsynced.push_back(checkpoint);
        }
        let log = &replication.persistence.appender;
        while let Some(checkpoint) = self.unsynced.pop_front_if(|checkpoint| log.is_synced(checkpoint.in_log)) {
            self.synced = Some(checkpoint.in_stream);
        }
        self.synced
    }
}
