//! Puts published messages, keyspace events and MONITOR lines into the one order that every listener hears.
//!
//! A part returns the messages that its commands have caused. They are posted to their listeners' cores once every
//! earlier batch has finished. Only the listeners' own replies wait for that, and those to writes that invalidate.

use super::{ClientAddress, Frame, Notices, Receipt};
use crate::cores::{InOrder, Milestone, Wakeups};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// What may wait for an earlier batch before those who cause more have to wait too.
const MAX_WAITING_BYTES: usize = 4 << 20;

pub struct Message {
    /// Its request's place in the batch, and then its place among the pieces of that request.
    pub order: (u32, u32),
    pub frame: Frame,
    pub to: Vec<ClientAddress>,
}

pub struct Messages {
    waiting: InOrder<(Vec<Message>, Option<Arc<Receipt>>)>,
    waiting_bytes: AtomicUsize,
    /// The tickets whose messages have been posted. It moves only for tickets that have been handed in.
    pub posted: Milestone,
    notices: Arc<Notices>,
}

impl Message {
    pub(super) fn memory_bytes(&self) -> usize {
        let Frame { head, payload } = &self.frame;
        size_of::<Self>() + head.len() + payload.as_ref().map_or(0, |bytes| bytes.len()) + size_of_val(&self.to[..])
    }
}

fn memory_of(messages: &[Message]) -> usize {
    messages.iter().map(Message::memory_bytes).sum()
}

impl Messages {
    pub(super) fn new(wakeups: &Arc<Wakeups>, notices: &Arc<Notices>) -> Self {
        let (waiting, waiting_bytes) = Default::default();
        Self { waiting, waiting_bytes, posted: Milestone::new(wakeups), notices: notices.clone() }
    }

    /// Takes a batch's messages, before the batch counts as finished. Gives whether too many are waiting.
    pub fn hand_in(&self, ticket: u64, mut messages: Vec<Message>, receipt: Option<Arc<Receipt>>) -> bool {
        messages.sort_by_key(|message| message.order);
        let waiting_bytes = self.waiting_bytes.fetch_add(memory_of(&messages), Relaxed);
        self.waiting.add(ticket, (messages, receipt));
        waiting_bytes > MAX_WAITING_BYTES
    }

    /// The lowest ticket that waits for `advance`.
    #[inline]
    pub fn first_waiting(&self) -> u64 {
        self.waiting.first()
    }

    /// Posts messages, now that every batch before ticket `next` has finished.
    pub fn advance(&self, next: u64) {
        self.waiting.take_below(next, |batches| {
            for (ticket, (messages, receipt)) in batches {
                self.waiting_bytes.fetch_sub(memory_of(&messages), Relaxed);
                self.notices.post(ticket, messages, receipt);
            }
            self.posted.pass(next);
        });
    }
}
