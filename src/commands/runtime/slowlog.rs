//! The slowest recent commands.

use super::{Ctx, Gates};
use crate::commands::{Command, Flags};
use crate::config::Config;
use crate::resp::Args;
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

/// An entry's bounds, which are Redis's.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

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
}

impl Ctx<'_> {
    /// Called after each command that was timed.
    pub(super) fn note_duration(&self, command: &Command, args: Args<'_>, took: Duration) {
        let event = if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        self.shared.note_delay(self.config(), event, took);
        if u64::try_from(self.config().slowlog_log_slower_than).is_ok_and(|us| took >= Duration::from_micros(us)) {
            self.log_slow(command, args, took);
        }
    }

    #[cold]
    fn log_slow(&self, command: &Command, args: Args<'_>, took: Duration) {
        if command.flags.contains(Flags::SKIP_COMMANDLOG) || self.gates.contains(Gates::LOADING) {
            return;
        }
        let (client, log, words) = (&self.caller.client, &self.shared.slowlog, abridge(command, args));
        let client_name = client.details.lock().name.clone();
        log.entries(self.config()).push_front(Entry {
            id: log.next_id.fetch_add(1, Relaxed),
            unix_seconds: self.now_ms() / 1000,
            duration_us: took.as_micros() as i64,
            words,
            address: client.peer.address.clone(),
            client_name,
        });
    }
}

fn abridge(command: &Command, args: Args<'_>) -> Vec<Vec<u8>> {
    let shorten = |word: &[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => word.to_vec(),
    };
    let mut words: Vec<_> = command.redacted(args).take(MAX_WORDS).map(shorten).collect();
    if args.len() > MAX_WORDS {
        words[MAX_WORDS - 1] = format!("... ({} more arguments)", args.len() - MAX_WORDS + 1).into();
    }
    words
}
