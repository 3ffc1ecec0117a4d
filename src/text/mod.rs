//! Numbers, patterns and quoted words as text, spelt exactly as Valkey spells them.

pub mod float;
pub mod glob;
mod integer;
pub mod words;

pub use integer::parse_int;
