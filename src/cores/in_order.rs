//! What batches leave behind, kept until all earlier batches have finished and then taken in ticket order.

use super::NO_TICKET;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub struct InOrder<T> {
    /// The lowest ticket in `items`. While it is `NO_TICKET`, a batch that leaves nothing touches nothing else.
    first: AtomicU64,
    items: Mutex<VecDeque<(u64, T)>>,
}

impl<T> Default for InOrder<T> {
    fn default() -> Self {
        Self { first: NO_TICKET.into(), items: Mutex::default() }
    }
}

impl<T> InOrder<T> {
    #[inline]
    pub fn first(&self) -> u64 {
        self.first.load(SeqCst)
    }

    /// Adds an item for a ticket that has not finished yet, after those that the ticket has.
    pub fn add(&self, ticket: u64, item: T) {
        let mut items = self.items.lock();
        let place = items.partition_point(|(other, _)| *other <= ticket);
        items.insert(place, (ticket, item));
        if place == 0 {
            self.first.store(ticket, SeqCst);
        }
    }

    /// Gives `take` the items of the tickets below `next`, if there are any. One caller does so at a time, and the
    /// items count for `first` until it has done.
    pub fn take_below(&self, next: u64, take: impl FnOnce(std::collections::vec_deque::Drain<'_, (u64, T)>)) {
        let mut items = self.items.lock();
        if let count @ 1.. = items.partition_point(|(ticket, _)| *ticket < next) {
            take(items.drain(..count));
            self.first.store(items.front().map_or(NO_TICKET, |(ticket, _)| *ticket), SeqCst);
        }
    }
}
