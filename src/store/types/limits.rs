//! The sizes up to which a collection keeps its small form.

use super::stream::BlockLimits;
use crate::config::Config;

/// A packed collection counts its entries in 16 bits, so this bound holds whatever the settings say.
const MAX_ENTRIES: usize = u16::MAX as usize;

/// Packing thresholds, named after the settings that feed them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
    /// Elements in a chunk if positive; -1 to -5 mean chunks of 4 to 64 KiB.
    pub list_max_listpack_size: i64,
    pub stream: BlockLimits,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            stream: BlockLimits { entries: 100, bytes: 4096 },
        }
    }
}

impl From<&Config> for Limits {
    #[inline]
    fn from(config: &Config) -> Self {
        Self {
            hash_max_listpack_entries: config.hash_max_listpack_entries,
            hash_max_listpack_value: config.hash_max_listpack_value,
            set_max_intset_entries: config.set_max_intset_entries,
            set_max_listpack_entries: config.set_max_listpack_entries,
            set_max_listpack_value: config.set_max_listpack_value,
            zset_max_listpack_entries: config.zset_max_listpack_entries,
            zset_max_listpack_value: config.zset_max_listpack_value,
            list_max_listpack_size: config.list_max_listpack_size,
            stream: BlockLimits { entries: config.stream_node_max_entries, bytes: config.stream_node_max_bytes },
        }
    }
}

/// A number of entries and a number of bytes that must both be respected.
#[derive(Clone, Copy)]
pub(super) struct Bound {
    entries: usize,
    bytes: usize,
}

impl Bound {
    fn capped(entries: usize, value_bytes: usize) -> Self {
        Self { entries: entries.min(MAX_ENTRIES), bytes: value_bytes }
    }

    pub fn allows(self, entries: usize, bytes: usize) -> bool {
        entries <= self.entries && bytes <= self.bytes
    }
}

impl Limits {
    pub(super) fn hash(self) -> Bound {
        Bound::capped(self.hash_max_listpack_entries, self.hash_max_listpack_value)
    }

    pub(super) fn intset(self) -> Bound {
        Bound::capped(self.set_max_intset_entries, 0)
    }

    pub(super) fn set(self) -> Bound {
        Bound::capped(self.set_max_listpack_entries, self.set_max_listpack_value)
    }

    pub(super) fn zset(self) -> Bound {
        Bound::capped(self.zset_max_listpack_entries, self.zset_max_listpack_value)
    }

    /// Unlike the others, this bounds the bytes of a whole chunk and not of one value.
    pub(super) fn list_chunk(self) -> Bound {
        match usize::try_from(self.list_max_listpack_size) {
            Ok(entries) => Bound { entries: entries.max(1), bytes: 8192 },
            Err(_) => Bound { entries: usize::MAX, bytes: 2048 << self.list_max_listpack_size.unsigned_abs().min(5) },
        }
    }
}
