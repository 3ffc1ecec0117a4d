//! The state of one connection. It lives on the connection's core, and is carried along by the few commands
//! that need both it and shards.

use super::{Shared, Transaction, Watch};
use crate::acl::{Databases, User};
use crate::clients::{Client, ClientClass, Topic, TrackingMode};
use crate::resp::Protocol;
use hashbrown::HashSet;
use std::sync::Arc;

/// Whom a command runs as. It never changes; the session gets a new one.
#[derive(Clone)]
pub struct Caller {
    pub client: Arc<Client>,
    pub user: Arc<User>,
    /// Whether its commands count as uses of their keys.
    pub touches: bool,
    /// Whether it caches what its commands read.
    pub tracks_reads: bool,
}

/// How far CLIENT CACHING has got, which lasts for the next command or transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    Unasked,
    Asked,
    Used,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// The next command gets no reply.
    Skip,
}

pub struct Session {
    pub caller: Arc<Caller>,
    pub db: usize,
    pub protocol: Protocol,
    pub authenticated: bool,
    pub reply_mode: ReplyMode,
    /// Close the connection once the replies so far are sent.
    pub closing: bool,
    pub transaction: Option<Box<Transaction>>,
    pub watch: Option<Watch>,
    /// Indexed by `Topic`.
    pub subscriptions: [HashSet<Box<[u8]>>; 3],
    pub is_monitor: bool,
    pub tracking: Option<TrackingMode>,
    pub caching: Caching,
}

impl Session {
    pub fn new(shared: &Shared, client: Arc<Client>) -> Self {
        Self {
            caller: Arc::new(Caller { client, user: shared.users.default_user(), touches: true, tracks_reads: false }),
            db: 0,
            protocol: Protocol::Resp2,
            authenticated: shared.users.is_open(),
            reply_mode: ReplyMode::On,
            closing: false,
            transaction: None,
            watch: None,
            subscriptions: Default::default(),
            is_monitor: false,
            tracking: None,
            caching: Caching::Unasked,
        }
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.is_empty())
    }

    /// The databases as its next command will find them, of which the server has `count`.
    pub fn databases(&self, count: usize) -> Databases {
        let queued = self.transaction.as_ref().and_then(|transaction| transaction.selected);
        Databases { selected: queued.filter(|&db| db < count).unwrap_or(self.db), count }
    }

    /// Whether it gets messages, which its replies have to keep in order with.
    #[inline]
    pub fn listens(&self) -> bool {
        self.is_subscribed() || self.is_monitor || self.tracking.is_some() && self.protocol == Protocol::Resp3
    }

    pub fn set_tracking(&mut self, mode: Option<TrackingMode>, caching: Caching) {
        let tracks_reads = match mode {
            None | Some(TrackingMode::Broadcast) => false,
            Some(TrackingMode::Reads) => true,
            Some(TrackingMode::OptIn) => caching != Caching::Unasked,
            Some(TrackingMode::OptOut) => caching == Caching::Unasked,
        };
        (self.tracking, self.caching) = (mode, caching);
        self.caller = Arc::new(Caller { tracks_reads, ..Caller::clone(&self.caller) });
    }

    /// Shows other connections the session as it is now.
    pub fn publish(&self) {
        let client = &self.caller.client;
        if client.class() != ClientClass::Replica {
            client.set_class(if self.is_subscribed() { ClientClass::PubSub } else { ClientClass::Normal });
        }
        let mut details = client.details.lock();
        // Many clients share a user, and so its reference count.
        if details.user.as_ref().is_none_or(|user| !Arc::ptr_eq(user, &self.caller.user)) {
            details.user = Some(self.caller.user.clone());
        }
        details.no_touch = !self.caller.touches;
        details.db = self.db;
        details.protocol = self.protocol;
        details.subscriptions = self.subscriptions.each_ref().map(HashSet::len);
        details.queued = self.transaction.as_ref().map(|transaction| transaction.len());
        details.queued_bytes = self.transaction.as_ref().map_or(0, |transaction| transaction.byte_len());
        details.watched_keys = self.watch.as_ref().map_or(0, Watch::len);
        details.is_monitor = self.is_monitor;
    }

    pub fn unwatch(&mut self, shared: &Shared) {
        if let Some(watch) = self.watch.take() {
            watch.cancel(shared);
        }
    }

    /// Ends everything that the session has registered elsewhere.
    pub fn withdraw(&mut self, shared: &Shared) {
        let client = self.caller.client.address;
        self.unwatch(shared);
        for topic in Topic::ALL {
            self.subscriptions[topic as usize]
                .drain()
                .for_each(|name| shared.clients.subscriptions.unsubscribe(topic, &name, client));
        }
        if self.tracking.take().is_some() {
            shared.clients.trackers.stop(&self.caller.client);
        }
        if std::mem::take(&mut self.is_monitor) {
            shared.clients.subscriptions.set_monitor(client, false);
        }
    }
}
