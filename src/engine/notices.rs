//! What reaches a core outside the order of tickets: published messages, wake-ups, tasks and closings.

use super::Core;
use crate::clients::{Frame, Notice, Stamp};
use crate::memory::SharedBytes;
use crate::resp::Protocol;

/// What must not overtake the replies under way.
pub struct Held {
    stamp: Stamp,
    content: Content,
}

enum Content {
    Message(Frame),
    Raw(SharedBytes),
}

impl Core {
    pub(super) fn read_notices(&mut self) {
        // Tasks come first, so that a notice which was sent before a task is handled before that runs.
        self.exchange.tasks.extend(std::iter::from_fn(|| self.shared.tasks.receive(self.id)));
        let mut read_bytes = 0;
        while let Some(notice) = self.shared.clients.notices.receive(self.id) {
            let (address, held) = match notice {
                Notice::Message { client, stamp, frame, queued_bytes } => {
                    read_bytes += queued_bytes as usize;
                    (client, Held { stamp, content: Content::Message(frame) })
                }
                Notice::Raw { client, bytes } => (client, Held { stamp: (u64::MAX, 0), content: Content::Raw(bytes) }),
                Notice::Wake { client, reply } => {
                    if self.connections.find(client).is_some() {
                        self.wake(client.slot, reply);
                    }
                    continue;
                }
                Notice::Close(client) => {
                    if self.connections.slots.get(client.slot as usize).is_some_and(|it| it.client.address == client) {
                        self.abort(client.slot);
                    }
                    continue;
                }
            };
            match self.connections.find(address) {
                Some(connection) if connection.in_flight() => connection.held.push_back(held),
                Some(_) => self.write_held(address.slot, &held),
                None => {}
            }
        }
        if read_bytes > 0 {
            self.shared.clients.notices.note_read(self.id, read_bytes);
        }
    }

    /// Writes the held messages that were caused before `stamp`.
    pub(super) fn release_held(&mut self, slot: u32, stamp: Stamp) {
        while let Some(held) = self.connections.get(slot).held.pop_front_if(|held| held.stamp < stamp) {
            self.write_held(slot, &held);
        }
    }

    fn write_held(&mut self, slot: u32, held: &Held) {
        let is_resp3 = self.connections.get(slot).protocol == Protocol::Resp3;
        self.write(slot, |output| match &held.content {
            Content::Raw(bytes) => output.push_shared(bytes),
            Content::Message(Frame { head, payload }) => {
                if let Some(rest) = head.strip_prefix(b"*").filter(|_| is_resp3) {
                    output.push(b">");
                    output.push(rest);
                } else {
                    output.push(head);
                }
                if let Some(payload) = payload {
                    output.push_shared(payload);
                    output.push(b"\r\n");
                }
            }
        });
    }
}
