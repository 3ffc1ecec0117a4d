//! The global allocator: mimalloc, with every allocation counted at its real size.

use super::count::count_general as count;
use super::system::report_failure;
use libmimalloc_sys as mi;
use std::alloc::{GlobalAlloc, Layout};

/// Returns the calling thread's free pages to the system.
pub fn collect() {
    // SAFETY: mimalloc allows this on any thread at any time.
    unsafe { mi::mi_collect(true) }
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

/// Counts a change from `old_size` to `size` bytes, or reports that it has failed.
#[inline]
fn counted(block: *mut std::ffi::c_void, old_size: usize, size: usize) -> *mut u8 {
    if block.is_null() {
        report_failure(size);
    } else {
        count(block_bytes(size) - block_bytes(old_size));
    }
    block.cast()
}

// SAFETY: every call goes to mimalloc with the caller's size and alignment.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a layout's alignment is a power of two.
        let block = unsafe {
            if naturally_aligned(layout) {
                mi::mi_malloc(layout.size())
            } else {
                mi::mi_malloc_aligned(layout.size(), layout.align())
            }
        };
        counted(block, 0, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a layout's alignment is a power of two.
        counted(unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()) }, 0, layout.size())
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-block_bytes(layout.size()));
        // SAFETY: the caller passes a block that this allocator returned.
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller passes a block that this allocator returned, with its layout.
        counted(unsafe { mi::mi_realloc_aligned(block.cast(), size, layout.align()) }, layout.size(), size)
    }
}
