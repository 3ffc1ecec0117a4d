//! List commands.

pub mod ends;
pub mod inside;
pub mod move_many;
pub mod moves;

use super::prelude::*;

const LIST: Command = Command { group: Group::List, ..Command::ROW };
