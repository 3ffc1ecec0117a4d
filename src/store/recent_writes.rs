//! Which tickets last wrote to a shard's keys, so that a read waits only for the logged writes that it may have seen.
//!
//! Each number here is one more than such a ticket, or 0 for none.

/// Keys share places, which can only make a read wait for more than it has to.
const PLACES: usize = 1024;

#[derive(Default)]
pub struct RecentWrites {
    /// For the last write of any kind.
    pub any: u64,
    /// For the last write whose keys are not known.
    unknown_keys: u64,
    by_hash: Option<Box<[u64; PLACES]>>,
}

impl RecentWrites {
    /// Notes a write to the key with this hash, or else to any keys.
    #[inline]
    pub fn note(&mut self, hash: Option<u64>, ticket: u64) {
        self.any = ticket + 1;
        match hash {
            Some(hash) => self.by_hash.get_or_insert_with(|| Box::new([0; PLACES]))[hash as usize % PLACES] = self.any,
            None => self.unknown_keys = self.any,
        }
    }

    #[inline]
    pub fn of_key(&self, hash: u64) -> u64 {
        self.by_hash.as_ref().map_or(0, |places| places[hash as usize % PLACES]).max(self.unknown_keys)
    }
}
