//! Waiting for replicas and for the log: WAIT, WAITAOF and the shutdown.
//!
//! A command waits for all writes up to its own ticket, which include its client's, so a write records nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;
use parking_lot::MutexGuard;

use super::replicas::{Phase, Replica};
use crate::clients::Waiter;
use crate::persist::changes;
use crate::replication::{Replication, State};
use crate::resp::{Error, Reply, Result};
use crate::runtime::services::WaitGoal;
use crate::runtime::{Ctx, blocking};

pub struct Wait {
    pub waiter: Arc<Waiter>,
    ticket: u64,
    goal: WaitGoal,
    ends: Ends,
    /// A mark in the journal has yet to say where the writes end in the log.
    awaits_mark: bool,
}

/// Where the writes that are waited for end. Each is known once the journal has passed the ticket.
#[derive(Clone, Copy, Default)]
struct Ends {
    in_stream: Option<u64>,
    /// It stays unknown for WAIT, and where there is no log.
    in_log: Option<u64>,
}

/// How far those writes have come.
struct Progress {
    on_own_disk: bool,
    replicas: usize,
}

impl Progress {
    fn meets(&self, goal: WaitGoal) -> bool {
        self.replicas >= goal.replicas && (self.on_own_disk || !goal.on_own_disk)
    }

    fn write(&self, goal: WaitGoal, reply: &mut Reply) {
        if goal.on_disk {
            reply.array(2);
            reply.flag(self.on_own_disk);
        }
        reply.count(self.replicas);
    }
}

const WAIT_ON_REPLICA: Error = Error::fixed(
    "ERR WAIT cannot be used with replica instances. Please also note that if a replica is configured to be writable \
     (which is not the default) writes to replicas are just local and are not propagated.",
);
const WAITAOF_ON_REPLICA: Error = Error::fixed(
    "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and \
     are not propagated.",
);
const NO_LOG: Error = Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

impl Replication {
    pub(in crate::replication) fn wait_for_writes(
        self: Arc<Self>,
        ctx: &mut Ctx,
        goal: WaitGoal,
        timeout: Option<Duration>,
    ) -> Result {
        let (mut state, watches_log) = (self.state.lock(), goal.on_disk && ctx.config().appendonly);
        if state.link.is_some() {
            return Err(if goal.on_disk { WAITAOF_ON_REPLICA } else { WAIT_ON_REPLICA });
        }
        if goal.on_own_disk && !watches_log {
            return Err(NO_LOG);
        }
        // While nothing is recorded, whichever replica comes gets the writes with its snapshot.
        let ends = Ends { in_stream: (!state.history.is_recorded()).then_some(0), in_log: None };
        let needs_journal = ends.in_stream.is_none() || watches_log;
        if !ctx.can_block() || !needs_journal && goal.replicas == 0 {
            let ends = Ends { in_stream: Some(state.history.changed_at), in_log: watches_log.then(|| state.log.end()) };
            state.progress(goal, ends).write(goal, &mut ctx.reply);
            return Ok(());
        }
        let (this, client) = (self.clone(), ctx.caller.client.address);
        let waiter = blocking::park(ctx, timeout, move |reply| {
            let state = &mut *this.state.lock();
            let wait = state.waits.extract_if(.., |wait| wait.waiter.client == client).next();
            state.progress(goal, wait.map(|wait| wait.ends).unwrap_or_default()).write(goal, reply);
        })?;
        state.waits.push(Wait { waiter: waiter.clone(), ticket: ctx.ticket(), goal, ends, awaits_mark: watches_log });
        drop(state);
        if watches_log {
            ctx.shared.journal.after(ctx.ticket(), move |_| self.state.lock().place_in_log(&waiter));
        } else if needs_journal {
            // The journal tells its sinks only of the tickets that have something in it.
            ctx.shared.journal.after(ctx.ticket(), |_| {});
        }
        Ok(())
    }

    /// Returns once the stream has every write so far, with the count of changes at that moment. Not for cores.
    pub(in crate::replication) fn complete_stream(&self) -> u64 {
        let (passed, mark) = bounded::<()>(0);
        let count = self.shared.run(self.shared.placement.all(), move |ctx| {
            ctx.shared.journal.after(ctx.ticket(), move |_| drop(passed));
            changes(ctx.shared)
        });
        let _ = mark.recv();
        self.state.lock().pass_on_staged();
        count
    }

    /// Waits, for `shutdown-timeout` at most, until the online replicas have every write. Not for cores.
    pub(in crate::replication) fn wait_before_shutdown(&self, may_wait: &dyn Fn() -> bool) {
        if !self.state.lock().feeding {
            return;
        }
        let started = Instant::now();
        self.complete_stream();
        let mut state = self.state.lock();
        if state.lagging_replica().is_some() {
            state.ask_for_acks();
        }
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
    fn progress(&self, goal: WaitGoal, ends: Ends) -> Progress {
        let reached = |replica: &Replica| if goal.on_disk { replica.acked_on_disk } else { replica.acked };
        let count_at = |end| self.replicas.iter().filter(|replica| reached(replica) >= Some(end)).count();
        Progress {
            on_own_disk: ends.in_log.is_some_and(|end| self.log.is_synced(end)),
            replicas: ends.in_stream.map_or(0, count_at),
        }
    }

    /// The stream now holds the writes of all tickets before `next`.
    pub(super) fn place_waits(&mut self, next: u64) {
        let end = Some(self.history.changed_at);
        let unplaced = self.waits.iter_mut().filter(|wait| wait.ends.in_stream.is_none() && wait.ticket < next);
        if unplaced.map(|wait| wait.ends.in_stream = end).count() > 0 {
            self.answer_waits();
            let needs_acks = self.waits.iter().any(|wait| wait.ends.in_stream == end && wait.goal.replicas > 0);
            // Replicas also acknowledge each second without being asked.
            if needs_acks && !self.is_stream_held() {
                self.ask_for_acks();
            }
        }
    }

    /// The log has now been given all the writes that `waiter` waits for.
    fn place_in_log(&mut self, waiter: &Arc<Waiter>) {
        if let Some(wait) = self.waits.iter_mut().find(|wait| Arc::ptr_eq(&wait.waiter, waiter)) {
            (wait.ends.in_log, wait.awaits_mark) = (Some(self.log.end()), false);
            self.answer_waits();
        }
    }

    pub(in crate::replication) fn answer_waits(&mut self) {
        let mut waits = std::mem::take(&mut self.waits);
        waits.retain(|wait| {
            let progress = self.progress(wait.goal, wait.ends);
            if wait.ends.in_stream.is_none() || wait.awaits_mark || !progress.meets(wait.goal) {
                return true;
            }
            self.shared.clients.notices.answer(&wait.waiter, |reply| progress.write(wait.goal, reply));
            false
        });
        self.waits = waits;
    }

    /// The log has been turned off.
    pub(in crate::replication) fn refuse_waits_for_own_log(&mut self) {
        for wait in self.waits.extract_if(.., |wait| wait.goal.on_own_disk) {
            self.shared.clients.notices.answer(&wait.waiter, |reply| reply.error(&NO_LOG));
        }
    }

    pub(in crate::replication) fn ask_for_acks(&mut self) {
        self.signal(&["REPLCONF", "GETACK", "*"]);
    }

    fn lagging_replica(&self) -> Option<&Replica> {
        let mut online =
            self.replicas.iter().filter(|replica| replica.phase == Phase::Online && replica.counts_offsets);
        online.find(|replica| self.feeding && !replica.has_applied(self.history.changed_at))
    }
}
