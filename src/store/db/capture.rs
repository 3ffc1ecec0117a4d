//! Shows a database to a snapshot as it was at one moment, without copying it.
//!
//! Starting flips the database's epoch, which marks every entry as unseen. An entry is encoded once:
//! before its first change, or when the walk over the slab reaches it. New entries count as seen.

use super::{Db, Handle};
use crate::store::value::ValueRef;
use std::sync::Arc;

const CHUNK_BYTES: usize = 64 * 1024;

/// Receives a snapshot. It is called on the cores, so it must not block.
pub trait SnapshotSink: Send + Sync {
    /// Appends one key to `out`.
    fn encode(&self, out: &mut Vec<u8>, key: &[u8], value: ValueRef<'_>, deadline: Option<i64>);
    /// Takes whole encoded keys of database `db`. Chunks of all shards and databases come in any order.
    fn accept(&self, db: usize, chunk: Vec<u8>);
}

pub struct Capture {
    sink: Arc<dyn SnapshotSink>,
    /// The database's number at the start; SWAPDB may change it afterwards.
    db: usize,
    out: Vec<u8>,
    page: usize,
    slot: usize,
}

impl Db {
    /// The previous capture must have been walked to its end.
    pub fn start_capture(&mut self, db: usize, sink: &Arc<dyn SnapshotSink>) {
        assert!(self.capture.is_none(), "one snapshot runs at a time");
        if self.len() > 0 {
            self.epoch = !self.epoch;
            self.capture = Some(Box::new(Capture { sink: sink.clone(), db, out: Vec::new(), page: 0, slot: 0 }));
        }
    }

    pub fn is_capturing(&self) -> bool {
        self.capture.is_some()
    }

    #[inline]
    pub(super) fn preserve(&mut self, handle: Handle) {
        if self.capture.is_some() {
            self.encode_unseen(handle);
        }
    }

    /// Gives the number of bytes encoded.
    #[inline(never)]
    fn encode_unseen(&mut self, handle: Handle) -> usize {
        let deadline = self.deadline(handle);
        let entry = self.slab.get(handle);
        let Some(capture) = self.capture.as_mut().filter(|_| entry.is_live() && entry.epoch() != self.epoch) else {
            return 0;
        };
        let before = capture.out.len();
        capture.sink.encode(&mut capture.out, entry.key(), entry.value(), deadline);
        let encoded = capture.out.len() - before;
        if capture.out.len() >= CHUNK_BYTES - CHUNK_BYTES / 16 {
            capture.sink.accept(capture.db, std::mem::replace(&mut capture.out, Vec::with_capacity(CHUNK_BYTES)));
        }
        self.slab.get_mut(handle).set_epoch(self.epoch);
        encoded
    }

    /// Walks on for about `budget` bytes, and ends the capture after the last slot. Gives what is left.
    pub fn walk_capture(&mut self, mut budget: usize) -> usize {
        const SLOT_COST: usize = 16;
        while budget > 0
            && let Some(capture) = &mut self.capture
        {
            if capture.slot < self.slab.used_slots(capture.page) {
                let handle = Handle::new(capture.page, capture.slot);
                capture.slot += 1;
                self.slab.prefetch(Handle(handle.0.saturating_add(8)));
                budget = budget.saturating_sub(SLOT_COST + self.encode_unseen(handle));
            } else if capture.page < self.slab.page_count() {
                (capture.page, capture.slot) = (capture.page + 1, 0);
            } else if let Some(done) = self.capture.take().filter(|done| !done.out.is_empty()) {
                done.sink.accept(done.db, done.out);
            }
        }
        budget
    }
}
