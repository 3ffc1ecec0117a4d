//! The database, and through it the slab, entry layout and table, against a plain map.

use super::*;
use crate::store::types::{End, Hash, Limits, List, Set, ZSet};
use crate::store::value::{Kind, ValueMut, ValueRef};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A value's type and its elements, in order. A string is one element.
type Contents = (Kind, Vec<Vec<u8>>);
type Model = BTreeMap<Vec<u8>, (Contents, Option<i64>)>;

struct Trial {
    db: Db,
    model: Model,
    rng: fastrand::Rng,
    now: i64,
    seed: u64,
}

fn contents(value: ValueRef<'_>) -> Contents {
    let mut elements: Vec<_> = match value {
        ValueRef::String(bytes) => vec![bytes.to_vec()],
        ValueRef::List(list) => list.iter().map(<[u8]>::to_vec).collect(),
        ValueRef::Hash(hash) => hash.iter().map(|(_, value)| value.to_vec()).collect(),
        ValueRef::Set(set) => set.iter().map(|member| member.to_vec()).collect(),
        ValueRef::ZSet(zset) => zset.iter().map(|(member, _)| member.to_vec()).collect(),
        ValueRef::Stream(_) => unreachable!("no stream is stored here"),
    };
    elements.sort();
    (value.kind(), elements)
}

/// Adds a new element to a collection, in the place where it is stored.
fn add(collection: ValueMut<'_>, element: &[u8]) {
    let limits = Limits::default();
    match collection {
        ValueMut::List(list) => list.push(End::Right, element, limits),
        ValueMut::Hash(hash) => assert!(hash.insert(element, element, limits)),
        ValueMut::Set(set) => assert!(set.insert(element, limits)),
        ValueMut::ZSet(zset) => assert!(zset.insert(element, 0.0, limits).is_none()),
        ValueMut::String(_) | ValueMut::LongString(_) | ValueMut::Stream(_) => panic!("a collection changed its type"),
    }
}

impl Trial {
    fn new(seed: u64) -> Self {
        Self { db: Db::new(seed), model: Model::new(), rng: fastrand::Rng::with_seed(seed), now: 1 << 40, seed }
    }

    fn put(&mut self, number: usize) {
        let key = Self::key(number);
        let len = if self.rng.u8(..) == 0 { self.rng.usize(..12_000) } else { self.rng.usize(20..40) };
        let (value, hash) = (vec![self.rng.u8(..); len], hash_key(&key, self.seed));
        let mut opened = Opened::new(&mut self.db, &key, hash, Handle(self.rng.u32(..50_000)));
        assert_eq!(opened.exists(), self.model.contains_key(&key), "seed {}", self.seed);
        let old = self.model.get(&key).map(|old| old.0.clone());
        let growing = old.filter(|(kind, elements)| *kind != Kind::String && !elements.contains(&value));
        let stored = if let Some((kind, mut elements)) = growing.filter(|_| self.rng.bool()) {
            add(opened.value_mut().unwrap(), &value);
            elements.push(value);
            elements.sort();
            (kind, elements)
        } else {
            let (kind, input) = match self.rng.u8(..24) {
                0 => (Kind::List, Input::Value(Value::List(List::default()))),
                1 => (Kind::Hash, Input::Value(Value::Hash(Hash::default()))),
                2 => (Kind::Set, Input::Value(Value::Set(Set::default()))),
                3 => (Kind::ZSet, Input::Value(Value::ZSet(ZSet::default()))),
                4..12 => (Kind::String, Input::Value(Value::String(value[..].into()))),
                _ => (Kind::String, Input::Bytes(&value)),
            };
            if opened.exists() {
                opened.replace(input, self.now);
            } else {
                opened.insert(input, 0);
            }
            if kind != Kind::String {
                add(opened.value_mut().unwrap(), &value);
            }
            (kind, vec![value])
        };
        let kept = self.model.get(&key).and_then(|old| old.1);
        let soon = Some(self.now + self.rng.i64(0..5000));
        let deadline = self.rng.choice([kept, None, soon, soon, Some(i64::MAX - number as i64)]).unwrap();
        if deadline != kept {
            opened.set_deadline(deadline, self.now);
        }
        self.model.insert(key, (stored, deadline));
    }

    fn key(number: usize) -> Vec<u8> {
        format!("{number:0width$}", width = if number.is_multiple_of(97) { 240 + number % 30 } else { 10 }).into_bytes()
    }

    fn delete(&mut self, number: usize) {
        let key = Self::key(number);
        let hash = hash_key(&key, self.seed);
        let taken = Opened::new(&mut self.db, &key, hash, Handle::NONE).take().map(|value| contents(value.as_ref()));
        assert_eq!(taken, self.model.remove(&key).map(|old| old.0), "seed {}", self.seed);
    }

    fn pass_time(&mut self) {
        self.now += self.rng.i64(-300..600);
        let mut due = Vec::new();
        self.db.collect_due(self.now, usize::MAX, &mut due);
        due.into_iter().for_each(|(handle, hash)| self.db.remove(handle, hash));
        self.model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= self.now));
        self.db.compact(16, 500, self.now);
    }

    fn churn(&mut self, steps: usize, keys: usize, put_percent: u32) {
        for _ in 0..steps {
            let number = self.rng.usize(..keys);
            if self.rng.u32(..100) < put_percent { self.put(number) } else { self.delete(number) }
        }
    }

    fn check(&self) {
        let db = &self.db;
        let stored =
            db.handles().map(|h| (db.entry(h).key().to_vec(), (contents(db.entry(h).value()), db.deadline(h))));
        assert!(stored.collect::<Model>() == self.model, "seed {}", self.seed);
        assert_eq!(db.len(), self.model.len(), "seed {}", self.seed);
        assert_eq!(db.volatile(), self.model.values().filter(|stored| stored.1.is_some()).count());
    }
}

#[test]
fn keys_values_and_deadlines_match_the_model_through_growth_and_shrinking() {
    for seed in 0..3 {
        let mut trial = Trial::new(seed);
        for put_percent in [95, 95, 95, 95, 50, 5, 0, 0, 0, 0, 0, 0, 90] {
            trial.churn(10_000, 20_000, put_percent);
            trial.pass_time();
            trial.check();
        }
    }
}

#[test]
fn scan_finds_every_key_that_stays_while_segments_split_and_merge() {
    for seed in 0..3 {
        let mut trial = Trial::new(seed);
        (100_000..101_000).for_each(|number| trial.put(number));
        trial.churn(6_000, 30_000, 100);
        let (mut cursor, mut seen) = (0, BTreeSet::new());
        for call in 0.. {
            cursor = trial.db.scan(cursor, 150, |handle| _ = seen.insert(trial.db.entry(handle).key().to_vec()));
            if cursor == 0 {
                break;
            }
            if call % 8 == 7 {
                (0..30_000).for_each(|number| trial.delete(number));
            }
            trial.churn(2_000, 30_000, 100);
        }
        assert!((100_000..101_000).all(|number| seen.contains(&Trial::key(number))), "seed {seed}");
    }
}

#[test]
fn compaction_gives_sparse_pages_back() {
    let mut trial = Trial::new(1);
    (0..60_000).for_each(|number| trial.put(number));
    let pages = |db: &Db| (0..db.slab.page_count()).filter(|&page| db.slab.used_slots(page) > 500).count();
    let before = pages(&trial.db);
    (0..60_000).filter(|number| number % 10 != 0).for_each(|number| trial.delete(number));
    while trial.db.compact(16, 100, trial.now) == 0 {}
    trial.check();
    assert!(pages(&trial.db) < before / 2, "{} of {before} pages", pages(&trial.db));
}

#[derive(Default)]
struct Recorder(Mutex<Model>);

impl SnapshotSink for Recorder {
    fn encode(&self, _: &mut Vec<u8>, key: &[u8], value: ValueRef<'_>, deadline: Option<i64>) {
        assert!(self.0.lock().insert(key.to_vec(), (contents(value), deadline)).is_none(), "encoded twice");
    }

    fn accept(&self, _: usize, _: Vec<u8>) {}

    fn accept_shared(&self, _: SharedKey, _: SharedValue) {
        panic!("no value of this test is that large");
    }
}

#[test]
fn a_capture_shows_the_moment_it_began() {
    let mut trial = Trial::new(7);
    for put_percent in [90, 5, 60] {
        trial.churn(20_000, 20_000, 90);
        let (recorder, expected) = (Arc::new(Recorder::default()), trial.model.clone());
        trial.db.start_capture(0, &(recorder.clone() as Arc<dyn SnapshotSink>), 1 << 16);
        while trial.db.is_capturing() {
            trial.churn(2_000, 20_000, put_percent);
            trial.pass_time();
            trial.db.walk_capture(20_000);
        }
        assert!(*recorder.0.lock() == expected);
        trial.check();
    }
}
