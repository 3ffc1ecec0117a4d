//! Where a shard rests while nothing is due for it, so that any core can pick it up without waking its owner.
//!
//! ```text
//! sender:  announce(); push the part; publish the ticket; wake the owner
//! owner:   reclaim(), or wait for the shard to be sent home; settle(); run the part
//! picker:  with its ticket at the horizon, pick_up(); run its part; put(), or else send the shard home
//! ```
//!
//! Every lower ticket has announced its parts by the time that a ticket is at the horizon. So a shard that rests with
//! none announced has run all that comes before that ticket.

use super::sync::{AtomicBool, AtomicUsize};
use crossbeam_utils::atomic::AtomicCell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

const RESTING: usize = 1;
const ONE_PART: usize = 2;

pub struct Slot<T> {
    /// `RESTING`, and above it the number of parts that are announced.
    state: AtomicUsize,
    shard: AtomicCell<Option<Box<T>>>,
    is_owner_busy: AtomicBool,
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self { state: AtomicUsize::new(0), shard: AtomicCell::new(None), is_owner_busy: AtomicBool::new(false) }
    }
}

impl<T> Slot<T> {
    /// Keeps the shard for its owner until as many parts have been settled.
    #[inline]
    pub fn announce(&self, parts: usize) {
        self.state.fetch_add(parts * ONE_PART, SeqCst);
    }

    /// The owner has given an announced part the shard, or has refused it.
    #[inline]
    pub fn settle(&self) {
        self.state.fetch_sub(ONE_PART, SeqCst);
    }

    /// Leaves the shard here, unless a part is announced.
    #[inline]
    pub fn put(&self, shard: Box<T>) -> Result<(), Box<T>> {
        self.shard.store(Some(shard));
        match self.state.compare_exchange(0, RESTING, SeqCst, SeqCst) {
            Ok(_) => Ok(()),
            Err(_) => Err(self.shard.take().expect("only a resting shard is taken")),
        }
    }

    #[inline]
    pub fn can_pick_up(&self) -> bool {
        self.state.load(SeqCst) == RESTING
    }

    #[inline]
    pub fn pick_up(&self) -> Option<Box<T>> {
        self.state.compare_exchange(RESTING, 0, SeqCst, SeqCst).ok().and_then(|_| self.shard.take())
    }

    /// For the owner, while a part is announced. If the shard is not here, whoever has it will send it home.
    #[inline]
    pub fn reclaim(&self) -> Option<Box<T>> {
        let rests = || self.state.load(SeqCst) & RESTING != 0 && self.state.fetch_and(!RESTING, SeqCst) & RESTING != 0;
        if rests() { self.shard.take() } else { None }
    }

    /// Whether the owner is running something that may take long, on other shards. It is only a hint.
    pub fn is_owner_busy(&self) -> bool {
        self.is_owner_busy.load(Relaxed)
    }

    pub fn set_owner_busy(&self, is_busy: bool) {
        self.is_owner_busy.store(is_busy, Relaxed);
    }
}
