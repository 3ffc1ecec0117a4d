//! Fetches keys into the cache well before they are opened, for work whose keys are known in advance.
//!
//! Keys go in groups: buckets two groups ahead, entries one. A prefetch that misses the TLB holds the CPU up
//! until its address is translated, and those of a group wait together. Longer groups and distances measure
//! slower: the CPU drops prefetches beyond the few dozen that it can have under way.

use super::Keyspace;
use crate::store::db::{Db, Handle};

const GROUP: usize = 4;

/// Where a key is, or would be.
#[derive(Clone, Copy)]
pub struct Target {
    pub hash: u64,
    pub shard: u16,
    pub db: u16,
}

/// For the current group of a list of work and the next, the entries that are most likely the keys'.
pub struct Lookahead([Handle; 2 * GROUP]);

impl Lookahead {
    #[inline(always)]
    pub fn new() -> Self {
        Self([Handle::NONE; 2 * GROUP])
    }

    /// Call it for each of the `items` in turn. Gives a guess for `Keyspace::remember_location`.
    #[inline(always)]
    pub fn advance<T>(
        &mut self,
        keys: &Keyspace,
        items: &[T],
        at: usize,
        target: impl Fn(&T) -> Option<Target>,
    ) -> Handle {
        if at.is_multiple_of(GROUP) {
            if at == 0 {
                self.fetch(keys, (&[], 0), group(items, 0), &target);
                self.fetch(keys, (group(items, 0), 0), group(items, GROUP), &target);
            }
            self.fetch(keys, (group(items, at + GROUP), at + GROUP), group(items, at + 2 * GROUP), &target);
        }
        self.0[at % (2 * GROUP)]
    }

    /// Fetches entries for the `near` items, which start at `first`, and buckets for the `far` ones.
    #[inline(never)]
    fn fetch<T>(
        &mut self,
        keys: &Keyspace,
        (near, first): (&[T], usize),
        far: &[T],
        target: &impl Fn(&T) -> Option<Target>,
    ) {
        let mut last = None;
        for (item, guess) in near.iter().zip(&mut self.0[first & GROUP..][..GROUP]) {
            *guess = locate(keys, &mut last, target(item)).map_or(Handle::NONE, |(db, hash)| db.prefetch_entry(hash));
        }
        for item in far {
            if let Some((db, hash)) = locate(keys, &mut last, target(item)) {
                db.prefetch_buckets(hash);
            }
        }
    }
}

/// A target's database and hash. `last` is the database that was found last, with its shard and number.
#[inline(always)]
fn locate<'a>(
    keys: &'a Keyspace,
    last: &mut Option<((u16, u16), &'a Db)>,
    target: Option<Target>,
) -> Option<(&'a Db, u64)> {
    let Target { hash, shard, db } = target?;
    if last.is_none_or(|(place, _)| place != (shard, db)) {
        *last = Some(((shard, db), keys.shard(shard.into())?.dbs.get(usize::from(db))?));
    }
    Some(((*last)?.1, hash))
}

#[inline(always)]
fn group<T>(items: &[T], first: usize) -> &[T] {
    items.get(first..items.len().min(first + GROUP)).unwrap_or_default()
}
