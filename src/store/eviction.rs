//! What a key's 24 access bits mean, and which key to give up when memory is short.
//!
//! Under an LFU policy the bits are the minute of the last use and a logarithmic counter, as in Redis.
//! Otherwise they are the time of the last use in quarter seconds, which wraps after 48 days.

use super::db::{ACCESS_MASK, Db, Handle};
use super::shard::Shard;
use crate::config::{Config, EvictionPolicy};

const TICK_MS: i64 = 250;
const NEW_KEY_FREQUENCY: u32 = 5;
const CANDIDATES_KEPT: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct AccessClock {
    /// Quarter seconds, or minutes under LFU.
    now: u32,
    lfu: Option<Lfu>,
}

#[derive(Clone, Copy)]
struct Lfu {
    log_factor: u32,
    decay_minutes: u32,
}

impl AccessClock {
    pub fn new(config: &Config, now_ms: i64) -> Self {
        if matches!(config.maxmemory_policy, EvictionPolicy::AllKeysLfu | EvictionPolicy::VolatileLfu) {
            let lfu = Lfu { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time };
            Self { now: (now_ms / 60_000) as u32 & 0xffff, lfu: Some(lfu) }
        } else {
            Self { now: (now_ms / TICK_MS) as u32 & ACCESS_MASK, lfu: None }
        }
    }

    pub fn counts_frequency(&self) -> bool {
        self.lfu.is_some()
    }

    #[inline]
    pub fn for_new_key(&self) -> u32 {
        if self.lfu.is_some() { self.with_frequency(NEW_KEY_FREQUENCY as u8) } else { self.now }
    }

    #[inline(always)]
    pub fn after_use(&self, access: u32) -> u32 {
        self.lfu.map_or(self.now, |lfu| self.count_use(lfu, access))
    }

    #[inline(never)]
    fn count_use(&self, lfu: Lfu, access: u32) -> u32 {
        let frequency = self.frequency(access);
        let odds = u64::from(u32::from(frequency).saturating_sub(NEW_KEY_FREQUENCY)) * u64::from(lfu.log_factor);
        self.with_frequency(frequency.saturating_add(u8::from(fastrand::u64(..=odds) == 0)))
    }

    pub fn frequency(&self, access: u32) -> u8 {
        let minutes = self.now.wrapping_sub(access >> 8) & 0xffff;
        let decay = self.lfu.and_then(|lfu| minutes.checked_div(lfu.decay_minutes)).unwrap_or(0);
        (access & 0xff).saturating_sub(decay) as u8
    }

    pub fn with_frequency(&self, frequency: u8) -> u32 {
        self.now << 8 | u32::from(frequency)
    }

    pub fn idle_ms(&self, access: u32) -> i64 {
        i64::from(self.now.wrapping_sub(access) & ACCESS_MASK) * TICK_MS
    }

    /// The bits for a key that comes with its history, where the policy uses what is known of that.
    pub fn restored(&self, idle_seconds: Option<u64>, frequency: Option<u8>) -> Option<u32> {
        match self.lfu {
            Some(_) => frequency.map(|frequency| self.with_frequency(frequency)),
            None => idle_seconds.map(|seconds| self.with_idle_ms(seconds.min(u32::MAX.into()) as i64 * 1000)),
        }
    }

    pub fn with_idle_ms(&self, idle_ms: i64) -> u32 {
        self.now.wrapping_sub((idle_ms / TICK_MS).clamp(0, i64::from(ACCESS_MASK)) as u32) & ACCESS_MASK
    }
}

/// The best victims seen so far, best last. Their handles may have gone stale.
#[derive(Default)]
pub struct Candidates(Vec<Candidate>);

#[derive(Clone, Copy)]
pub struct Candidate {
    /// How readily the key is given up: at least 1, and comparable between shards.
    pub score: u64,
    pub db: usize,
    pub handle: Handle,
}

fn only_volatile(policy: EvictionPolicy) -> bool {
    use EvictionPolicy::{VolatileLfu, VolatileLru, VolatileRandom, VolatileTtl};
    matches!(policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl)
}

fn evictable(db: &Db, policy: EvictionPolicy) -> usize {
    match policy {
        EvictionPolicy::NoEviction => 0,
        _ if only_volatile(policy) => db.volatile(),
        _ => db.len(),
    }
}

/// `None` for a key that the policy keeps.
fn score(db: &Db, handle: Handle, policy: EvictionPolicy, clock: &AccessClock, now_ms: i64) -> Option<u64> {
    let access = db.live_entry(handle)?.access();
    let deadline = db.deadline(handle);
    if deadline.is_none() && only_volatile(policy) {
        return None;
    }
    Some(match policy {
        EvictionPolicy::AllKeysLru | EvictionPolicy::VolatileLru => 1 + (clock.idle_ms(access) / TICK_MS) as u64,
        EvictionPolicy::AllKeysLfu | EvictionPolicy::VolatileLfu => 1 << (40 - clock.frequency(access).min(40)),
        EvictionPolicy::VolatileTtl => 1 + (1 << 56) / deadline?.saturating_sub(now_ms).max(1) as u64,
        // Keys are equally likely when each shard gives up keys in proportion to how many it has.
        _ => evictable(db, policy) as u64,
    })
}

impl Candidates {
    /// The key is gone, and the next key in its slot must not inherit its place here.
    pub(super) fn forget(&mut self, victim: Candidate) {
        self.0.retain(|other| (other.db, other.handle) != (victim.db, victim.handle));
    }
}

impl Shard {
    pub fn has_evictable(&self, policy: EvictionPolicy) -> bool {
        self.dbs.iter().any(|db| evictable(db, policy) > 0)
    }

    /// Samples some keys and gives the best victim known, which is live.
    pub(super) fn best_victim(&mut self, config: &Config, clock: &AccessClock, now_ms: i64) -> Option<Candidate> {
        let policy = config.maxmemory_policy;
        let pool = &mut self.candidates.0;
        let random = matches!(policy, EvictionPolicy::AllKeysRandom | EvictionPolicy::VolatileRandom);
        if random {
            pool.clear();
        }
        loop {
            let mut dbs = self.dbs.numbered_mut().filter(|(_, db)| evictable(db, policy) > 0).peekable();
            dbs.peek()?;
            for (index, db) in dbs {
                let found = std::cell::Cell::new(false);
                let mut offer = |db: &Db, handle| {
                    let Some(score) = score(db, handle, policy, clock, now_ms) else { return };
                    found.set(true);
                    if pool.len() < CANDIDATES_KEPT || score > pool[0].score {
                        let at = pool.partition_point(|other| other.score < score);
                        pool.insert(at, Candidate { score, db: index, handle });
                        pool.drain(..pool.len().saturating_sub(CANDIDATES_KEPT));
                    }
                };
                db.sample(if random { 1 } else { config.maxmemory_samples }, |handle| offer(db, handle));
                // The wheel finds keys with a deadline however rare they are.
                if !found.get() || policy == EvictionPolicy::VolatileTtl {
                    db.sample_soonest(now_ms, &mut offer);
                }
            }
            while let Some(&best) = pool.last() {
                match self.dbs.get(best.db).and_then(|db| score(db, best.handle, policy, clock, now_ms)) {
                    Some(score) if score >= best.score => return Some(Candidate { score, ..best }),
                    _ => pool.pop(),
                };
            }
        }
    }
}
