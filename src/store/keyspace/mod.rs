//! The one way to data: the shards that a core holds for the moment, seen as a single keyspace.
//!
//! A handler opens a key and changes it through [`Key`], which keeps the wheel, WATCH, blocked clients,
//! notifications, TTL policies, the snapshot and the log right. Each of those costs one branch unused.

mod key;
mod lookahead;
mod policy;
mod scope;
mod upkeep;
mod whole;

pub use key::{Key, Ttl};
pub use lookahead::{Lookahead, Target};
pub use scope::{Event, Expiry, Scope, Tally};

use super::db::Handle;
use super::placement::{Placement, ShardSet};
use super::shard::Shard;
use super::value::{Collection, ValueRef};
use crate::config::EventClasses;
use crate::resp::{Error, Result};

pub struct Keyspace {
    /// By shard number; `None` where the shard is not held.
    shards: Vec<Option<Box<Shard>>>,
    held: ShardSet,
    pub placement: Placement,
    pub scope: Scope,
    known: Located,
}

/// A key that routing has already hashed, recognised by where its bytes lie.
#[derive(Clone, Copy)]
struct Located {
    address: usize,
    len: usize,
    shard: usize,
    hash: u64,
    guess: Handle,
}

impl Keyspace {
    pub fn new(placement: Placement, scope: Scope) -> Self {
        let shards = (0..placement.shards).map(|_| None).collect();
        let known = Located { address: 0, len: 0, shard: 0, hash: 0, guess: Handle::NONE };
        Self { shards, held: ShardSet::default(), placement, scope, known }
    }

    pub fn hold(&mut self, shard: Box<Shard>) {
        let id = shard.id;
        self.held.insert(id);
        self.shards[id] = Some(shard);
    }

    /// Gives up every shard.
    pub fn release(&mut self) -> impl Iterator<Item = Box<Shard>> {
        self.forget_location();
        std::mem::take(&mut self.held).iter().filter_map(|id| self.shards[id].take())
    }

    pub fn held(&self) -> &ShardSet {
        &self.held
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.held.iter().filter_map(|id| self.shards[id].as_deref())
    }

    #[inline]
    pub fn shard(&self, id: usize) -> Option<&Shard> {
        self.shards.get(id)?.as_deref()
    }

    /// Routing holds every shard that a command's row names, so a miss is a mistake in that row.
    #[inline]
    pub fn shard_mut(&mut self, id: usize) -> &mut Shard {
        self.shards[id].as_deref_mut().expect("the command's route holds its shards")
    }

    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.scope.now_ms
    }

    /// The selected database.
    #[inline]
    pub fn db(&self) -> usize {
        self.scope.db
    }

    /// Runs `action` with another database selected.
    pub fn in_db<R>(&mut self, db: usize, action: impl FnOnce(&mut Self) -> R) -> R {
        let selected = std::mem::replace(&mut self.scope.db, db);
        let result = action(self);
        self.scope.db = selected;
        result
    }

    /// Saves hashing `key` again. Its bytes must stay as they are until the next call or `forget_location`.
    #[inline]
    pub fn remember_location(&mut self, key: &[u8], shard: usize, hash: u64, guess: Handle) {
        self.known = Located { address: key.as_ptr().addr(), len: key.len(), shard, hash, guess };
    }

    #[inline]
    pub fn forget_location(&mut self) {
        self.known.address = 0;
    }

    #[inline(always)]
    fn locate(&self, key: &[u8]) -> (usize, u64) {
        if self.known.address == key.as_ptr().addr() && self.known.len == key.len() {
            (self.known.shard, self.known.hash)
        } else {
            self.locate_anew(key)
        }
    }

    #[inline(never)]
    fn locate_anew(&self, key: &[u8]) -> (usize, u64) {
        self.placement.locate(key)
    }

    /// Opens a key and leaves no trace: no statistics, no access time.
    #[inline(always)]
    pub fn open<'a>(&'a mut self, name: &'a [u8]) -> Key<'a> {
        let (shard, hash) = self.locate(name);
        let shard = self.shards[shard].as_deref_mut().expect("the command's route holds its shards");
        Key::open(shard, &mut self.scope, name, hash, self.known.guess)
    }

    /// Opens a key to ask about it, as TTL and TYPE do. It counts as a hit or a miss, but not as a use.
    #[inline(always)]
    pub fn inspect<'a>(&'a mut self, name: &'a [u8]) -> Key<'a> {
        let mut key = self.open(name);
        key.count_lookup();
        key
    }

    /// Opens a key for a command that reads its value, and may change it too.
    #[inline(always)]
    pub fn read<'a>(&'a mut self, name: &'a [u8]) -> Key<'a> {
        let mut key = self.open(name);
        key.count_lookup();
        key.mark_used();
        key.note_read();
        key
    }

    /// Opens a key to change it.
    #[inline(always)]
    pub fn write<'a>(&'a mut self, name: &'a [u8]) -> Key<'a> {
        let mut key = self.open(name);
        key.mark_used();
        key
    }

    /// The value of a key, through a shared borrow so that several can be looked at together. Open each
    /// with `read` or `write` first.
    pub fn value(&self, name: &[u8]) -> Option<ValueRef<'_>> {
        let (shard, hash) = self.locate(name);
        let db = &self.shard(shard).expect("the command's route holds its shards").dbs[self.scope.db];
        let handle = db.find(name, hash).filter(|&handle| !self.scope.is_overdue(db.deadline(handle)))?;
        Some(db.entry(handle).value())
    }

    /// Reads several keys of one type at once.
    pub fn read_all<'k, T: Collection>(
        &mut self,
        names: impl Iterator<Item = &'k [u8]> + Clone,
    ) -> Result<Vec<Option<&T>>> {
        for name in names.clone() {
            self.read(name).get::<T>()?;
        }
        let typed = |value| T::from_ref(value).ok_or(Error::WRONG_TYPE);
        names.map(|name| self.value(name).map(typed).transpose()).collect()
    }

    /// Raises a notification beyond those that changes raise themselves.
    pub fn notify(&mut self, class: EventClasses, event: &'static str, key: &[u8]) {
        self.scope.notify(class, event, key);
    }

    /// Has the running command logged as `words`, because repeating it would not give the same result.
    /// Several calls log several commands. It does nothing while nothing is logged.
    pub fn log_as<W: AsRef<[u8]>>(&mut self, words: impl IntoIterator<Item = W, IntoIter: Clone>) {
        self.scope.log_as(words);
    }

    /// Ends a command that left `scope.unsettled` set: logs it, and applies TTL policies to its keys.
    pub fn settle(&mut self, request: crate::resp::Args<'_>) {
        self.scope.commit_log(request);
        if !self.scope.policed.is_empty() {
            self.apply_policies();
            self.scope.commit_log(request);
        }
        self.scope.deadline_given = false;
        self.scope.unsettled = false;
    }
}
