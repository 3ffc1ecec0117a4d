//! A heap's free blocks, in lists by size, with a bitmap that finds a fitting list in constant time.

use super::block::{Block, MAX_CHUNK_BYTES};

/// Below this every size has its own list. Above it there are `STEPS` lists to each doubling.
const EXACT_BYTES: usize = 512;
const STEPS: usize = 32;
const LISTS: usize = list_of(MAX_CHUNK_BYTES) + 1;
/// A list for several sizes is searched this far for a block that is long enough.
const MAX_TRIED: usize = 16;
const NEXT: usize = 0;
const PREVIOUS: usize = 1;

const fn list_of(size: usize) -> usize {
    if size < EXACT_BYTES {
        return size / 8;
    }
    let doublings = (size.ilog2() - EXACT_BYTES.ilog2()) as usize;
    EXACT_BYTES / 8 + doublings * STEPS + (size >> (size.ilog2() - STEPS.ilog2())) - STEPS
}

pub struct FreeLists {
    heads: [Option<Block>; LISTS],
    occupied: [u64; LISTS / 64 + 1],
}

impl FreeLists {
    pub const fn new() -> Self {
        Self { heads: [None; LISTS], occupied: [0; LISTS / 64 + 1] }
    }

    #[inline]
    pub fn add(&mut self, block: Block, size: usize) {
        let list = list_of(size);
        let next = self.heads[list].replace(block);
        block.set_link(NEXT, next);
        block.set_link(PREVIOUS, None);
        next.inspect(|next| next.set_link(PREVIOUS, Some(block)));
        self.occupied[list / 64] |= 1 << (list % 64);
    }

    #[inline]
    pub fn remove(&mut self, block: Block, size: usize) {
        let [next, previous] = block.links();
        next.inspect(|next| next.set_link(PREVIOUS, previous));
        if let Some(previous) = previous {
            return previous.set_link(NEXT, next);
        }
        let list = list_of(size);
        self.heads[list] = next;
        if next.is_none() {
            self.occupied[list / 64] &= !(1 << (list % 64));
        }
    }

    /// One of the smallest blocks that have `size` bytes. It stays listed.
    #[inline]
    pub fn find(&self, size: usize) -> Option<Block> {
        let list = list_of(size);
        let similar = std::iter::successors(self.heads[list], |block| block.links()[NEXT]);
        similar.take(MAX_TRIED).find(|block| block.size() >= size).or_else(|| {
            let mut word = (list + 1) / 64;
            let mut bits = self.occupied[word] & u64::MAX << ((list + 1) % 64);
            while bits == 0 {
                word += 1;
                bits = *self.occupied.get(word)?;
            }
            self.heads[word * 64 + bits.trailing_zeros() as usize]
        })
    }
}
