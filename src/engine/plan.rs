//! Parses the ready connections into one batch.

use super::batch::{Batch, Run};
use super::buffers::BULKY_BYTES;
use super::connection::State;
use super::route::{Lists, Router, Step};
use super::{Core, Event};
use crate::commands::Gates;
use crate::resp::Args;
use crate::resp::parser::{Limits, Parsed};
use crate::store::ShardSet;

/// A batch of this many ops takes about 100 µs to run, and its buffers stay in the cache.
const BATCH_OPS: usize = 1024;
const BATCH_BYTES: usize = 128 * 1024;

impl Core {
    pub(super) fn can_plan(&self) -> bool {
        // Replies to a script's victims must get out although batches pile up behind that script.
        !self.connections.ready.is_empty()
            && (self.exchange.has_room_for_requests() || self.shared.gates.get().contains(Gates::BUSY))
    }

    pub(super) fn plan(&mut self) {
        if !self.can_plan() {
            return;
        }
        let mut batch = self.exchange.new_batch(self.shared.placement.shards);
        let gates = self.shared.gates.get();
        if !self.exchange.has_room_for_requests() && !gates.contains(Gates::BUSY) {
            return self.exchange.recycle(batch);
        }
        for _ in 0..self.connections.ready.len() {
            let Some(slot) = self.connections.ready.pop_front() else { break };
            let connection = self.connections.get(slot);
            let bulky =
                connection.had_bulky_replies || connection.parser.is_midway() && connection.backlog() >= BULKY_BYTES;
            if bulky && !batch.runs.is_empty() {
                self.connections.ready.push_front(slot);
                break;
            }
            let sealed = self.plan_connection(slot, &mut batch, gates) || bulky && !batch.runs.is_empty();
            self.review(slot);
            if sealed
                || batch.requests.ops.len().max(batch.requests.callers.len()) >= BATCH_OPS
                || batch.requests.bytes.len() >= BATCH_BYTES
            {
                break;
            }
        }
        if batch.runs.is_empty() { self.exchange.recycle(batch) } else { self.submit(batch) }
    }

    /// Adds a run of the connection's requests. Gives whether the batch must end with it.
    #[inline]
    fn plan_connection(&mut self, slot: u32, batch: &mut Batch, gates: Gates) -> bool {
        let connection = self.connections.get(slot);
        connection.ready = false;
        if connection.stalled || connection.state >= State::Closing {
            return false;
        }
        let Some(session) = connection.session.take() else { return false };
        let Batch { requests, extras, parts, .. } = batch;
        let requests = Batch::requests_mut(requests);
        let (first_op, bulk_bytes) = (requests.ops.len(), self.workspace.config().proto_max_bulk_len);
        let answers = parts[self.shared.placement.shards].get_or_insert_default();
        let lists = Lists { ops: &mut requests.ops, callers: &mut requests.callers, extras, answers };
        let circumstances = (gates, self.now_ms, connection.in_flight());
        let mut router = Router::new(&self.shared, &mut self.workspace, lists, session, circumstances);
        let (mut copied, mut unquoted) = (connection.consumed, Vec::new());
        let (max_ops, mut try_plain) = (first_op + BATCH_OPS / 4, true);
        let step = loop {
            if try_plain && router.unchecked && !connection.parser.is_midway() {
                let (offset, before) = (requests.bytes.len() + connection.consumed - copied, router.op_count());
                let input = &connection.input[connection.consumed..];
                connection.consumed += router.route_plain(input, &mut requests.spans, offset, max_ops);
                connection.client.requests.add((router.op_count() - before) as u64);
                // A pipeline of other commands is not parsed twice over.
                try_plain = router.op_count() > before;
                if connection.consumed == connection.input.len() {
                    break Step::Starved;
                }
            }
            let (input, first_span) = (&connection.input[connection.consumed..], requests.spans.len());
            let limits = Limits { bulk_bytes, authenticated: router.authenticated };
            let offset = requests.bytes.len() + connection.consumed - copied;
            let (len, bytes, inline) = match connection.parser.parse(input, limits, &mut requests.spans, &mut unquoted)
            {
                Ok(Parsed::Request(len)) => (len, input, false),
                Ok(Parsed::Inline(len)) => (len, &unquoted[..], true),
                Ok(Parsed::Incomplete) => break Step::Starved,
                Err(error) => break router.refuse_stream(&error),
            };
            let step = router.route(Args::new(bytes, &requests.spans[first_span..]), offset, first_span);
            if matches!(step, Step::Delayed | Step::AwaitReplies) {
                break step;
            }
            if inline {
                requests.bytes.extend_from_slice(&connection.input[copied..connection.consumed]);
                requests.bytes.extend_from_slice(&unquoted);
                copied = connection.consumed + len;
            }
            connection.consumed += len;
            connection.client.requests.add(1);
            if step != Step::Next || router.op_count() >= max_ops || offset + len >= BATCH_BYTES {
                break if step == Step::Next && connection.consumed == connection.input.len() {
                    Step::Starved
                } else {
                    step
                };
            }
        };
        let outcome = router.end(&connection.client);
        if copied == 0 && requests.bytes.is_empty() && connection.consumed >= BULKY_BYTES.max(connection.backlog()) {
            std::mem::swap(&mut requests.bytes, &mut connection.input);
            connection.input.extend_from_slice(&requests.bytes[std::mem::take(&mut connection.consumed)..]);
        } else if requests.ops.len() > first_op {
            requests.bytes.extend_from_slice(&connection.input[copied..connection.consumed]);
        }
        if connection.backlog() == 0 {
            self.buffers.recycle(std::mem::take(&mut connection.input));
            connection.consumed = 0;
        }
        connection.client.input_bytes.set(connection.backlog() as u64);
        connection.client.last_active_ms.set(self.now_ms as u64);
        if let Some(session) = outcome.session {
            connection.note_session(&session);
            connection.session = Some(session);
        }
        let stalls = matches!(step, Step::Stall | Step::Seal);
        if requests.ops.len() > first_op {
            batch.shards.add(&outcome.shards);
            batch.borrowed.add(&outcome.borrowed);
            let (ops, shards): (_, ShardSet) = (first_op..requests.ops.len(), outcome.shards);
            let sequence = connection.planned_runs;
            batch.runs.push(Run { slot, sequence, ops, shards, plain: outcome.plain, stalls, delivered: false });
            connection.planned_runs = sequence.wrapping_add(1);
        }
        connection.stalled = stalls;
        connection.starved = step == Step::Starved || connection.input.is_empty();
        if connection.input_paused && (connection.starved || connection.backlog() < BATCH_BYTES) {
            connection.input_paused = false;
            self.events.push((slot, Event::ResumeInput));
        }
        match step {
            Step::Next => self.connections.mark_ready(slot),
            Step::Delayed => self.delay(slot, gates),
            Step::Close => connection.state = connection.state.max(State::Closing),
            Step::Abort => self.abort(slot),
            Step::Overflow => self.drop_for_input(slot),
            Step::Starved | Step::Stall | Step::Seal | Step::AwaitReplies => {}
        }
        step == Step::Seal
    }
}
