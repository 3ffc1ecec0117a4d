//! Commands that look at, list or relocate keys of any type.

pub mod inspect;
pub mod relocate;
pub mod scan;

use super::prelude::*;

const KEYSPACE: Command = Command { group: Group::Generic, categories: Categories::KEYSPACE, ..Command::ROW };
