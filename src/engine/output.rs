//! What a connection has to send, and how many of its requests may run meanwhile.
//!
//! A reply's size is known only once its request has run. So a connection starts with few ops in flight, and is allowed
//! more while it uses them and their replies are small. With much unsent it is allowed none.

use super::connection::{Connection, State};
use super::{Core, Event};
use crate::clients::ClientClass;
use crate::config::{Config, OutputLimit};
use crate::memory::{Block, Chain};

/// A lower limit would close every connection at its first reply, the one that could mend it included.
const MIN_OUTPUT_LIMIT_BYTES: usize = 1024;
const UNAUTHENTICATED_OUTPUT_BYTES: usize = 64 * 1024;
/// About the most replies that one connection has in the making, and the most unsent with which it is given more.
const WINDOW_BYTES: usize = 1 << 20;
const FIRST_OPS: usize = 16;
/// Holding back requests whose replies are no longer than this would save no memory.
const SHORT_REPLY_BYTES: usize = 64;

pub struct Output {
    pub chain: Chain,
    /// Bytes that the driver has taken and not yet sent.
    sending: usize,
    over_soft_limit_since_ms: Option<i64>,
    pub ops_in_flight: usize,
    ops_allowed: usize,
    /// The size of the last run's replies, and the number of its ops.
    last_run: (usize, usize),
    /// Those replies were long and had to be copied.
    pub is_bulky: bool,
    /// Its requests wait until the client has taken some of its replies.
    pub awaits_reader: bool,
}

impl Default for Output {
    fn default() -> Self {
        Self {
            chain: Chain::default(),
            sending: 0,
            over_soft_limit_since_ms: None,
            ops_in_flight: 0,
            ops_allowed: FIRST_OPS,
            last_run: (0, 0),
            is_bulky: false,
            awaits_reader: false,
        }
    }
}

impl Output {
    #[inline]
    pub fn unsent(&self) -> usize {
        self.chain.len() + self.sending
    }

    /// The replies of a run have been written.
    #[inline]
    pub fn note_run(&mut self, reply_bytes: usize, ops: usize) {
        self.ops_allowed = FIRST_OPS.max(4 * self.ops_in_flight);
        if self.ops_allowed * reply_bytes > WINDOW_BYTES * ops {
            self.ops_allowed = (WINDOW_BYTES * ops).div_ceil(reply_bytes);
        }
        (self.ops_in_flight, self.last_run) = (self.ops_in_flight - ops, (reply_bytes, ops));
    }
}

impl Connection {
    #[inline]
    fn output_limit<'a>(&self, config: &'a Config) -> &'a OutputLimit {
        match self.client.class() {
            ClientClass::Normal => &config.client_output_buffer_limit.normal,
            ClientClass::PubSub => &config.client_output_buffer_limit.pubsub,
            ClientClass::Replica => &config.client_output_buffer_limit.replica,
        }
    }

    /// How many more ops it may have in flight now.
    #[inline]
    pub fn ops_allowed(&mut self, config: &Config) -> usize {
        self.output.awaits_reader = self.output.unsent() > WINDOW_BYTES && self.should_await_reader(config);
        if self.output.awaits_reader { 0 } else { self.output.ops_allowed.saturating_sub(self.output.ops_in_flight) }
    }

    /// Requests wait only while that takes less memory than their replies would. Where an output limit is set, that
    /// is the bound instead.
    #[cold]
    fn should_await_reader(&self, config: &Config) -> bool {
        let ((reply_bytes, ops), limit) = (self.output.last_run, self.output_limit(config));
        reply_bytes > SHORT_REPLY_BYTES * ops
            && self.backlog() < self.output.unsent()
            && limit.hard | limit.soft == 0
            && !self.listens()
    }

    /// Whether it is sent what it has not asked for.
    pub fn listens(&self) -> bool {
        self.client.class() != ClientClass::Normal || self.session.as_ref().is_some_and(|session| session.is_monitor)
    }
}

impl Core {
    /// Lets `append` add to the output, and holds the connection to its limit. Gives the bytes added.
    #[inline]
    pub(super) fn write(&mut self, slot: u32, append: impl FnOnce(&mut Chain)) -> usize {
        let connection = self.connections.get(slot);
        if connection.state >= State::Closed {
            return 0;
        }
        let before = connection.output.chain.len();
        if before == 0 {
            self.buffers.supply(&mut connection.output.chain.tail);
            self.events.push((slot, Event::Output));
        }
        append(&mut connection.output.chain);
        let (added, limit) = (connection.output.chain.len() - before, connection.output_limit(self.workspace.config()));
        connection.client.output_bytes.set(connection.output.unsent() as u64);
        if limit.hard | limit.soft != 0 || connection.output.unsent() >= UNAUTHENTICATED_OUTPUT_BYTES {
            self.check_output_limit(slot);
        }
        self.connections.added_bytes = self.connections.added_bytes.wrapping_add(added);
        added
    }

    /// Closes a connection that is over its limit.
    pub(super) fn check_output_limit(&mut self, slot: u32) {
        let connection = self.connections.get(slot);
        let (limit, unsent) = (connection.output_limit(self.workspace.config()), connection.output.unsent());
        let since = &mut connection.output.over_soft_limit_since_ms;
        *since = (limit.soft > 0 && unsent >= limit.soft).then(|| since.unwrap_or(self.now_ms));
        let (since, soft_ms) = (*since, limit.soft_seconds as i64 * 1000);
        let hard = if connection.is_trusted(&self.shared) { limit.hard } else { UNAUTHENTICATED_OUTPUT_BYTES };
        let is_over = since.is_some_and(|since| self.now_ms - since > soft_ms)
            || hard > 0 && unsent >= hard.max(MIN_OUTPUT_LIMIT_BYTES);
        if is_over {
            log::warn!("Closing client {}, which reached its output buffer limit", connection.client.peer.address);
            self.stats().output_limit_closes.add(1);
            self.abort(slot);
        }
        self.timers.watches_clients |= since.is_some();
    }

    /// The next block to send, if any. The driver reports progress to `sent`, and recycles the block.
    #[inline]
    pub fn take_output(&mut self, slot: u32) -> Option<Block> {
        let output = &mut self.connections.get(slot).output;
        let Some(block) = output.chain.pop_front() else {
            self.buffers.recycle(std::mem::take(&mut output.chain.tail));
            return None;
        };
        output.sending += block.len();
        Some(block)
    }

    #[inline]
    pub fn sent(&mut self, slot: u32, bytes: usize) {
        let stats = self.stats();
        stats.writes.add(1);
        stats.output_bytes.add(bytes as u64);
        let connection = self.connections.get(slot);
        let output = &mut connection.output;
        output.sending = output.sending.saturating_sub(bytes);
        connection.client.output_bytes.set(output.unsent() as u64);
        connection.client.sent_bytes.add(bytes as u64);
        if output.unsent() > 0 || output.over_soft_limit_since_ms.is_some() || output.awaits_reader {
            self.note_progress(slot);
        }
    }

    /// The client has taken some of a long output.
    #[inline(never)]
    fn note_progress(&mut self, slot: u32) {
        let connection = self.connections.get(slot);
        // The core may have slept since its last turn.
        connection.client.last_active_ms.set(self.shared.clock.unix_ms() as u64);
        if connection.output.unsent() < connection.output_limit(self.workspace.config()).soft {
            connection.output.over_soft_limit_since_ms = None;
        }
        if connection.output.awaits_reader && connection.ops_allowed(self.workspace.config()) > 0 {
            self.connections.mark_ready(slot);
            // With an event to act on, the driver does not go to sleep.
            self.events.push((slot, Event::Output));
        }
    }
}
