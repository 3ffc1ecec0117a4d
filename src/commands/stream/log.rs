//! What a command has done to a stream besides adding to it, gathered while the stream is borrowed and reported after.

use crate::config::EventClasses;
use crate::resp::OwnedArgs;
use crate::store::Keyspace;
use crate::store::types::Stream;
use crate::store::types::stream::{ConsumerNumber, Group, Id, Pending};

pub struct Changes<'a> {
    key: &'a [u8],
    is_logging: bool,
    commands: Vec<OwnedArgs>,
    has_changed: bool,
    has_new_consumer: bool,
}

impl<'a> Changes<'a> {
    #[inline]
    pub fn new(keys: &Keyspace, key: &'a [u8]) -> Self {
        Self { key, is_logging: keys.is_logging(), commands: Vec::new(), has_changed: false, has_new_consumer: false }
    }

    pub fn is_logging(&self) -> bool {
        self.is_logging
    }

    /// Logs a command that starts with `name`, the key and `words`, and to which `rest` adds.
    #[inline]
    pub fn add(&mut self, name: &[&str], words: &[&[u8]], rest: impl FnOnce(&mut OwnedArgs)) {
        self.has_changed = true;
        if self.is_logging {
            let name = name.iter().map(|word| word.as_bytes());
            let mut command: OwnedArgs = name.chain([self.key]).chain(words.iter().copied()).collect();
            rest(&mut command);
            self.commands.push(command);
        }
    }

    /// The consumer of this name, which has just been seen.
    #[inline]
    pub fn open_consumer(&mut self, group: &mut Group, name: &[u8], now_ms: i64) -> ConsumerNumber {
        let (number, is_new) = group.open_consumer(name, now_ms);
        if is_new {
            self.has_new_consumer = true;
            self.add(&["XGROUP", "CREATECONSUMER"], &[group.name(), name], |_| {});
        }
        group.consumer_mut(number).seen_ms = now_ms;
        number
    }

    /// Entries that exist have become pending like this.
    #[inline]
    pub fn assigned(&mut self, group: &Group, ids: &[Id], pending: Pending) {
        self.add(&["XCLAIM"], &[group.name(), group.consumer(pending.consumer).name(), b"0"], |command| {
            ids.iter().for_each(|id| command.push(id.text().as_ref()));
            let (time, count) = (pending.delivered_ms.to_string(), pending.deliveries.to_string());
            ["TIME", &time, "RETRYCOUNT", &count, "FORCE", "JUSTID"]
                .iter()
                .for_each(|word| command.push(word.as_bytes()));
        });
    }

    pub fn acknowledged(&mut self, group: &Group, id: Id) {
        self.add(&["XACK"], &[group.name(), id.text().as_ref()], |_| {});
    }

    /// `acknowledged` for groups by their places.
    pub fn acknowledged_in(&mut self, stream: &Stream, entries: &[(usize, Id)]) {
        entries.iter().for_each(|&(place, id)| self.acknowledged(&stream.groups()[place], id));
    }

    pub fn deleted(&mut self, ids: &[Id]) {
        if !ids.is_empty() {
            self.add(&["XDEL"], &[], |command| ids.iter().for_each(|id| command.push(id.text().as_ref())));
        }
    }

    /// The group's last id has changed.
    #[inline]
    pub fn moved(&mut self, group: &Group) {
        self.add(&["XGROUP", "SETID"], &[group.name()], |command| {
            command.push(group.last_id.text().as_ref());
            command.push(b"ENTRIESREAD");
            command.push(group.entries_read.map_or(-1, |read| read as i64).to_string().as_bytes());
        });
    }

    #[inline]
    pub fn report(self, keys: &mut Keyspace) {
        self.commands.iter().for_each(|command| keys.log_as(command.args()));
        if self.has_changed {
            keys.count_change();
        }
        if self.has_new_consumer {
            keys.notify(EventClasses::STREAM, "xgroup-createconsumer", self.key);
        }
    }
}
