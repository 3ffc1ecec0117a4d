//! Background threads.

use crate::store::memory;
use std::thread::{Builder, JoinHandle};

/// Starts a thread that may run on any of the process's CPUs, even where a pinned core starts it.
pub fn spawn_thread<R: Send + 'static>(name: &str, work: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    let run = move || {
        // SAFETY: the set is plain data of the size given. The main thread, whose mask this reads, is never pinned.
        unsafe {
            let mut cpus: libc::cpu_set_t = std::mem::zeroed();
            if libc::sched_getaffinity(libc::getpid(), size_of_val(&cpus), &mut cpus) == 0 {
                libc::sched_setaffinity(0, size_of_val(&cpus), &cpus);
            }
        }
        let result = work();
        memory::report();
        result
    };
    Builder::new().name(name.into()).spawn(run).expect("cannot start a thread")
}
