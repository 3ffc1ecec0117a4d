//! Replication in Redis's protocol, as a primary and as a replica.
//!
//! ```text
//! journal (as a primary) ──┐                    ┌─> backlog, for replicas that reconnect
//!                          ├─> State::extend ───┤
//! link (as a replica) ─────┘                    └─> each replica's ordinary connection
//! ```
//!
//! While there is a backlog, `(id, offset)` names the data exactly: every change has gone through `State::extend`.
//! A change of role runs with every shard held, so each command is wholly before or after it. A server that has
//! never had a replica runs no thread and attaches nothing to the journal.
//!
//! Lock order: the journal, then `state`, then a link's status. `state` is never held while waiting.

mod commands;
mod history;
mod info;
mod link;
mod primary;
mod role;
mod spool;

use std::io;
use std::sync::Arc;
use std::thread::Thread;

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::commands::runtime::Client;
use crate::commands::{Ctx, Service, Shared};
use crate::config::Config;
use crate::persist::Persistence;
use history::History;
use link::Link;
use primary::{Introduction, Replica, Wait};

pub use commands::COMMANDS;

pub struct Replication {
    shared: Arc<Shared>,
    persistence: Arc<Persistence>,
    state: Mutex<State>,
}

struct State {
    shared: Arc<Shared>,
    history: History,
    /// Present while this server is a replica.
    link: Option<Arc<Link>>,
    /// The transaction that has promoted this server may still be running.
    promoting: bool,
    /// Whether the journal feeds the stream.
    feeding: bool,
    /// What the journal has appended and not yet committed.
    staged: Vec<u8>,
    replicas: Vec<Replica>,
    /// What connections have said with REPLCONF before asking for the stream, by client id.
    introductions: HashMap<u64, Introduction>,
    waits: Vec<Wait>,
    /// The thread that looks after replicas, while it runs.
    tender: Option<Thread>,
    syncs: SyncCounts,
}

#[derive(Default)]
struct SyncCounts {
    full: u64,
    partial: u64,
    partial_refused: u64,
}

fn closed() -> io::Error {
    io::Error::other("the connection is closed")
}

impl Replication {
    /// Adds the service. With `replicaof` set, the link starts once `persistence` has loaded the local data.
    pub fn install(shared: &Arc<Shared>, persistence: Arc<Persistence>) {
        let config = shared.config();
        let link = config.replicaof.clone().map(Link::new);
        let state = State {
            shared: shared.clone(),
            history: History::new(),
            link: link.clone(),
            promoting: false,
            feeding: false,
            staged: Vec::new(),
            replicas: Vec::new(),
            introductions: HashMap::new(),
            waits: Vec::new(),
            tender: None,
            syncs: SyncCounts::default(),
        };
        state.update_gates(&config);
        let replication = Arc::new(Self { shared: shared.clone(), persistence, state: Mutex::new(state) });
        shared.add_service(replication.clone());
        if let Some(link) = link {
            link.start(replication);
        }
    }
}

impl Service for Replication {
    fn info(&self, ctx: &mut Ctx<'_>, section: &str, out: &mut String) {
        self.state.lock().write_info(ctx.config(), section, out);
    }

    fn reset_stats(&self) {
        self.state.lock().syncs = SyncCounts::default();
    }

    fn apply_config(&self, ctx: &mut Ctx<'_>, old: &Config) {
        let mut state = self.state.lock();
        state.history.limit_backlog(ctx.config().repl_backlog_size);
        if old.replicaof == ctx.config().replicaof {
            state.update_gates(ctx.config());
        }
    }

    fn client_closed(&self, _: &Shared, client: &Client) {
        self.state.lock().forget(client);
    }

    fn close_primary_link(&self) -> bool {
        self.state.lock().link.as_ref().is_some_and(|link| link.hang_up())
    }

    fn wind_down(&self, may_wait: &dyn Fn() -> bool) {
        self.let_replicas_catch_up(may_wait);
    }
}
