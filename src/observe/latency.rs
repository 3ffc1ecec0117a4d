//! Delays of at least `latency-monitor-threshold`, by the kind of event that caused them.

use crate::config::Config;
use crate::cores::Clock;
use parking_lot::{Mutex, MutexGuard};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

const MAX_RECENT: usize = 160;

/// The delays of one kind of event, of which there has been at least one.
#[derive(Default)]
pub struct Delays {
    /// The Unix second and the longest delay in it in milliseconds, oldest first.
    pub recent: VecDeque<(u64, u64)>,
    pub max_ms: u64,
    pub sum_ms: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct LatencyMonitor(Mutex<BTreeMap<&'static [u8], Delays>>);

impl LatencyMonitor {
    pub fn events(&self) -> MutexGuard<'_, BTreeMap<&'static [u8], Delays>> {
        self.0.lock()
    }

    /// Records that `event` took so long, if that is long enough.
    #[inline]
    pub fn note(&self, config: &Config, clock: &dyn Clock, event: &'static str, took: Duration) {
        if config.latency_monitor_threshold > 0 && took >= Duration::from_millis(config.latency_monitor_threshold) {
            self.record(clock, event, took.as_millis() as u64);
        }
    }

    #[cold]
    fn record(&self, clock: &dyn Clock, event: &'static str, ms: u64) {
        let now = clock.unix_ms() as u64 / 1000;
        let mut events = self.events();
        let delays = events.entry(event.as_bytes()).or_default();
        (delays.max_ms, delays.sum_ms, delays.count) = (delays.max_ms.max(ms), delays.sum_ms + ms, delays.count + 1);
        match delays.recent.back_mut() {
            Some((second, longest)) if *second == now => *longest = ms.max(*longest),
            _ => delays.recent.push_back((now, ms)),
        }
        if delays.recent.len() > MAX_RECENT {
            delays.recent.pop_front();
        }
    }
}
