//! Places on the Earth as the scores of a sorted set, and searches among them.
//!
//! A score numbers a cell of a fine grid along a Z-order curve, so every coarser cell is one range of scores. A search
//! reads the few coarse cells that cover its area, and tests each member in them. Clients compare distances and
//! coordinates as text, so the constants and the rounding here give the digits that Valkey gives.

mod area;
mod cover;
mod grid;
mod point;
#[cfg(test)]
mod tests;

pub use area::Area;
pub use point::Point;
