//! A consumer group: how far it has read, its consumers, and the entries that they have not acknowledged.
//!
//! Each pending entry is in the group's map, and in that of exactly one consumer.

use super::Id;
use super::id_map::{IdMap, Walk};
use crate::memory::{Array, Mover};

/// A consumer's place in its group, which lasts as long as it does.
pub type ConsumerNumber = u32;

#[derive(Clone, Copy)]
pub struct Pending {
    pub delivered_ms: i64,
    pub deliveries: u64,
    pub consumer: ConsumerNumber,
}

#[derive(Clone, Default)]
pub struct Consumer {
    name: Array<u8>,
    /// When it last tried to read or claim, and when it last got something.
    pub seen_ms: i64,
    pub active_ms: Option<i64>,
    pending: IdMap<()>,
}

#[derive(Clone, Default)]
pub struct Group {
    name: Array<u8>,
    pub last_id: Id,
    /// How many entries had been added to the stream up to `last_id`, where that is known.
    pub entries_read: Option<u64>,
    pending: IdMap<Pending>,
    /// By number. That of a removed one is in `vacant`.
    consumers: Array<Consumer>,
    by_name: Array<ConsumerNumber>,
    vacant: Array<ConsumerNumber>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, start: Id) -> impl Iterator<Item = Id> + Clone {
        self.pending.from(start).map(|&(id, ())| id)
    }
}

impl Group {
    pub fn new(name: &[u8], last_id: Id, entries_read: Option<u64>) -> Self {
        Self { name: Array::from_slice(name), last_id, entries_read, ..Self::default() }
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> &IdMap<Pending> {
        &self.pending
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.by_name.iter().map(|&number| self.consumer(number))
    }

    pub fn consumer(&self, number: ConsumerNumber) -> &Consumer {
        &self.consumers[number as usize]
    }

    pub fn consumer_mut(&mut self, number: ConsumerNumber) -> &mut Consumer {
        &mut self.consumers.make_mut()[number as usize]
    }

    fn place_of(&self, name: &[u8]) -> Result<usize, usize> {
        self.by_name.binary_search_by(|&number| self.consumer(number).name().cmp(name))
    }

    pub fn find_consumer(&self, name: &[u8]) -> Option<ConsumerNumber> {
        self.place_of(name).ok().map(|place| self.by_name[place])
    }

    /// The consumer of this name, and whether it had to be created.
    pub fn open_consumer(&mut self, name: &[u8], now_ms: i64) -> (ConsumerNumber, bool) {
        let place = match self.place_of(name) {
            Ok(place) => return (self.by_name[place], false),
            Err(place) => place,
        };
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.consumers.push(Consumer::default());
            self.consumers.len() as ConsumerNumber - 1
        });
        *self.consumer_mut(number) = Consumer { name: Array::from_slice(name), seen_ms: now_ms, ..Consumer::default() };
        self.by_name.insert(place, number);
        (number, true)
    }

    /// Gives how many entries it had pending, which are forgotten.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let number = self.by_name.remove(self.place_of(name).ok()?);
        let consumer = std::mem::take(self.consumer_mut(number));
        self.vacant.push(number);
        consumer.pending_from(Id::MIN).for_each(|id| _ = self.pending.remove(id));
        Some(consumer.pending_count())
    }

    /// Makes an entry pending, and takes it from whoever had it.
    #[inline]
    pub fn assign(&mut self, id: Id, pending: Pending) {
        let before = self.pending.insert(id, pending).map(|before| before.consumer);
        if before != Some(pending.consumer) {
            before.map(|before| self.consumer_mut(before).pending.remove(id));
            self.consumer_mut(pending.consumer).pending.insert(id, ());
        }
    }

    /// Gives whether the entry was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(id).map(|pending| self.consumer_mut(pending.consumer).pending.remove(id)).is_some()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        // A consumer's own map holds an id for each pending entry, in leaves that are seldom full.
        let consumers = self.consumers.heap_bytes() + self.by_name.len() * 48 + self.pending.len() * 20;
        size_of::<Self>() + self.name.heap_bytes() + self.pending.heap_bytes(|_| 0) + consumers
    }

    pub(super) fn free_effort(&self) -> usize {
        2 * (self.pending.leaves.len() + self.consumers.len())
    }

    pub(super) fn relocate(&mut self, mover: &mut Mover, walk: &mut Walk) -> Option<()> {
        self.name.relocate(mover);
        self.by_name.relocate(mover);
        self.vacant.relocate(mover);
        self.pending.relocate(mover, walk, |_, _| {})?;
        self.consumers.relocate(mover).into_iter().flatten().try_for_each(|consumer| {
            consumer.name.relocate(mover);
            consumer.pending.relocate(mover, walk, |_, _| {})
        })
    }
}
