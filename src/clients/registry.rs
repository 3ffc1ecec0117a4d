//! All open connections.

use super::subscriptions::Subscriptions;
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
    pub notices: Arc<Notices>,
    pub subscriptions: Subscriptions,
    pub waiters: Waiters,
}

impl Clients {
    pub fn new(wakeups: &Arc<Wakeups>, gates: &Arc<GateState>) -> Self {
        let notices = Arc::new(Notices::new(wakeups));
        Self {
            by_id: Mutex::default(),
            last_id: AtomicU64::new(0),
            per_core: (0..wakeups.cores()).map(|_| AtomicUsize::new(0)).collect(),
            subscriptions: Subscriptions::new(&notices, gates),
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

    /// Closes a connection at once, dropping the replies that it has not been sent.
    pub fn disconnect(&self, client: ClientAddress) {
        self.remove(client.id);
        self.notices.send(Notice::Close(client));
    }
}
