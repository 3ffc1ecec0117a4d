//! Who wants to know when a key changes: transactions that watch it and clients blocked on it.

use super::placement::ShardSet;
use super::value::Kind;
use crate::resp::{OwnedArgs, Protocol};
use hashbrown::HashMap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Where a connection lives. The id is never reused, so a stale address finds nobody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClientAddress {
    pub id: u64,
    pub slot: u32,
    pub core: u16,
}

/// Set once any key that a connection watches has changed.
pub type WatchFlag = AtomicBool;

/// A blocked command. Whoever claims it first, be it a shard or a timeout, answers it.
pub struct Waiter {
    pub client: ClientAddress,
    pub protocol: Protocol,
    pub db: usize,
    /// The command to run again, and the words of it that are keys to wait on.
    pub request: OwnedArgs,
    pub keys: std::ops::Range<usize>,
    pub kind: Kind,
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

type Queues<T> = HashMap<Box<[u8]>, VecDeque<Arc<T>>>;

/// For each database and key, who is interested, in order of arrival.
pub struct Interested<T> {
    by_db: Vec<Queues<T>>,
    keys: usize,
}

impl<T> Default for Interested<T> {
    fn default() -> Self {
        Self { by_db: Vec::new(), keys: 0 }
    }
}

impl<T> Interested<T> {
    /// The number of keys that somebody is interested in.
    #[inline]
    pub fn len(&self) -> usize {
        self.keys
    }

    #[inline(always)]
    pub fn get(&self, db: usize, key: &[u8]) -> Option<&VecDeque<Arc<T>>> {
        if self.keys == 0 { None } else { self.find(db, key) }
    }

    #[inline(never)]
    fn find(&self, db: usize, key: &[u8]) -> Option<&VecDeque<Arc<T>>> {
        self.by_db.get(db)?.get(key)
    }

    pub fn in_db(&self, db: usize) -> impl Iterator<Item = (&[u8], &VecDeque<Arc<T>>)> {
        self.by_db.get(db).into_iter().flatten().map(|(key, queue)| (&**key, queue))
    }

    pub fn add(&mut self, db: usize, key: &[u8], who: &Arc<T>) {
        if self.by_db.len() <= db {
            self.by_db.resize_with(db + 1, HashMap::new);
        }
        let queue = self.by_db[db].entry(key.into()).or_default();
        self.keys += usize::from(queue.is_empty());
        if queue.back().is_none_or(|last| !Arc::ptr_eq(last, who)) {
            queue.push_back(who.clone());
        }
    }

    pub fn remove(&mut self, db: usize, key: &[u8], who: &Arc<T>) {
        let Some(queue) = self.by_db.get_mut(db).and_then(|queues| queues.get_mut(key)) else { return };
        if let Some(position) = queue.iter().position(|other| Arc::ptr_eq(other, who)) {
            queue.remove(position);
        }
        if queue.is_empty() {
            self.by_db[db].remove(key);
            self.keys -= 1;
        }
    }
}
