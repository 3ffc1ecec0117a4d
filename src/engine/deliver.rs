//! Gives connections the replies of batches whose parts are back, once the journal and earlier messages let them go.

use super::Core;
use super::batch::{Batch, Posting, Run};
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
        self.let_shard_rest();
        self.hand_in_finished();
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

    /// Gives whether the batch is finished.
    fn deliver_batch(&mut self, batch: &mut Batch) -> bool {
        let released = self.shared.journal.released.next();
        let mut finished = self.follow_up(batch, released) && !batch.awaits_receipt();
        let mut runs = std::mem::take(&mut batch.runs);
        for run in runs.iter_mut().filter(|run| !run.delivered) {
            run.delivered = self.connections.get(run.slot).delivered_runs == run.sequence
                && (finished && run.journal_wait <= released || self.may_leave(batch, run, released));
            if run.delivered {
                self.deliver_run(batch, run);
            }
        }
        finished &= runs.iter().all(|run| run.delivered);
        batch.runs = runs;
        finished
    }

    /// Acts on what has become of a batch's effects and messages. Gives whether it waits for neither.
    fn follow_up(&mut self, batch: &mut Batch, released: u64) -> bool {
        let (Some(mut state), Some(ticket)) = (batch.handed_in, batch.ticket) else { return batch.ticket.is_none() };
        let (journal, posted) = (&self.shared.journal, &self.shared.clients.messages.posted);
        if state.awaits_journal && ticket < released {
            state.awaits_journal = false;
            journal.write_error_for(ticket).inspect(|error| batch.fail_writes(error));
        }
        if state.awaits_journal {
            journal.released.wake_after(self.id, ticket);
        } else {
            for index in batch.part_indexes() {
                let wakes = batch.parts[index].iter_mut().flat_map(|part| part.deferred.wakes.drain(..));
                wakes.for_each(|wake| self.shared.clients.notices.send(wake));
            }
        }
        if state.awaits_posting != Posting::Nobody {
            if ticket < posted.next() {
                state.awaits_posting = Posting::Nobody;
            } else {
                posted.wake_after(self.id, ticket);
            }
        }
        batch.handed_in = Some(state);
        !state.awaits_journal && state.awaits_posting == Posting::Nobody
    }

    /// Whether a run may be answered before the rest of its batch.
    fn may_leave(&self, batch: &Batch, run: &Run, released: u64) -> bool {
        if batch.out.intersects(&run.shards) || run.borrows && batch.is_loan_out {
            return false;
        }
        // A runaway script holds up the journal and messages, and must not keep its victims from hearing of it.
        let is_busy = || self.shared.gates.get().contains(Gates::BUSY);
        if run.journal_wait > released && (Some(run.journal_wait - 1) == batch.ticket || !is_busy()) {
            self.shared.journal.released.wake_after(self.id, run.journal_wait - 1);
            return false;
        }
        if batch.awaits_receipt() && !batch.only_reads(run) && !is_busy() {
            return false;
        }
        match batch.handed_in.map_or(Posting::Listeners, |state| state.awaits_posting) {
            Posting::Nobody => true,
            Posting::Listeners => !run.listens || is_busy(),
            Posting::Everybody => is_busy(),
        }
    }

    #[inline]
    fn deliver_run(&mut self, batch: &mut Batch, run: &Run) {
        let slot = run.slot;
        if run.listens {
            self.read_notices();
        }
        let written = match batch.ticket.filter(|_| !self.connections.get(slot).held.is_empty()) {
            Some(ticket) => self.write_among_held(batch, run, ticket),
            None => self.write(slot, |output| batch.merge_replies(run, run.ops.clone(), output)),
        };
        self.note_large_commands(batch, run, written);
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

    /// Writes each reply after the messages of earlier requests, and before those of its own. Gives the replies' bytes.
    #[inline(never)]
    fn write_among_held(&mut self, batch: &mut Batch, run: &Run, ticket: u64) -> usize {
        let (mut start, mut written) = (run.ops.start, 0);
        while start < run.ops.end {
            let ops = &batch.requests.ops[start..run.ops.end];
            self.release_held(run.slot, (ticket, ops[0].request));
            let next = self.connections.get(run.slot).held.front().map(|held| held.stamp);
            let end = start + ops.partition_point(|op| next.is_none_or(|next| (ticket, op.request) <= next));
            written += self.write(run.slot, |output| batch.merge_replies(run, start..end, output));
            start = end;
        }
        written
    }
}
