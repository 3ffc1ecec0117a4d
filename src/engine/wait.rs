//! Connections that wait for one request: because its session is carried with it, or because it has blocked.

use super::Core;
use super::batch::{Batch, Run};
use super::connection::{Progress, State};
use super::requests::{Op, OpFlags};
use crate::resp::Reply;
use crate::runtime::{Blocked, Flags, blocking};
use std::time::Instant;

/// A command that has blocked.
pub struct Wait {
    pub blocked: Blocked,
    deadline: Option<Instant>,
    op: Op,
}

impl Wait {
    /// Whether it waits for the server, as SAVE does, and not for another client.
    pub fn is_for_server(&self) -> bool {
        self.op.command.flags.contains(Flags::PARKS)
    }
}

impl Core {
    /// Takes back what was carried with a run's last op.
    #[inline(never)]
    pub(super) fn end_stall(&mut self, batch: &mut Batch, run: &Run) {
        let last = run.ops.end - 1;
        let op = batch.requests.ops[last];
        let index = batch.part_index(&op);
        let extras = batch.parts[index].as_deref_mut().map(|part| &mut part.extras[..]).unwrap_or_default();
        let extra = extras.iter_mut().find(|extra| extra.op as usize == last).expect("an op that stalls has an extra");
        let connection = self.connections.get(run.slot);
        if let Some(session) = extra.carried.session.take() {
            connection.note_session(&session);
            connection.session = Some(session);
        }
        let Some(blocked) = extra.carried.blocked.take() else { return connection.progress = Progress::Idle };
        let deadline = blocked.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        self.timers.timeouts.extend(deadline.map(|deadline| (deadline, run.slot)));
        connection.client.details.lock().waiter = Some(blocked.waiter.clone());
        let before = std::mem::replace(&mut connection.progress, Progress::Blocked(Wait { blocked, deadline, op }));
        self.resume_input(run.slot);
        if self.connections.get(run.slot).state >= State::Closed {
            self.cancel_wait(run.slot);
        } else if let Progress::WokenEarly { reply } = before {
            self.wake(run.slot, reply);
        }
    }

    /// Ends a wait that its connection has left, and gives its reply for a timeout.
    fn end_wait(&mut self, slot: u32, Wait { blocked, deadline, .. }: Wait) -> Vec<u8> {
        let client = &self.connections.get(slot).client;
        client.details.lock().waiter = None;
        client.last_active_ms.set(self.now_ms as u64);
        if let Some(deadline) = deadline {
            self.timers.timeouts.remove(&(deadline, slot));
        }
        let mut reply = Reply::new(blocked.waiter.protocol);
        (blocked.on_timeout)(&mut reply);
        blocking::forget(&self.shared, blocked.waiter);
        reply.bytes
    }

    /// Makes sure that nothing is taken for a client that is going away.
    pub(super) fn cancel_wait(&mut self, slot: u32) {
        let progress = &mut self.connections.get(slot).progress;
        match std::mem::replace(progress, Progress::Idle) {
            Progress::Blocked(wait) => {
                wait.blocked.waiter.claim();
                self.end_wait(slot, wait);
            }
            other => *progress = other,
        }
    }

    /// Answers a blocked command whose waiter has been claimed.
    pub(super) fn wake(&mut self, slot: u32, reply: Option<Vec<u8>>) {
        let progress = &mut self.connections.get(slot).progress;
        match std::mem::replace(progress, Progress::Idle) {
            Progress::Blocked(wait) => {
                let is_wanted = !wait.op.flags.contains(OpFlags::MUTE);
                let on_timeout = self.end_wait(slot, wait);
                if is_wanted {
                    self.write(slot, |output| output.push(&reply.unwrap_or(on_timeout)));
                }
                self.connections.mark_ready(slot);
            }
            Progress::Stalled => *progress = Progress::WokenEarly { reply },
            other => *progress = other,
        }
    }
}
