//! Several cores on one thread, interleaved by a seed down to single pushes, with a clock that is told
//! the time. Every reply must be the one that a single shard gives when it runs the requests in ticket
//! order, and the journal must rebuild the same data.

mod rig;
mod workload;

use crate::runtime::JournalSink;
use parking_lot::Mutex;
use rig::{Client, Rig};
use std::sync::Arc;

const CLIENTS: usize = 6;
const REQUESTS: usize = 150;

#[derive(Default)]
struct Stream(Mutex<Vec<u8>>);

impl JournalSink for Stream {
    fn append(&self, bytes: &[u8]) {
        self.0.lock().extend_from_slice(bytes);
    }

    fn commit(&self, _: u64) -> bool {
        true
    }
}

/// At `ticket` and `now_ms`, `client` had sent `requests` in all.
struct Turn {
    ticket: u64,
    now_ms: i64,
    client: usize,
    requests: usize,
}

struct Trial {
    rig: Rig,
    rng: fastrand::Rng,
    clients: Vec<Client>,
    scripts: Vec<Vec<Vec<u8>>>,
    unsent: Vec<Vec<u8>>,
    planned: Vec<usize>,
    turns: Vec<Turn>,
    /// For each core, the serial of the first batch that `turns` has not seen.
    noted: Vec<u64>,
}

impl Trial {
    fn new(seed: u64, ignores_horizon: bool) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let cores = rng.usize(2..=5);
        let mut rig = Rig::new(cores, seed);
        rig.cores.iter_mut().for_each(|(core, _)| core.exchange.ignores_horizon = ignores_horizon);
        let clients = (0..CLIENTS).map(|client| rig.connect(client % cores)).collect();
        let scripts: Vec<_> = (0..CLIENTS).map(|client| workload::requests(&mut rng, REQUESTS, client == 0)).collect();
        let unsent = scripts.iter().map(|script| script.concat()).collect();
        Self { rig, rng, clients, scripts, unsent, planned: vec![0; CLIENTS], turns: Vec::new(), noted: vec![0; cores] }
    }

    fn prepare(&mut self, id: usize) {
        let now_ms = self.rig.now_ms();
        let core = &mut self.rig.cores[id].0;
        core.prepare();
        for batch in core.exchange.batches.iter().filter(|batch| batch.serial >= self.noted[id]) {
            for run in &batch.runs {
                let client = self.clients.iter().position(|c| (c.core, c.slot) == (id, run.slot)).unwrap();
                self.planned[client] +=
                    run.ops.clone().filter(|&op| batch.requests.ops[op].request as usize == op).count();
                let turn = |ticket| Turn { ticket, now_ms, client, requests: self.planned[client] };
                self.turns.extend(batch.ticket.map(turn));
            }
        }
        self.noted[id] = core.exchange.batches.back().map_or(self.noted[id], |batch| batch.serial + 1);
    }

    fn step(&mut self) {
        let id = self.rng.usize(..self.rig.cores.len());
        match self.rng.u32(..12) {
            0 => self.rig.pass_ms(self.rng.i64(0..3)),
            1 => {
                let client = self.rng.usize(..CLIENTS);
                let len = self.rng.usize(..300).min(self.unsent[client].len());
                let bytes: Vec<u8> = self.unsent[client].drain(..len).collect();
                self.rig.send(&self.clients[client], &bytes);
            }
            // A core that is preempted in the middle of sending does nothing else.
            _ if self.rig.cores[id].0.send_one() => {}
            2..5 => self.prepare(id),
            5..7 => self.rig.cores[id].0.receive(),
            7..10 => _ = self.rig.run_job(id),
            _ => self.rig.cores[id].0.deliver(),
        }
    }

    fn run(&mut self) {
        while self.unsent.iter().any(|bytes| !bytes.is_empty()) {
            self.step();
        }
        while !self.rig.is_quiet() {
            self.step();
        }
    }

    /// The replies of a single shard that runs the requests in ticket order.
    fn serial_replies(&mut self) -> Vec<Vec<u8>> {
        let mut serial = Rig::new(1, 0);
        let (clients, mut sent): (Vec<_>, _) = ((0..CLIENTS).map(|_| serial.connect(0)).collect(), [0; CLIENTS]);
        self.turns.sort_by_key(|turn| turn.ticket);
        let now_ms = self.rig.now_ms();
        let rest = (0..CLIENTS).map(|client| Turn { ticket: 0, now_ms, client, requests: self.planned[client] });
        for Turn { now_ms, client, requests, .. } in self.turns.drain(..).chain(rest) {
            serial.pass_ms(now_ms - serial.now_ms());
            let first = std::mem::replace(&mut sent[client], requests);
            serial.send(&clients[client], &self.scripts[client][first..requests].concat());
            serial.settle();
        }
        clients.iter().map(|client| serial.output(client)).collect()
    }

    fn replies(&mut self) -> Vec<Vec<u8>> {
        self.clients.iter().map(|client| self.rig.output(client)).collect()
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SEEDS").map_or(40, |seeds| seeds.parse().expect("SEEDS is a number"))
}

#[test]
fn every_interleaving_equals_one_serial_order() {
    for seed in seeds() {
        let mut trial = Trial::new(seed, false);
        trial.run();
        assert!(trial.planned[1..].iter().zip(&trial.scripts[1..]).all(|(&count, script)| count == script.len()));
        for (ours, serial) in trial.replies().iter().zip(trial.serial_replies()) {
            let ours = String::from_utf8_lossy(ours);
            assert_eq!(ours, String::from_utf8_lossy(&serial), "seed {seed}");
            assert_eq!(ours.matches("unknown command").count(), ours.matches("'NOSUCH'").count());
        }
    }
}

#[test]
fn without_the_horizon_some_interleaving_does_not() {
    let differs = |seed| {
        let mut trial = Trial::new(seed, true);
        // Loans granted out of order can deadlock, which is a failure too.
        (0..100_000).for_each(|_| trial.step());
        !trial.rig.is_quiet() || trial.replies() != trial.serial_replies()
    };
    assert!((0..10).any(differs));
}

#[test]
fn the_journal_rebuilds_the_same_data() {
    for seed in seeds() {
        let (mut trial, stream) = (Trial::new(seed, false), Arc::new(Stream::default()));
        let sink = stream.clone();
        trial.rig.with_all(|ctx| ctx.shared.journal.after(ctx.ticket(), |sinks| sinks.attach(sink)));
        trial.run();
        let mut copy = Rig::new(3, seed + 1);
        copy.pass_ms(trial.rig.now_ms() - copy.now_ms());
        copy.replay(stream.0.lock().clone());
        let contents = workload::inspection();
        assert_eq!(copy.call(&contents), trial.rig.call(&contents), "seed {seed}");
    }
}

#[test]
fn a_step_of_the_clock_neither_floods_nor_stalls_expiry() {
    const DAY_MS: i64 = 86_400_000;
    let mut rig = Rig::new(1, 0);
    rig.call(&(0..20_000).map(|key| format!("SETEX k{key} {} v\r\n", 60 + key)).collect::<String>());
    let expired = |rig: &Rig| rig.cores[0].0.stats().keys.expired.get();

    rig.pass_ms(-DAY_MS);
    rig.call("PSETEX soon 5 v\r\n");
    rig.pass_ms(6);
    rig.settle();
    assert_eq!(expired(&rig), 1);

    rig.pass_ms(2 * DAY_MS);
    rig.turn(0);
    assert!((2..2_000).contains(&expired(&rig)), "one slice removed {} keys", expired(&rig));
    rig.settle();
    assert_eq!(expired(&rig), 20_001);
}
