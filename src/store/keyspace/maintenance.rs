//! Work that no command asks for, in slices of about 100 µs: expiry, eviction and compaction.

use super::Keyspace;
use super::key::{discard, expire};
use crate::store::db::{Db, NEVER};
use crate::store::placement::hash_key;

const EXPIRY_SLICE_KEYS: usize = 640;
const COMPACTION_SLICE_KEYS: usize = 1024;

impl Keyspace {
    /// Removes some of the shard's keys that are due.
    pub fn expire_slice(&mut self, id: usize) {
        let (Some(shard), scope) = (self.shards[id].as_deref_mut(), &mut self.scope) else { return };
        let (selected, mut budget, mut due) = (scope.db, EXPIRY_SLICE_KEYS, Vec::new());
        for (number, db) in shard.dbs.numbered_mut() {
            scope.db = number;
            budget = db.collect_due(scope.now_ms, budget, &mut due);
            due.drain(..).for_each(|(handle, hash)| expire(db, &mut shard.tracking, scope, handle, hash));
        }
        scope.db = selected;
        shard.tracking.due_ms = shard.dbs.iter().map(Db::next_due_ms).min().unwrap_or(NEVER);
    }

    /// Gives up the shard's best victim if it scores at least `min_score`. Gives its score, evicted or not.
    pub fn evict(&mut self, id: usize, min_score: u64) -> Option<u64> {
        let (shard, scope) = (self.shards[id].as_deref_mut()?, &mut self.scope);
        let victim = shard.best_victim(&scope.config, &scope.access, scope.now_ms)?;
        if victim.score >= min_score {
            shard.candidates.forget(victim);
            let db = shard.dbs.open(victim.db);
            let hash = hash_key(db.entry(victim.handle).key(), self.placement.seed);
            let selected = std::mem::replace(&mut scope.db, victim.db);
            discard(db, &mut shard.tracking, scope, victim.handle, hash, true);
            scope.stats.evicted.add(1);
            scope.db = selected;
        }
        Some(victim.score)
    }

    /// Empties some sparse pages, so that their memory can go back to the system.
    pub fn compact_slice(&mut self, id: usize) {
        // Under a memory limit tightness is worth more moves.
        let tolerance = if self.scope.config.maxmemory > 0 { 40 } else { 20 };
        let now_ms = self.now_ms();
        let shard = self.shard_mut(id);
        let dbs = shard.dbs.numbered_mut();
        if dbs.fold(COMPACTION_SLICE_KEYS, |budget, (_, db)| db.compact(tolerance, budget, now_ms)) > 0 {
            shard.tracking.freed_slots = 0;
        }
    }
}
