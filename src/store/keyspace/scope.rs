//! The circumstances that commands run in, and what their changes leave behind for the caller to pass on.

use super::policy::Policed;
use crate::config::{Config, EventClasses};
use crate::resp::Args;
use crate::store::counters::{Counter, Histogram};
use crate::store::effects::{Effects, Record};
use crate::store::eviction::AccessClock;
use std::sync::Arc;

/// What happens to a key past its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Remove,
    /// It reads as missing but stays: on a replica, and while writes are paused.
    Hide,
    /// It lives on: while a log or a primary is replayed, whose later commands may still refer to it.
    Ignore,
}

pub struct Event {
    pub name: &'static str,
    pub db: usize,
    pub key: Box<[u8]>,
}

/// One core's keyspace statistics.
#[derive(Default)]
#[repr(align(128))]
pub struct Tally {
    pub hits: Counter,
    pub misses: Counter,
    pub expired: Counter,
    pub evicted: Counter,
    /// Changes since the start. Never reset.
    pub changes: Counter,
    /// Milliseconds from a key's deadline to its removal.
    pub expiry_lag_ms: Histogram,
}

/// How the running command will appear in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// As the SET, DEL, PEXPIREAT and PERSIST commands that its changes amount to.
    Changes,
    /// As it was sent, since it changed a value in place.
    Verbatim,
    /// As its handler spelt it out.
    Spelt,
}

pub struct Scope {
    pub now_ms: i64,
    pub db: usize,
    pub expiry: Expiry,
    pub config: Arc<Config>,
    pub access: AccessClock,
    pub tally: Arc<Tally>,
    /// False for a client that asked not to count as a user of keys.
    pub touches: bool,
    /// The running request's place in its batch.
    pub request: u32,
    /// Whether the running command has left something for `Keyspace::settle`, or in `events`.
    pub unsettled: bool,
    pub events: Vec<Event>,
    /// Keys that clients are blocked on and that may now serve them, each with its database.
    pub ready: Vec<(usize, Box<[u8]>)>,
    pub effects: Effects,
    /// A script has asked that its commands stay out of the log. Expiries that they come upon do not.
    pub unlogged: bool,
    pub(super) logging: bool,
    pub(super) policing: bool,
    pub(super) policed: Vec<Policed>,
    pub(super) deadline_given: bool,
    classes: EventClasses,
    staged: Effects,
    form: Form,
}

impl Scope {
    pub fn new(config: Arc<Config>, tally: Arc<Tally>) -> Self {
        Self {
            now_ms: 0,
            db: 0,
            expiry: Expiry::Remove,
            config,
            access: AccessClock::default(),
            tally,
            touches: true,
            request: 0,
            unsettled: false,
            events: Vec::new(),
            ready: Vec::new(),
            effects: Effects::default(),
            unlogged: false,
            logging: false,
            policing: false,
            policed: Vec::new(),
            deadline_given: false,
            classes: EventClasses::empty(),
            staged: Effects::default(),
            form: Form::Changes,
        }
    }

    /// Derives the switches from `config` and `now_ms`. `listened` says whether anyone subscribes to anything.
    pub fn prepare(&mut self, expiry: Expiry, logging: bool, listened: bool) {
        let classes = self.config.notify_keyspace_events;
        let audible = listened && classes.intersects(EventClasses::KEYSPACE | EventClasses::KEYEVENT);
        self.classes = if audible { classes } else { EventClasses::empty() };
        self.access = AccessClock::new(&self.config, self.now_ms);
        self.policing = expiry == Expiry::Remove && !self.config.ttl_policy.is_empty();
        (self.expiry, self.logging) = (expiry, logging);
    }

    pub fn is_logging(&self) -> bool {
        self.logging
    }

    #[inline]
    pub fn is_overdue(&self, deadline: Option<i64>) -> bool {
        deadline.is_some_and(|deadline| deadline < self.now_ms) && self.expiry != Expiry::Ignore
    }

    /// Whether giving a key this deadline ends it at once.
    #[inline]
    pub fn has_passed(&self, deadline: i64) -> bool {
        deadline <= self.now_ms && self.expiry != Expiry::Ignore
    }

    #[inline]
    pub(super) fn notify(&mut self, class: EventClasses, name: &'static str, key: &[u8]) {
        if self.classes.intersects(class) {
            self.push_event(name, key);
        }
    }

    #[cold]
    fn push_event(&mut self, name: &'static str, key: &[u8]) {
        self.events.push(Event { name, db: self.db, key: key.into() });
        self.unsettled = true;
    }

    fn record(&self, incidental: bool) -> Record {
        Record { request: self.request, db: self.db as u16, incidental, end: 0 }
    }

    /// Logs one change, unless the command is logged in another form.
    #[inline(never)]
    pub(super) fn log_change(&mut self, words: &[&[u8]]) {
        if self.form == Form::Changes {
            self.staged.push(self.record(false), words);
            self.unsettled = true;
        }
    }

    #[inline(never)]
    pub(super) fn log_string(&mut self, key: &[u8], value: &[u8], deadline: Option<i64>) {
        match deadline {
            Some(at) => self.log_change(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(at).as_bytes()]),
            None => self.log_change(&[b"SET", key, value]),
        }
    }

    #[inline(never)]
    pub(super) fn log_deadline(&mut self, key: &[u8], deadline: Option<i64>) {
        match deadline {
            Some(at) => self.log_change(&[b"PEXPIREAT", key, itoa::Buffer::new().format(at).as_bytes()]),
            None => self.log_change(&[b"PERSIST", key]),
        }
    }

    /// Logs a removal that the running command did not ask for. It precedes the command in any form.
    pub(super) fn log_removal(&mut self, key: &[u8]) {
        if self.logging {
            self.effects.push(self.record(true), [b"DEL", key]);
        }
    }

    /// Has the running command logged as it was sent.
    #[inline]
    pub fn log_verbatim(&mut self) {
        if self.logging && self.form == Form::Changes {
            (self.form, self.unsettled) = (Form::Verbatim, true);
        }
    }

    /// Whether the running command is to be logged as it was sent.
    pub fn is_verbatim(&self) -> bool {
        self.form == Form::Verbatim
    }

    pub(super) fn log_as<W: AsRef<[u8]>>(&mut self, words: impl IntoIterator<Item = W, IntoIter: Clone>) {
        if !self.logging {
            return;
        }
        if self.form != Form::Spelt {
            self.staged.clear();
        }
        (self.form, self.unsettled) = (Form::Spelt, true);
        self.staged.push(self.record(false), words);
    }

    pub(super) fn commit_log(&mut self, request: Args<'_>) {
        if std::mem::replace(&mut self.form, Form::Changes) == Form::Verbatim || self.unlogged {
            self.staged.clear();
            if !request.is_empty() && !self.unlogged {
                self.effects.push(self.record(false), request);
            }
        } else if self.staged.len() > 0 {
            self.effects.append(&mut self.staged);
        }
    }
}
