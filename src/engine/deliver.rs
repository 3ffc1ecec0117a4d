//! Brings results to connections: replies in request order, published messages, and wake-ups.

use super::Core;
use super::batch::{Batch, OpFlags, Part, Run};
use super::buffers::BULKY_BYTES;
use super::connection::{Held, State};
use crate::commands::runtime::{Notice, Stamp};
use crate::commands::{Command, Flags, Gates, Merge, Route};
use crate::resp::{Error, Protocol, Reply, parse_int};
use hashbrown::HashSet;
use std::time::Instant;

impl Batch {
    #[inline]
    fn part(&self, shard: usize, loan_part: usize) -> &Part {
        self.parts[self.part_index(shard, loan_part)].as_deref().expect("the run's parts are back")
    }

    /// Puts `error` in place of the reply to every request that has changed something.
    #[cold]
    fn fail_writes(&mut self, error: &Error) {
        let effects = self.part_indexes().filter_map(|index| Some(&self.parts[index].as_deref()?.effects));
        let records = effects.flat_map(|effects| (0..effects.len()).map(|index| effects.get(index).0));
        let writes: HashSet<u32> = records.filter(|record| !record.incidental).map(|record| record.request).collect();
        for index in self.part_indexes() {
            let Some(part) = self.parts[index].as_deref_mut() else { continue };
            let (mut reply, mut ends) = (Reply::default(), Vec::new());
            for (position, op) in part.ops.iter().map(|&op| &self.requests.ops[op as usize]).enumerate() {
                match part.replies(position..position + 1) {
                    [_, ..] if writes.contains(&op.request) && !op.command.flags.contains(Flags::PUBSUB) => {
                        reply.error(error)
                    }
                    original => reply.raw(original),
                }
                ends.push(reply.mark());
            }
            (part.replies, part.ends) = (reply.bytes, ends);
            for wake in &mut part.wakes {
                if let Notice::Wake { reply: Some(served), .. } = wake {
                    let mut reply = Reply::default();
                    reply.error(error);
                    *served = reply.bytes;
                }
            }
        }
    }

    /// Appends a run's replies.
    fn weave(&mut self, run: &Run, output: &mut Vec<u8>) {
        let loan_part = self.loan_part();
        if let Some(shard) = run.shards.only().filter(|_| run.plain) {
            let (first, index) = (self.positions[run.ops.start] as usize, self.part_index(shard, loan_part));
            let Some(part) = self.parts[index].as_deref_mut() else { unreachable!("the run's parts are back") };
            if part.replies.len() >= BULKY_BYTES && part.ends.len() == run.ops.len() && output.is_empty() {
                return std::mem::swap(output, &mut part.replies);
            }
            return output.extend_from_slice(part.replies(first..first + run.ops.len()));
        }
        let ops = &self.requests.ops;
        let reply = |index: usize| {
            let position = self.positions[index] as usize;
            self.part(usize::from(ops[index].shard), loan_part).replies(position..position + 1)
        };
        let mut index = run.ops.start;
        while index < run.ops.end {
            let op = &ops[index];
            let mut count = 1;
            if let (true, Route::Split(merge)) = (op.flags.contains(OpFlags::PIECE), op.command.route) {
                count = ops[index..].iter().take_while(|piece| piece.request == op.request).count();
                if !op.flags.contains(OpFlags::MUTE) {
                    merge_pieces(merge, (index..index + count).map(reply), output);
                }
            } else if !op.flags.contains(OpFlags::MUTE) || confirms_subscription(op.command, reply(index)) {
                output.extend_from_slice(reply(index));
            }
            index += count;
        }
    }
}

/// Such a reply counts as a message, which CLIENT REPLY does not turn off.
#[cold]
fn confirms_subscription(command: &Command, reply: &[u8]) -> bool {
    command.flags.contains(Flags::PUBSUB | Flags::WHILE_SUBSCRIBED) && matches!(reply.first(), Some(b'*' | b'>'))
}

/// An error in any piece is the request's reply.
fn merge_pieces<'a>(merge: Merge, pieces: impl ExactSizeIterator<Item = &'a [u8]>, output: &mut Vec<u8>) {
    let (count, start) = (pieces.len(), output.len());
    let mut reply = Reply { bytes: std::mem::take(output), ..Reply::default() };
    let mut error = None;
    let values = pieces.take_while(|&piece| {
        error = piece.starts_with(b"-").then_some(piece);
        error.is_none()
    });
    match merge {
        Merge::Ok => values.last().into_iter().for_each(|ok| reply.raw(ok)),
        Merge::Sum => reply.int(values.filter_map(|piece| parse_int(piece[1..].trim_ascii_end())).sum()),
        Merge::Array => {
            reply.array(count);
            values.for_each(|piece| reply.raw(&piece[b"*1\r\n".len()..]));
        }
    }
    if let Some(error) = error {
        reply.bytes.truncate(start);
        reply.raw(error);
    }
    *output = reply.bytes;
}

impl Core {
    /// Delivers every run whose parts are back and whose connection's earlier runs are delivered.
    pub fn deliver(&mut self) {
        // What these replies set off gets its ticket before a client can act on them.
        self.submit_tasks();
        while self.send_one() {}
        self.receive();
        let mut batches = std::mem::take(&mut self.exchange.batches);
        let mut index = 0;
        while let Some(batch) = batches.get_mut(index) {
            if !self.deliver_batch(batch) {
                index += 1;
            } else if let Some(batch) = batches.remove(index) {
                self.exchange.recycle(batch);
            }
        }
        self.exchange.batches = batches;
    }

    /// Whether the journal lets a batch's replies go. A complete batch hands its effects in.
    fn is_released(&mut self, batch: &mut Batch) -> bool {
        let Some(ticket) = batch.ticket else { return true };
        if batch.was_refused && batch.is_complete() && !batch.journaled && self.shared.journal.excuse(ticket) {
            return true;
        }
        if !batch.journaled && !self.shared.journal.is_active() {
            return true;
        }
        if !batch.journaled && batch.is_complete() {
            let parts = batch.part_indexes().filter_map(|index| batch.parts[index].as_deref());
            let effects: Vec<_> = parts.map(|part| &part.effects).filter(|effects| effects.len() > 0).collect();
            self.exchange.chunk.merge(&effects);
            self.shared.submit_effects(self.id, ticket, &mut self.exchange.chunk);
            (batch.has_effects, batch.journaled) = (!effects.is_empty(), true);
        }
        // A runaway script holds the journal up, and must not keep its victims from hearing of it.
        let is_exempt = || !batch.has_effects && self.shared.gates.get().contains(Gates::BUSY);
        batch.journaled && (self.shared.journal.is_released(ticket) || is_exempt())
    }

    /// Gives whether the batch is finished.
    fn deliver_batch(&mut self, batch: &mut Batch) -> bool {
        if !self.is_released(batch) {
            return false;
        }
        if batch.journaled
            && std::mem::take(&mut batch.has_effects)
            && let Some(error) = batch.ticket.and_then(|ticket| self.shared.journal.doubt_about(ticket))
        {
            batch.fail_writes(&error);
        }
        for index in batch.part_indexes() {
            if let Some(part) = &mut batch.parts[index] {
                part.wakes.drain(..).for_each(|wake| self.shared.post.send(wake));
            }
        }
        let (mut runs, mut finished) = (std::mem::take(&mut batch.runs), batch.is_complete());
        for run in runs.iter_mut().filter(|run| !run.delivered) {
            run.delivered =
                batch.done.covers(&run.shards) && self.connections.get(run.slot).delivered_runs == run.sequence;
            if run.delivered {
                self.deliver_run(batch, run);
            }
            finished &= run.delivered;
        }
        batch.runs = runs;
        finished
    }

    #[inline]
    fn deliver_run(&mut self, batch: &mut Batch, run: &Run) {
        let slot = run.slot;
        if let Some(ticket) = batch.ticket.filter(|_| !self.connections.get(slot).held.is_empty()) {
            self.release_held(slot, (ticket, if run.stalls { run.ops.end - 1 } else { run.ops.start } as u32));
        }
        let mut written = 0;
        self.write(slot, |output| {
            let before = output.len();
            batch.weave(run, output);
            written = output.len() - before;
        });
        let connection = self.connections.get(slot);
        (connection.delivered_runs, connection.had_bulky_replies) =
            (run.sequence.wrapping_add(1), written >= BULKY_BYTES);
        if run.stalls {
            self.end_stall(batch, run);
        }
        let connection = self.connections.get(slot);
        if !connection.in_flight() {
            // What arrived during a stall has not been looked at.
            if !connection.starved || run.stalls && connection.backlog() > 0 {
                self.connections.mark_ready(slot);
            }
            if !self.connections.get(slot).held.is_empty() {
                self.release_held(slot, (u64::MAX, u32::MAX));
            }
        }
        self.review(slot);
    }

    /// Takes back what travelled with a run's last op.
    #[inline(never)]
    fn end_stall(&mut self, batch: &mut Batch, run: &Run) {
        let last = run.ops.end - 1;
        let index = batch.part_index(usize::from(batch.requests.ops[last].shard), batch.loan_part());
        let extras = batch.parts[index].as_deref_mut().map(|part| &mut part.extras[..]).unwrap_or_default();
        let extra = extras.iter_mut().find(|extra| extra.op as usize == last).expect("an op that stalls has an extra");
        let connection = self.connections.get(run.slot);
        if let Some(session) = extra.session.take() {
            connection.note_session(&session);
            connection.session = Some(session);
        }
        let Some(blocked) = extra.blocked.take() else { return connection.stalled = false };
        let op = &batch.requests.ops[last];
        connection.wait_is_muted = op.flags.contains(OpFlags::MUTE);
        connection.wait_will_end = op.command.flags.contains(Flags::PARKS);
        let deadline = blocked.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        self.timers.timeouts.extend(deadline.map(|deadline| (deadline, run.slot)));
        connection.client.details.lock().waiter = Some(blocked.waiter.clone());
        connection.blocked = Some((blocked, deadline));
        if std::mem::take(&mut connection.input_paused) {
            self.events.push((run.slot, super::Event::ResumeInput));
        }
        if connection.state >= State::Closed {
            self.cancel_wait(run.slot);
        } else if let Some(reply) = connection.early_wake.take() {
            self.wake(run.slot, reply);
        }
    }

    /// Ends a connection's wait, and gives its reply for a timeout.
    fn end_wait(&mut self, slot: u32) -> Option<Vec<u8>> {
        let connection = self.connections.get(slot);
        let (blocked, deadline) = connection.blocked.take()?;
        connection.stalled = false;
        connection.client.details.lock().waiter = None;
        connection.client.last_active_ms.set(self.now_ms as u64);
        if let Some(deadline) = deadline {
            self.timers.timeouts.remove(&(deadline, slot));
        }
        let mut reply = Reply::new(blocked.waiter.protocol);
        (blocked.on_timeout)(&mut reply);
        self.shared.forget_waiter(blocked.waiter);
        Some(reply.bytes)
    }

    /// Makes sure that nothing is taken for a client that is going away.
    pub(super) fn cancel_wait(&mut self, slot: u32) {
        if let Some((blocked, _)) = &self.connections.get(slot).blocked {
            blocked.waiter.claim();
            self.end_wait(slot);
        }
    }

    /// Answers a blocked command whose waiter has been claimed.
    pub(super) fn wake(&mut self, slot: u32, reply: Option<Vec<u8>>) {
        let Some(on_timeout) = self.end_wait(slot) else { return self.connections.get(slot).early_wake = Some(reply) };
        if !self.connections.get(slot).wait_is_muted {
            self.write(slot, |output| output.extend(reply.unwrap_or(on_timeout)));
        }
        self.connections.mark_ready(slot);
    }

    pub(super) fn read_notices(&mut self) {
        while let Some(notice) = self.shared.post.receive(self.id) {
            let (address, held) = match notice {
                Notice::Message { client, stamp, frame } => (client, Held { stamp, bytes: frame, is_message: true }),
                Notice::Raw { client, bytes } => (client, Held { stamp: (u64::MAX, 0), bytes, is_message: false }),
                Notice::Task(task) => {
                    self.exchange.tasks.push_back(task);
                    continue;
                }
                Notice::Wake { client, reply } => {
                    if self.connections.find(client).is_some() {
                        self.wake(client.slot, reply);
                    }
                    continue;
                }
                Notice::Close(client) => {
                    if self.connections.find(client).is_some() {
                        self.abort(client.slot);
                    }
                    continue;
                }
            };
            match self.connections.find(address) {
                Some(connection) if connection.in_flight() => connection.held.push_back(held),
                Some(_) => self.write_held(address.slot, &held),
                None => {}
            }
        }
    }

    /// Writes the held messages that were caused before `stamp`.
    fn release_held(&mut self, slot: u32, stamp: Stamp) {
        while let Some(held) = self.connections.get(slot).held.pop_front_if(|held| held.stamp < stamp) {
            self.write_held(slot, &held);
        }
    }

    fn write_held(&mut self, slot: u32, held: &Held) {
        let as_push = held.is_message && self.connections.get(slot).protocol == Protocol::Resp3;
        self.write(slot, |output| {
            let start = output.len();
            output.extend_from_slice(&held.bytes);
            if as_push {
                output[start] = b'>';
            }
        });
    }
}
