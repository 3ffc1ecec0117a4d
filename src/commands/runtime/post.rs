//! How any thread gets a core's attention: notices, tasks and wake-ups.
//!
//! A core has one queue for notices from all senders, so a notice that was posted before another, on any
//! thread, is handled before it.

use super::{Ctx, Shared, Stamp};
use crate::store::ShardSet;
use crate::store::interest::ClientAddress;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

/// Work that takes a ticket like a command, and runs with the shards that it names.
pub struct Task {
    pub shards: ShardSet,
    pub run: Box<dyn FnOnce(&mut Ctx<'_>) + Send>,
}

impl Task {
    pub fn new(shards: ShardSet, run: impl FnOnce(&mut Ctx<'_>) + Send + 'static) -> Self {
        assert!(!shards.is_empty());
        Self { shards, run: Box::new(run) }
    }
}

pub enum Notice {
    /// A published message, as a RESP2 array.
    Message {
        client: ClientAddress,
        stamp: Stamp,
        frame: Arc<[u8]>,
    },
    /// Bytes to send as they are, after the replies that are under way.
    Raw {
        client: ClientAddress,
        bytes: Arc<[u8]>,
    },
    /// The reply to a blocked command, from whoever claimed its waiter. `None` acts as its timeout.
    Wake {
        client: ClientAddress,
        reply: Option<Vec<u8>>,
    },
    Close(ClientAddress),
    Task(Task),
}

const RUNNING: u8 = 0;
const NUDGED: u8 = 1;
const PARKED: u8 = 2;

#[repr(align(128))]
struct Mailbox {
    state: AtomicU8,
    waker: OnceLock<Box<dyn Fn() + Send + Sync>>,
    sender: Sender<Notice>,
    receiver: Receiver<Notice>,
}

pub struct Post(Vec<Mailbox>);

impl Post {
    pub fn new(cores: usize) -> Self {
        let mailbox = |(sender, receiver)| Mailbox { state: NUDGED.into(), waker: OnceLock::new(), sender, receiver };
        Self((0..cores).map(|_| mailbox(unbounded())).collect())
    }

    /// `waker` interrupts the core's sleep. A core sets it before it first parks.
    pub fn set_waker(&self, core: usize, waker: impl Fn() + Send + Sync + 'static) {
        assert!(self.0[core].waker.set(Box::new(waker)).is_ok());
    }

    pub fn send(&self, notice: Notice) {
        let core = match &notice {
            Notice::Task(task) => task.shards.iter().next().unwrap_or(0),
            Notice::Message { client, .. }
            | Notice::Raw { client, .. }
            | Notice::Wake { client, .. }
            | Notice::Close(client) => usize::from(client.core),
        };
        // The mailbox holds the receiver too, so this cannot fail.
        let _ = self.0[core].sender.send(notice);
        self.wake(core);
    }

    pub fn receive(&self, core: usize) -> Option<Notice> {
        self.0[core].receiver.try_recv().ok()
    }

    /// Makes the core take another turn, in which it sees all that the caller did before.
    #[inline]
    pub fn wake(&self, core: usize) {
        let mailbox = &self.0[core];
        if mailbox.state.swap(NUDGED, SeqCst) == PARKED
            && let Some(waker) = mailbox.waker.get()
        {
            waker();
        }
    }

    pub fn wake_all(&self) {
        (0..self.0.len()).for_each(|core| self.wake(core));
    }

    /// Begins a turn, and with it answers every wake-up so far.
    #[inline]
    pub fn begin_turn(&self, core: usize) {
        if self.0[core].state.load(SeqCst) != RUNNING {
            self.0[core].state.swap(RUNNING, SeqCst);
        }
    }

    #[inline]
    pub fn is_nudged(&self, core: usize) -> bool {
        self.0[core].state.load(SeqCst) == NUDGED
    }

    /// Announces that the core is going to sleep. False where it has been woken since its turn began.
    pub fn park(&self, core: usize) -> bool {
        self.0[core].state.compare_exchange(RUNNING, PARKED, SeqCst, SeqCst).is_ok()
    }
}

impl Shared {
    /// Has `run` called on a core, with `shards` held. Tasks that one thread spawns for the same set of
    /// shards run in order. The queue is unbounded, so a producer limits how many it has under way.
    pub fn spawn(&self, shards: ShardSet, run: impl FnOnce(&mut Ctx<'_>) + Send + 'static) {
        self.post.send(Notice::Task(Task::new(shards, run)));
    }

    /// Like `spawn`, but waits for the result. Only for threads that are not cores.
    pub fn run<R: Send + 'static>(&self, shards: ShardSet, run: impl FnOnce(&mut Ctx<'_>) -> R + Send + 'static) -> R {
        let (sender, receiver) = bounded(1);
        self.spawn(shards, move |ctx| drop(sender.send(run(ctx))));
        receiver.recv().expect("cores run as long as the process")
    }
}
