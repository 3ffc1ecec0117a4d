//! The slowest recent commands.

use crate::clients::Client;
use crate::config::Config;
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

/// An entry's bounds, which are Redis's.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

/// A command that has taken too long.
pub struct SlowCommand<'a, W> {
    /// Without any secrets.
    pub words: W,
    pub word_count: usize,
    pub client: &'a Client,
    pub now_ms: i64,
    pub took: Duration,
}

pub struct Entry {
    pub id: i64,
    pub unix_seconds: i64,
    pub duration_us: i64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: Vec<u8>,
}

#[derive(Default)]
pub struct SlowLog {
    entries: Mutex<VecDeque<Entry>>,
    next_id: AtomicI64,
}

impl SlowLog {
    /// Newest first, and no more than the settings allow.
    pub fn entries(&self, config: &Config) -> MutexGuard<'_, VecDeque<Entry>> {
        let mut entries = self.entries.lock();
        entries.truncate(config.slowlog_max_len);
        entries
    }

    pub fn add(&self, config: &Config, command: SlowCommand<'_, impl Iterator<Item: AsRef<[u8]>>>) {
        let SlowCommand { words, word_count, client, now_ms, took } = command;
        let (words, client_name) = (abridge(words, word_count), client.details.lock().name.clone());
        self.entries(config).push_front(Entry {
            id: self.next_id.fetch_add(1, Relaxed),
            unix_seconds: now_ms / 1000,
            duration_us: took.as_micros() as i64,
            words,
            address: client.peer.address.clone(),
            client_name,
        });
    }
}

fn abridge(words: impl Iterator<Item: AsRef<[u8]>>, count: usize) -> Vec<Vec<u8>> {
    let shorten = |word: &[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => word.to_vec(),
    };
    let mut words: Vec<_> = words.take(MAX_WORDS).map(|word| shorten(word.as_ref())).collect();
    if count > MAX_WORDS {
        words[MAX_WORDS - 1] = format!("... ({} more arguments)", count - MAX_WORDS + 1).into();
    }
    words
}
