//! What reaches a core outside the order of tickets: published messages, wake-ups, tasks and closings.

use super::Core;
use super::connection::Held;
use crate::clients::{Notice, Stamp};
use crate::resp::Protocol;

impl Core {
    pub(super) fn read_notices(&mut self) {
        // Tasks come first, so that a notice which was sent before a task is handled before that runs.
        self.exchange.tasks.extend(std::iter::from_fn(|| self.shared.tasks.receive(self.id)));
        while let Some(notice) = self.shared.clients.notices.receive(self.id) {
            let (address, held) = match notice {
                Notice::Message { client, stamp, frame } => (client, Held { stamp, bytes: frame, is_message: true }),
                Notice::Raw { client, bytes } => (client, Held { stamp: (u64::MAX, 0), bytes, is_message: false }),
                Notice::Wake { client, reply } => {
                    if self.connections.find(client).is_some() {
                        self.wake(client.slot, reply);
                    }
                    continue;
                }
                Notice::Close(client) => {
                    if self.connections.find(client).is_some() {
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
    }

    /// Writes the held messages that were caused before `stamp`.
    pub(super) fn release_held(&mut self, slot: u32, stamp: Stamp) {
        while let Some(held) = self.connections.get(slot).held.pop_front_if(|held| held.stamp < stamp) {
            self.write_held(slot, &held);
        }
    }

    fn write_held(&mut self, slot: u32, held: &Held) {
        let as_push = held.is_message && self.connections.get(slot).protocol == Protocol::Resp3;
        self.write(slot, |output| {
            let start = output.len();
            output.extend_from_slice(&held.bytes);
            if as_push {
                output[start] = b'>';
            }
        });
    }
}
