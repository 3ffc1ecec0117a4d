//! The settings that hold now. Each core keeps a copy, and compares one number to see whether it is current.

use crate::config::Config;
use crate::cores::Wakeups;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub struct Settings {
    current: Mutex<Arc<Config>>,
    version: AtomicU64,
    wakeups: Arc<Wakeups>,
}

impl Settings {
    pub fn new(config: Config, wakeups: &Arc<Wakeups>) -> Self {
        Self { current: Mutex::new(Arc::new(config)), version: 0.into(), wakeups: wakeups.clone() }
    }

    pub fn get(&self) -> Arc<Config> {
        self.current.lock().clone()
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn publish(&self, config: Config) {
        *self.current.lock() = Arc::new(config);
        self.version.fetch_add(1, Ordering::Release);
        self.wakeups.wake_all();
    }
}
