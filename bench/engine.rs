//! The engine without sockets: `cargo run --release --features engine-bench --example engine [-- SHARDS ACTIVE KEYS REQUESTS]`.
//!
//! Bare, it compares two shards with one. With arguments it makes one run, for a profiler.

use mayfly::session_mix;

const ROUNDS: usize = 21;

fn main() {
    let numbers: Vec<usize> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    if let [shards, active, keys, requests] = numbers[..] {
        return println!("{:.0} requests/s", session_mix(shards, active, keys, requests));
    }
    // Many short rounds, since a shared machine's speed changes from one second to the next.
    let round = |_| [1, 2].map(|shards| session_mix(shards, shards, 1_000_000, 5_000_000));
    let rounds: Vec<[f64; 2]> = (0..ROUNDS).map(round).collect();
    let report = |name: &str, figure: fn(&[f64; 2]) -> f64| {
        let mut figures: Vec<f64> = rounds.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        println!("{name}: {:.2} ({:.2} to {:.2})", figures[ROUNDS / 2], figures[0], figures[ROUNDS - 1]);
    };
    report("one shard, million requests/s", |round| round[0] / 1e6);
    report("two shards, million requests/s", |round| round[1] / 1e6);
    report("ratio", |round| round[1] / round[0]);
}
