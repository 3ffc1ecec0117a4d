//! From an element to the register that it may raise. Sketches of different servers merge only if they agree on this.

use super::{INDEX_BITS, REGISTERS};

const SEED: u64 = 0xadc8_3b19;

/// The rank of a hash that has only zeros above its index.
pub(super) const MAX_RANK: u8 = (u64::BITS - INDEX_BITS + 1) as u8;

/// All that a sketch takes from an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Observation {
    pub(super) register: usize,
    /// The place of the lowest 1 above the index, from 1 on. A rank of n turns up once in 2^n elements.
    pub(super) rank: u8,
}

impl Observation {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur64a(element, SEED);
        let rank = MAX_RANK.min((hash >> INDEX_BITS).trailing_zeros() as u8 + 1);
        Self { register: hash as usize % REGISTERS, rank }
    }
}

/// Austin Appleby's MurmurHash64A.
fn murmur64a(bytes: &[u8], seed: u64) -> u64 {
    let multiply = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ (word >> 47);
    let (words, tail) = bytes.as_chunks();
    let mix = |hash, word: &[u8; 8]| multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))));
    let mut hash = words.iter().fold(seed ^ multiply(bytes.len() as u64), mix);
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}
