//! One seeded run of several cores, and the single shard that it is compared with.

use super::rig::{Client, Rig};
use super::workload::{self, Role};
use crate::engine::requests::{LATE, OpFlags};
use crate::engine::{Job, Rest};
use crate::runtime::MAX_CLOCK_LAG_MS;
use hashbrown::HashMap;
use std::sync::atomic::Ordering::Relaxed;

const REQUESTS: usize = 150;

/// What a trial does to the cores besides interleaving them.
#[derive(Clone, Copy, Default)]
pub struct Hazards {
    /// Time passes while parts wait.
    pub stalls: bool,
    /// A job is kept running under the BUSY gate, as a runaway script is.
    pub busy: bool,
    pub ignores_horizon: bool,
}

/// A request that has run on a shard: its client, the number of that client's requests up to it, and its time.
struct Turn {
    client: usize,
    requests: usize,
    now_ms: Option<i64>,
}

pub struct Trial {
    pub rig: Rig,
    rng: fastrand::Rng,
    hazards: Hazards,
    pub roles: Vec<Role>,
    clients: Vec<Client>,
    pub scripts: Vec<Vec<Vec<u8>>>,
    unsent: Vec<Vec<u8>>,
    pub planned: Vec<usize>,
    /// By ticket and `Op::request`.
    turns: HashMap<(u64, u32), Turn>,
    /// For each core, the serial of the first batch that `turns` has not seen.
    noted: Vec<u64>,
    /// For each core that sleeps, the time at which it wakes by itself.
    alarms: Vec<i64>,
    /// The job that is keeping the server busy, with its core.
    runaway: Option<(usize, Job)>,
}

/// Connects a client for each role, and has those that wait or listen do so before anything else happens.
fn connect(rig: &mut Rig, roles: &[Role]) -> Vec<Client> {
    rig.call("CONFIG SET notify-keyspace-events Kg$lshz\r\n");
    let cores = rig.cores.len();
    let connect = |(number, role): (usize, &Role)| {
        let client = rig.connect(number % cores);
        rig.send(&client, role.opening().as_bytes());
        rig.settle();
        client
    };
    roles.iter().enumerate().map(connect).collect()
}

impl Trial {
    pub fn new(seed: u64, roles: &[Role], hazards: Hazards) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let cores = rng.usize(2..=5);
        let mut rig = Rig::new(cores, seed);
        let clients = connect(&mut rig, roles);
        rig.cores.iter_mut().for_each(|(core, _)| core.exchange.ignores_horizon = hazards.ignores_horizon);
        let scripts: Vec<_> = roles.iter().map(|&role| workload::requests(&mut rng, REQUESTS, role, hazards)).collect();
        let unsent = scripts.iter().map(|script| script.concat()).collect();
        let (roles, planned, noted, alarms) = (roles.to_vec(), vec![0; roles.len()], vec![0; cores], vec![0; cores]);
        let (turns, runaway) = Default::default();
        Self { rig, rng, hazards, roles, clients, scripts, unsent, planned, turns, noted, alarms, runaway }
    }

    fn prepare(&mut self, id: usize) {
        let core = &mut self.rig.cores[id].0;
        core.prepare();
        for batch in core.exchange.batches.iter().filter(|batch| batch.serial >= self.noted[id]) {
            for run in &batch.runs {
                let client = self.clients.iter().position(|c| (c.core, c.slot) == (id, run.slot)).unwrap();
                let ops = run.ops.clone().map(|index| (index, &batch.requests.ops[index]));
                for (_, op) in ops.filter(|(index, op)| (op.request & !LATE) as usize == *index) {
                    let queued = op.flags.contains(OpFlags::QUEUED).then(|| batch.requests.split_of(op).words + 1);
                    self.planned[client] += 1 + queued.unwrap_or(0) as usize;
                    let turn = Turn { client, requests: self.planned[client], now_ms: None };
                    self.turns.extend(batch.ticket.map(|ticket| ((ticket, op.request), turn)));
                }
            }
        }
        self.noted[id] = core.exchange.batches.back().map_or(self.noted[id], |batch| batch.serial + 1);
    }

    fn run_job(&mut self, id: usize, mut job: Job) {
        let (clock_ms, before_ms) = (self.rig.now_ms(), job.shards.iter().map(|shard| shard.time_ms).max());
        let (core, executor) = &mut self.rig.cores[id];
        executor.run(&mut job, &mut || {});
        let (part_ms, requests) = (job.shards[0].time_ms, job.part.requests.as_deref().unwrap());
        assert!(Some(part_ms) >= before_ms && (0..=MAX_CLOCK_LAG_MS).contains(&(clock_ms - part_ms)));
        for op in job.part.ops.iter().map(|&op| &requests.ops[op as usize]) {
            let is_split = op.flags.intersects(OpFlags::PIECE | OpFlags::QUEUED);
            let instant = is_split.then(|| requests.split_of(op).instant_ms.load(Relaxed));
            self.turns.entry((job.part.ticket, op.request)).and_modify(|turn| turn.now_ms = instant.or(Some(part_ms)));
        }
        core.finish(job);
    }

    fn next_job(&mut self, id: usize) -> bool {
        if self.runaway.as_ref().is_some_and(|(core, _)| *core == id) {
            return false;
        }
        let Some(job) = self.rig.cores[id].0.next_job() else { return false };
        if self.hazards.busy && self.runaway.is_none() && self.rng.u32(..20) == 0 {
            self.rig.set_busy(true);
            self.runaway = Some((id, job));
        } else {
            self.run_job(id, job);
        }
        true
    }

    /// A whole turn as the driver takes it, which may end in sleep.
    fn turn(&mut self, id: usize) {
        self.prepare(id);
        while self.rig.cores[id].0.send_one() {}
        self.rig.cores[id].0.receive();
        while self.next_job(id) {}
        let core = &mut self.rig.cores[id].0;
        core.deliver();
        if let (Rest::Sleep(limit), None) = (core.rest(), &self.runaway)
            && core.shared.wakeups.park(id)
        {
            self.alarms[id] = limit.map_or(i64::MAX, |limit| self.rig.now_ms() + limit.as_millis() as i64);
        }
    }

    fn pass_time(&mut self) {
        let ms = if self.hazards.stalls && self.rng.u32(..8) == 0 { self.rng.i64(5..50) } else { self.rng.i64(0..3) };
        let mut batches = self.rig.cores.iter().flat_map(|(core, _)| &core.exchange.batches);
        let later_ms = self.rig.now_ms() + ms;
        if self.hazards.stalls
            || batches
                .all(|batch| batch.is_complete() || later_ms - batch.requests.time_ms.load(Relaxed) <= MAX_CLOCK_LAG_MS)
        {
            self.rig.pass_ms(ms);
        }
    }

    fn send_some(&mut self) {
        let client = self.rng.usize(..self.clients.len());
        let Client { core, slot } = self.clients[client];
        let len = self.rng.usize(..300).min(self.unsent[client].len());
        if len == 0 {
            return;
        }
        if self.roles[client] == Role::Leaver && self.rng.u32(..12) == 0 {
            self.unsent[client].clear();
            self.rig.cores[core].0.abort(slot);
        } else {
            let bytes: Vec<u8> = self.unsent[client].drain(..len).collect();
            self.rig.send(&self.clients[client], &bytes);
        }
        self.rig.shared.wakeups.wake(core);
    }

    pub fn step(&mut self) {
        let id = self.rng.usize(..self.rig.cores.len());
        match self.rng.u32(..14) {
            0 => self.pass_time(),
            1 => self.send_some(),
            _ if self.rig.shared.wakeups.is_parked(id) && self.rig.now_ms() < self.alarms[id] => {}
            // A core that is preempted in the middle of sending does nothing else.
            _ if self.rig.cores[id].0.send_one() => {}
            2..5 => self.prepare(id),
            5..7 => self.rig.cores[id].0.receive(),
            7..10 => _ = self.next_job(id),
            10..12 => self.rig.cores[id].0.deliver(),
            _ => match self.runaway.take_if(|(core, _)| *core == id && self.rng.u32(..8) == 0) {
                Some((_, job)) => {
                    self.rig.set_busy(false);
                    self.run_job(id, job);
                }
                None => self.turn(id),
            },
        }
    }

    /// Goes on until all is sent and every core sleeps. Work that is left then has lost its wake-up.
    pub fn run(&mut self) {
        let (wakeups, cores) = (self.rig.shared.wakeups.clone(), self.rig.cores.len());
        while self.unsent.iter().any(|bytes| !bytes.is_empty()) || !(0..cores).all(|core| wakeups.is_parked(core)) {
            self.step();
        }
        assert!(self.rig.cores.iter().all(|(core, _)| core.exchange.batches.is_empty()));
    }

    /// The output of a single shard that runs the requests in ticket order, each at the time that it had here.
    pub fn serial_output(&mut self) -> Vec<String> {
        let mut serial = Rig::new(1, 0);
        let (clients, mut sent) = (connect(&mut serial, &self.roles), vec![0; self.roles.len()]);
        // After a stall its clock goes back and forth, so it removes only the keys that commands come upon.
        serial.cores[0].0.exchange.maintenance_in_flight = true;
        let mut turns: Vec<_> = self.turns.drain().filter(|(_, turn)| turn.now_ms.is_some()).collect();
        turns.sort_by_key(|(order, _)| *order);
        assert!(self.hazards.stalls || turns.is_sorted_by_key(|(_, turn)| turn.now_ms) || self.hazards.ignores_horizon);
        let rest = (0..clients.len()).map(|client| Turn { client, requests: self.planned[client], now_ms: None });
        for Turn { client, requests, now_ms } in turns.into_iter().map(|(_, turn)| turn).chain(rest) {
            serial.pass_ms(now_ms.map_or(0, |now_ms| now_ms - serial.now_ms()));
            let first = std::mem::replace(&mut sent[client], requests);
            serial.send(&clients[client], &self.scripts[client][first..requests].concat());
            serial.settle();
        }
        clients.iter().map(|client| serial.output(client)).collect()
    }

    pub fn output(&mut self) -> Vec<String> {
        self.clients.iter().map(|client| self.rig.output(client)).collect()
    }
}
