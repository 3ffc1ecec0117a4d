//! What the process asks of the kernel: address space, huge pages, and its resident size.

use libmimalloc_sys as mi;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};
use rustix::process::{Resource, getrlimit};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The address space that mimalloc starts with. It takes more when that is full.
const ARENA_BYTES: u64 = 1 << 30;
const MIN_ARENA_BYTES: u64 = 64 << 20;

static HUGE_PAGES_ALLOWED: AtomicBool = AtomicBool::new(true);

/// Not in mimalloc's bindings.
const MI_OPTION_ARENA_RESERVE: mi::mi_option_t = 23;

/// Whoever started the process had turned its huge pages off.
static WERE_DISABLED: AtomicBool = AtomicBool::new(false);

/// mimalloc and Rust's runtime allocate before `main`, and this has to come before that.
#[used]
#[unsafe(link_section = ".init_array.00001")]
static BEFORE_FIRST_ALLOCATION: extern "C" fn() = before_first_allocation;

extern "C" fn before_first_allocation() {
    let limit = getrlimit(Resource::As).current.unwrap_or(u64::MAX);
    // SAFETY: no other thread runs, and no call takes a pointer.
    unsafe {
        // glibc would reserve 64 MB for each thread, although only the C library itself allocates from it.
        #[cfg(target_env = "gnu")]
        libc::mallopt(libc::M_ARENA_MAX, 1);
        mi::mi_option_set(MI_OPTION_ARENA_RESERVE, ((limit / 8).clamp(MIN_ARENA_BYTES, ARENA_BYTES) / 1024) as _);
        WERE_DISABLED.store(libc::prctl(libc::PR_GET_THP_DISABLE, 0, 0, 0, 0) != 0, Relaxed);
        libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0);
    }
}

/// Call it before any thread is started.
///
/// Where huge pages are the system's default, touching one byte makes 2 MB resident. So the process starts without
/// them, refuses them for every mapping, and asks for them again only in the pool, for memory that is full.
pub fn set_up() {
    let Ok(maps) = std::fs::read_to_string("/proc/self/maps") else { return };
    for line in maps.lines() {
        let mut addresses = line.split(['-', ' ']).map(|address| usize::from_str_radix(address, 16));
        if let (Some(Ok(start)), Some(Ok(end))) = (addresses.next(), addresses.next()) {
            refuse_huge_pages(start, end - start);
        }
    }
    if !WERE_DISABLED.load(Relaxed) {
        // SAFETY: the call takes no pointer.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 0, 0, 0, 0) };
    }
}

/// Memory that is a huge page already stays one.
pub fn allow_huge_pages(allowed: bool) {
    HUGE_PAGES_ALLOWED.store(allowed, Relaxed);
}

/// Makes an aligned 2 MB of the pool's one huge page, if that is allowed.
pub(super) fn make_huge(start: usize, len: usize) {
    /// Since Linux 6.1, and not in rustix. Before that the kernel gets round to it in its own time.
    const MADV_COLLAPSE: i32 = 25;
    for advice in [libc::MADV_HUGEPAGE, MADV_COLLAPSE].into_iter().filter(|_| HUGE_PAGES_ALLOWED.load(Relaxed)) {
        // SAFETY: neither advice changes what the memory holds.
        unsafe { libc::madvise(start as *mut _, len, advice) };
    }
}

pub fn refuse_huge_pages(start: usize, len: usize) {
    // SAFETY: the advice does not change what the memory holds.
    let _ = unsafe { madvise(start as *mut _, len, Advice::LinuxNoHugepage) };
}

/// The address of `len` new bytes, none of which is resident yet.
pub(super) fn map(len: usize) -> Option<usize> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new, at an address that the kernel chooses.
    let start = unsafe { mmap_anonymous(std::ptr::null_mut(), len, access, MapFlags::PRIVATE) }.ok()?;
    refuse_huge_pages(start.addr(), len);
    Some(start.expose_provenance())
}

/// Gives the kernel back the whole pages within a range, which stays mapped.
///
/// # Safety
/// The range comes from [`map`], and nothing uses its content.
pub(super) unsafe fn discard(start: usize, len: usize) {
    let page = rustix::param::page_size();
    let (first, end) = (start.next_multiple_of(page), (start + len) / page * page);
    if first < end {
        // SAFETY: passed on from the caller.
        let _ = unsafe { madvise(first as *mut _, end - first, Advice::LinuxDontNeed) };
    }
}

/// The process's resident bytes as the kernel counts them, or 0 without procfs.
pub fn resident() -> usize {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    statm.split(' ').nth(1).and_then(|pages| pages.parse::<usize>().ok()).unwrap_or(0) * rustix::param::page_size()
}

/// Says in the log that an allocation has failed. Whoever asked for it decides whether the server can go on.
#[cold]
pub(super) fn report_failure(bytes: usize) {
    thread_local! {
        /// Logging allocates too.
        static IS_REPORTING: Cell<bool> = const { Cell::new(false) };
    }
    if !IS_REPORTING.replace(true) {
        let limit = getrlimit(Resource::As).current;
        let limit = limit.map(|limit| format!(" and the address space is limited to {limit} (ulimit -v)"));
        log::error!(
            "Out of memory: the system has refused {bytes} bytes, with {} in use{}. Set maxmemory below what the \
             system can give.",
            super::used(),
            limit.unwrap_or_default(),
        );
        IS_REPORTING.set(false);
    }
}

/// Ends the process because it cannot do without an allocation.
#[cold]
pub fn out_of_memory(bytes: usize) -> ! {
    report_failure(bytes);
    signal_hook::low_level::exit(1)
}
