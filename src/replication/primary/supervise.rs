//! What a server with replicas does as time passes. The thread ends when it has nothing to look after.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::flow::POLL;
use super::replicas::{Phase, Replica};
use crate::config::Config;
use crate::cores::spawn_thread;
use crate::replication::{Replication, State};
use crate::runtime::Ctx;

const TICK: Duration = Duration::from_secs(1);

impl Replication {
    pub(super) fn start_supervising(self: &Arc<Self>, state: &mut State) {
        let this = self.clone();
        state
            .supervisor
            .get_or_insert_with(|| spawn_thread("mayfly-replicas", move || this.supervise()).thread().clone());
    }

    fn supervise(self: &Arc<Self>) {
        let mut last_had_replica = Instant::now();
        for tick in 1_u64.. {
            self.pour_until(Instant::now() + TICK);
            let (config, mut state) = (self.shared.config(), self.state.lock());
            if !state.replicas.is_empty() {
                last_had_replica = Instant::now();
                state.tend_replicas(&config, tick);
            } else if !state.feeding {
                state.supervisor = None;
                return;
            } else if (1..=last_had_replica.elapsed().as_secs()).contains(&config.repl_backlog_ttl) {
                let this = self.clone();
                self.shared.spawn(self.shared.placement.all(), move |ctx| this.free_backlog(ctx));
            }
        }
    }

    /// Writes and ACKs move the queues on too, but neither need come.
    fn pour_until(&self, end: Instant) {
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let mut state = self.state.lock();
            state.send_queued();
            let awaits_room = state.awaits_room();
            drop(state);
            if awaits_room { thread::sleep(POLL) } else { thread::park_timeout(left) }
        }
    }

    fn free_backlog(self: Arc<Self>, ctx: &Ctx<'_>) {
        let mut state = self.state.lock();
        // A replica keeps its backlog for the day that it is promoted.
        if !state.replicas.is_empty() || state.link.is_some() || !state.history.is_recorded() {
            return;
        }
        log::info!("Freeing the replication backlog after {} s without replicas", ctx.config().repl_backlog_ttl);
        state.history.forget();
        state.place_waits(u64::MAX);
        drop(state);
        ctx.shared.journal.after(ctx.ticket(), move |sinks| self.stop_feeding(sinks));
    }
}

impl State {
    fn tend_replicas(&mut self, config: &Config, tick: u64) {
        if tick.is_multiple_of(config.repl_ping_replica_period) && !self.is_stream_held() {
            self.signal(&["PING"]);
        }
        let now_ms = self.shared.clock.unix_ms();
        self.drop_replicas_if(|replica| replica.is_silent(config, now_ms).then_some("it has been silent for too long"));
        for replica in self.replicas.iter_mut().filter(|replica| replica.phase <= Phase::Cut) {
            // Replicas skip empty lines before the snapshot, and so know that we are alive.
            replica.window.post(&b"\n"[..]);
        }
        self.guard_writes(config);
    }
}

impl Replica {
    /// While it loads the snapshot, a replica sends empty lines instead of ACKs.
    fn is_silent(&self, config: &Config, now_ms: i64) -> bool {
        let idle_seconds = (now_ms as u64).saturating_sub(self.client.last_active_ms.get()) / 1000;
        let owes_ack = self.counts_offsets || self.phase == Phase::Loading;
        owes_ack && self.lag_seconds().min(idle_seconds) >= config.repl_timeout
    }
}
