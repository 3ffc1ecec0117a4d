//! Streams, which every version of the format stores as nodes and then a summary.
//!
//! ```text
//! node:      its base id | a listpack of: live entries, deleted entries, the shared names after their number, 0, entries
//! entry:     flags, ms and sequence relative to the base, the values or else counted fields, the number of all those
//! summary:   length, ids and counts, the groups with their pending entries and consumers
//! ```
//!
//! Each revision has added to the summary. We write the second, which is Redis 7.0's.

mod read;
mod write;

pub(super) use read::{Revision, read_node, read_summary, skip_summary};

/// An entry's flags.
const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
