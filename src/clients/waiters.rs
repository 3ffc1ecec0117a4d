//! Blocked commands, and the queue that they form on each key.

use super::ClientAddress;
use super::waiter_reach::{ReachByKey, WaiterReach};
use crate::resp::{Args, OwnedArgs, Protocol};
use crate::store::interest::Interested;
use crate::store::{Collection, Kind, ValueRef};
use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use std::sync::atomic::{AtomicBool, Ordering};

/// A blocked command. Whoever claims it first, be it a shard or a timeout, answers it.
pub struct Waiter {
    pub client: ClientAddress,
    pub protocol: Protocol,
    pub db: usize,
    /// Its client caches what it reads.
    pub tracks_reads: bool,
    /// The command to run again, and the words of it that are keys to wait on.
    pub request: OwnedArgs,
    pub keys: std::ops::Range<usize>,
    pub wants: Wants,
    /// Present where it has keys on several shards, or moves what it takes.
    pub reach: Option<Box<WaiterReach>>,
    pub claimed: AtomicBool,
}

/// What a key must hold for a waiter to be served.
#[derive(Clone, Copy)]
pub enum Wants {
    Kind(Kind),
    /// A list with at least so many elements.
    Elements(usize),
    /// Whatever the function accepts, given the request and the key's name and value.
    Test(fn(Args<'_>, &[u8], Option<ValueRef<'_>>) -> bool),
}

impl Waiter {
    pub fn can_be_served(&self, key: &[u8], value: Option<ValueRef<'_>>) -> bool {
        match self.wants {
            Wants::Kind(kind) => value.is_some_and(|value| value.kind() == kind),
            Wants::Elements(least) => matches!(value, Some(ValueRef::List(list)) if list.len() >= least),
            Wants::Test(test) => test(self.request.args(), key, value),
        }
    }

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
    pub reach: ReachByKey,
}

impl Waiters {
    pub(super) fn new(shards: usize) -> Self {
        let queues = (0..shards).map(|_| CachePadded::default()).collect();
        Self { queues, reach: ReachByKey::default() }
    }

    /// The queues on the keys of a shard that the caller holds.
    pub fn on_shard(&self, shard: usize) -> MutexGuard<'_, Interested<Waiter>> {
        self.queues[shard].lock()
    }

    /// How many of a held shard's keys have a waiter, such as a consumer group, whose wait ends if the key goes.
    pub fn keys_whose_removal_serves(&self, shard: usize) -> usize {
        let queues = self.on_shard(shard);
        let keys = (0..queues.databases()).flat_map(|db| queues.in_db(db));
        keys.filter(|(key, queue)| queue.iter().any(|waiter| waiter.can_be_served(key, None))).count()
    }
}
