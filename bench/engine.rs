//! The engine without sockets: `cargo run --release --features engine-bench --example engine [-- SHARDS ACTIVE KEYS REQUESTS]`.
//!
//! Bare, it compares two shards with one. With arguments it makes one run, for a profiler.

use mayfly::session_mix;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

/// Many short rounds, since a shared machine's speed changes from one second to the next.
const ROUNDS: usize = 41;
/// Cores that pass a cache line faster than this share a cache. A hypervisor moves them together and apart.
const NEAR_NS: f64 = 80.0;

struct Round {
    one_shard: f64,
    two_shards: f64,
    /// Before and after the run on two shards.
    line_ns: [f64; 2],
}

/// How long a cache line takes from one of the first two CPUs to the other.
fn line_ns() -> f64 {
    const PASSES: u32 = 10_000;
    let cpus = core_affinity::get_core_ids().filter(|cpus| cpus.len() >= 2).expect("this needs two CPUs");
    let turn = &AtomicU32::new(0);
    let take_turns = |first: u32, cpu| {
        core_affinity::set_for_current(cpu);
        let pass = |pass: u32| {
            while turn.load(Relaxed) != pass {}
            turn.store(pass + 1, Relaxed);
        };
        // The clock starts once both threads run.
        (first..PASSES).step_by(2).for_each(pass);
        let start = Instant::now();
        (PASSES + first..2 * PASSES).step_by(2).for_each(pass);
        start.elapsed().as_nanos() as f64 / f64::from(PASSES)
    };
    std::thread::scope(|scope| {
        scope.spawn(|| take_turns(0, cpus[0]));
        scope.spawn(|| take_turns(1, cpus[1])).join().expect("it cannot fail")
    })
}

fn report(name: &str, figures: impl Iterator<Item = f64>) {
    let mut figures: Vec<f64> = figures.collect();
    figures.sort_by(f64::total_cmp);
    if let [least, .., most] = figures[..] {
        println!("{name}: {:.2} ({least:.2} to {most:.2}) in {} rounds", figures[figures.len() / 2], figures.len());
    }
}

fn main() {
    let numbers: Vec<usize> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    if let [shards, active, keys, requests] = numbers[..] {
        return println!("{:.0} requests/s", session_mix(shards, active, keys, requests));
    }
    let run = |shards| session_mix(shards, shards, 1_000_000, 3_000_000);
    let round = |_| {
        let (one_shard, before, two_shards) = (run(1), line_ns(), run(2));
        Round { one_shard, two_shards, line_ns: [before, line_ns()] }
    };
    let rounds: Vec<Round> = (0..ROUNDS).map(round).collect();
    let ratio = |round: &Round| round.two_shards / round.one_shard;
    report("one shard, million requests/s", rounds.iter().map(|round| round.one_shard / 1e6));
    report("two shards, million requests/s", rounds.iter().map(|round| round.two_shards / 1e6));
    report("ratio", rounds.iter().map(ratio));
    for (name, near) in [("sharing a cache", true), ("apart", false)] {
        let alike = rounds.iter().filter(|round| round.line_ns.iter().all(|&ns| (ns < NEAR_NS) == near));
        report(&format!("ratio with the cores {name}"), alike.clone().map(ratio));
        report(&format!("ns for a cache line with the cores {name}"), alike.map(|round| round.line_ns[1]));
    }
}
