//! The keyspace notifications that changes have raised and that have not been published yet.

use crate::config::EventClasses;

pub struct Event {
    pub name: &'static str,
    pub db: usize,
    pub key: Box<[u8]>,
}

pub(super) struct Events {
    /// The classes that somebody may be listening for.
    pub(super) wanted: EventClasses,
    pub(super) raised: Vec<Event>,
}

impl Default for Events {
    fn default() -> Self {
        Self { wanted: EventClasses::empty(), raised: Vec::new() }
    }
}
