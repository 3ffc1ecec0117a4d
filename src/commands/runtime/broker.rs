//! Who subscribes to what, and the sending of messages, keyspace notifications and MONITOR lines.
//!
//! A message is posted to its subscribers' cores while the command that causes it still holds its shards,
//! and so before that command's reply, and before anything that follows from either.

use super::{Ctx, Gates, Notice, Shared};
use crate::config::EventClasses;
use crate::resp::{glob, write_command};
use crate::store::Event;
use crate::store::interest::ClientAddress;
use hashbrown::{HashMap, HashSet};
use parking_lot::RwLock;
use std::sync::Arc;

/// A request's place in the one order: its batch's ticket, then its place in the batch.
pub type Stamp = (u64, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

type Subscribers = HashMap<Box<[u8]>, HashSet<ClientAddress>>;

#[derive(Default)]
pub struct Broker {
    /// Indexed by `Topic`.
    topics: RwLock<[Subscribers; 3]>,
    monitors: RwLock<Vec<ClientAddress>>,
}

impl Broker {
    pub fn count(&self, topic: Topic) -> usize {
        self.topics.read()[topic as usize].len()
    }

    pub fn names(&self, topic: Topic) -> Vec<Box<[u8]>> {
        self.topics.read()[topic as usize].keys().cloned().collect()
    }

    pub fn each_subscription(&self, mut visit: impl FnMut(Topic, &[u8], ClientAddress)) {
        for (topic, names) in Topic::ALL.into_iter().zip(&*self.topics.read()) {
            names.iter().for_each(|(name, clients)| clients.iter().for_each(|&client| visit(topic, name, client)));
        }
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        self.topics.read()[topic as usize].get(name).map_or(0, HashSet::len)
    }
}

impl Shared {
    pub fn subscribe(&self, topic: Topic, name: &[u8], client: ClientAddress) {
        let mut topics = self.broker.topics.write();
        topics[topic as usize].entry(name.into()).or_default().insert(client);
        self.set_gates(Gates::SUBSCRIBERS, true);
    }

    pub fn unsubscribe(&self, topic: Topic, name: &[u8], client: ClientAddress) {
        let mut topics = self.broker.topics.write();
        if topics[topic as usize].get_mut(name).is_some_and(|clients| clients.remove(&client) && clients.is_empty()) {
            topics[topic as usize].remove(name);
        }
        self.set_gates(Gates::SUBSCRIBERS, topics.iter().any(|names| !names.is_empty()));
    }

    pub fn set_monitor(&self, client: ClientAddress, on: bool) {
        let mut monitors = self.broker.monitors.write();
        monitors.retain(|other| *other != client);
        monitors.extend(on.then_some(client));
        self.set_gates(Gates::MONITORS, !monitors.is_empty());
    }

    pub fn tell_monitors(&self, line: Arc<[u8]>) {
        for &client in self.broker.monitors.read().iter() {
            self.post.send(Notice::Raw { client, bytes: line.clone() });
        }
    }
}

impl Ctx<'_> {
    /// Publishes on a channel or a shard channel. Gives the number of receivers.
    pub fn publish(&self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        let topics = self.shared.broker.topics.read();
        let stamp = (self.ticket, self.keys.scope.request);
        let deliver = |clients: &HashSet<ClientAddress>, words: &[&[u8]]| {
            let mut frame = Vec::new();
            write_command(&mut frame, words);
            let frame: Arc<[u8]> = frame.into();
            for &client in clients {
                self.shared.post.send(Notice::Message { client, stamp, frame: frame.clone() });
            }
            clients.len()
        };
        let kind: &[u8] = if topic == Topic::Channel { b"message" } else { b"smessage" };
        let mut receivers = topics[topic as usize].get(channel).map_or(0, |to| deliver(to, &[kind, channel, message]));
        for (pattern, clients) in topics[Topic::Pattern as usize].iter().filter(|_| topic == Topic::Channel) {
            if glob::matches(pattern, channel, false) {
                receivers += deliver(clients, &[b"pmessage", pattern, channel, message]);
            }
        }
        receivers
    }

    pub(super) fn publish_events(&mut self) {
        let mut events = std::mem::take(&mut self.keys.scope.events);
        let classes = self.config().notify_keyspace_events;
        for Event { name, db, key } in events.drain(..) {
            let channel = |kind: &str, tail: &[u8]| [format!("__{kind}@{db}__:").as_bytes(), tail].concat();
            if classes.contains(EventClasses::KEYSPACE) {
                self.publish(Topic::Channel, &channel("keyspace", &key), name.as_bytes());
            }
            if classes.contains(EventClasses::KEYEVENT) {
                self.publish(Topic::Channel, &channel("keyevent", name.as_bytes()), &key);
            }
        }
        self.keys.scope.events = events;
    }
}
