//! Statistics that one thread writes and any thread reads, at the cost of a plain addition.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Not atomic: only the owning thread may call it.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}

/// Counts values in eight buckets to each doubling; those below sixteen are exact.
pub struct Histogram {
    buckets: [Counter; Self::BUCKETS],
    pub sum: Counter,
    pub max: Counter,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { buckets: std::array::from_fn(|_| Counter::default()), sum: Counter::default(), max: Counter::default() }
    }
}

impl Histogram {
    const BUCKETS: usize = 8 * 38;

    /// Counts `value` `times` times.
    #[inline]
    pub fn record(&self, value: u64, times: u64) {
        let shift = (value | 8).ilog2() - 3;
        let bucket = 8 * shift as usize + (value >> shift) as usize;
        self.buckets[bucket.min(Self::BUCKETS - 1)].add(times);
        self.sum.add(value.saturating_mul(times));
        self.max.set(self.max.get().max(value));
    }

    /// Each bucket's largest value and its count, in rising order.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        self.buckets.iter().enumerate().map(|(bucket, count)| {
            let shift = (bucket / 8).saturating_sub(1);
            ((((bucket - 8 * shift + 1) as u64) << shift) - 1, count.get())
        })
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().map(Counter::get).sum()
    }

    /// A value that `percent` of those counted do not exceed; 0 where there are none.
    pub fn percentile(&self, percent: f64) -> u64 {
        let (rank, mut seen) = (((self.count() as f64 * percent / 100.0).ceil() as u64).max(1), 0);
        let reached = self.buckets().find(|&(_, count)| {
            seen += count;
            seen >= rank
        });
        reached.map_or(0, |(value, _)| value.min(self.max.get()))
    }

    pub fn merge(&self, other: &Self) {
        self.buckets.iter().zip(&other.buckets).for_each(|(mine, theirs)| mine.add(theirs.get()));
        self.sum.add(other.sum.get());
        self.max.set(self.max.get().max(other.max.get()));
    }

    pub fn reset(&self) {
        self.buckets.iter().chain([&self.sum, &self.max]).for_each(|counter| counter.set(0));
    }
}

#[test]
fn a_percentile_is_at_most_an_eighth_too_high() {
    for value in (0..5000).chain([1 << 30]) {
        let histogram = Histogram::default();
        histogram.record(value, 99);
        histogram.record(1 << 35, 1);
        assert!((value..=value + value / 8).contains(&histogram.percentile(99.0)), "{value}");
    }
}
