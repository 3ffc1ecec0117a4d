//! The users that exist. The default user always does.

use super::denials::Denials;
use super::rules::Rules;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard};
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, PoisonError};

pub(super) const DEFAULT: &[u8] = b"default";

pub struct User {
    pub name: Box<[u8]>,
    unrestricted: AtomicBool,
    /// Read for every command of a restricted user, so cores must not share the lock's cache line.
    rules: ShardedLock<Rules>,
}

impl User {
    fn new(name: &[u8], rules: Rules) -> Arc<Self> {
        Arc::new(Self { name: name.into(), unrestricted: rules.is_unrestricted().into(), rules: rules.into() })
    }

    /// Whether the user may run everything, so that `authorize` can be skipped.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.unrestricted.load(SeqCst)
    }

    pub(super) fn rules(&self) -> ShardedLockReadGuard<'_, Rules> {
        self.rules.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_rules(&self, rules: Rules) {
        let mut current = self.rules.write().unwrap_or_else(PoisonError::into_inner);
        self.unrestricted.store(rules.is_unrestricted(), SeqCst);
        *current = rules;
    }
}

pub struct Users {
    by_name: RwLock<BTreeMap<Box<[u8]>, Arc<User>>>,
    default: Arc<User>,
    /// Whom the server's own tasks run as. No rule reaches it.
    pub internal: Arc<User>,
    open: AtomicBool,
    pub(super) denials: Mutex<Denials>,
}

impl Default for Users {
    fn default() -> Self {
        let [default, internal] = [(); 2].map(|()| User::new(DEFAULT, Rules::of_default_user(b"")));
        let by_name = RwLock::new([(DEFAULT.into(), default.clone())].into());
        Self { by_name, default, internal, open: true.into(), denials: Mutex::default() }
    }
}

impl Users {
    pub fn default_user(&self) -> Arc<User> {
        self.default.clone()
    }

    /// Whether a new connection is the default user without AUTH.
    pub fn is_open(&self) -> bool {
        self.open.load(SeqCst)
    }

    pub fn get(&self, name: &[u8]) -> Option<Arc<User>> {
        self.by_name.read().get(name).cloned()
    }

    /// In order of name.
    pub(super) fn all(&self) -> Vec<Arc<User>> {
        self.by_name.read().values().cloned().collect()
    }

    /// Adds a user, or replaces its rules.
    pub(super) fn define(&self, name: &[u8], rules: Rules) {
        let open = rules.enabled && rules.nopass;
        match self.get(name) {
            Some(user) => user.set_rules(rules),
            None => drop(self.by_name.write().insert(name.into(), User::new(name, rules))),
        }
        if name == DEFAULT {
            self.open.store(open, SeqCst);
        }
    }

    /// Gives whether the user existed. A connection that still holds it can do nothing more.
    pub(super) fn remove(&self, name: &[u8]) -> bool {
        self.by_name.write().remove(name).inspect(|user| user.set_rules(Rules::new(false))).is_some()
    }

    /// Whether `user` has not been removed.
    pub(super) fn has(&self, user: &Arc<User>) -> bool {
        self.by_name.read().get(&user.name).is_some_and(|known| Arc::ptr_eq(known, user))
    }
}
