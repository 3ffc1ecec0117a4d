//! Connections that wait for one request: because its session travels with it, or because it has blocked.

use super::batch::{Batch, OpFlags, Run};
use super::connection::State;
use super::{Core, Event};
use crate::commands::Flags;
use crate::resp::Reply;
use std::time::Instant;

impl Core {
    /// Takes back what travelled with a run's last op.
    #[inline(never)]
    pub(super) fn end_stall(&mut self, batch: &mut Batch, run: &Run) {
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
            self.events.push((run.slot, Event::ResumeInput));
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
}
