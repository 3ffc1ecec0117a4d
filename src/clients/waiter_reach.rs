//! Which other shards a push to a key has to hold, so that it can serve that key's waiters as one shard would.
//!
//! It knows keys by their hashes, whatever the database. A collision costs at worst a loan that was not needed.

use crate::store::ShardSet;
use hashbrown::HashMap;
use parking_lot::RwLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

const PLACES: usize = 4096;

/// What serving a waiter involves beyond the key that is ready.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct WaiterReach {
    /// The shards of all its keys.
    pub shards: ShardSet,
    /// The hash of the key that it moves an element to.
    pub destination: Option<u64>,
}

pub struct ReachByKey {
    /// How many waiters have a key whose hash falls on each place. A push to any other key reads only this.
    counts: Box<[AtomicU32]>,
    /// Each reach with the number of its waiters.
    by_hash: RwLock<HashMap<u64, Vec<(WaiterReach, usize)>>>,
}

impl Default for ReachByKey {
    fn default() -> Self {
        Self { counts: (0..PLACES).map(|_| AtomicU32::new(0)).collect(), by_hash: RwLock::default() }
    }
}

impl ReachByKey {
    pub fn add(&self, hashes: impl Iterator<Item = u64>, reach: WaiterReach) {
        let mut by_hash = self.by_hash.write();
        for hash in hashes {
            let reaches = by_hash.entry(hash).or_default();
            match reaches.iter_mut().find(|(other, _)| *other == reach) {
                Some((_, count)) => *count += 1,
                None => reaches.push((reach, 1)),
            }
            self.counts[hash as usize % PLACES].fetch_add(1, SeqCst);
        }
    }

    /// Undoes one `add`.
    pub fn remove(&self, hashes: impl Iterator<Item = u64>, reach: WaiterReach) {
        let mut by_hash = self.by_hash.write();
        for hash in hashes {
            let Some(reaches) = by_hash.get_mut(&hash) else { continue };
            reaches.retain_mut(|(other, count)| {
                *count -= usize::from(*other == reach);
                *count > 0
            });
            if reaches.is_empty() {
                by_hash.remove(&hash);
            }
            self.counts[hash as usize % PLACES].fetch_sub(1, SeqCst);
        }
    }

    /// False where a push to this key needs no other shard.
    #[inline]
    pub fn may_widen(&self, hash: u64) -> bool {
        self.counts[hash as usize % PLACES].load(SeqCst) > 0
    }

    /// Adds the shards that a push to this key needs, following elements from one waiter to the next.
    pub fn widen(&self, hash: u64, shards: &mut ShardSet) {
        let (by_hash, mut keys, mut next) = (self.by_hash.read(), vec![hash], 0);
        while let Some(key) = keys.get(next) {
            for (reach, _) in by_hash.get(key).into_iter().flatten() {
                shards.add(&reach.shards);
                keys.extend(reach.destination.filter(|destination| !keys.contains(destination)));
            }
            next += 1;
        }
    }
}
