//! What any thread can send to a connection. Its core handles notices in the order in which they were sent.

use super::{ClientAddress, Waiter};
use crate::cores::{Mailboxes, Wakeups};
use crate::resp::Reply;
use std::sync::Arc;

/// A request's place in the one order: its batch's ticket, then its place in the batch.
pub type Stamp = (u64, u32);

pub enum Notice {
    /// A published message, as a RESP2 array.
    Message {
        client: ClientAddress,
        stamp: Stamp,
        frame: Arc<[u8]>,
    },
    /// Bytes to send as they are, after the replies that are under way.
    Raw {
        client: ClientAddress,
        bytes: Arc<[u8]>,
    },
    /// The reply to a blocked command, from whoever claimed its waiter. `None` acts as its timeout.
    Wake {
        client: ClientAddress,
        reply: Option<Vec<u8>>,
    },
    Close(ClientAddress),
}

pub struct Notices(Mailboxes<Notice>);

impl Notices {
    pub(super) fn new(wakeups: &Arc<Wakeups>) -> Self {
        Self(Mailboxes::new(wakeups))
    }

    pub fn send(&self, notice: Notice) {
        let (Notice::Message { client, .. }
        | Notice::Raw { client, .. }
        | Notice::Wake { client, .. }
        | Notice::Close(client)) = notice;
        self.0.send(client.core.into(), notice);
    }

    #[inline]
    pub fn receive(&self, core: usize) -> Option<Notice> {
        self.0.receive(core)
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
