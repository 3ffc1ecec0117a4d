//! Who subscribes to what, and who monitors.

use super::{ClientAddress, Frame};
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
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

/// What the channel of every keyspace notification that names its key begins with.
const KEYSPACE_PREFIX: &[u8] = b"__keyspace@";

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
    /// It changes whenever a channel or a pattern gets its first subscriber.
    version: AtomicU64,
    /// The channels and patterns that may be or match one with `KEYSPACE_PREFIX`.
    keyspace_names: AtomicUsize,
    gates: Arc<GateState>,
}

fn may_be_keyspace(topic: Topic, name: &[u8]) -> bool {
    let literal = name.iter().position(|byte| b"*?[\\".contains(byte)).filter(|_| topic == Topic::Pattern);
    name.starts_with(KEYSPACE_PREFIX) || literal.is_some_and(|len| KEYSPACE_PREFIX.starts_with(&name[..len]))
}

impl Subscriptions {
    pub(super) fn new(gates: &Arc<GateState>) -> Self {
        let (topics, monitors, version, keyspace_names) = Default::default();
        Self { topics, monitors, version, keyspace_names, gates: gates.clone() }
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// False where nobody listens on any `__keyspace@` channel.
    pub fn may_hear_keyspace(&self) -> bool {
        self.keyspace_names.load(SeqCst) > 0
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
        let clients = topics[topic as usize].entry(name.into()).or_default();
        if clients.is_empty() {
            self.keyspace_names.fetch_add(may_be_keyspace(topic, name).into(), SeqCst);
            self.version.fetch_add(1, SeqCst);
        }
        clients.insert(client);
        self.gates.set(Gates::SUBSCRIBERS, true);
    }

    pub fn unsubscribe(&self, topic: Topic, name: &[u8], client: ClientAddress) {
        let mut topics = self.topics.write();
        if topics[topic as usize].get_mut(name).is_some_and(|clients| clients.remove(&client) && clients.is_empty()) {
            topics[topic as usize].remove(name);
            self.keyspace_names.fetch_sub(may_be_keyspace(topic, name).into(), SeqCst);
        }
        self.gates.set(Gates::SUBSCRIBERS, topics.iter().any(|names| !names.is_empty()));
    }

    pub fn set_monitor(&self, client: ClientAddress, on: bool) {
        let mut monitors = self.monitors.write();
        monitors.retain(|other| *other != client);
        monitors.extend(on.then_some(client));
        self.gates.set(Gates::MONITORS, !monitors.is_empty());
    }

    pub fn monitors(&self) -> Vec<ClientAddress> {
        self.monitors.read().clone()
    }

    /// Gives `send` each frame that a message on a channel or a shard channel makes, with its receivers, and counts
    /// those. A long message is not copied if it is one of `known`, and else once.
    pub fn address(
        &self,
        topic: Topic,
        (channel, message): (&[u8], &[u8]),
        known: &LongWords,
        mut send: impl FnMut(Frame, Vec<ClientAddress>),
    ) -> usize {
        let (topics, payload) = (self.topics.read(), LazyCell::new(|| known.share(message)));
        let mut deliver = |clients: &HashSet<ClientAddress>, words: &[&[u8]]| {
            let payload = (message.len() >= MIN_SHARED_BYTES).then(|| payload.clone());
            let mut head = Reply::default();
            head.array(words.len() + 1);
            words.iter().for_each(|word| head.bulk(word));
            if payload.is_some() {
                write_bulk_header(&mut head.bytes, message.len())
            } else {
                head.bulk(message)
            }
            send(Frame { head: head.bytes.into(), payload }, clients.iter().copied().collect());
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
