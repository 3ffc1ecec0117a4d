//! A long string that is being received, in the allocation that it will be stored in.

use super::count::{count_data, count_held, with_correction};
use super::{Array, SharedBytes};

/// A shorter one counts in full from the start.
const MIN_UNCOUNTED_BYTES: usize = 64 * 1024;

/// What has not arrived is not resident, and does not count as used: announcing a length evicts nothing.
pub struct Arriving {
    bytes: Array<u8>,
    arrived: usize,
    uncounted: usize,
}

fn count(bytes: isize) {
    if bytes != 0 {
        count_held(bytes);
        count_data(bytes);
    }
}

impl Arriving {
    /// `None` where the system refuses the memory.
    pub fn new(len: usize) -> Option<Self> {
        let uncounted = if len < MIN_UNCOUNTED_BYTES { 0 } else { len };
        let bytes = with_correction(-(uncounted as isize), || Array::try_for_overwriting(len));
        // Without the allocation there is nothing to correct.
        count(if bytes.is_none() { uncounted as isize } else { 0 });
        let bytes = bytes?;
        Some(Self { bytes, arrived: 0, uncounted })
    }

    pub fn arrived(&self) -> usize {
        self.arrived
    }

    /// Where the rest goes. It is empty once the string is whole.
    pub fn room(&mut self) -> &mut [u8] {
        &mut self.bytes.make_mut()[self.arrived..]
    }

    /// The first `len` bytes of the room have been filled.
    pub fn advance(&mut self, len: usize) {
        let counted = len.min(self.uncounted);
        (self.arrived, self.uncounted) = (self.arrived + len, self.uncounted - counted);
        count(counted as isize);
    }

    /// Copies what belongs to the string from the start of `bytes`, and gives how much that is.
    pub fn copy_from(&mut self, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.room().len());
        self.room()[..len].copy_from_slice(&bytes[..len]);
        self.advance(len);
        len
    }

    pub fn finish(mut self) -> SharedBytes {
        std::mem::take(&mut self.bytes).into()
    }
}

impl Drop for Arriving {
    fn drop(&mut self) {
        with_correction(self.uncounted as isize, || drop(std::mem::take(&mut self.bytes)));
    }
}
