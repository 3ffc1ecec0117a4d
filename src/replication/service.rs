//! What commands and settings ask of replication.

use super::link::Phase;
use super::{Replication, SyncCounts};
use crate::clients::Client;
use crate::config::{Config, Endpoint};
use crate::resp::{Args, Error, Result};
use crate::runtime::Ctx;
use crate::runtime::services::{
    FailoverPlan, ReplicationService, Reporter, Role, SettingsListener, StreamPosition, WaitGoal,
};
use crossbeam_channel::Sender;
use std::sync::Arc;
use std::time::Duration;

const FAILING_OVER: Error = Error::fixed("NOMASTERLINK Can't SYNC while failing over");

impl ReplicationService for Replication {
    fn role(&self) -> Role {
        let state = self.state.lock();
        let offset = state.history.offset;
        let Some(link) = &state.link else {
            let replicas = state.replicas.iter().filter(|replica| replica.is_synced()).map(|replica| {
                let (host, port) = replica.host_and_port();
                (host.to_owned(), port, replica.offset())
            });
            return Role::Primary { offset, replicas: replicas.collect() };
        };
        let phase = link.status.lock().phase;
        let link_state = match phase {
            Phase::Down => "connect",
            Phase::Connecting => "connecting",
            Phase::Handshake => "handshake",
            Phase::Sync => "sync",
            Phase::Up => "connected",
        };
        Role::Replica { primary: link.primary.clone(), link_state, offset: (phase == Phase::Up).then_some(offset) }
    }

    fn is_following(&self, primary: &Endpoint) -> bool {
        let link = self.state.lock().link.clone();
        link.is_some_and(|link| link.primary == *primary && !link.is_stopped())
    }

    fn follow(self: Arc<Self>, ctx: &mut Ctx<'_>, primary: Endpoint) -> Result {
        self.become_replica(ctx, primary.clone())?;
        log::info!("Following {primary}, as {} has asked", ctx.caller.client.peer.address);
        Ok(())
    }

    fn promote(self: Arc<Self>, ctx: &mut Ctx<'_>) -> Result {
        let was_replica = self.state.lock().link.is_some();
        self.become_primary(ctx)?;
        if was_replica {
            log::info!("Now a primary, as {} has asked", ctx.caller.client.peer.address);
        }
        Ok(())
    }

    fn take_over(self: Arc<Self>, ctx: &mut Ctx<'_>, stream_id: &[u8]) -> Result {
        if self.state.lock().link.is_none() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if self.state.lock().history.id.as_bytes() != stream_id {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        if self.state.lock().failover.is_some() {
            return Err(FAILING_OVER);
        }
        self.promote(ctx)
    }

    fn add_replica(self: Arc<Self>, ctx: &mut Ctx<'_>, from: Option<(&[u8], i64)>) -> Result {
        if self.state.lock().failover.is_some() {
            return Err(FAILING_OVER);
        }
        self.admit(ctx, from)
    }

    fn describe_replica(&self, client: &Client, options: Args<'_>) -> Result {
        let mut state = self.state.lock();
        let mut introduction = state.introductions.get(&client.address.id).cloned().unwrap_or_default();
        options.pairs().try_for_each(|(option, value)| introduction.set(option, value))?;
        state.introductions.insert(client.address.id, introduction);
        Ok(())
    }

    fn acknowledge(&self, config: &Config, client: &Client, offset: u64, synced_offset: Option<u64>) {
        self.state.lock().acknowledge(config, client, offset, synced_offset);
    }

    fn wait(self: Arc<Self>, ctx: &mut Ctx<'_>, goal: WaitGoal, timeout: Option<Duration>) -> Result {
        self.wait_for_writes(ctx, goal, timeout)
    }

    fn log_synced(&self) {
        self.state.lock().answer_waits();
    }

    fn start_failover(self: Arc<Self>, plan: FailoverPlan) -> Result {
        self.begin_failover(plan)
    }

    fn abort_failover(self: Arc<Self>, ctx: &mut Ctx<'_>) -> Result {
        let reason = format!("{} has aborted it", ctx.caller.client.peer.address);
        self.give_up_failover(ctx, &reason)?.then_some(()).ok_or(Error::fixed("ERR No failover in progress."))
    }

    fn report_position(self: Arc<Self>, ctx: &Ctx<'_>, sender: Sender<StreamPosition>) {
        self.send_position(ctx, sender);
    }

    fn continue_from(self: Arc<Self>, ctx: &Ctx<'_>, position: StreamPosition) {
        self.resume_stream(ctx, position);
    }

    fn client_closed(&self, client: &Client) {
        self.state.lock().forget(client);
    }

    fn close_primary_link(&self) -> bool {
        self.state.lock().link.as_ref().is_some_and(|link| link.hang_up())
    }

    fn let_replicas_catch_up(&self, may_wait: &dyn Fn() -> bool) {
        self.wait_before_shutdown(may_wait);
    }
}

impl Reporter for Replication {
    fn info(&self, ctx: &Ctx<'_>, section: &str, out: &mut String) {
        self.state.lock().write_info(ctx.config(), section, out);
    }

    fn reset_stats(&self) {
        self.state.lock().syncs = SyncCounts::default();
    }
}

impl SettingsListener for Replication {
    fn apply_config(&self, ctx: &mut Ctx<'_>, old: &Config) {
        let mut state = self.state.lock();
        state.history.limit_backlog(ctx.config().repl_backlog_size);
        if !ctx.config().appendonly {
            state.refuse_waits_for_own_log();
        }
        if old.replicaof == ctx.config().replicaof {
            state.update_gates(ctx.config());
        }
    }
}
