//! Keeps the whole server under `maxmemory`, although each shard evicts on its own.
//!
//! Every shard publishes the score of its best victim. A shard evicts only while its own is near the best
//! of all, and otherwise wakes the shard that has it, so a skewed keyspace loses its coldest keys first.
//!
//! Entries are compacted, but values on the heap cannot move, and evicting them leaves holes. So what is
//! resident beyond the count is measured, and where it is much, eviction makes up for it.

use super::{Ctx, Gates};
use crate::config::{Config, EvictionPolicy};
use crate::store::memory::{self, janitor};
use crate::store::{Expiry, Shard};
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed};

const SLICE_KEYS: usize = 256;
/// How often, under pressure, shards that are not evicting bring their scores up to date.
const SURVEY_MS: i64 = 100;
const MIN_HOLES_TOLERATED: usize = 4 << 20;

#[derive(Default)]
#[repr(align(64))]
struct Standing {
    /// 0 where the shard has nothing that the policy may evict.
    score: AtomicU64,
    surveyed_ms: AtomicI64,
    /// Bytes evicted since its core last measured the holes.
    unmeasured_bytes: AtomicUsize,
}

pub struct Pressure {
    standings: Vec<Standing>,
    survey_ms: AtomicI64,
    /// Resident bytes that are not in use, beyond what is tolerated.
    hole_bytes: AtomicUsize,
    /// Bytes that do not count against the limit: what waits to be sent to replicas, which evicting swells.
    pub exempt_bytes: AtomicUsize,
}

impl Pressure {
    pub fn new(shards: usize) -> Self {
        let standings = (0..shards).map(|_| Standing::default()).collect();
        Self {
            standings,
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
    fn excess(&self, config: &Config) -> usize {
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

    /// Whether evicting is called for. What the janitor is about to free is given time to show.
    fn is_short(&self, config: &Config) -> bool {
        let excess = self.excess(config);
        excess > 0 && (janitor::pending() == 0 || excess > config.maxmemory / 16)
    }

    /// The best score, and the shard that has it.
    fn best(&self) -> (u64, usize) {
        self.standings.iter().map(|standing| standing.score.load(Relaxed)).zip(0..).max().unwrap_or_default()
    }

    /// The least score worth evicting on `shard`, given the other shards'.
    fn bar(&self, shard: usize) -> u64 {
        let others = self.standings.iter().enumerate().filter(|&(other, _)| other != shard);
        others.map(|(_, standing)| standing.score.load(Relaxed)).max().unwrap_or(0) / 4 * 3
    }

    #[inline]
    pub fn refuses_writes(&self, config: &Config, gates: Gates) -> bool {
        self.over_limit(config, 0) > 0 && !gates.contains(Gates::FOLLOWING) && self.best().0 == 0
    }

    /// Whether the shard's core should run an eviction slice.
    #[inline]
    pub fn calls_on(&self, shard: usize, config: &Config) -> bool {
        let standing = &self.standings[shard];
        config.maxmemory > 0
            && standing.score.load(Relaxed) > 0
            && self.is_short(config)
            && (standing.score.load(Relaxed) >= self.bar(shard)
                || standing.surveyed_ms.load(Relaxed) != self.survey_ms.load(Relaxed))
    }

    /// Keeps a shard's score zero exactly while it has nothing to evict.
    pub(super) fn update(&self, shard: &Shard, policy: EvictionPolicy) {
        let score = &self.standings[shard.id].score;
        if shard.has_evictable(policy) != (score.load(Relaxed) > 0) {
            score.store(u64::from(shard.has_evictable(policy)), Relaxed);
        }
    }
}

impl Ctx<'_> {
    /// Before a command that may add about `bytes`: frees as much, where memory is short.
    #[inline]
    pub fn make_room(&mut self, shard: usize, bytes: usize) {
        if self.shared.pressure.excess(self.config()) > 0 {
            self.evict_from(shard, 2 * bytes + 1024, usize::MAX);
        }
    }

    /// One slice of all that keeps a shard tidy. Keys that are due go before any that is live.
    pub fn upkeep(&mut self, shard: usize) {
        if self.is_due(shard) {
            self.keys.expire_slice(shard);
        } else {
            self.evict_from(shard, usize::MAX, SLICE_KEYS);
        }
        if self.keys.shard_mut(shard).wants_compaction() {
            self.keys.compact_slice(shard);
        }
    }

    fn is_due(&mut self, shard: usize) -> bool {
        self.keys.scope.expiry == Expiry::Remove && self.keys.shard_mut(shard).side.due_ms <= self.now_ms() as u64
    }

    #[inline(never)]
    fn evict_from(&mut self, shard: usize, max_bytes: usize, max_keys: usize) {
        let pressure = &self.shared.pressure;
        if self.keys.scope.expiry != Expiry::Remove || !pressure.is_short(self.config()) {
            return;
        }
        let standing = &pressure.standings[shard];
        if self.now_ms().abs_diff(pressure.survey_ms.load(Relaxed)) > SURVEY_MS as u64 {
            pressure.survey_ms.store(self.now_ms(), Relaxed);
            self.shared.post.wake_all();
        }
        standing.surveyed_ms.store(pressure.survey_ms.load(Relaxed), Relaxed);
        // A writer that the other shards cannot keep up with gives up its own keys, however warm.
        let urgent = max_keys == usize::MAX && pressure.excess(self.config()) > self.config().maxmemory / 50;
        let (bar, floor) = (if urgent { 0 } else { pressure.bar(shard) }, memory::used().saturating_sub(max_bytes));
        let used_before = memory::used();
        for _ in 0..max_keys {
            if self.is_due(shard) {
                self.keys.expire_slice(shard);
            } else {
                let score = self.keys.evict(shard, bar).unwrap_or(0);
                standing.score.store(score, Relaxed);
                if score < bar.max(1) {
                    self.shared.post.wake(pressure.best().1);
                    break;
                }
            }
            if !pressure.is_short(self.config()) || memory::used() <= floor || janitor::pending() > 0 {
                break;
            }
        }
        let unmeasured = standing.unmeasured_bytes.load(Relaxed) + used_before.saturating_sub(memory::used());
        let is_time = unmeasured > (self.config().maxmemory / 128).max(1 << 20);
        standing.unmeasured_bytes.store(if is_time { 0 } else { unmeasured }, Relaxed);
        if is_time {
            pressure.measure_holes(self.config());
        }
        if self.keys.shard_mut(shard).side.freed_slots > 4096 {
            self.keys.compact_slice(shard);
        }
    }
}
