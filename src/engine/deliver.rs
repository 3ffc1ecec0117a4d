//! Gives connections the replies of batches whose parts are back, once the journal lets them go.

use super::Core;
use super::batch::{Batch, Run};
use super::buffers::BULKY_BYTES;
use super::connection::Leftover;
use crate::cores::Gates;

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
                self.exchange.recycle(batch, self.buffers.budget);
            }
        }
        self.exchange.batches = batches;
    }

    /// Whether the journal lets a batch's replies go. A complete batch hands its effects in.
    fn is_released(&mut self, batch: &mut Batch) -> bool {
        let Some(ticket) = batch.ticket else { return true };
        if batch.was_refused && batch.is_complete() && !batch.journaled && self.shared.journal.skip(ticket) {
            return true;
        }
        if !batch.journaled && !self.shared.journal.is_active() {
            return true;
        }
        if !batch.journaled && batch.is_complete() {
            let parts = batch.part_indexes().filter_map(|index| batch.parts[index].as_deref());
            let effects: Vec<_> = parts.map(|part| &part.effects).filter(|effects| effects.len() > 0).collect();
            self.exchange.chunk.merge(&effects);
            self.shared.journal.submit(self.id, ticket, &mut self.exchange.chunk);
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
            && let Some(error) = batch.ticket.and_then(|ticket| self.shared.journal.write_error_for(ticket))
        {
            batch.fail_writes(&error);
        }
        for index in batch.part_indexes() {
            if let Some(part) = &mut batch.parts[index] {
                part.deferred.wakes.drain(..).for_each(|wake| self.shared.clients.notices.send(wake));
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
        let written = self.write(slot, |output| batch.merge_replies(run, output));
        let connection = self.connections.get(slot);
        connection.delivered_runs = run.sequence.wrapping_add(1);
        connection.output.note_run(written, run.ops.len());
        connection.output.is_bulky = written >= BULKY_BYTES && !batch.has_long_strings();
        if run.stalls {
            self.end_stall(batch, run);
        }
        let connection = self.connections.get(slot);
        let releases_held = !connection.in_flight() && !connection.held.is_empty();
        // What arrived during a stall has not been looked at.
        if connection.leftover == Leftover::Requests || run.stalls && connection.backlog() > 0 {
            self.connections.mark_ready(slot);
        }
        if releases_held {
            self.release_held(slot, (u64::MAX, u32::MAX));
        }
        self.review(slot);
    }
}
