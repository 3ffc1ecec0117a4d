//! What reaches a core outside the order of tickets: published messages, wake-ups, tasks and closings.

use super::Core;
use crate::clients::{ClientAddress, Frame, Message, Notice, Stamp};
use crate::memory::SharedBytes;
use crate::resp::Protocol;

/// What must not overtake the replies under way.
#[derive(Clone)]
pub struct Held {
    pub stamp: Stamp,
    content: Content,
}

#[derive(Clone)]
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
            match notice {
                Notice::Messages { ticket, messages, queued_bytes, receipt } => {
                    self.receipts.extend(receipt);
                    read_bytes += queued_bytes;
                    for Message { order: (request, _), frame, to } in messages {
                        let held = Held { stamp: (ticket, request), content: Content::Message(frame) };
                        to.into_iter().for_each(|client| self.write_or_hold(client, &held));
                    }
                }
                Notice::Raw { client, bytes } => {
                    self.write_or_hold(client, &Held { stamp: (u64::MAX, 0), content: Content::Raw(bytes) })
                }
                Notice::Wake { client, reply } => {
                    if self.connections.find(client).is_some() {
                        self.wake(client.slot, reply);
                    }
                }
                Notice::Close(client) => {
                    if self.connections.slots.get(client.slot as usize).is_some_and(|it| it.client.address == client) {
                        self.abort(client.slot);
                    }
                }
            }
        }
        if read_bytes > 0 {
            self.shared.clients.notices.note_read(self.id, read_bytes);
        }
    }

    fn write_or_hold(&mut self, client: ClientAddress, held: &Held) {
        match self.connections.find(client) {
            Some(connection) if connection.in_flight() => connection.held.push_back(held.clone()),
            Some(_) => self.write_held(client.slot, held),
            None => {}
        }
    }

    /// Writes the held messages that were caused before `stamp`.
    pub(super) fn release_held(&mut self, slot: u32, stamp: Stamp) {
        while let Some(held) = self.connections.get(slot).held.pop_front_if(|held| held.stamp < stamp) {
            self.write_held(slot, &held);
        }
    }

    fn write_held(&mut self, slot: u32, held: &Held) {
        let connection = self.connections.get(slot);
        let is_resp3 = connection.protocol == Protocol::Resp3;
        // A client that takes its messages is not idle.
        if connection.output.unsent() == 0 {
            connection.client.last_active_ms.set(self.now_ms as u64);
        }
        self.write(slot, |output| match &held.content {
            Content::Raw(bytes) => output.push_shared(bytes),
            // The client has changed its protocol since.
            Content::Message(frame) if !is_resp3 && frame.head.starts_with(b">") => {}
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
