//! HyperLogLog sketches, byte for byte as Redis and Valkey keep them in strings.
//!
//! ```text
//! "HYLL" | encoding | 3 unused bytes | cached count, 8 bytes | 16,384 registers, dense or sparse
//! ```
//!
//! An element's hash picks a register and a rank, and each register keeps the highest rank that it has seen. A client
//! can put any bytes in a string, so nothing here trusts them. The header is checked on opening, and sparse runs as
//! far as they are read.

mod dense;
mod editor;
mod estimate;
mod hash;
mod self_test;
pub mod sparse;
#[cfg(test)]
mod tests;

pub use editor::{Editor, add_to_dense, set_cached_count};
pub use hash::Observation;
pub use self_test::self_test;

use estimate::Histogram;
use std::ops::Range;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// Little-endian. Its highest bit says that registers have changed since.
pub const CACHED_COUNT: Range<usize> = 8..16;
const STALE_BIT: u8 = 0x80;
const HEADER_BYTES: usize = 16;
pub const DENSE_BYTES: usize = HEADER_BYTES + dense::BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// The header or the length is not that of a sketch.
    NotASketch,
    /// The sparse runs do not add up to the registers.
    Damaged,
}

/// A string with the header of a sketch and, if it is dense, the length of one.
#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Invalid> {
        let has_header = bytes.len() >= HEADER_BYTES && bytes.starts_with(MAGIC);
        match bytes.get(ENCODING_AT) {
            Some(&DENSE) if has_header && bytes.len() == DENSE_BYTES => Ok(Self(bytes)),
            Some(&SPARSE) if has_header => Ok(Self(bytes)),
            _ => Err(Invalid::NotASketch),
        }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    fn body(self) -> &'a [u8] {
        &self.0[HEADER_BYTES..]
    }

    /// The runs of a sparse sketch, whether or not they add up.
    pub fn runs(self) -> Option<impl Iterator<Item = sparse::Run>> {
        (!self.is_dense()).then(|| sparse::runs(self.body()))
    }

    /// Whether this is a dense sketch that has nothing to learn from the observation.
    pub fn is_dense_and_knows(self, seen: Observation) -> bool {
        self.is_dense() && dense::get(self.body(), seen.register) >= seen.rank
    }

    pub fn cached_count(self) -> Option<i64> {
        let count = i64::from_le_bytes(self.0[CACHED_COUNT].try_into().ok()?);
        (count >= 0).then_some(count)
    }

    /// Estimates from the registers how many distinct elements were added.
    pub fn count(self) -> Result<i64, Invalid> {
        let mut histogram = Histogram::default();
        if self.is_dense() {
            dense::groups(self.body()).flatten().for_each(|rank| histogram.add(rank, 1));
        } else {
            sparse::walk(self.body(), |registers, rank| histogram.add(rank, registers.len()))?;
        }
        Ok(histogram.estimate())
    }
}

/// The union of sketches, with a byte for each register.
pub struct Union(Vec<u8>);

impl Default for Union {
    fn default() -> Self {
        Self(vec![0; REGISTERS])
    }
}

impl Union {
    pub fn add(&mut self, sketch: Sketch) -> Result<(), Invalid> {
        if sketch.is_dense() {
            for (ours, theirs) in self.0.chunks_exact_mut(dense::GROUP_REGISTERS).zip(dense::groups(sketch.body())) {
                ours.iter_mut().zip(theirs).for_each(|(ours, theirs)| *ours = theirs.max(*ours));
            }
            return Ok(());
        }
        sparse::walk(sketch.body(), |registers, rank| {
            if rank > 0 {
                self.0[registers].iter_mut().for_each(|ours| *ours = rank.max(*ours));
            }
        })
    }

    pub fn ranks(&self) -> &[u8] {
        &self.0
    }

    pub fn count(&self) -> i64 {
        let mut histogram = Histogram::default();
        self.0.iter().for_each(|&rank| histogram.add(rank, 1));
        histogram.estimate()
    }

    fn observations(&self) -> impl Iterator<Item = Observation> {
        self.0.iter().enumerate().filter(|(_, rank)| **rank > 0).map(|(register, &rank)| Observation { register, rank })
    }
}
