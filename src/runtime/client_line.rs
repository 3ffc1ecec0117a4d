//! A connection's line in CLIENT LIST. Tools split it at spaces and look fields up by name.

use super::Shared;
use crate::clients::{Client, ClientClass, Details, TrackingMode};
use crate::resp::Protocol;

/// A snapshot of one connection.
pub struct ClientView<'a> {
    pub client: &'a Client,
    pub details: Details,
    pub age_s: i64,
    pub idle_s: i64,
}

impl<'a> ClientView<'a> {
    pub fn new(client: &'a Client, now_ms: i64) -> Self {
        let seconds_since = |then_ms: i64| (now_ms - then_ms).max(0) / 1000;
        let (age_s, idle_s) = (seconds_since(client.created_ms), seconds_since(client.last_active_ms.get() as i64));
        Self { client, details: client.details.lock().clone(), age_s, idle_s }
    }

    pub fn flags(&self) -> String {
        let (details, class) = (&self.details, self.client.class());
        let flags = [
            ('O', details.is_monitor),
            ('S', class == ClientClass::Replica),
            ('P', class == ClientClass::PubSub),
            ('x', details.queued.is_some()),
            ('b', details.is_blocked()),
            ('t', details.tracking.is_some()),
            ('R', details.tracking.as_ref().is_some_and(|tracking| tracking.is_broken)),
            ('B', details.tracking.as_ref().is_some_and(|tracking| tracking.mode == TrackingMode::Broadcast)),
            ('U', self.client.peer.is_unix),
            ('r', details.is_read_only),
            ('e', details.no_evict),
            ('T', details.no_touch),
        ];
        let letters: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }

    pub fn capabilities(&self) -> &'static str {
        if self.details.follows_redirects { "r" } else { "" }
    }

    pub fn user_name(&self) -> &[u8] {
        self.details.user.as_ref().map_or(b"default", |user| &user.name)
    }

    /// `command` stands in for the last command, which a core records only once it has routed a whole run.
    pub fn line(&self, shared: &Shared, command: Option<&str>) -> Vec<u8> {
        let Self { client, details, age_s, idle_s } = self;
        let last_row = (client.last_command.get() as usize).checked_sub(1);
        let command = command.or(last_row.map(|id| shared.table.rows()[id].name)).unwrap_or("NULL");
        let ([channels, patterns, shard_channels], peer) = (details.subscriptions, &client.peer);
        let (input, output) = (client.input_bytes.get(), client.output_bytes.get());
        let memory = client.memory_bytes(details);
        let text = String::from_utf8_lossy;
        // Buffers belong to the core while a connection is idle, so the fields about spare room are zero.
        let before_user = format!(
            "id={} addr={} laddr={} fd={} name={} age={age_s} idle={idle_s} flags={} capa={} db={} sub={channels} \
             psub={patterns} ssub={shard_channels} multi={} watch={} qbuf={input} qbuf-free=0 argv-mem=0 \
             multi-mem={} rbs=0 rbp=0 obl=0 oll={} omem={output} tot-mem={memory} events={} cmd={command} user=",
            client.address.id,
            peer.address,
            peer.local_address,
            peer.descriptor,
            text(&details.name),
            self.flags(),
            self.capabilities(),
            details.db,
            details.queued.map_or(-1, |count| count as i64),
            details.watched_keys,
            details.queued_bytes,
            u8::from(output > 0),
            if output > 0 { "rw" } else { "r" },
        );
        let after_user = format!(
            " redir={} resp={} lib-name={} lib-ver={} tot-net-in={} tot-net-out={} tot-cmds={}",
            details.redirect(),
            if details.protocol == Protocol::Resp3 { 3 } else { 2 },
            text(&details.library_name),
            text(&details.library_version),
            client.received_bytes.get(),
            client.sent_bytes.get(),
            client.requests.get(),
        );
        [before_user.as_bytes(), self.user_name(), after_user.as_bytes()].concat()
    }
}

/// The line for `client`, as of now.
pub fn describe(shared: &Shared, client: &Client, command: Option<&str>) -> Vec<u8> {
    ClientView::new(client, shared.clock.unix_ms()).line(shared, command)
}
