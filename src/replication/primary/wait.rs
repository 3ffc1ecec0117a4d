//! Waiting for replicas: WAIT, and the shutdown.
//!
//! WAIT waits for all writes up to its own ticket, which include its client's, so a write records nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;
use parking_lot::MutexGuard;

use super::replicas::{Phase, Replica};
use crate::clients::Waiter;
use crate::replication::{Replication, State};
use crate::resp::{Error, Result};
use crate::runtime::{Ctx, blocking};

pub struct Wait {
    pub waiter: Arc<Waiter>,
    ticket: u64,
    /// Known once the journal has passed `ticket`.
    offset: Option<u64>,
    replicas: usize,
}

const ON_REPLICA: Error = Error::fixed(
    "ERR WAIT cannot be used with replica instances. Please also note that if a replica is configured to be writable \
     (which is not the default) writes to replicas are just local and are not propagated.",
);

fn count_at(replicas: &[Replica], offset: u64) -> usize {
    replicas.iter().filter(|replica| replica.acked >= Some(offset)).count()
}

impl Replication {
    pub(in crate::replication) fn wait_for_replicas(
        self: Arc<Self>,
        ctx: &mut Ctx,
        replicas: usize,
        timeout: Option<Duration>,
    ) -> Result {
        let mut state = self.state.lock();
        if state.link.is_some() {
            return Err(ON_REPLICA);
        }
        // While nothing is recorded, whichever replica comes gets the writes with its snapshot.
        let offset = (!state.history.is_recorded()).then_some(0);
        if !ctx.can_block() || offset.is_some() && replicas == 0 {
            ctx.reply.count(count_at(&state.replicas, state.history.changed_at));
            return Ok(());
        }
        let (this, client) = (self.clone(), ctx.caller.client.address);
        let waiter = blocking::park(ctx, timeout, move |reply| {
            let state = &mut *this.state.lock();
            let offset = state.waits.extract_if(.., |wait| wait.waiter.client == client).find_map(|wait| wait.offset);
            reply.count(offset.map_or(0, |offset| count_at(&state.replicas, offset)));
        })?;
        state.waits.push(Wait { waiter, ticket: ctx.ticket(), offset, replicas });
        drop(state);
        if offset.is_none() {
            // The journal tells its sinks only of the tickets that have something in it.
            ctx.shared.journal.after(ctx.ticket(), |_| {});
        }
        Ok(())
    }

    /// Waits, for `shutdown-timeout` at most, until the online replicas have every write. Not for cores.
    pub(in crate::replication) fn wait_before_shutdown(&self, may_wait: &dyn Fn() -> bool) {
        if !self.state.lock().feeding {
            return;
        }
        let (started, (passed, mark)) = (Instant::now(), bounded::<()>(0));
        let all = self.shared.placement.all();
        self.shared.spawn(all, move |ctx| ctx.shared.journal.after(ctx.ticket(), move |_| drop(passed)));
        let _ = mark.recv();
        let mut state = self.state.lock();
        state.pass_on_staged();
        state.ask_for_acks();
        while let Some(name) = state.lagging_replica().map(Replica::name) {
            let is_late = started.elapsed().as_secs() >= self.shared.config().shutdown_timeout;
            if is_late || !MutexGuard::unlocked(&mut state, may_wait) {
                return log::warn!("Not waiting for replica {name}, which may lack the last writes");
            }
            MutexGuard::unlocked(&mut state, || std::thread::sleep(Duration::from_millis(5)));
        }
    }
}

impl State {
    /// The stream now holds the writes of all tickets before `next`.
    pub(super) fn place_waits(&mut self, next: u64) {
        let unplaced = self.waits.iter_mut().filter(|wait| wait.offset.is_none() && wait.ticket < next);
        if unplaced.map(|wait| wait.offset = Some(self.history.changed_at)).count() > 0 {
            self.answer_waits();
            if self.waits.iter().any(|wait| wait.offset == Some(self.history.changed_at)) {
                self.ask_for_acks();
            }
        }
    }

    pub(super) fn answer_waits(&mut self) {
        self.waits.retain(|wait| {
            let count = wait.offset.map(|offset| count_at(&self.replicas, offset));
            let Some(count) = count.filter(|&count| count >= wait.replicas) else { return true };
            self.shared.clients.notices.answer(&wait.waiter, |reply| reply.count(count));
            false
        });
    }

    fn ask_for_acks(&mut self) {
        self.signal(&["REPLCONF", "GETACK", "*"]);
    }

    fn lagging_replica(&self) -> Option<&Replica> {
        let mut online =
            self.replicas.iter().filter(|replica| replica.phase == Phase::Online && replica.counts_offsets);
        online.find(|replica| self.feeding && replica.acked < Some(self.history.changed_at))
    }
}
