//! A core's spare byte buffers, so that an idle connection holds none and a busy one allocates none.

use crate::memory::Block;

pub const MAX_SPARE_BYTES: usize = 2 << 20;
const MIN_SPARE_BYTES: usize = 32 * 1024;
/// What a buffer that lives on in a batch may keep between uses.
const KEPT_BYTES: usize = 256 * 1024;
/// A connection whose requests or replies reach this size gets batches of its own, so that those change
/// hands with their buffer rather than by copy.
pub const BULKY_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct Buffers {
    spare: Vec<Vec<u8>>,
    spare_bytes: usize,
    /// What a core may keep of each kind of buffer, and about the most that it parses into one batch.
    pub budget: usize,
}

impl Buffers {
    /// Under a memory limit the cores together keep only a small share of it, however many there are.
    #[inline]
    pub fn set_budget(&mut self, maxmemory: usize, cores: usize) {
        let share = if maxmemory == 0 { usize::MAX } else { maxmemory / 100 / cores };
        self.budget = share.clamp(MIN_SPARE_BYTES, MAX_SPARE_BYTES);
    }

    pub fn drop_spares(&mut self) {
        (self.spare, self.spare_bytes) = (Vec::new(), 0);
    }

    /// Gives `buffer` a spare allocation if it has none.
    #[inline]
    pub fn supply(&mut self, buffer: &mut Vec<u8>) {
        if buffer.capacity() == 0
            && let Some(spare) = self.spare.pop()
        {
            self.spare_bytes -= spare.capacity();
            *buffer = spare;
        }
    }

    #[inline]
    pub fn recycle_block(&mut self, block: Block) {
        if let Block::Owned(buffer) = block {
            self.recycle(buffer);
        }
    }

    #[inline]
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        if (1..=KEPT_BYTES).contains(&buffer.capacity()) && self.spare_bytes + buffer.capacity() <= self.budget {
            buffer.clear();
            self.spare_bytes += buffer.capacity();
            self.spare.push(buffer);
        }
    }
}

/// Empties a vector, and frees it if one big request or reply has swollen it.
#[inline]
pub fn reset<T>(items: &mut Vec<T>) {
    items.clear();
    if items.capacity() * size_of::<T>() > KEPT_BYTES {
        *items = Vec::new();
    }
}
