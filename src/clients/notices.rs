//! What any thread can send to a connection. Its core handles notices in the order in which they were sent.

use super::{ClientAddress, Waiter};
use crate::cores::{GateState, Gates, Mailboxes, Wakeups};
use crate::memory::SharedBytes;
use crate::resp::Reply;
use crate::store::MAX_SHARDS;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A request's place in the one order: its batch's ticket, then its place in the batch.
pub type Stamp = (u64, u32);

/// What may wait for one core before those who cause messages have to wait too.
const MAX_QUEUED_BYTES: usize = 1 << 20;

/// A published message as a RESP2 array, or a line for MONITOR.
#[derive(Clone)]
pub struct Frame {
    pub head: Arc<[u8]>,
    /// A long last word, which a line end has to follow.
    pub payload: Option<SharedBytes>,
}

pub enum Notice {
    Message {
        client: ClientAddress,
        stamp: Stamp,
        frame: Frame,
        /// What it counts for until its core has called `Notices::note_read`.
        queued_bytes: u32,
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

    /// Sends a frame to each of `clients`. They share it, so it counts once for each core.
    pub(super) fn send_message(&self, clients: impl Iterator<Item = ClientAddress>, stamp: Stamp, frame: &Frame) {
        let frame_bytes = frame.head.len() + frame.payload.as_ref().map_or(0, |payload| payload.len());
        let mut is_counted = [false; MAX_SHARDS];
        for client in clients {
            let core = usize::from(client.core);
            let own_bytes = if std::mem::replace(&mut is_counted[core], true) { 0 } else { frame_bytes };
            let bytes = (size_of::<Notice>() + own_bytes).min(MAX_QUEUED_BYTES);
            if (MAX_QUEUED_BYTES - bytes..MAX_QUEUED_BYTES).contains(&self.queued_bytes[core].fetch_add(bytes, SeqCst))
            {
                self.count_behind(1);
            }
            self.send(Notice::Message { client, stamp, frame: frame.clone(), queued_bytes: bytes as u32 });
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
        let (Notice::Message { client, .. }
        | Notice::Raw { client, .. }
        | Notice::Wake { client, .. }
        | Notice::Close(client)) = notice;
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
