//! A replica's link to its primary: one thread with a blocking socket, which connects, syncs and applies the stream.
//!
//! The thread changes data and history only in tasks that find the link not stopped. A link is stopped with every shard
//! held, or by the task that has failed, so nothing that it has read takes effect afterwards.

mod apply;
mod block;
mod durability;
mod handshake;
mod parallel;
mod snapshot;
mod stream;
mod wire;

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Replication, State};
use crate::config::Endpoint;
use crate::cores::{Gates, spawn_thread};
use crate::runtime::Ctx;
use handshake::Answer;
use wire::Wire;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(5);

pub struct Link {
    pub primary: Endpoint,
    pub status: Mutex<Status>,
    /// The stream's offset as far as it is read, which is at or beyond where it is applied.
    pub read_offset: AtomicU64,
    stopped: AtomicBool,
    woken: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Down,
    Connecting,
    Handshake,
    Sync,
    Up,
}

#[derive(Default)]
pub struct Status {
    pub phase: Phase,
    /// `None` until the link has been up.
    pub down_since: Option<Instant>,
    /// Why the link is down.
    pub error: Option<String>,
    pub last_io: Option<Instant>,
    /// The snapshot's length where it is known, and how much has been read since it began.
    pub sync_total_bytes: Option<u64>,
    pub sync_read_bytes: u64,
    /// A second handle on the thread's socket, by which to interrupt it.
    socket: Option<TcpStream>,
}

/// Why an attempt to follow has ended.
enum Failure {
    /// The next attempt may do better.
    Passing(io::Error),
    /// The primary has sent what this server cannot hold or apply, and would send it again.
    Lasting(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Passing(error)
    }
}

fn stopped() -> io::Error {
    io::Error::other("the link has been stopped")
}

impl Link {
    pub fn new(primary: Endpoint) -> Arc<Self> {
        let (status, read_offset, stopped, woken) = Default::default();
        Arc::new(Self { primary, status, read_offset, stopped, woken })
    }

    pub fn start(self: Arc<Self>, replication: Arc<Replication>) {
        spawn_thread("mayfly-link", move || Follower { replication, link: self }.run());
    }

    /// Ends the link for good. Every shard must be held.
    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
        self.hang_up();
        self.woken.notify_all();
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(SeqCst)
    }

    pub fn is_up(&self) -> bool {
        self.status.lock().phase == Phase::Up
    }

    /// Closes the connection, if there is one. The thread makes another.
    pub fn hang_up(&self) -> bool {
        self.status.lock().socket.take().is_some_and(|socket| socket.shutdown(Shutdown::Both).is_ok())
    }

    fn pause(&self, duration: Duration) {
        self.woken.wait_while_for(&mut self.status.lock(), |_| !self.is_stopped(), duration);
    }

    fn enter(&self, phase: Phase) {
        self.status.lock().phase = phase;
    }

    fn come_up(&self, state: &State, ctx: &Ctx<'_>) {
        let mut status = self.status.lock();
        (status.phase, status.error) = (Phase::Up, None);
        drop(status);
        self.read_offset.store(state.history.offset, SeqCst);
        state.update_gates(ctx.config());
    }

    /// Gives whether `error` is news.
    fn go_down(&self, error: &str) -> bool {
        let (mut status, error) = (self.status.lock(), error.replace(char::is_control, " "));
        if std::mem::take(&mut status.phase) == Phase::Up {
            status.down_since = Some(Instant::now());
        }
        status.error.replace(error.clone()) != Some(error)
    }

    /// Stops the link rather than skip something. REPLICAOF starts another, which begins with a full sync.
    fn halt(&self, state: &mut State, ctx: &Ctx<'_>, reason: &str) {
        log::error!("Replication from {} has stopped until the next REPLICAOF: {reason}", self.primary);
        self.go_down(&format!("stopped: {reason}"));
        self.stop();
        state.history.forget();
        state.drop_replicas("this server has stopped following its primary");
        state.update_gates(ctx.config());
    }
}

/// The link's thread.
struct Follower {
    replication: Arc<Replication>,
    link: Arc<Link>,
}

impl Follower {
    fn run(&self) {
        let link = &self.link;
        while self.replication.shared.gates.get().contains(Gates::LOADING) && !link.is_stopped() {
            link.pause(POLL);
        }
        while !link.is_stopped() {
            let Err(failure) = self.follow();
            link.hang_up();
            let was_up = link.is_up();
            let _ = self.with_all_shards(move |link, state, ctx| match failure {
                Failure::Lasting(reason) => link.halt(state, ctx, &reason),
                Failure::Passing(error) => {
                    if link.go_down(&error.to_string()) {
                        log::warn!("The link to {} is down: {error}", link.primary);
                    }
                    state.update_gates(ctx.config());
                }
            });
            link.pause(if was_up { POLL } else { RETRY_PAUSE });
        }
    }

    fn follow(&self) -> Result<std::convert::Infallible, Failure> {
        self.link.enter(Phase::Connecting);
        let mut wire = Wire::connect(self)?;
        self.link.enter(Phase::Handshake);
        let early_bytes = match self.shake_hands(&mut wire)? {
            Answer::Continue { id } => self.resume(id).map(|()| Vec::new())?,
            Answer::FullSync { id, offset } => self.take_snapshot(&mut wire, id, offset)?,
        };
        self.apply_stream(&mut wire, early_bytes)
    }

    fn resume(&self, id: Option<String>) -> io::Result<()> {
        self.with_all_shards(move |link, state, ctx| {
            if let Some(id) = id.filter(|id| *id != state.history.id) {
                state.history.rename(id);
                state.drop_replicas("the stream has a new name");
            }
            link.come_up(state, ctx);
            log::info!("Continuing the stream of {} from offset {}", link.primary, state.history.offset);
        })
    }

    /// Runs `change` between two tickets, unless the link has been stopped by then.
    fn with_all_shards(&self, change: impl FnOnce(&Link, &mut State, &mut Ctx) + Send + 'static) -> io::Result<()> {
        let (shared, replication, link) = (&self.replication.shared, self.replication.clone(), self.link.clone());
        let run = move |ctx: &mut Ctx| (!link.is_stopped()).then(|| change(&link, &mut replication.state.lock(), ctx));
        shared.run(shared.placement.all(), run).ok_or_else(stopped)
    }
}
