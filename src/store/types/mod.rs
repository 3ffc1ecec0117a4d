//! The collection types: lists, hashes, sets and sorted sets.
//!
//! Each is 16 bytes, so it sits inline in its key's entry, and has two forms:
//!
//! | Type | Small: one allocation | Large: no step grows with the size |
//! | --- | --- | --- |
//! | [`List`] | a `Chunk` | a deque of chunks |
//! | [`Hash`] | `Packed` fields and values | a segmented `Table` |
//! | [`Set`] | `Packed` strings or sorted integers | a segmented `Table` |
//! | [`ZSet`] | a `Chunk` in score order | a `Table` and a counted B-tree |
//!
//! [`Limits`] says when a collection leaves its small form. Only lists return to it.
//! Elements are at most 2 GiB, which the protocol's bulk limit ensures.

mod chunk;
mod element;
mod hash;
mod intset;
mod limits;
mod list;
mod packed;
mod rank_tree;
mod set;
mod table;
#[cfg(test)]
mod tests;
mod varint;
mod zset;

pub use element::Element;
pub use hash::Hash;
pub use limits::Limits;
pub use list::{End, List};
pub use set::Set;
pub use zset::ZSet;

const fn fits_inline<T: Default + Clone + Send>() -> bool {
    size_of::<T>() <= 16 && align_of::<T>() <= 8
}
const _: () = assert!(fits_inline::<List>() && fits_inline::<Hash>() && fits_inline::<Set>() && fits_inline::<ZSet>());

/// Estimates the total of `count` sizes from the first few of them.
fn extrapolate(sizes: impl Iterator<Item = usize>, count: usize) -> usize {
    const SAMPLES: usize = 32;
    sizes.take(SAMPLES).sum::<usize>() * count / count.clamp(1, SAMPLES)
}
