//! The keys whose changes somebody wants to know of: transactions watch some, and blocked commands await others.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// Set once any key that a connection watches has changed.
pub type WatchFlag = AtomicBool;

/// The keys that are awaited, by database and hash. Who awaits them is not the store's concern: it only reports
/// when one of them is created, or changes in a way that can end a wait.
#[derive(Default)]
pub struct Awaited(HashMap<(usize, u64), usize>);

impl Awaited {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn contains(&self, db: usize, hash: u64) -> bool {
        !self.0.is_empty() && self.0.contains_key(&(db, hash))
    }

    pub fn add(&mut self, db: usize, hash: u64) {
        *self.0.entry((db, hash)).or_default() += 1;
    }

    /// Undoes one `add`.
    pub fn remove(&mut self, db: usize, hash: u64) {
        match self.0.entry((db, hash)) {
            Entry::Occupied(count) if *count.get() == 1 => _ = count.remove(),
            entry => _ = entry.and_modify(|count| *count -= 1),
        }
    }
}

type Queues<T> = HashMap<Box<[u8]>, VecDeque<Arc<T>>>;

/// For each database and key, who is interested, in order of arrival.
pub struct Interested<T> {
    by_db: Vec<Queues<T>>,
    keys: usize,
}

impl<T> Default for Interested<T> {
    fn default() -> Self {
        Self { by_db: Vec::new(), keys: 0 }
    }
}

impl<T> Interested<T> {
    /// The number of keys that somebody is interested in.
    #[inline]
    pub fn len(&self) -> usize {
        self.keys
    }

    #[inline(always)]
    pub fn get(&self, db: usize, key: &[u8]) -> Option<&VecDeque<Arc<T>>> {
        if self.keys == 0 { None } else { self.find(db, key) }
    }

    #[inline(never)]
    fn find(&self, db: usize, key: &[u8]) -> Option<&VecDeque<Arc<T>>> {
        self.by_db.get(db)?.get(key)
    }

    /// Nobody is interested in a database of this number or above.
    pub fn databases(&self) -> usize {
        self.by_db.len()
    }

    /// Everyone, once for each of their keys.
    pub fn all(&self) -> impl Iterator<Item = &Arc<T>> {
        self.by_db.iter().flat_map(|queues| queues.values().flatten())
    }

    pub fn in_db(&self, db: usize) -> impl Iterator<Item = (&[u8], &VecDeque<Arc<T>>)> {
        self.by_db.get(db).into_iter().flatten().map(|(key, queue)| (&**key, queue))
    }

    /// Gives whether nobody was interested in the key before.
    pub fn add(&mut self, db: usize, key: &[u8], who: &Arc<T>) -> bool {
        if self.by_db.len() <= db {
            self.by_db.resize_with(db + 1, HashMap::new);
        }
        let queue = self.by_db[db].entry(key.into()).or_default();
        let is_first = queue.is_empty();
        self.keys += usize::from(is_first);
        if queue.back().is_none_or(|last| !Arc::ptr_eq(last, who)) {
            queue.push_back(who.clone());
        }
        is_first
    }

    /// Gives whether that has left nobody interested in the key.
    pub fn remove(&mut self, db: usize, key: &[u8], who: &Arc<T>) -> bool {
        let Some(queue) = self.by_db.get_mut(db).and_then(|queues| queues.get_mut(key)) else { return false };
        if let Some(position) = queue.iter().position(|other| Arc::ptr_eq(other, who)) {
            queue.remove(position);
        }
        let was_last = queue.is_empty();
        if was_last {
            self.by_db[db].remove(key);
            self.keys -= 1;
        }
        was_last
    }
}
