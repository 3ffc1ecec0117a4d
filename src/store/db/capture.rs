//! Shows a database to a snapshot as it was at one moment, without copying it.
//!
//! Starting flips the database's epoch, which marks every entry as unseen. An entry is encoded once:
//! before its first change, or when the walk over the slab reaches it. New entries count as seen.
//!
//! A large value is not encoded here. The snapshot is given a share in it, which takes no time.

use super::{Db, Handle};
use crate::memory::{self, Array};
use crate::store::types::Frozen;
use crate::store::value::ValueRef;
use std::sync::Arc;

/// A value with more than this would hold the core for too long.
const MAX_ENCODED_BYTES: usize = 32 * 1024;
/// A longer string is read in pieces, so that a change does not copy all of it.
const MAX_WHOLE_STRING_BYTES: usize = 1 << 20;

/// Receives a snapshot. It is called on the cores, so it must not block.
pub trait SnapshotSink: Send + Sync {
    /// Appends one key to `out`.
    fn encode(&self, out: &mut Vec<u8>, key: &[u8], value: ValueRef<'_>, deadline: Option<i64>);
    /// Takes whole encoded keys of database `db`. Those of all shards and databases come in any order.
    fn accept(&self, db: usize, records: Vec<u8>);
    fn accept_shared(&self, key: SharedKey, value: SharedValue);
}

/// A key whose value has not been encoded.
pub struct SharedKey {
    pub db: usize,
    pub name: Box<[u8]>,
    pub deadline: Option<i64>,
    /// About how large its value is.
    pub bytes: usize,
}

pub enum SharedValue {
    String(Array<u8>),
    Frozen(Frozen),
}

pub struct Capture {
    sink: Arc<dyn SnapshotSink>,
    /// The database's number at the start; SWAPDB may change it afterwards.
    db: usize,
    /// Encoded keys, which go to the sink once they come to `batch_bytes`.
    out: Vec<u8>,
    batch_bytes: usize,
    page: usize,
    slot: usize,
}

impl Db {
    /// The previous capture must have been walked to its end.
    pub fn start_capture(&mut self, db: usize, sink: &Arc<dyn SnapshotSink>, batch_bytes: usize) {
        assert!(self.capture.is_none(), "one snapshot runs at a time");
        if self.len() > 0 {
            self.epoch = !self.epoch;
            let capture = Capture { sink: sink.clone(), db, out: Vec::new(), batch_bytes, page: 0, slot: 0 };
            self.capture = Some(Box::new(capture));
        }
    }

    pub fn is_capturing(&self) -> bool {
        self.capture.is_some()
    }

    #[inline]
    pub(super) fn preserve(&mut self, handle: Handle) {
        if self.capture.is_some() {
            self.preserve_unseen(handle);
        }
    }

    #[inline(never)]
    fn preserve_unseen(&mut self, handle: Handle) {
        let (_, shared_bytes) = self.show_unseen(handle);
        // The change may be a deletion, after which the snapshot alone keeps the value.
        memory::note_left_behind(shared_bytes.min(MAX_WHOLE_STRING_BYTES));
    }

    /// Gives the number of bytes encoded, and of those shared.
    #[inline]
    fn show_unseen(&mut self, handle: Handle) -> (usize, usize) {
        let entry = self.slab.get(handle);
        if !entry.is_live() || entry.epoch() == self.epoch {
            return (0, 0);
        }
        let (deadline, bytes) = (self.deadline(handle), if entry.owns_memory() { entry.heap_bytes() } else { 0 });
        let shared = (bytes > MAX_ENCODED_BYTES).then(|| self.share(handle)).flatten();
        self.slab.get_mut(handle).set_epoch(self.epoch);
        let (Some(capture), entry) = (&mut self.capture, self.slab.get(handle)) else { return (0, 0) };
        if let Some(value) = shared {
            capture.sink.accept_shared(SharedKey { db: capture.db, name: entry.key().into(), deadline, bytes }, value);
            return (0, bytes);
        }
        let before = capture.out.len();
        capture.sink.encode(&mut capture.out, entry.key(), entry.value(), deadline);
        let encoded = capture.out.len() - before;
        if capture.out.len() >= capture.batch_bytes - capture.batch_bytes / 16 {
            capture
                .sink
                .accept(capture.db, std::mem::replace(&mut capture.out, Vec::with_capacity(capture.batch_bytes)));
        }
        (encoded, 0)
    }

    fn share(&mut self, handle: Handle) -> Option<SharedValue> {
        match self.slab.get(handle).long_string().filter(|string| string.len() <= MAX_WHOLE_STRING_BYTES) {
            Some(string) => Some(SharedValue::String(string.bytes.clone())),
            None => self.slab.get_mut(handle).into_value().freeze().map(SharedValue::Frozen),
        }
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
                let (encoded, shared) = self.show_unseen(handle);
                budget = budget.saturating_sub(SLOT_COST + encoded + shared / 4);
            } else if capture.page < self.slab.page_count() {
                (capture.page, capture.slot) = (capture.page + 1, 0);
            } else if let Some(done) = self.capture.take().filter(|done| !done.out.is_empty()) {
                done.sink.accept(done.db, done.out);
            }
        }
        budget
    }
}
