//! Changes between primary and replica, and the gates that follow from the role.
//!
//! Gates change at once. The stream changes hands a little later, at a mark in the journal, because batches with
//! earlier tickets may not have handed in their effects yet. The command's reply waits for that mark.

use std::sync::Arc;

use super::history::random_id;
use super::link::Link;
use super::{Replication, State};
use crate::config::{Config, Endpoint};
use crate::cores::Gates;
use crate::persist::changes;
use crate::resp::{Error, Result};
use crate::runtime::{Ctx, Nesting, Task};

const UNBLOCKED: Error =
    Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");

impl State {
    /// Every shard must be held.
    pub(super) fn update_gates(&self, config: &Config) {
        let not_whole = self.shared.gates.get().contains(Gates::INCOMPLETE_DATA);
        let stale = |link: &Arc<Link>| not_whole || !config.replica_serve_stale_data && !link.is_up();
        self.shared.gates.set(Gates::FOLLOWING, self.link.is_some() || self.promoting);
        // During a failover writes wait instead, since this server may yet stay the primary.
        let is_replica = self.link.is_some() && self.failover.is_none();
        self.shared.gates.set(Gates::READ_ONLY, is_replica && config.replica_read_only);
        self.shared.gates.set(Gates::STALE, is_replica && self.link.as_ref().is_some_and(stale));
        self.guard_writes(config);
    }
}

/// Makes the role last through CONFIG REWRITE.
fn record_primary(ctx: &mut Ctx<'_>, replicaof: Option<Endpoint>) -> Result {
    let mut config = ctx.config().clone();
    config.replicaof = replicaof;
    ctx.set_config(config).map_err(|reason| Error::new(format!("ERR {reason}")))
}

impl Replication {
    /// Becomes a replica of `primary`. Every shard must be held.
    pub(super) fn become_replica(self: &Arc<Self>, ctx: &mut Ctx<'_>, primary: Endpoint) -> Result {
        record_primary(ctx, Some(primary.clone()))?;
        let link = Link::new(primary);
        let mut state = self.state.lock();
        match state.link.replace(link.clone()) {
            Some(old) => old.stop(),
            None => state.unblock_clients(ctx),
        }
        state.update_gates(ctx.config());
        drop(state);
        let this = self.clone();
        ctx.shared.journal.after(ctx.ticket(), move |sinks| {
            this.stop_feeding(sinks);
            link.start(this);
        });
        Ok(())
    }

    /// Becomes a primary, if it is not one. Every shard must be held.
    pub(super) fn become_primary(self: &Arc<Self>, ctx: &mut Ctx<'_>) -> Result {
        record_primary(ctx, None)?;
        let mut state = self.state.lock();
        let Some(link) = state.link.take() else { return Ok(()) };
        link.stop();
        ctx.shared.gates.set(Gates::INCOMPLETE_DATA, false);
        // The rest of a transaction comes before the mark, so what it expired or wrote would not reach replicas.
        let changes_before = (ctx.place == Nesting::Transaction).then(|| changes(ctx.shared));
        state.promoting = changes_before.is_some();
        state.history.rename(random_id());
        // They learn the new name when they come back.
        state.drop_replicas("this server has been promoted");
        state.update_gates(ctx.config());
        drop(state);
        if changes_before.is_some() {
            let this = self.clone();
            let all = ctx.shared.placement.all();
            ctx.deferred.follow_ups.push(Task::new(all, move |ctx| {
                let mut state = this.state.lock();
                state.promoting = false;
                state.update_gates(ctx.config());
            }));
        }
        let this = self.clone();
        ctx.shared.journal.after(ctx.ticket(), move |sinks| {
            let mut state = this.state.lock();
            if state.history.is_recorded() {
                if changes_before.is_some_and(|before| before != changes(&this.shared)) {
                    let offset = state.history.offset;
                    state.history.begin(random_id(), offset, this.shared.config().repl_backlog_size);
                    state.drop_replicas("the stream lacks the writes that came with the promotion");
                }
                this.start_feeding(&mut state, sinks);
            }
        });
        Ok(())
    }
}

impl State {
    /// What a client waits for could only come from the new primary, and a replica may not take it.
    fn unblock_clients(&mut self, ctx: &Ctx<'_>) {
        let waiters = &ctx.shared.clients.waiters;
        let on_keys = ctx.keys.held().iter().flat_map(|id| waiters.on_shard(id).all().cloned().collect::<Vec<_>>());
        for waiter in on_keys.chain(self.waits.drain(..).map(|wait| wait.waiter)) {
            ctx.shared.clients.notices.answer(&waiter, |reply| reply.error(&UNBLOCKED));
        }
    }
}
