//! What joins the cores: the ticket counter, the horizon, and a queue for each pair.
//!
//! ```text
//! sender:    t = take_ticket(); push the parts; publish(t)
//! receiver:  h = horizon(); drain the queues; run the parts below h
//! ```
//!
//! The horizon is the lowest ticket that is not published. Senders move it, so a receiver reads one word
//! however many cores there are, and a doorbell tells it which queues to look at.
//!
//! Each queue has one sender and one receiver, and is made when it is first used. It is unbounded, so that a core can
//! always publish its ticket; what bounds it is the number of batches in flight.

use super::exchange::{MAX_BATCHES, Message};
use crate::cores::Clock;
use crate::store::MAX_SHARDS;
use crossbeam_channel::{Receiver, Sender, unbounded};
use crossbeam_utils::CachePadded;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

pub struct Fabric {
    next: CachePadded<AtomicU64>,
    horizon: CachePadded<AtomicU64>,
    /// A ring with `t + 1` at place `t` once ticket `t` is published. No batch finishes above the horizon,
    /// so the batches that may be in flight bound its size.
    published: Box<[AtomicU64]>,
    /// For each core, a bit for each core that has pushed to it.
    doorbells: Box<[CachePadded<[AtomicU64; MAX_SHARDS / 64]>]>,
    /// The receiving ends, by receiver and then by sender.
    inboxes: Vec<Vec<OnceLock<Receiver<Message>>>>,
}

/// One core's way into the fabric.
pub struct Ports {
    fabric: Arc<Fabric>,
    id: usize,
    /// By receiver.
    outboxes: Box<[Option<Sender<Message>>]>,
}

impl Fabric {
    pub(super) fn connect(cores: usize) -> Vec<Ports> {
        let fabric = Arc::new(Self {
            next: CachePadded::default(),
            horizon: CachePadded::default(),
            published: (0..(cores * MAX_BATCHES).next_power_of_two()).map(|_| AtomicU64::new(0)).collect(),
            doorbells: (0..cores).map(|_| CachePadded::default()).collect(),
            inboxes: (0..cores).map(|_| (0..cores).map(|_| OnceLock::new()).collect()).collect(),
        });
        (0..cores).map(|id| Ports { fabric: fabric.clone(), id, outboxes: vec![None; cores].into() }).collect()
    }

    fn place(&self, ticket: u64) -> &AtomicU64 {
        &self.published[ticket as usize & (self.published.len() - 1)]
    }
}

impl Ports {
    /// A ticket and its time. The clock is read between seeing the counter and moving it, so time never
    /// runs backwards along tickets unless the clock itself does.
    pub fn take_ticket(&self, clock: &dyn Clock) -> (u64, i64) {
        let next = &self.fabric.next;
        loop {
            let ticket = next.load(SeqCst);
            let now_ms = clock.unix_ms();
            if next.compare_exchange(ticket, ticket + 1, SeqCst, SeqCst).is_ok() {
                return (ticket, now_ms);
            }
        }
    }

    /// Says that all of a ticket's parts have been pushed.
    pub fn publish(&self, ticket: u64) {
        let fabric = &*self.fabric;
        fabric.place(ticket).store(ticket + 1, SeqCst);
        let advance = |horizon| (fabric.place(horizon).load(SeqCst) == horizon + 1).then_some(horizon + 1);
        while fabric.horizon.fetch_update(SeqCst, SeqCst, advance).is_ok() {}
    }

    #[inline]
    pub fn horizon(&self) -> u64 {
        self.fabric.horizon.load(SeqCst)
    }

    pub fn push(&mut self, to: usize, message: Message) {
        let outbox = self.outboxes[to].get_or_insert_with(|| {
            let (sender, receiver) = unbounded();
            self.fabric.inboxes[to][self.id].get_or_init(|| receiver);
            sender
        });
        // The fabric keeps the receiver, so this cannot fail.
        let _ = outbox.send(message);
        self.fabric.doorbells[to][self.id / 64].fetch_or(1 << (self.id % 64), SeqCst);
    }

    #[inline]
    pub fn drain(&mut self, into: &mut Vec<Message>) {
        let words = self.fabric.doorbells[self.id].iter().zip(self.fabric.inboxes[self.id].chunks(64));
        for (word, inboxes) in words.filter(|(word, _)| word.load(SeqCst) != 0) {
            let mut senders = word.swap(0, SeqCst);
            while senders != 0 {
                into.extend(inboxes[senders.trailing_zeros() as usize].get().into_iter().flat_map(Receiver::try_iter));
                senders &= senders - 1;
            }
        }
    }
}
