//! List commands.

pub mod ends;
pub mod inside;
pub mod moves;

use super::prelude::*;

const LIST: Command = Command { group: Group::List, ..Command::ROW };
