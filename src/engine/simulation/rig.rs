//! Cores without a driver, and a clock that moves only when told to.

use crate::clients::Peer;
use crate::commands::FAMILIES;
use crate::config::Config;
use crate::cores::{Clock, Gates};
use crate::engine::{Core, Executor, Rest};
use crate::resp::parser::{Limits, Parsed, Parser};
use crate::resp::{Args, Error};
use crate::runtime::{Ctx, Shared, Table};
use crate::store::Placement;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

struct ToldClock(Arc<AtomicI64>);

impl Clock for ToldClock {
    fn unix_us(&self) -> i64 {
        self.0.load(Relaxed) * 1000
    }
}

pub struct Client {
    pub core: usize,
    pub slot: u32,
}

pub struct Rig {
    pub cores: Vec<(Core, Executor)>,
    pub shared: Arc<Shared>,
    now_ms: Arc<AtomicI64>,
}

impl Rig {
    pub fn new(shards: usize, seed: u64) -> Self {
        let now_ms = Arc::new(AtomicI64::new(1_800_000_000_000));
        let (table, clock) = (Table::new(FAMILIES.iter().copied()), Box::new(ToldClock(now_ms.clone())));
        let shared = Shared::new(Config::default(), table, Placement { seed, shards }, clock);
        let cores = Core::all(&shared).into_iter().map(|core| (Executor::new(&core), core));
        Self { cores: cores.map(|(executor, core)| (core, executor)).collect(), shared, now_ms }
    }

    pub fn now_ms(&self) -> i64 {
        self.now_ms.load(Relaxed)
    }

    pub fn pass_ms(&self, ms: i64) {
        self.now_ms.fetch_add(ms, Relaxed);
    }

    pub fn set_busy(&self, is_busy: bool) {
        if is_busy {
            self.shared.gates.refuse_with(Gates::BUSY, Error::fixed("BUSY"));
        } else {
            self.shared.gates.set(Gates::BUSY, false);
        }
    }

    pub fn connect(&mut self, core: usize) -> Client {
        Client { core, slot: self.cores[core].0.open(self.shared.clients.new_id(), Peer::default(), None) }
    }

    pub fn send(&mut self, client: &Client, bytes: &[u8]) {
        self.cores[client.core].0.received(client.slot, bytes);
    }

    pub fn output(&mut self, client: &Client) -> String {
        let (core, mut output) = (&mut self.cores[client.core].0, Vec::new());
        while let Some(block) = core.take_output(client.slot) {
            core.sent(client.slot, block.len());
            output.extend_from_slice(&block);
        }
        String::from_utf8_lossy(&output).into_owned()
    }

    fn run_job(&mut self, id: usize) -> bool {
        let (core, executor) = &mut self.cores[id];
        let Some(mut job) = core.next_job() else { return false };
        executor.run(&mut job, &mut || {});
        core.finish(job);
        true
    }

    pub fn turn(&mut self, id: usize) {
        self.cores[id].0.turn();
        while self.run_job(id) {}
        self.cores[id].0.deliver();
    }

    /// Whether every core would sleep.
    fn is_quiet(&self) -> bool {
        self.cores.iter().all(|(core, _)| {
            core.exchange.batches.is_empty()
                && !self.shared.wakeups.is_woken(core.id)
                && matches!(core.rest(), Rest::Sleep(_))
        })
    }

    pub fn settle(&mut self) {
        loop {
            (0..self.cores.len()).for_each(|id| self.turn(id));
            if self.is_quiet() {
                return;
            }
        }
    }

    /// The replies to inline requests on a new connection.
    pub fn call(&mut self, requests: &str) -> String {
        let client = self.connect(0);
        self.send(&client, requests.as_bytes());
        self.settle();
        self.output(&client)
    }

    pub fn with_all(&mut self, task: impl FnOnce(&mut Ctx<'_>) + Send + 'static) {
        self.shared.spawn(self.shared.placement.all(), task);
        self.settle();
    }

    /// Applies a journal's stream.
    pub fn replay(&mut self, stream: Vec<u8>) {
        self.with_all(move |ctx| {
            let (mut rest, mut spans) = (&stream[..], Vec::new());
            let limits = Limits { bulk_bytes: usize::MAX, authenticated: true };
            while let Ok(Parsed::Request(len)) = Parser::default().parse(rest, limits, &mut spans, &mut Vec::new()) {
                let args = Args::new(rest, &spans);
                if !args.is(0, "multi") && !args.is(0, "exec") {
                    ctx.replay(args).unwrap();
                }
                rest = &rest[len..];
                spans.clear();
            }
            assert!(rest.is_empty());
        });
    }
}
