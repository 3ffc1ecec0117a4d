//! A core's spare byte buffers, so that an idle connection holds none and a busy one allocates none; and the
//! sizes that buffers grow to.

use std::ops::Range;

pub const MAX_SPARE_BYTES: usize = 2 << 20;
const MIN_SPARE_BYTES: usize = 32 * 1024;
/// What a buffer that lives on in a batch may keep between uses.
const KEPT_BYTES: usize = 256 * 1024;
/// A connection whose requests or replies reach this size gets batches of its own, so that those change
/// hands with their buffer rather than by copy.
pub const BULKY_BYTES: usize = 64 * 1024;
/// A request that stops inside a word after this much is given room for the rest of that word.
pub const LONG_WORD_BYTES: usize = 32 * 1024;
/// Room for the short words after a long one.
pub const TAIL_BYTES: usize = 4096;
/// Bytes reserved for an announced length before they arrive, where no memory limit would have keys evicted for it.
const ADVANCE_BYTES: usize = 2 << 20;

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

/// The capacity for a request of which `arrived` bytes are here, ending within `word`. Growing copies, so a lone
/// long word gets an exact fit in few steps, and a request of many at least doubles.
pub fn room_for_long_word(word: Range<usize>, arrived: usize, memory_is_limited: bool) -> usize {
    let most = (3 * arrived).max(if memory_is_limited { 0 } else { ADVANCE_BYTES });
    most.min(word.end + word.start + TAIL_BYTES)
}

#[test]
fn room_for_long_words_follows_what_has_arrived_and_copies_it_only_a_few_times() {
    for (words, word_bytes) in [(1, 1 << 20), (1, 500 << 20), (5000, 100_000), (200, 1 << 20)] {
        let (mut room, mut copied) = (LONG_WORD_BYTES, 0);
        while room < words * word_bytes {
            let (arrived, start) = (room, room / word_bytes * word_bytes);
            room = room_for_long_word(start..start + word_bytes, arrived, true);
            assert!(arrived < room && room <= 3 * arrived);
            copied += arrived;
        }
        assert!(copied < 2 * words * word_bytes, "{words} words: {copied} bytes copied");
    }
}
