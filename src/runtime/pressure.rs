//! Keeps the whole server under `maxmemory`, although each shard evicts on its own.
//!
//! Every shard publishes the score of its best victim. A shard evicts only while its own is near the best
//! of all, and otherwise wakes the shard that has it, so a skewed keyspace loses its coldest keys first.
//!
//! Entries are compacted, but values on the heap cannot move, and evicting them leaves holes. So what is
//! resident beyond the count is measured, and where it is much, eviction makes up for it.

use crate::config::{Config, EvictionPolicy};
use crate::cores::Gates;
use crate::memory::{self, lazy_free};
use crate::store::Shard;
use crossbeam_utils::CachePadded;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed};

/// How often, under pressure, shards that are not evicting bring their scores up to date.
pub(super) const SURVEY_MS: i64 = 100;
const MIN_HOLES_TOLERATED: usize = 4 << 20;

#[derive(Default)]
pub(super) struct ShardState {
    /// 0 where the shard has nothing that the policy may evict.
    pub score: AtomicU64,
    pub surveyed_ms: AtomicI64,
    /// Bytes evicted since its core last measured the holes.
    pub unmeasured_bytes: AtomicUsize,
}

pub struct Pressure {
    pub(super) shards: Vec<CachePadded<ShardState>>,
    pub(super) survey_ms: AtomicI64,
    /// Resident bytes that are not in use, beyond what is tolerated.
    hole_bytes: AtomicUsize,
    /// Bytes that do not count against the limit: what waits to be sent to replicas, which evicting swells.
    pub exempt_bytes: AtomicUsize,
}

impl Pressure {
    pub fn new(shards: usize) -> Self {
        let shards = (0..shards).map(|_| CachePadded::default()).collect();
        Self {
            shards,
            survey_ms: AtomicI64::new(0),
            hole_bytes: AtomicUsize::new(0),
            exempt_bytes: AtomicUsize::new(0),
        }
    }

    /// Bytes over the limit, with `extra` counted as used.
    #[inline]
    fn over_limit(&self, config: &Config, extra: usize) -> usize {
        match config.maxmemory {
            0 => 0,
            limit => (memory::used() + extra).saturating_sub(self.exempt_bytes.load(Relaxed).saturating_add(limit)),
        }
    }

    /// Bytes to evict.
    #[inline]
    pub(super) fn excess(&self, config: &Config) -> usize {
        self.over_limit(config, self.hole_bytes.load(Relaxed))
    }

    /// Measures the holes, after the calling core has given back what it can. They never cost more than half
    /// the limit, since evicting need not close them.
    pub fn measure_holes(&self, config: &Config) {
        let tolerated = MIN_HOLES_TOLERATED.max(config.maxmemory / 16);
        let holes = || memory::resident().saturating_sub(memory::used() + tolerated).min(config.maxmemory / 2);
        if config.maxmemory > 0 && holes() > 0 {
            memory::collect();
            self.hole_bytes.store(holes(), Relaxed);
        } else {
            self.hole_bytes.store(0, Relaxed);
        }
    }

    /// Whether evicting is called for. What the lazy-free thread is about to free is given time to show.
    pub(super) fn is_short(&self, config: &Config) -> bool {
        let excess = self.excess(config);
        excess > 0 && (lazy_free::pending() == 0 || excess > config.maxmemory / 16)
    }

    /// The best score, and the shard that has it.
    pub(super) fn best(&self) -> (u64, usize) {
        self.shards.iter().map(|state| state.score.load(Relaxed)).zip(0..).max().unwrap_or_default()
    }

    /// The least score worth evicting on `shard`, given the other shards'.
    pub(super) fn min_score(&self, shard: usize) -> u64 {
        let others = self.shards.iter().enumerate().filter(|&(other, _)| other != shard);
        others.map(|(_, state)| state.score.load(Relaxed)).max().unwrap_or(0) / 4 * 3
    }

    #[inline]
    pub fn refuses_writes(&self, config: &Config, gates: Gates) -> bool {
        self.over_limit(config, 0) > 0 && !gates.contains(Gates::FOLLOWING) && self.best().0 == 0
    }

    /// Whether the shard's core should run an eviction slice.
    #[inline]
    pub fn calls_on(&self, shard: usize, config: &Config) -> bool {
        let state = &self.shards[shard];
        config.maxmemory > 0
            && state.score.load(Relaxed) > 0
            && self.is_short(config)
            && (state.score.load(Relaxed) >= self.min_score(shard)
                || state.surveyed_ms.load(Relaxed) != self.survey_ms.load(Relaxed))
    }

    /// Keeps a shard's score zero exactly while it has nothing to evict.
    pub(super) fn update(&self, shard: &Shard, policy: EvictionPolicy) {
        let score = &self.shards[shard.id].score;
        if shard.has_evictable(policy) != (score.load(Relaxed) > 0) {
            score.store(u64::from(shard.has_evictable(policy)), Relaxed);
        }
    }
}
