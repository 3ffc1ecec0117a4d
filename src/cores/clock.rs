//! The wall clock, which tests replace.

use std::time::{SystemTime, UNIX_EPOCH};

pub trait Clock: Send + Sync {
    fn unix_us(&self) -> i64;

    fn unix_ms(&self) -> i64 {
        self.unix_us() / 1000
    }
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn unix_us(&self) -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64)
    }
}
