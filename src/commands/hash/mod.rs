//! Hash commands.

pub mod read;
pub mod set_with_options;
pub mod write;

use super::prelude::*;

const HASH: Command = Command { group: Group::Hash, ..Command::ROW };
