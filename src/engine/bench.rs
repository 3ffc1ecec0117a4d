//! Drives the engine without sockets, for `bench/engine.rs`.

use super::{Core, Event, Executor};
use crate::clients::Peer;
use crate::commands::FAMILIES;
use crate::config::Config;
use crate::cores::SystemClock;
use crate::resp::write_command;
use crate::runtime::{Shared, Table};
use crate::store::Placement;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

const CONNECTIONS: usize = 50;
const PIPELINE: usize = 32;
const VALUE: &str = "0123456789abcdef0123456789abcdef";

/// A core with closed-loop clients, which take their pipelines from a list in turn.
#[repr(align(128))]
struct Bench {
    core: Core,
    executor: Executor,
    slots: Vec<u32>,
}

impl Bench {
    fn turn(&mut self) -> bool {
        self.core.turn();
        let mut worked = false;
        while let Some(mut job) = self.core.next_job() {
            self.executor.run(&mut job, &mut || {});
            self.core.finish(job);
            worked = true;
        }
        self.core.deliver();
        worked
    }

    /// Has `count` pipelines answered.
    fn drive(&mut self, pipelines: &[Vec<u8>], count: usize) {
        let (mut unsent, mut answered) = (pipelines.iter().cycle().take(count), 0);
        self.slots.iter().zip(&mut unsent).for_each(|(&slot, pipeline)| self.core.received(slot, pipeline));
        while answered < count {
            if !self.turn() {
                std::thread::yield_now();
            }
            while let Some((slot, Event::Output)) = self.core.events.pop() {
                let output = self.core.take_output(slot).expect("there is output");
                assert!(!output.starts_with(b"-"), "{}", String::from_utf8_lossy(&output));
                self.core.sent(slot, output.len());
                self.core.buffers.recycle_block(output);
                let connection = self.core.connections.get(slot);
                if connection.backlog() == 0 && !connection.in_flight() {
                    answered += 1;
                    unsent.next().inspect(|pipeline| self.core.received(slot, pipeline));
                }
            }
        }
    }

    /// Drives this core's share, then serves its shard until the `running` others have finished too.
    fn drive_together(&mut self, pipelines: &[Vec<u8>], count: usize, running: &AtomicUsize) {
        self.drive(pipelines, count);
        running.fetch_sub(1, Relaxed);
        while running.load(Relaxed) > 0 {
            self.turn();
        }
    }
}

/// `keys` in pipelines of one command each: SETEX, or the mix of 70% GETEX, 20% SETEX, 5% GETSET and 5% EXPIREAT.
fn pipelines(keys: &[&String], mixed: bool) -> Vec<Vec<u8>> {
    let request = |out: &mut Vec<u8>, key: &str| match if mixed { fastrand::u8(..20) } else { 2 } {
        0 => write_command(out, ["GETSET", key, VALUE]),
        1 => write_command(out, ["EXPIREAT", key, "4000000000"]),
        2..6 => write_command(out, ["SETEX", key, "3600", VALUE]),
        _ => write_command(out, ["GETEX", key, "EX", "3600"]),
    };
    let pipeline = |keys: &[&String]| {
        let mut out = Vec::new();
        keys.iter().for_each(|key| request(&mut out, key));
        out
    };
    keys.chunks(PIPELINE).map(pipeline).collect()
}

/// Requests a second for about `requests` of the mix on uniformly random keys. Only the first `active` of
/// `shards` have keys and clients, and a pinned thread each.
pub fn session_mix(shards: usize, active: usize, keys: usize, requests: usize) -> f64 {
    let placement = Placement { seed: 1, shards };
    let shared = Shared::new(Config::default(), Table::new(FAMILIES.iter().copied()), placement, Box::new(SystemClock));
    let bench = |mut core: Core| {
        let slots = (0..CONNECTIONS).map(|_| core.open(shared.clients.new_id(), Peer::default(), None)).collect();
        Bench { executor: Executor::new(&core), core, slots }
    };
    let mut benches: Vec<Bench> = Core::all(&shared).into_iter().take(active).map(bench).collect();
    let names = (0..).map(|number| format!("key:{number:012}"));
    let names: Vec<String> = names.filter(|name| placement.shard_of(name.as_bytes()) < active).take(keys).collect();
    let cpus = core_affinity::get_core_ids().expect("the process has CPUs");
    let mut phase = |pipelines: &[Vec<u8>], count: usize| {
        let (running, start) = (AtomicUsize::new(active), Instant::now());
        std::thread::scope(|scope| {
            let shares = pipelines.chunks(pipelines.len().div_ceil(active));
            for ((bench, share), &cpu) in benches.iter_mut().zip(shares).zip(cpus.iter().cycle()) {
                let running = &running;
                scope.spawn(move || {
                    core_affinity::set_for_current(cpu);
                    bench.drive_together(share, count.div_ceil(active), running);
                });
            }
        });
        (count * PIPELINE) as f64 / start.elapsed().as_secs_f64()
    };
    phase(&pipelines(&names.iter().collect::<Vec<_>>(), false), keys.div_ceil(PIPELINE));
    let random: Vec<&String> = (0..keys).map(|_| &names[fastrand::usize(..keys)]).collect();
    phase(&pipelines(&random, true), requests / PIPELINE)
}
