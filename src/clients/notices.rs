//! What any thread can send to a connection. Its core handles notices in the order in which they were sent.

use super::{ClientAddress, Message, Waiter};
use crate::cores::{GateState, Gates, Mailboxes, Wakeups};
use crate::memory::SharedBytes;
use crate::resp::Reply;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A request's place in the one order: its batch's ticket, then its place in the batch.
pub type Stamp = (u64, u32);

/// What may wait for one core before those who cause messages have to wait too.
const MAX_QUEUED_BYTES: usize = 1 << 20;

/// A published message as a RESP2 array, a push that only RESP3 clients get, or a line for MONITOR.
#[derive(Clone)]
pub struct Frame {
    pub head: Arc<[u8]>,
    /// A long last word, which a line end has to follow.
    pub payload: Option<SharedBytes>,
}

/// Goes along with a batch's messages, and wakes the batch's core once every other has sent them and let go of it.
pub struct Receipt {
    pub core: usize,
    pub wakeups: Arc<Wakeups>,
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.wakeups.wake(self.core);
    }
}

pub enum Notice {
    /// What one batch has for the connections of one core, in order.
    Messages {
        ticket: u64,
        messages: Vec<Message>,
        /// What they count for until the core has called `Notices::note_read`.
        queued_bytes: usize,
        receipt: Option<Arc<Receipt>>,
    },
    /// Bytes to send as they are, after the replies that are under way. Their sender bounds them.
    Raw {
        client: ClientAddress,
        bytes: SharedBytes,
    },
    /// The reply to a blocked command, from whoever claimed its waiter. `None` acts as its timeout.
    Wake {
        client: ClientAddress,
        reply: Option<Vec<u8>>,
    },
    Close(ClientAddress),
}

pub struct Notices {
    mailboxes: Mailboxes<Notice>,
    /// The bytes of messages that wait for each core.
    queued_bytes: Vec<CachePadded<AtomicUsize>>,
    /// The cores for which too many wait. It is below zero for a moment where a reader has overtaken a sender.
    cores_behind: Mutex<isize>,
    gates: Arc<GateState>,
}

impl Notices {
    pub(super) fn new(wakeups: &Arc<Wakeups>, gates: &Arc<GateState>) -> Self {
        let queued_bytes = (0..wakeups.cores()).map(|_| CachePadded::default()).collect();
        Self { mailboxes: Mailboxes::new(wakeups), queued_bytes, cores_behind: Mutex::new(0), gates: gates.clone() }
    }

    /// Sends a batch's messages, with one notice for each core that has listeners. They share a frame, so it counts
    /// once for each core.
    pub(super) fn post(&self, ticket: u64, messages: Vec<Message>, receipt: Option<Arc<Receipt>>) {
        let mut by_core = BTreeMap::<u16, (Vec<Message>, usize)>::new();
        let mut add = |core: u16, message: Message| {
            let (list, bytes) = by_core.entry(core).or_default();
            *bytes += message.memory_bytes();
            list.push(message);
        };
        for mut message in messages {
            message.to.sort_unstable_by_key(|client| client.core);
            match (message.to.first(), message.to.last()) {
                (Some(first), Some(last)) if first.core == last.core => add(first.core, message),
                _ => message.to.chunk_by(|a, b| a.core == b.core).for_each(|to| {
                    add(to[0].core, Message { order: message.order, frame: message.frame.clone(), to: to.to_vec() })
                }),
            }
        }
        for (core, (messages, bytes)) in by_core {
            let (core, queued_bytes) = (usize::from(core), bytes.min(MAX_QUEUED_BYTES));
            let before = self.queued_bytes[core].fetch_add(queued_bytes, SeqCst);
            if (MAX_QUEUED_BYTES - queued_bytes..MAX_QUEUED_BYTES).contains(&before) {
                self.count_behind(1);
            }
            self.send(Notice::Messages { ticket, messages, queued_bytes, receipt: receipt.clone() });
        }
    }

    /// The core has received messages that count for so many bytes.
    pub fn note_read(&self, core: usize, bytes: usize) {
        if (MAX_QUEUED_BYTES..MAX_QUEUED_BYTES + bytes).contains(&self.queued_bytes[core].fetch_sub(bytes, SeqCst)) {
            self.count_behind(-1);
        }
    }

    fn count_behind(&self, change: isize) {
        let mut cores_behind = self.cores_behind.lock();
        *cores_behind += change;
        self.gates.set(Gates::MESSAGES_BEHIND, *cores_behind > 0);
    }

    pub fn send(&self, notice: Notice) {
        let client = match &notice {
            Notice::Messages { messages, .. } => &messages[0].to[0],
            Notice::Raw { client, .. } | Notice::Wake { client, .. } | Notice::Close(client) => client,
        };
        self.mailboxes.send(client.core.into(), notice);
    }

    #[inline]
    pub fn receive(&self, core: usize) -> Option<Notice> {
        self.mailboxes.receive(core)
    }

    /// Ends a client's wait with the reply that `write` writes. False where it had ended already.
    pub fn answer(&self, waiter: &Waiter, write: impl FnOnce(&mut Reply)) -> bool {
        let claimed = waiter.claim();
        if claimed {
            let mut reply = Reply::new(waiter.protocol);
            write(&mut reply);
            self.send(Notice::Wake { client: waiter.client, reply: Some(reply.bytes) });
        }
        claimed
    }
}
