//! Passes the stream on to the backlog and the replicas. It never waits for one, and no reply waits for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::roster::{Phase, Replica};
use crate::commands::runtime::{JournalSink, Sinks};
use crate::config::OutputLimit;
use crate::replica::{Replication, State};
use crate::resp::write_command;

const KEPT_STAGING_BYTES: usize = 1 << 20;
/// What a held stretch costs beyond its bytes: its counts, its pointer, and the allocator's rounding.
const STRETCH_OVERHEAD_BYTES: usize = 48;

impl JournalSink for Replication {
    fn append(&self, bytes: &[u8]) {
        self.state.lock().staged.extend_from_slice(bytes);
    }

    fn commit(&self, next: u64) -> bool {
        let mut state = self.state.lock();
        state.pass_on_staged();
        state.place_waits(next);
        true
    }
}

impl Replication {
    /// Has the journal feed the stream from this mark on, beginning with a SELECT.
    pub(in crate::replica) fn start_feeding(self: &Arc<Self>, state: &mut State, sinks: &mut Sinks) {
        state.pass_on_staged();
        state.feeding = true;
        sinks.attach(self.clone());
        self.start_tending(state);
    }

    /// Ends the journal's part in the stream at this mark.
    pub(in crate::replica) fn stop_feeding(&self, sinks: &mut Sinks) {
        let mut state = self.state.lock();
        state.pass_on_staged();
        state.feeding = false;
        sinks.detach(self);
    }
}

impl State {
    pub(super) fn pass_on_staged(&mut self) {
        if !self.staged.is_empty() {
            let mut staged = std::mem::take(&mut self.staged);
            self.extend(&staged);
            self.history.changed_at = self.history.offset;
            staged.clear();
            staged.shrink_to(KEPT_STAGING_BYTES);
            self.staged = staged;
        }
    }

    /// Adds a command of our own that changes nothing. A replica's stream is its primary's, byte for byte.
    pub(super) fn signal(&mut self, words: &[&str]) {
        if self.feeding && !self.replicas.is_empty() {
            let mut command = Vec::new();
            write_command(&mut command, words);
            self.extend(&command);
        }
    }

    /// Adds whole commands and whole transactions to the stream.
    pub(in crate::replica) fn extend(&mut self, bytes: &[u8]) {
        self.history.push(bytes);
        if self.replicas.is_empty() {
            return;
        }
        let (stretch, mut holds) = (Arc::<[u8]>::from(bytes), false);
        for replica in &mut self.replicas {
            match replica.phase {
                Phase::Online => replica.send(&self.shared, stretch.clone()),
                Phase::Queued => {}
                _ if replica.introduction.snapshot_only => {}
                _ => {
                    replica.held.push(stretch.clone());
                    replica.held_bytes += bytes.len() + STRETCH_OVERHEAD_BYTES;
                    holds = true;
                }
            }
        }
        // What is sent is held to the limit by its connection.
        if holds {
            let limit = self.shared.config().client_output_buffer_limit.replica;
            let reason = "the writes during its full sync have reached the output buffer limit";
            self.drop_replicas_if(|replica| replica.holds_too_much(limit).then_some(reason));
        }
        self.report_buffers();
    }

    /// Evicting to make room for these would only add to them.
    pub(super) fn report_buffers(&self) {
        let buffered = |replica: &Replica| replica.held_bytes + replica.client.output_bytes.get() as usize;
        let (exempt, total) = (&self.shared.pressure.exempt_bytes, self.replicas.iter().map(buffered).sum());
        if exempt.load(Relaxed) != total {
            exempt.store(total, Relaxed);
        }
    }
}

impl Replica {
    fn holds_too_much(&mut self, limit: OutputLimit) -> bool {
        let reaches = |bytes| (1..=self.held_bytes).contains(&bytes);
        let since = reaches(limit.soft).then(|| self.over_soft_limit_since.unwrap_or_else(Instant::now));
        self.over_soft_limit_since = since;
        reaches(limit.hard) || since.is_some_and(|since| since.elapsed().as_secs() > limit.soft_seconds)
    }
}
