//! The clients that cache values, and what each has to be told of.
//!
//! Lock order: `clients`, `prefixes`, a shard's readers, a client's details.

use super::Client;
use super::readers::{Readers, Taken};
use crate::cores::{GateState, Gates};
use crate::memory::lazy_free;
use crossbeam_utils::CachePadded;
use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Which keys a client hears of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackingMode {
    /// Those that it has read.
    Reads,
    /// Those that it has read after CLIENT CACHING YES.
    OptIn,
    /// Those that it has read, except after CLIENT CACHING NO.
    OptOut,
    /// All that have one of its prefixes.
    Broadcast,
}

#[derive(Clone)]
pub struct Tracking {
    pub mode: TrackingMode,
    /// The id of the client that is told instead.
    pub redirect: Option<u64>,
    /// That client has been found to be gone.
    pub is_broken: bool,
    pub skips_own_changes: bool,
    pub prefixes: BTreeSet<Box<[u8]>>,
}

/// The clients of each prefix, by the prefix's length.
type Prefixes = BTreeMap<usize, HashMap<Box<[u8]>, Vec<Arc<Client>>>>;

pub struct Trackers {
    clients: Mutex<BTreeMap<u64, Arc<Client>>>,
    prefixes: RwLock<Prefixes>,
    prefix_count: AtomicUsize,
    readers: Box<[CachePadded<Mutex<Readers>>]>,
    /// The sum over `readers`.
    key_count: CachePadded<AtomicUsize>,
    /// A task is under way that brings the keys within their limit.
    pub is_trimming: AtomicBool,
    gates: Arc<GateState>,
}

impl Trackers {
    pub(super) fn new(shards: usize, gates: &Arc<GateState>) -> Self {
        let (clients, prefixes, prefix_count, key_count, is_trimming) = Default::default();
        let readers = (0..shards).map(|_| CachePadded::default()).collect();
        Self { clients, prefixes, prefix_count, readers, key_count, is_trimming, gates: gates.clone() }
    }

    /// Starts tracking for a client, or changes its options and adds to its prefixes. Every shard must be held.
    pub fn start(&self, client: &Arc<Client>, mut tracking: Tracking) {
        let (mut clients, mut prefixes) = (self.clients.lock(), self.prefixes.write());
        let mut details = client.details.lock();
        let mut known = details.tracking.take().map(|earlier| earlier.prefixes).unwrap_or_default();
        for prefix in tracking.prefixes.difference(&known) {
            let listeners = prefixes.entry(prefix.len()).or_default().entry(prefix.clone()).or_default();
            self.prefix_count.fetch_add(usize::from(listeners.is_empty()), Relaxed);
            listeners.push(client.clone());
        }
        tracking.prefixes.append(&mut known);
        details.tracking = Some(tracking.into());
        clients.insert(client.address.id, client.clone());
        self.gates.set(Gates::TRACKERS, true);
    }

    pub fn stop(&self, client: &Client) {
        let (mut clients, mut prefixes) = (self.clients.lock(), self.prefixes.write());
        let Some(tracking) = client.details.lock().tracking.take() else { return };
        for prefix in &tracking.prefixes {
            let of_length = prefixes.entry(prefix.len()).or_default();
            let listeners = of_length.entry(prefix.clone()).or_default();
            listeners.retain(|listener| listener.address != client.address);
            if listeners.is_empty() {
                of_length.remove(prefix);
                self.prefix_count.fetch_sub(1, Relaxed);
            }
        }
        prefixes.retain(|_, of_length| !of_length.is_empty());
        clients.remove(&client.address.id);
        if clients.is_empty() {
            self.gates.set(Gates::TRACKERS, false);
            self.forget_reads();
        }
    }

    pub fn clients(&self) -> Vec<Arc<Client>> {
        self.clients.lock().values().cloned().collect()
    }

    pub fn client_count(&self) -> usize {
        self.clients.lock().len()
    }

    #[inline]
    pub fn prefix_count(&self) -> usize {
        self.prefix_count.load(Relaxed)
    }

    pub fn key_count(&self) -> usize {
        self.key_count.load(Relaxed)
    }

    pub fn item_count(&self) -> usize {
        self.readers.iter().map(|readers| readers.lock().items).sum()
    }

    pub fn on_shard(&self, shard: usize) -> MutexGuard<'_, Readers> {
        self.readers[shard].lock()
    }

    /// `location` is the key's shard and hash. Gives whether nobody had read the key.
    pub fn note_read(&self, key: &[u8], (shard, hash): (usize, u64), client: &Arc<Client>) -> bool {
        let mut readers = self.on_shard(shard);
        readers.add(key, hash, client).then(|| self.key_count.fetch_add(1, Relaxed)).is_some()
    }

    /// Forgets who has read a key, and gives them.
    pub fn take_readers(&self, key: &[u8], (shard, hash): (usize, u64)) -> Vec<Arc<Client>> {
        let mut readers = self.on_shard(shard);
        readers.take(key, hash).inspect(|_| _ = self.key_count.fetch_sub(1, Relaxed)).unwrap_or_default()
    }

    /// `take_readers` for any key of a shard.
    pub fn take_any(&self, shard: usize) -> Option<Taken> {
        let mut readers = self.on_shard(shard);
        readers.take_any().inspect(|_| _ = self.key_count.fetch_sub(1, Relaxed))
    }

    pub fn forget_reads(&self) {
        for mut readers in self.readers.iter().map(|readers| readers.lock()).filter(|readers| readers.keys > 0) {
            self.key_count.fetch_sub(readers.keys, Relaxed);
            lazy_free::dispose(std::mem::take(&mut *readers));
        }
    }

    /// Shows `visit` the clients of each prefix that some of the keys have, with those keys.
    pub fn by_prefix<T: AsRef<[u8]>>(&self, keys: &[T], mut visit: impl FnMut(&[Arc<Client>], &[T])) {
        debug_assert!(keys.is_sorted_by_key(T::as_ref));
        for (&len, of_length) in self.prefixes.read().iter() {
            for alike in keys.chunk_by(|a, b| a.as_ref().get(..len) == b.as_ref().get(..len)) {
                if let Some(clients) = alike[0].as_ref().get(..len).and_then(|prefix| of_length.get(prefix)) {
                    visit(clients, alike);
                }
            }
        }
    }
}
