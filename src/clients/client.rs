//! One connection, as every core can see it.

use super::{Tracking, Waiter};
use crate::acl::User;
use crate::counters::Counter;
use crate::resp::Protocol;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Where a connection lives. The id is never reused, so a stale address finds nobody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClientAddress {
    pub id: u64,
    pub slot: u32,
    pub core: u16,
}

/// The two ends of a connection, as `host:port` or `path:0`.
#[derive(Clone, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub descriptor: i32,
    pub is_unix: bool,
    /// Loopback or a Unix socket.
    pub is_local: bool,
}

/// Which output-buffer limit applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientClass {
    Normal,
    PubSub,
    Replica,
}

/// The part of a session that other connections may ask about.
#[derive(Clone, Default)]
pub struct Details {
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub follows_redirects: bool,
    /// It has sent READONLY.
    pub is_read_only: bool,
    pub no_evict: bool,
    pub no_touch: bool,
    /// Absent until the session first changes, and then it is the default user.
    pub user: Option<Arc<User>>,
    pub db: usize,
    pub protocol: Protocol,
    /// Channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    /// The commands queued since MULTI.
    pub queued: Option<usize>,
    pub queued_bytes: usize,
    pub watched_keys: usize,
    pub is_monitor: bool,
    pub tracking: Option<Box<Tracking>>,
    pub waiter: Option<Arc<Waiter>>,
    /// Its next command waits for CLIENT PAUSE to end.
    pub is_paused: bool,
}

impl Details {
    /// As commands show it: 0 for no other client, and -1 without tracking.
    pub fn redirect(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.unwrap_or(0) as i64)
    }

    pub fn is_blocked(&self) -> bool {
        self.is_paused || self.waiter.as_ref().is_some_and(|waiter| !waiter.is_claimed())
    }
}

pub struct Client {
    pub address: ClientAddress,
    pub peer: Peer,
    pub created_ms: i64,
    pub last_active_ms: Counter,
    /// The id of the last command's row, plus one.
    pub last_command: Counter,
    pub input_bytes: Counter,
    /// Bytes that the core has for the client and the kernel has not yet taken.
    pub output_bytes: Counter,
    /// All bytes that the kernel has taken.
    pub sent_bytes: Counter,
    pub received_bytes: Counter,
    pub requests: Counter,
    pub details: Mutex<Details>,
    class: AtomicU8,
}

impl Client {
    pub fn new(address: ClientAddress, peer: Peer, now_ms: i64) -> Self {
        let [last_active_ms, last_command, input_bytes, output_bytes, sent_bytes] = <[Counter; 5]>::default();
        last_active_ms.set(now_ms as u64);
        Self {
            address,
            peer,
            created_ms: now_ms,
            last_active_ms,
            last_command,
            input_bytes,
            output_bytes,
            sent_bytes,
            received_bytes: Counter::default(),
            requests: Counter::default(),
            details: Mutex::default(),
            class: AtomicU8::new(ClientClass::Normal as u8),
        }
    }

    #[inline]
    pub fn class(&self) -> ClientClass {
        [ClientClass::Normal, ClientClass::PubSub, ClientClass::Replica][usize::from(self.class.load(Relaxed))]
    }

    pub fn set_class(&self, class: ClientClass) {
        self.class.store(class as u8, Relaxed);
    }

    /// The memory that is its own. `details` are this client's.
    pub fn memory_bytes(&self, details: &Details) -> usize {
        (self.input_bytes.get() + self.output_bytes.get()) as usize + details.queued_bytes + size_of::<Self>()
    }

    /// What it counts for under `maxmemory-clients`.
    pub fn evictable_bytes(&self) -> usize {
        let details = self.details.lock();
        if details.no_evict || self.class() == ClientClass::Replica { 0 } else { self.memory_bytes(&details) }
    }

    /// The waiter of the command that the client is blocked in.
    pub fn waiter(&self) -> Option<Arc<Waiter>> {
        self.details.lock().waiter.clone().filter(|waiter| !waiter.is_claimed())
    }
}
