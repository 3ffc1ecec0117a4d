//! Fixed-size blocks carved from huge pages, for the memory that lookups touch at random.
//!
//! A freed block stays *warm* (resident, reused first) until the lazy-free thread makes it *cold* (given back to
//! the system). A chunk whose blocks are all cold is unmapped. A chunk becomes a huge page only once all
//! its blocks are taken, so that none of it is resident before it is needed. The lock is taken once per block, which is
//! about once per thousand keys.

use super::lazy_free;
use parking_lot::Mutex;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use std::collections::BTreeMap;
use std::ptr::NonNull;

const CHUNK_BYTES: usize = 2 << 20;
const WARM_BLOCKS_KEPT: usize = 8;

pub const ENTRY_PAGE_BYTES: usize = 64 * 1024;
/// A hashbrown table of 4,096 four-byte buckets with its control bytes, in whole cache lines.
pub const SEGMENT_BYTES: usize = 4096 * 5 + 64;

pub static ENTRIES: Pool = Pool::new(ENTRY_PAGE_BYTES);
pub static SEGMENTS: Pool = Pool::new(SEGMENT_BYTES);

pub struct Pool {
    block_bytes: usize,
    state: Mutex<State>,
}

struct State {
    warm: Vec<usize>,
    /// For each chunk's address, a bit for each cold or never used block.
    cold: BTreeMap<usize, u128>,
    /// Chunks whose last cold block has been taken since the lazy-free thread looked.
    filled: Vec<usize>,
}

impl Pool {
    const fn new(block_bytes: usize) -> Self {
        assert!(CHUNK_BYTES / block_bytes < 128 && block_bytes.is_multiple_of(64));
        Self { block_bytes, state: Mutex::new(State { warm: Vec::new(), cold: BTreeMap::new(), filled: Vec::new() }) }
    }

    fn all_blocks(&self) -> u128 {
        (1 << (CHUNK_BYTES / self.block_bytes)) - 1
    }

    /// A block aligned to 64 bytes. Its bytes are initialised, to no particular value.
    pub fn take(&self) -> NonNull<u8> {
        let mut state = self.state.lock();
        let address = state.warm.pop().unwrap_or_else(|| {
            let (chunk, blocks) = state.cold.pop_first().unwrap_or_else(|| (map_chunk(), self.all_blocks()));
            let rest = blocks & (blocks - 1);
            if rest != 0 {
                state.cold.insert(chunk, rest);
            } else {
                state.filled.push(chunk);
                lazy_free::request_trim();
            }
            chunk + blocks.trailing_zeros() as usize * self.block_bytes
        });
        NonNull::new(std::ptr::with_exposed_provenance_mut(address)).expect("no chunk is mapped at zero")
    }

    /// # Safety
    /// `block` came from this pool's `take`, and nothing uses it afterwards.
    pub unsafe fn give_back(&self, block: NonNull<u8>) {
        let mut state = self.state.lock();
        state.warm.push(block.as_ptr().expose_provenance());
        if state.warm.len() == 2 * WARM_BLOCKS_KEPT {
            lazy_free::request_trim();
        }
    }

    /// Makes full chunks huge pages, and gives all but a few warm blocks back to the system.
    pub(super) fn trim(&self) {
        let (filled, mut spare) = {
            let mut state = self.state.lock();
            let kept = state.warm.len().min(WARM_BLOCKS_KEPT);
            (std::mem::take(&mut state.filled), state.warm.split_off(kept))
        };
        filled.into_iter().for_each(make_huge);
        spare.sort_unstable();
        for blocks in spare.chunk_by(|a, b| a / CHUNK_BYTES == b / CHUNK_BYTES) {
            let chunk = blocks[0] / CHUNK_BYTES * CHUNK_BYTES;
            let freed = blocks.iter().fold(0, |bits, block| bits | 1u128 << ((block - chunk) / self.block_bytes));
            // Off the list, these blocks cannot be handed out while the kernel discards them.
            let cold = freed | self.state.lock().cold.remove(&chunk).unwrap_or(0);
            if cold == self.all_blocks() {
                // SAFETY: no block of the chunk is in use or listed.
                let _ = unsafe { munmap(chunk as *mut _, CHUNK_BYTES) };
            } else {
                self.discard(chunk, cold);
                self.state.lock().cold.entry(chunk).and_modify(|bits| *bits |= cold).or_insert(cold);
            }
        }
    }

    fn discard(&self, chunk: usize, mut blocks: u128) {
        // SAFETY: this only advises on our own mapping. Without it the kernel would fill the holes again.
        let _ = unsafe { madvise(chunk as *mut _, CHUNK_BYTES, Advice::LinuxNoHugepage) };
        let page = rustix::param::page_size();
        while blocks != 0 {
            let first = blocks.trailing_zeros() as usize;
            let last = first + (blocks >> first).trailing_ones() as usize;
            blocks &= u128::MAX << last;
            let start = (chunk + first * self.block_bytes).next_multiple_of(page);
            let end = (chunk + last * self.block_bytes) / page * page;
            if start < end {
                // SAFETY: the range lies within blocks that nobody uses.
                let _ = unsafe { madvise(start as *mut _, end - start, Advice::LinuxDontNeed) };
            }
        }
    }
}

fn make_huge(chunk: usize) {
    /// Since Linux 6.1, and not in rustix. Before that the kernel gets round to it in its own time.
    const MADV_COLLAPSE: i32 = 25;
    for advice in [libc::MADV_HUGEPAGE, MADV_COLLAPSE] {
        // SAFETY: neither advice changes what the memory holds.
        unsafe { libc::madvise(chunk as *mut _, CHUNK_BYTES, advice) };
    }
}

/// Maps a chunk aligned to its size, by mapping twice as much and cutting both ends.
fn map_chunk() -> usize {
    let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE);
    // SAFETY: the mapping is new, and only parts of it that nobody knows of are unmapped.
    unsafe {
        let mapping = mmap_anonymous(std::ptr::null_mut(), 2 * CHUNK_BYTES, access, flags).expect("out of memory");
        let start = mapping.expose_provenance();
        // The upper part usually adjoins the previous chunk, and the kernel then keeps one record for both.
        let chunk = (start / CHUNK_BYTES + 1) * CHUNK_BYTES;
        let _ = munmap(mapping, chunk - start);
        if chunk < start + CHUNK_BYTES {
            let _ = munmap((chunk + CHUNK_BYTES) as *mut _, start + CHUNK_BYTES - chunk);
        }
        // Where huge pages are the default, the first touch would make the whole chunk resident.
        let _ = madvise(chunk as *mut _, CHUNK_BYTES, Advice::LinuxNoHugepage);
        chunk
    }
}
