//! All open connections.

use super::messages::Messages;
use super::subscriptions::Subscriptions;
use super::tracking::Trackers;
use super::waiters::Waiters;
use super::{Client, ClientAddress, Notice, Notices};
use crate::cores::{GateState, Wakeups};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

pub struct Clients {
    by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
    /// The open connections of each core.
    pub per_core: Vec<AtomicUsize>,
    /// The memory of each core's clients when it last counted, under `maxmemory-clients`.
    pub memory_by_core: Vec<AtomicUsize>,
    /// Held while clients are chosen for eviction.
    evicting: Mutex<()>,
    pub notices: Arc<Notices>,
    pub messages: Messages,
    pub subscriptions: Subscriptions,
    pub trackers: Trackers,
    pub waiters: Waiters,
}

impl Clients {
    pub fn new(wakeups: &Arc<Wakeups>, gates: &Arc<GateState>) -> Self {
        let notices = Arc::new(Notices::new(wakeups, gates));
        Self {
            by_id: Mutex::default(),
            last_id: AtomicU64::new(0),
            per_core: (0..wakeups.cores()).map(|_| AtomicUsize::new(0)).collect(),
            memory_by_core: (0..wakeups.cores()).map(|_| AtomicUsize::new(0)).collect(),
            evicting: Mutex::default(),
            messages: Messages::new(wakeups, &notices),
            subscriptions: Subscriptions::new(gates),
            trackers: Trackers::new(wakeups.cores(), gates),
            waiters: Waiters::new(wakeups.cores()),
            notices,
        }
    }

    pub fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    pub fn add(&self, client: Arc<Client>) {
        self.by_id.lock().insert(client.address.id, client);
    }

    pub fn remove(&self, id: u64) {
        self.by_id.lock().remove(&id);
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&id).cloned()
    }

    /// In order of id.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().cloned().collect()
    }

    /// Disconnects the largest clients until the rest take at most `limit` bytes. Gives how many.
    pub fn evict_down_to(&self, limit: usize) -> u64 {
        let _evicting = self.evicting.lock();
        let mut sized: Vec<_> = self.all().into_iter().map(|client| (client.evictable_bytes(), client)).collect();
        sized.sort_unstable_by_key(|&(bytes, _)| bytes);
        let (mut total, mut evicted) = (sized.iter().map(|(bytes, _)| bytes).sum::<usize>(), 0);
        while let Some((bytes, client)) = sized.pop_if(|_| total > limit) {
            log::warn!(
                "Evicting client {}, whose {bytes} bytes are the most under maxmemory-clients",
                client.peer.address
            );
            self.disconnect(client.address);
            (total, evicted) = (total - bytes, evicted + 1);
        }
        evicted
    }

    /// Closes a connection at once, dropping the replies that it has not been sent.
    pub fn disconnect(&self, client: ClientAddress) {
        self.remove(client.id);
        self.notices.send(Notice::Close(client));
    }
}
