//! The users that exist. The default user always does.

use super::denials::{Denial, Denials};
use super::rules::Rules;
use super::{CheckedCommand, Databases};
use crate::resp::Args;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard};
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, PoisonError};

pub const DEFAULT_USER: &[u8] = b"default";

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

    pub fn rules(&self) -> ShardedLockReadGuard<'_, Rules> {
        self.rules.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_rules(&self, rules: Rules) {
        let mut current = self.rules.write().unwrap_or_else(PoisonError::into_inner);
        self.unrestricted.store(rules.is_unrestricted(), SeqCst);
        *current = rules;
    }

    pub fn check(&self, command: &impl CheckedCommand, args: Args<'_>, databases: Databases) -> Result<(), Denial> {
        let mut nearest = Denial::Database(0);
        for selector in &self.rules().selectors {
            let Err(denial) = selector.check(command, args, databases) else { return Ok(()) };
            nearest = nearest.max(denial);
        }
        Err(nearest)
    }

    /// Whether the user may run this. A no is not recorded.
    pub fn may_run(&self, command: &impl CheckedCommand, args: Args<'_>, databases: Databases) -> bool {
        self.check(command, args, databases).is_ok()
    }

    /// The sentence for a denial. Only `verbose` names the key, channel or database.
    pub fn explain(&self, denial: Denial, command: &impl CheckedCommand, args: Args<'_>, verbose: bool) -> Vec<u8> {
        let (verb, object, noun) = match denial {
            Denial::Key(_) if !verbose => return b"No permissions to access a key".to_vec(),
            Denial::Channel(_) if !verbose => return b"No permissions to access a channel".to_vec(),
            Denial::Database(_) if !verbose => return b"No permissions to access database".to_vec(),
            Denial::Database(word) => {
                return [b"User ", &*self.name, b" has no permissions to access database ", &args[word]].concat();
            }
            Denial::Key(word) => ("access", &args[word], "key"),
            Denial::Channel(word) => ("access", &args[word], "channel"),
            Denial::Command | Denial::Login => ("run", command.name().as_bytes(), "command"),
        };
        let middle = format!(" has no permissions to {verb} the '");
        [b"User ", &*self.name, middle.as_bytes(), object, b"' ", noun.as_bytes()].concat()
    }
}

pub struct Users {
    by_name: RwLock<BTreeMap<Box<[u8]>, Arc<User>>>,
    default: Arc<User>,
    /// Whom the server's own tasks run as. No rule reaches it.
    pub internal: Arc<User>,
    open: AtomicBool,
    pub denials: Mutex<Denials>,
}

impl Default for Users {
    fn default() -> Self {
        let [default, internal] = [(); 2].map(|()| User::new(DEFAULT_USER, Rules::of_default_user(b"")));
        let by_name = RwLock::new([(DEFAULT_USER.into(), default.clone())].into());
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
    pub fn all(&self) -> Vec<Arc<User>> {
        self.by_name.read().values().cloned().collect()
    }

    /// Adds a user, or replaces its rules.
    pub fn define(&self, name: &[u8], rules: Rules) {
        let open = rules.enabled && rules.nopass;
        match self.get(name) {
            Some(user) => user.set_rules(rules),
            None => drop(self.by_name.write().insert(name.into(), User::new(name, rules))),
        }
        if name == DEFAULT_USER {
            self.open.store(open, SeqCst);
        }
    }

    /// Gives whether the user existed. A connection that still holds it can do nothing more.
    pub fn remove(&self, name: &[u8]) -> bool {
        self.by_name.write().remove(name).inspect(|user| user.set_rules(Rules::new(false))).is_some()
    }

    /// Gives the default user the password that `requirepass` has been set to.
    pub fn require_password(&self, password: &[u8]) {
        let mut rules = self.default.rules().clone();
        rules.require(password);
        self.define(DEFAULT_USER, rules);
    }

    /// Whether `user` has not been removed.
    pub fn has(&self, user: &Arc<User>) -> bool {
        self.by_name.read().get(&user.name).is_some_and(|known| Arc::ptr_eq(known, user))
    }
}
