//! A core's spare byte buffers, so that an idle connection holds none and a busy one allocates none.

const MAX_SPARE_BYTES: usize = 2 << 20;
/// What a buffer that lives on in a batch may keep between uses.
const KEPT_BYTES: usize = 256 * 1024;
/// A connection whose requests or replies reach this size gets batches of its own, so that those change
/// hands with their buffer rather than by copy.
pub const BULKY_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct Buffers {
    spare: Vec<Vec<u8>>,
    spare_bytes: usize,
}

impl Buffers {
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
        if (1..=KEPT_BYTES).contains(&buffer.capacity()) && self.spare_bytes + buffer.capacity() <= MAX_SPARE_BYTES {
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
