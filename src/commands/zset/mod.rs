//! Sorted-set commands.

pub mod algebra;
mod bounds;
pub mod ends;
pub mod members;
pub mod range;

use super::collection::log::log_items;
use super::prelude::*;
use crate::store::Keyspace;
use crate::store::types::ZSet;
use crate::text::float::write_double;

const ZSET: Command = Command { group: Group::SortedSet, ..Command::ROW };

/// Logs the running command as a DEL and ZADDs that leave `result` in the key. The removal that an empty result
/// causes logs itself.
pub fn log_whole(keys: &mut Keyspace, name: &[u8], result: &ZSet) {
    if !keys.is_logging() || result.is_empty() {
        return;
    }
    keys.log_as([b"DEL", name]);
    let mut digits = Vec::new();
    log_items(keys, "ZADD", name, result.iter(), |words, (member, score)| {
        digits.clear();
        write_double(&mut digits, score);
        words.push(&digits);
        words.push(member);
    });
}
