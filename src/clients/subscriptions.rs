//! Who subscribes to what, and the sending of messages and MONITOR lines.
//!
//! A message is posted to its subscribers' cores while the command that causes it still holds its shards,
//! and so before that command's reply, and before anything that follows from either.

use super::{ClientAddress, Frame, Notices, Stamp};
use crate::acl::ChannelUse;
use crate::cores::{GateState, Gates};
use crate::memory::MIN_SHARED_BYTES;
use crate::resp::{Reply, write_bulk_header};
use crate::store::effects::LongWords;
use crate::text::glob;
use hashbrown::{HashMap, HashSet};
use parking_lot::RwLock;
use std::cell::LazyCell;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

impl From<Topic> for ChannelUse {
    fn from(topic: Topic) -> Self {
        if topic == Topic::Pattern { Self::Pattern } else { Self::Name }
    }
}

type Subscribers = HashMap<Box<[u8]>, HashSet<ClientAddress>>;

pub struct Subscriptions {
    /// Indexed by `Topic`.
    topics: RwLock<[Subscribers; 3]>,
    monitors: RwLock<Vec<ClientAddress>>,
    notices: Arc<Notices>,
    gates: Arc<GateState>,
}

impl Subscriptions {
    pub(super) fn new(notices: &Arc<Notices>, gates: &Arc<GateState>) -> Self {
        Self { topics: RwLock::default(), monitors: RwLock::default(), notices: notices.clone(), gates: gates.clone() }
    }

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

    pub fn subscribe(&self, topic: Topic, name: &[u8], client: ClientAddress) {
        let mut topics = self.topics.write();
        topics[topic as usize].entry(name.into()).or_default().insert(client);
        self.gates.set(Gates::SUBSCRIBERS, true);
    }

    pub fn unsubscribe(&self, topic: Topic, name: &[u8], client: ClientAddress) {
        let mut topics = self.topics.write();
        if topics[topic as usize].get_mut(name).is_some_and(|clients| clients.remove(&client) && clients.is_empty()) {
            topics[topic as usize].remove(name);
        }
        self.gates.set(Gates::SUBSCRIBERS, topics.iter().any(|names| !names.is_empty()));
    }

    pub fn set_monitor(&self, client: ClientAddress, on: bool) {
        let mut monitors = self.monitors.write();
        monitors.retain(|other| *other != client);
        monitors.extend(on.then_some(client));
        self.gates.set(Gates::MONITORS, !monitors.is_empty());
    }

    pub fn tell_monitors(&self, line: Arc<[u8]>) {
        let frame = Frame { head: line, payload: None };
        self.notices.send_message(self.monitors.read().iter().copied(), (u64::MAX, 0), &frame);
    }

    /// Publishes on a channel or a shard channel. Gives the number of receivers. A long message is not copied if it is
    /// one of `known`, and else once.
    pub fn publish(&self, stamp: Stamp, topic: Topic, channel: &[u8], message: &[u8], known: &LongWords) -> usize {
        let (topics, payload) = (self.topics.read(), LazyCell::new(|| known.share(message)));
        let deliver = |clients: &HashSet<ClientAddress>, words: &[&[u8]]| {
            let payload = (message.len() >= MIN_SHARED_BYTES).then(|| payload.clone());
            let mut head = Reply::default();
            head.array(words.len() + 1);
            words.iter().for_each(|word| head.bulk(word));
            if payload.is_some() {
                write_bulk_header(&mut head.bytes, message.len())
            } else {
                head.bulk(message)
            }
            self.notices.send_message(clients.iter().copied(), stamp, &Frame { head: head.bytes.into(), payload });
            clients.len()
        };
        let kind: &[u8] = if topic == Topic::Channel { b"message" } else { b"smessage" };
        let mut receivers = topics[topic as usize].get(channel).map_or(0, |to| deliver(to, &[kind, channel]));
        for (pattern, clients) in topics[Topic::Pattern as usize].iter().filter(|_| topic == Topic::Channel) {
            if glob::matches(pattern, channel, false) {
                receivers += deliver(clients, &[b"pmessage", pattern, channel]);
            }
        }
        receivers
    }
}
