//! FAILOVER: a primary hands its role to a replica without losing a write.
//!
//! ```text
//! waiting-for-sync       writes wait, and a thread watches for a replica that has the whole stream
//! failover-in-progress   this server follows that replica, and asks it with PSYNC ... FAILOVER to take over
//! ```
//!
//! Writes wait until the replica has answered. They then get READONLY, or run if the failover has been given up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::primary::Replica;
use super::{Replication, State};
use crate::config::{Config, Endpoint};
use crate::cores::{Gates, spawn_thread};
use crate::persist::changes;
use crate::resp::{Error, Result};
use crate::runtime::Ctx;
use crate::runtime::services::FailoverPlan;

const POLL: Duration = Duration::from_millis(2);

pub struct Failover {
    plan: FailoverPlan,
    started: Instant,
}

/// How the wait for a replica has ended.
enum Outcome {
    CaughtUp(Endpoint),
    Forced(Endpoint),
    TimedOut,
}

impl Failover {
    /// A replica that has not said where it listens cannot be followed.
    fn may_choose(&self, replica: &Replica) -> bool {
        let (host, port) = replica.host_and_port();
        let is_named = |target: &Endpoint| target.host.eq_ignore_ascii_case(host) && target.port == port;
        port != 0 && self.plan.target.as_ref().is_none_or(is_named)
    }

    fn outcome(&self, state: &State) -> Option<Outcome> {
        let has_all = |replica: &&Replica| self.may_choose(replica) && replica.has_applied(state.history.offset);
        if let Some((host, port)) = state.replicas.iter().find(has_all).map(Replica::host_and_port) {
            return Some(Outcome::CaughtUp(Endpoint { host: host.into(), port }));
        }
        self.plan.timeout.filter(|&timeout| self.started.elapsed() >= timeout)?;
        Some(self.plan.target.clone().filter(|_| self.plan.force).map_or(Outcome::TimedOut, Outcome::Forced))
    }
}

impl Replication {
    /// Every shard must be held.
    pub(super) fn begin_failover(self: Arc<Self>, plan: FailoverPlan) -> Result {
        let (mut state, failover) = (self.state.lock(), Arc::new(Failover { plan, started: Instant::now() }));
        state.check_failover(&failover)?;
        log::info!("Failing over; writes wait until a replica has taken over");
        state.failover = Some(failover.clone());
        drop(state);
        self.shared.gates.close_firmly(Gates::FAILING_OVER);
        spawn_thread("mayfly-failover", move || self.hand_over(&failover));
        Ok(())
    }

    /// Stays the primary, or becomes it again. Gives whether there was a failover. Every shard must be held.
    pub(super) fn give_up_failover(self: &Arc<Self>, ctx: &mut Ctx<'_>, reason: &str) -> Result<bool> {
        if self.state.lock().failover.is_none() {
            return Ok(false);
        }
        log::warn!("The failover is given up: {reason}");
        self.become_primary(ctx)?;
        self.state.lock().end_failover(ctx.config());
        Ok(true)
    }

    /// Ends when this server follows the replica, or the failover is over.
    fn hand_over(self: &Arc<Self>, failover: &Arc<Failover>) {
        loop {
            self.persistence.let_writes_finish();
            let state = self.state.lock();
            if !state.is_in(failover) {
                return;
            }
            self.shared.gates.set(Gates::STREAM_HELD, true);
            drop(state);
            let changes_in_stream = self.complete_stream();
            let Some(outcome) = self.wait_for_replica(failover) else { return };
            let (this, failover) = (self.clone(), failover.clone());
            let is_settled = self.shared.run(self.shared.placement.all(), move |ctx| {
                if !this.state.lock().is_in(&failover) {
                    return true;
                }
                if matches!(outcome, Outcome::CaughtUp(_)) && changes(ctx.shared) != changes_in_stream {
                    // Something has changed since, such as a key that was already being expired.
                    return false;
                }
                this.conclude(ctx, outcome).unwrap_or_else(|error| log::error!("The failover is stuck: {error}"));
                true
            });
            if is_settled {
                return;
            }
        }
    }

    /// `None` if the failover has been aborted.
    fn wait_for_replica(&self, failover: &Arc<Failover>) -> Option<Outcome> {
        let mut has_asked = false;
        loop {
            let mut state = Some(self.state.lock()).filter(|state| state.is_in(failover))?;
            if let Some(outcome) = failover.outcome(&state) {
                return Some(outcome);
            }
            if !std::mem::replace(&mut has_asked, true) {
                state.ask_for_acks();
            }
            drop(state);
            std::thread::sleep(POLL);
        }
    }

    fn conclude(self: &Arc<Self>, ctx: &mut Ctx<'_>, outcome: Outcome) -> Result {
        let (target, note) = match outcome {
            Outcome::CaughtUp(target) => (target, "which has every write"),
            Outcome::Forced(target) => (target, "which may lack the last writes"),
            Outcome::TimedOut => return self.give_up_failover(ctx, "no replica has caught up in time").map(drop),
        };
        log::info!("Handing over to {target}, {note}");
        self.become_replica(ctx, target)
    }
}

impl State {
    fn check_failover(&self, failover: &Failover) -> Result {
        let FailoverPlan { target, timeout, force } = &failover.plan;
        let mut candidates = self.replicas.iter().filter(|replica| failover.may_choose(replica));
        let refusal = if self.failover.is_some() {
            "ERR FAILOVER already in progress."
        } else if self.link.is_some() {
            "ERR FAILOVER is not valid when server is a replica."
        } else if self.replicas.is_empty() {
            "ERR FAILOVER requires connected replicas."
        } else if *force && (timeout.is_none() || target.is_none()) {
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
        } else if target.is_some() && candidates.clone().next().is_none() {
            "ERR FAILOVER target HOST and PORT is not a replica."
        } else if target.is_some() && !candidates.any(Replica::is_synced) {
            "ERR FAILOVER target replica is not online."
        } else {
            return Ok(());
        };
        Err(Error::fixed(refusal))
    }

    fn is_in(&self, failover: &Arc<Failover>) -> bool {
        self.failover.as_ref().is_some_and(|current| Arc::ptr_eq(current, failover))
    }

    /// Lets the writes that have waited meet the role that this server now has. Every shard must be held.
    pub(super) fn end_failover(&mut self, config: &Config) {
        self.failover = None;
        self.update_gates(config);
        self.shared.gates.set(Gates::FAILING_OVER | Gates::STREAM_HELD, false);
    }

    /// As INFO names it.
    pub(super) fn failover_state(&self) -> &'static str {
        match (&self.failover, &self.link) {
            (None, _) => "no-failover",
            (Some(_), None) => "waiting-for-sync",
            (Some(_), Some(_)) => "failover-in-progress",
        }
    }
}
