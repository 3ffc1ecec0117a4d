//! The keyspace notifications that changes have raised and that have not been published yet.

use crate::config::EventClasses;

/// Beyond this, looking through the events that nobody hears would cost as much as raising them.
const MAX_UNHEARD: usize = 64;

pub struct Event {
    pub name: &'static str,
    pub db: usize,
    pub key: Box<[u8]>,
}

pub struct Events {
    /// The classes that somebody may be listening for.
    pub(super) wanted: EventClasses,
    pub raised: Vec<Event>,
    /// Names and databases of events that nobody listens for, as of the subscriptions of `unheard_version`.
    unheard: Vec<(&'static str, usize)>,
    unheard_version: u64,
}

impl Default for Events {
    fn default() -> Self {
        Self { wanted: EventClasses::empty(), raised: Vec::new(), unheard: Vec::new(), unheard_version: 0 }
    }
}

impl Events {
    /// A name that lies at two addresses is merely noted twice.
    #[inline]
    pub(super) fn is_unheard(&self, name: &'static str, db: usize) -> bool {
        self.unheard.iter().any(|&(other, other_db)| std::ptr::eq(other, name) && other_db == db)
    }

    /// Stops raising this event, on any key, until the subscriptions change.
    pub fn note_unheard(&mut self, name: &'static str, db: usize) {
        if !self.is_unheard(name, db) {
            if self.unheard.len() == MAX_UNHEARD {
                self.unheard.remove(0);
            }
            self.unheard.push((name, db));
        }
    }

    #[inline]
    pub(super) fn follow_subscriptions(&mut self, version: u64) {
        if std::mem::replace(&mut self.unheard_version, version) != version {
            self.unheard.clear();
        }
    }
}
