//! The latest commands that were slow, had a large request or had a large reply, in a log for each of the three.

use crate::clients::Client;
use crate::config::Config;
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// An entry's bounds, which are Redis's.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

/// What a log goes by: microseconds, or bytes on the wire.
#[derive(Clone, Copy)]
pub enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    /// Whether a command that measures `amount` belongs in this log.
    #[inline]
    pub fn is_reached(self, config: &Config, amount: usize) -> bool {
        let threshold = match self {
            Self::Slow => config.slowlog_log_slower_than,
            Self::LargeRequest => config.commandlog_request_larger_than,
            Self::LargeReply => config.commandlog_reply_larger_than,
        };
        // The -1 that turns a log off becomes the greatest number.
        amount as u64 >= threshold as u64
    }

    fn max_entries(self, config: &Config) -> usize {
        match self {
            Self::Slow => config.slowlog_max_len,
            Self::LargeRequest => config.commandlog_large_request_max_len,
            Self::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

/// A command that has reached a threshold.
pub struct LoggedCommand<'a, W> {
    /// Without any secrets.
    pub words: W,
    pub word_count: usize,
    pub client: &'a Client,
    pub now_ms: i64,
    pub amount: usize,
}

pub struct Entry {
    pub id: i64,
    pub unix_seconds: i64,
    pub amount: i64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: Vec<u8>,
}

#[derive(Default)]
struct Log {
    entries: Mutex<VecDeque<Entry>>,
    next_id: AtomicI64,
}

/// Indexed by [`LogKind`].
#[derive(Default)]
pub struct CommandLog([Log; 3]);

impl CommandLog {
    /// Newest first, and no more than the settings allow.
    pub fn entries(&self, kind: LogKind, config: &Config) -> MutexGuard<'_, VecDeque<Entry>> {
        let mut entries = self.0[kind as usize].entries.lock();
        entries.truncate(kind.max_entries(config));
        entries
    }

    pub fn add(&self, kind: LogKind, config: &Config, command: LoggedCommand<'_, impl Iterator<Item: AsRef<[u8]>>>) {
        let LoggedCommand { words, word_count, client, now_ms, amount } = command;
        let (words, client_name) = (abridge(words, word_count), client.details.lock().name.clone());
        self.entries(kind, config).push_front(Entry {
            id: self.0[kind as usize].next_id.fetch_add(1, Relaxed),
            unix_seconds: now_ms / 1000,
            amount: amount as i64,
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
