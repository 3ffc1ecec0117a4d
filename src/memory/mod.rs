//! Where memory comes from, how much is in use, and how it goes back to the system.
//!
//! [`used`] counts every live heap allocation at its real size, every table segment and every occupied
//! entry slot. Threads report in steps of 32 KB, so counting costs no atomic operation per allocation.

pub mod lazy_free;
pub mod pool;

use libmimalloc_sys as mi;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

const REPORT_STEP_BYTES: usize = 32 * 1024;

static USED: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);
static BASELINE: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
}

#[inline]
pub fn count(bytes: isize) {
    let unreported = UNREPORTED.get() + bytes;
    UNREPORTED.set(unreported);
    if unreported.unsigned_abs() >= REPORT_STEP_BYTES {
        report();
    }
}

/// Adds this thread's unreported share to the total. A thread that allocates calls it before it ends.
#[cold]
pub fn report() {
    let bytes = UNREPORTED.replace(0);
    let total = USED.fetch_add(bytes, Relaxed) + bytes;
    if total > PEAK.load(Relaxed) {
        PEAK.store(total, Relaxed);
    }
}

/// Bytes in use; exact for the calling thread's own share.
#[inline]
pub fn used() -> usize {
    (USED.load(Relaxed) + UNREPORTED.get()).max(0) as usize
}

pub fn peak() -> usize {
    used().max(PEAK.load(Relaxed) as usize)
}

/// A field of /proc/self/statm in bytes, or 0 without procfs.
fn statm(field: usize) -> usize {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    statm.split(' ').nth(field).and_then(|pages| pages.parse::<usize>().ok()).unwrap_or(0) * rustix::param::page_size()
}

/// The process's resident bytes as the kernel counts them.
pub fn resident() -> usize {
    statm(1)
}

/// Counts what is resident but not on the heap (code, rings) as used. Called once, after start-up.
pub fn count_baseline() {
    const RESIDENT_FROM_FILES: usize = 2;
    count(statm(RESIDENT_FROM_FILES) as isize);
    report();
    BASELINE.store(USED.load(Relaxed), Relaxed);
}

/// What was in use after start-up.
pub fn baseline() -> usize {
    BASELINE.load(Relaxed) as usize
}

/// Returns the calling thread's free heap pages to the system.
pub fn collect() {
    // SAFETY: mimalloc allows this on any thread at any time.
    unsafe { mi::mi_collect(true) }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
}

/// The size of mimalloc's block for a request: steps of 16 up to 64 bytes, then four sizes to each doubling.
#[inline]
pub fn block_bytes(size: usize) -> isize {
    let step = match size {
        0..=8 => 8,
        9..=64 => 16,
        65..=0x8_0000 => 1 << ((size - 1).ilog2() - 2),
        _ => 4096,
    };
    ((size + step - 1) & !(step - 1)) as isize
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Whether any block of this size is aligned enough.
#[inline]
fn naturally_aligned(layout: Layout) -> bool {
    layout.align() <= 8
}

// SAFETY: every call goes to mimalloc with the caller's size and alignment.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(block_bytes(layout.size()));
        // SAFETY: a layout's alignment is a power of two.
        unsafe {
            if naturally_aligned(layout) {
                mi::mi_malloc(layout.size()).cast()
            } else {
                mi::mi_malloc_aligned(layout.size(), layout.align()).cast()
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(block_bytes(layout.size()));
        // SAFETY: a layout's alignment is a power of two.
        unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-block_bytes(layout.size()));
        // SAFETY: the caller passes a block that this allocator returned.
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(block_bytes(size) - block_bytes(layout.size()));
        // SAFETY: the caller passes a block that this allocator returned, with its layout.
        unsafe { mi::mi_realloc_aligned(block.cast(), size, layout.align()).cast() }
    }
}
