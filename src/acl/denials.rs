//! Why something was refused, and the record of recent refusals that ACL LOG shows.

use crate::resp::Reply;
use std::collections::VecDeque;

/// A refusal counts towards one of this many latest entries, if that is its like and this recent.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MS: i64 = 60_000;
/// Names come from clients, and the log outlives them.
const MAX_NAME_BYTES: usize = 1024;

/// With the word at fault. Of several selectors' denials, the greatest came nearest to passing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Login,
    /// Word 0 stands for a database that the request does not name.
    Database(usize),
    Command,
    Key(usize),
    Channel(usize),
}

/// For each kind of denial, its name in ACL LOG and in INFO.
const KINDS: [(&str, &str); 5] =
    [("auth", "auth"), ("command", "cmd"), ("key", "key"), ("channel", "channel"), ("database", "db")];

#[derive(PartialEq)]
pub struct Refusal {
    kind: usize,
    /// Where the command was, in the words of ACL LOG.
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Refusal {
    pub fn new(denial: Denial, context: &'static str, object: &[u8], user: &[u8]) -> Self {
        let kind = match denial {
            Denial::Login => 0,
            Denial::Command => 1,
            Denial::Key(_) => 2,
            Denial::Channel(_) => 3,
            Denial::Database(_) => 4,
        };
        let [object, user] = [object, user].map(|name| name[..name.len().min(MAX_NAME_BYTES)].to_vec());
        Self { kind, context, object, user }
    }
}

struct Entry {
    refusal: Refusal,
    id: i64,
    count: usize,
    client: Vec<u8>,
    first_ms: i64,
    last_ms: i64,
}

#[derive(Default)]
pub struct Denials {
    /// Latest first.
    entries: VecDeque<Entry>,
    next_id: i64,
    counts: [u64; KINDS.len()],
}

impl Denials {
    /// `client` is the connection's line of CLIENT LIST.
    pub fn record(&mut self, refusal: Refusal, client: Vec<u8>, now_ms: i64, max_entries: usize) {
        self.counts[refusal.kind] += 1;
        let is_like = |entry: &Entry| entry.refusal == refusal && now_ms - entry.last_ms <= GROUPED_MS;
        let like = self.entries.iter().take(GROUPED_ENTRIES).position(is_like);
        let entry = match like.and_then(|at| self.entries.remove(at)) {
            Some(entry) => Entry { count: entry.count + 1, client, last_ms: now_ms, ..entry },
            None => {
                self.next_id += 1;
                Entry { refusal, id: self.next_id - 1, count: 1, client, first_ms: now_ms, last_ms: now_ms }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_entries);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn write_latest(&self, reply: &mut Reply, count: usize, now_ms: i64) {
        reply.array(count.min(self.entries.len()));
        for Entry { refusal, id, count, client, first_ms, last_ms } in self.entries.iter().take(count) {
            reply.map(10);
            reply.bulk("count");
            reply.count(*count);
            ["reason", KINDS[refusal.kind].0, "context", refusal.context].iter().for_each(|word| reply.bulk(word));
            [b"object", &refusal.object[..], b"username", &refusal.user].iter().for_each(|word| reply.bulk(word));
            reply.bulk("age-seconds");
            reply.double((now_ms - last_ms) as f64 / 1000.0);
            reply.bulk("client-info");
            reply.bulk(client);
            for (name, number) in
                [("entry-id", id), ("timestamp-created", first_ms), ("timestamp-last-updated", last_ms)]
            {
                reply.bulk(name);
                reply.int(*number);
            }
        }
    }

    /// Appends the lines for INFO.
    pub fn report(&self, out: &mut String) {
        out.extend(
            KINDS.iter().zip(self.counts).map(|((_, name), count)| format!("acl_access_denied_{name}:{count}\r\n")),
        );
    }

    pub fn reset_counts(&mut self) {
        self.counts = Default::default();
    }
}
