//! How far a load has come, for INFO and the server's log.

use std::io::{self, Read};
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const REPORT_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Progress {
    pub(super) started_ms: AtomicI64,
    /// Zero where it is not known.
    pub(super) total_bytes: AtomicU64,
    pub(super) loaded_bytes: AtomicU64,
}

impl Progress {
    pub fn begin(&self, now_ms: i64, total_bytes: u64) {
        self.started_ms.store(now_ms, Relaxed);
        self.total_bytes.store(total_bytes, Relaxed);
        self.loaded_bytes.store(0, Relaxed);
    }

    /// Counts what is read from `stream` as loaded.
    pub fn meter<R: Read>(&self, stream: R) -> impl Read {
        Meter { stream, progress: self, reported: Instant::now() }
    }

    pub(super) fn percent(&self) -> f64 {
        let (loaded, total) = (self.loaded_bytes.load(Relaxed), self.total_bytes.load(Relaxed));
        if total == 0 { 0.0 } else { 100.0 * loaded as f64 / total as f64 }
    }
}

struct Meter<'a, R> {
    stream: R,
    progress: &'a Progress,
    reported: Instant,
}

impl<R: Read> Read for Meter<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        let loaded = self.progress.loaded_bytes.fetch_add(count as u64, Relaxed);
        if self.reported.elapsed() >= REPORT_EVERY {
            self.reported = Instant::now();
            log::info!("Loading: {} MB read ({:.0}%)", loaded >> 20, self.progress.percent());
        }
        Ok(count)
    }
}
