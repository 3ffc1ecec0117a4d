//! Blocked commands, and the queue that they form on each key.

use super::ClientAddress;
use crate::resp::{OwnedArgs, Protocol};
use crate::store::interest::Interested;
use crate::store::{Kind, ShardSet};
use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

/// A blocked command. Whoever claims it first, be it a shard or a timeout, answers it.
pub struct Waiter {
    pub client: ClientAddress,
    pub protocol: Protocol,
    pub db: usize,
    /// The command to run again, and the words of it that are keys to wait on.
    pub request: OwnedArgs,
    pub keys: std::ops::Range<usize>,
    pub kind: Kind,
    /// How many elements a list must have to serve it.
    pub min_len: usize,
    /// What serving it takes besides the shard of the key that is ready.
    pub needs: ShardSet,
    /// The shards of all its keys, where that is more than one.
    pub spans: ShardSet,
    pub claimed: AtomicBool,
}

impl Waiter {
    pub fn claim(&self) -> bool {
        !self.claimed.swap(true, Ordering::AcqRel)
    }

    pub fn is_claimed(&self) -> bool {
        self.claimed.load(Ordering::Acquire)
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.request.args().first(self.keys.end).from(self.keys.start)
    }
}

pub struct Waiters {
    /// By shard. Only whoever holds a shard takes its lock, so none is ever contended.
    queues: Vec<CachePadded<Mutex<Interested<Waiter>>>>,
    /// For each shard, the number of waiters that have keys on it and on others.
    cross_shard: Mutex<BTreeMap<usize, usize>>,
    has_cross_shard: AtomicBool,
}

impl Waiters {
    pub(super) fn new(shards: usize) -> Self {
        let queues = (0..shards).map(|_| CachePadded::default()).collect();
        Self { queues, cross_shard: Mutex::default(), has_cross_shard: false.into() }
    }

    /// The queues on the keys of a shard that the caller holds.
    pub fn on_shard(&self, shard: usize) -> MutexGuard<'_, Interested<Waiter>> {
        self.queues[shard].lock()
    }

    /// Whether any waiter has keys on several shards.
    #[inline]
    pub fn has_cross_shard(&self) -> bool {
        self.has_cross_shard.load(Ordering::SeqCst)
    }

    /// Widens what a request that may serve waiters has to hold.
    pub fn widen(&self, shards: &mut ShardSet) {
        let counts = self.cross_shard.lock();
        if shards.iter().any(|shard| counts.contains_key(&shard)) {
            counts.keys().for_each(|&shard| shards.insert(shard));
        }
    }

    /// Counts a waiter's `spans` in or out.
    pub fn count_cross_shard(&self, spans: &ShardSet, change: isize) {
        if !spans.is_empty() {
            let mut counts = self.cross_shard.lock();
            for shard in spans.iter() {
                let count = counts.entry(shard).or_default();
                *count = count.saturating_add_signed(change);
            }
            counts.retain(|_, count| *count > 0);
            self.has_cross_shard.store(!counts.is_empty(), Ordering::SeqCst);
        }
    }
}
