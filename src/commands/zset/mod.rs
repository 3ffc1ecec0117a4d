//! Sorted-set commands.

pub mod algebra;
mod bounds;
pub mod ends;
pub mod members;
pub mod range;

use super::prelude::*;

const ZSET: Command = Command { group: Group::SortedSet, ..Command::ROW };
