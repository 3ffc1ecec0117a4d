//! A background thread that frees what would hold a core for too long, and returns spare blocks.

use super::pool;
use crossbeam_channel::{Sender, unbounded};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static PENDING: AtomicUsize = AtomicUsize::new(0);
static FREED: AtomicUsize = AtomicUsize::new(0);

static QUEUE: LazyLock<Sender<Option<Box<dyn Send>>>> = LazyLock::new(|| {
    let (sender, receiver) = unbounded::<Option<Box<dyn Send>>>();
    let work = move || {
        for garbage in receiver {
            if let Some(garbage) = garbage {
                drop(garbage);
                super::report();
                FREED.fetch_add(1, Relaxed);
                PENDING.fetch_sub(1, Relaxed);
            }
            pool::ENTRIES.trim();
            pool::SEGMENTS.trim();
        }
    };
    std::thread::Builder::new()
        .name("mayfly-free".into())
        .stack_size(1 << 20)
        .spawn(work)
        .expect("cannot start the lazy-free thread");
    sender
});

/// Starts the thread now, so that it does not inherit a pinned core's affinity.
pub fn start() {
    LazyLock::force(&QUEUE);
}

pub fn dispose(garbage: impl Send + 'static) {
    PENDING.fetch_add(1, Relaxed);
    // The receiver lives as long as the process.
    let _ = QUEUE.send(Some(Box::new(garbage)));
}

pub(super) fn request_trim() {
    let _ = QUEUE.send(None);
}

/// Objects handed over and not yet freed.
pub fn pending() -> usize {
    PENDING.load(Relaxed)
}

pub fn freed() -> usize {
    FREED.load(Relaxed)
}
