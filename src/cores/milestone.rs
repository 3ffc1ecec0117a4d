//! How far something has come along the tickets, with a way for cores to sleep until it has come further.

use super::sync::AtomicU64;
use super::{NO_TICKET, Wakeups};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub struct Milestone {
    /// Every ticket below this has been passed.
    next: AtomicU64,
    /// For each core, the lowest ticket that it waits for.
    awaited: Box<[AtomicU64]>,
    wakeups: Arc<Wakeups>,
}

impl Milestone {
    pub fn new(wakeups: &Arc<Wakeups>) -> Self {
        let awaited = (0..wakeups.cores()).map(|_| AtomicU64::new(NO_TICKET)).collect();
        Self { next: AtomicU64::new(0), awaited, wakeups: wakeups.clone() }
    }

    /// The lowest ticket that has not been passed.
    #[inline]
    pub fn next(&self) -> u64 {
        self.next.load(SeqCst)
    }

    /// Has the core woken once `ticket` has been passed, or sooner.
    pub fn wake_after(&self, core: usize, ticket: u64) {
        if self.awaited[core].load(SeqCst) > ticket {
            self.awaited[core].store(ticket, SeqCst);
        }
        if self.next() > ticket {
            self.wakeups.wake(core);
        }
    }

    /// Passes every ticket below `next`.
    pub fn pass(&self, next: u64) {
        self.next.fetch_max(next, SeqCst);
        for (core, awaited) in self.awaited.iter().enumerate().filter(|(_, awaited)| awaited.load(SeqCst) < next) {
            awaited.store(NO_TICKET, SeqCst);
            self.wakeups.wake(core);
        }
    }
}
