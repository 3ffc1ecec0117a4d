//! Background threads.

use crate::memory;
use rustix::thread::{sched_getaffinity, sched_setaffinity};
use std::thread::{Builder, JoinHandle};

/// Less than a huge page, so that no stack can become one. Scripts run on stacks of their own.
pub const STACK_BYTES: usize = 1 << 20;

/// How long a background thread may keep a CPU that a core wants too.
const TIME_SLICE_NS: u64 = 400_000;

/// The thread keeps its share of the CPU, in shorter stretches. Linux heeds this from 6.12 on.
fn ask_for_short_time_slices() {
    const SIZE: usize = size_of::<libc::sched_attr>();
    // SAFETY: all zeros are valid attributes, and both calls stay within the size that they are given.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, SIZE, 0) == 0
            && attributes.sched_policy == libc::SCHED_OTHER as u32
        {
            attributes.sched_runtime = TIME_SLICE_NS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

/// Starts a thread that may run on any of the process's CPUs, even where a pinned core starts it.
pub fn spawn_thread<R: Send + 'static>(name: &str, work: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    let run = move || {
        // The main thread, whose mask this copies, is never pinned. Without the mask the thread is only slower.
        let _ = sched_getaffinity(Some(rustix::process::getpid())).and_then(|cpus| sched_setaffinity(None, &cpus));
        ask_for_short_time_slices();
        let result = work();
        memory::report();
        result
    };
    Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(run).unwrap_or_else(|error| {
        log::error!("Cannot start the thread {name}: {error}");
        memory::out_of_memory(STACK_BYTES)
    })
}
