//! Statistics. Each core writes only its own; readers add them up.

use crate::resp::Error;
use crate::store::Tally;
use crate::store::counters::{Counter, Histogram};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

/// Scripts can make up error codes without end.
const MAX_ERROR_CODES: usize = 128;

#[derive(Default)]
pub struct CommandStats {
    pub calls: Counter,
    pub rejected: Counter,
    pub failed: Counter,
    /// Nanoseconds. For quick commands it is a weighted sample; its `sum` is the time spent.
    pub durations_ns: OnceLock<Box<Histogram>>,
}

#[derive(Default)]
#[repr(align(128))]
pub struct CoreStats {
    /// Indexed by row id.
    pub commands: Box<[CommandStats]>,
    pub keys: Arc<Tally>,
    pub error_replies: Counter,
    pub errors: Mutex<BTreeMap<Vec<u8>, u64>>,
    pub connections: Counter,
    pub rejected_connections: Counter,
    pub input_bytes: Counter,
    pub output_bytes: Counter,
    pub reads: Counter,
    pub writes: Counter,
    pub input_limit_closes: Counter,
    pub output_limit_closes: Counter,
    pub batches: Counter,
    /// Batches that borrowed shards.
    pub loans: Counter,
    /// Time spent polling for work or asleep. The rest of the uptime is the core's load.
    pub idle_us: Counter,
    /// When the current sleep began, in microseconds of uptime; 0 while awake.
    pub asleep_since_us: Counter,
}

impl CoreStats {
    pub fn new(rows: usize) -> Self {
        Self { commands: (0..rows).map(|_| CommandStats::default()).collect(), ..Self::default() }
    }

    #[cold]
    pub fn count_error(&self, error: &Error) {
        self.error_replies.add(1);
        let mut errors = self.errors.lock();
        if let Some(count) = errors.get_mut(error.code()) {
            *count += 1;
        } else if errors.len() < MAX_ERROR_CODES {
            errors.insert(error.code().to_vec(), 1);
        }
    }
}
