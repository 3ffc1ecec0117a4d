//! What the kernel has counted for the process.

use std::time::Duration;

pub struct CpuTime {
    pub system: Duration,
    pub user: Duration,
}

pub fn cpu_time() -> CpuTime {
    usage(libc::RUSAGE_SELF)
}

pub fn cpu_time_of_children() -> CpuTime {
    usage(libc::RUSAGE_CHILDREN)
}

fn usage(who: libc::c_int) -> CpuTime {
    // SAFETY: all zeros is a valid `rusage`, which the call fills in.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    };
    let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    CpuTime { system: duration(usage.ru_stime), user: duration(usage.ru_utime) }
}
