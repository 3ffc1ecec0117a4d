//! Background threads.

use crate::memory;
use rustix::thread::{sched_getaffinity, sched_setaffinity};
use std::thread::{Builder, JoinHandle};

/// Less than a huge page, so that no stack can become one. Scripts run on stacks of their own.
pub const STACK_BYTES: usize = 1 << 20;

/// Starts a thread that may run on any of the process's CPUs, even where a pinned core starts it.
pub fn spawn_thread<R: Send + 'static>(name: &str, work: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    let run = move || {
        // The main thread, whose mask this copies, is never pinned. Without the mask the thread is only slower.
        let _ = sched_getaffinity(Some(rustix::process::getpid())).and_then(|cpus| sched_setaffinity(None, &cpus));
        let result = work();
        memory::report();
        result
    };
    Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(run).unwrap_or_else(|error| {
        log::error!("Cannot start the thread {name}: {error}");
        memory::out_of_memory(STACK_BYTES)
    })
}
