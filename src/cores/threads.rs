//! Background threads.

use crate::memory;
use rustix::thread::{sched_getaffinity, sched_setaffinity};
use std::thread::{Builder, JoinHandle};

/// Starts a thread that may run on any of the process's CPUs, even where a pinned core starts it.
pub fn spawn_thread<R: Send + 'static>(name: &str, work: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    let run = move || {
        // The main thread, whose mask this copies, is never pinned. Without the mask the thread is only slower.
        let _ = sched_getaffinity(Some(rustix::process::getpid())).and_then(|cpus| sched_setaffinity(None, &cpus));
        let result = work();
        memory::report();
        result
    };
    Builder::new().name(name.into()).spawn(run).expect("cannot start a thread")
}
