//! Puts the effects of all batches into ticket order: the stream that the log and replicas receive.
//!
//! While any sink is attached, every batch hands in its effects, even none, and its replies wait until
//! all batches up to it have reached the sinks and the sinks hold them safely.

use crate::cores::Wakeups;
use crate::memory::{Chain, SharedBytes};
use crate::resp::{Error, write_command, write_shared_command};
use crate::store::effects::Effects;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// Its methods are called on cores, one call at a time, with the journal locked.
pub trait JournalSink: Send + Sync {
    /// Takes the next bytes of the stream. They hold whole transactions by the time of `commit`.
    fn append(&self, bytes: &[u8]);

    /// `append` for bytes that need not be copied.
    fn append_shared(&self, bytes: &SharedBytes) {
        self.append(bytes);
    }

    /// All batches before ticket `next` have been appended. Gives whether their replies may leave; if not,
    /// the sink calls `Journal::release_replies` when they may.
    fn commit(&self, next: u64) -> bool;
}

/// The effects of one batch.
#[derive(Default)]
pub struct Chunk {
    bytes: Chain,
    /// The database that the bytes expect to be selected, and the one that they leave selected.
    dbs: Option<(u16, u16)>,
}

fn write_select(out: &mut Vec<u8>, db: u16) {
    write_command(out, ["SELECT", itoa::Buffer::new().format(db)]);
}

impl Chunk {
    /// Merges the effects of a batch's parts into request order. A request with several becomes a transaction.
    pub fn merge(&mut self, parts: &[&Effects]) {
        let mut records: Vec<_> = parts.iter().flat_map(|part| (0..part.len()).map(|index| part.get(index))).collect();
        if parts.len() > 1 {
            records.sort_by_key(|(record, _)| record.request);
        }
        for request in records.chunk_by(|(a, _), (b, _)| a.request == b.request) {
            let atomic = request.len() > 1 && request.iter().filter(|(record, _)| !record.incidental).count() > 1;
            for (nth, (record, words)) in request.iter().enumerate() {
                let (_, selected) = self.dbs.get_or_insert((record.db, record.db));
                if std::mem::replace(selected, record.db) != record.db {
                    write_select(&mut self.bytes.tail, record.db);
                }
                if atomic && nth == 0 {
                    write_command(&mut self.bytes.tail, ["MULTI"]);
                }
                write_shared_command(&mut self.bytes, words.clone());
            }
            if atomic {
                write_command(&mut self.bytes.tail, ["EXEC"]);
            }
        }
    }

    fn clear(&mut self) {
        self.dbs = None;
        self.bytes.clear(256 * 1024);
    }
}

/// The attached sinks, each with the database that its stream has selected.
#[derive(Default)]
pub struct Sinks(Vec<(Arc<dyn JournalSink>, Option<u16>)>);

impl Sinks {
    /// Attaches a sink, or has one that is attached start afresh with a SELECT.
    pub fn attach(&mut self, sink: Arc<dyn JournalSink>) {
        self.detach(&*sink);
        self.0.push((sink, None));
    }

    pub fn detach(&mut self, sink: &dyn JournalSink) {
        self.0.retain(|(other, _)| !std::ptr::addr_eq(Arc::as_ptr(other), sink));
    }

    fn append(&mut self, chunk: &Chunk) {
        let Some((first, last)) = chunk.dbs else { return };
        for (sink, selected) in &mut self.0 {
            if selected.replace(last) != Some(first) {
                let mut select = Vec::new();
                write_select(&mut select, first);
                sink.append(&select);
            }
            for (bytes, shared) in chunk.bytes.stretches() {
                shared.map_or_else(|| sink.append(bytes), |shared| sink.append_shared(shared));
            }
        }
    }
}

type Mark = Box<dyn FnOnce(&mut Sinks) + Send>;

#[derive(Default)]
struct Order {
    next: u64,
    early: BTreeMap<u64, Chunk>,
    marks: BTreeMap<u64, Vec<Mark>>,
    sinks: Sinks,
}

pub struct Journal {
    active: AtomicBool,
    /// Replies of batches before this ticket may leave.
    released: AtomicU64,
    /// While set, the writes of batches from this ticket on are not safe, and get this error for their reply.
    write_error: Mutex<Option<(u64, Error)>>,
    has_write_error: AtomicBool,
    order: Mutex<Order>,
    /// Tickets that are not released, each with the core to wake.
    held: Mutex<Vec<(u64, usize)>>,
    wakeups: Arc<Wakeups>,
}

impl Journal {
    pub fn new(wakeups: &Arc<Wakeups>) -> Self {
        Self {
            active: false.into(),
            released: 0.into(),
            write_error: Mutex::default(),
            has_write_error: false.into(),
            order: Mutex::default(),
            held: Mutex::default(),
            wakeups: wakeups.clone(),
        }
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.load(SeqCst)
    }

    #[inline]
    pub fn is_released(&self, ticket: u64) -> bool {
        ticket < self.released.load(SeqCst)
    }

    /// Begins or ends a time in which a sink releases replies without holding their writes safely. That keeps
    /// reads served while its disk fails.
    pub fn set_write_error(&self, error: Option<Error>) {
        let mut write_error = self.write_error.lock();
        self.has_write_error.store(error.is_some(), SeqCst);
        *write_error = error.map(|error| (self.released.load(SeqCst), error));
    }

    /// What the writes of a released batch must reply instead of their result.
    #[inline]
    pub fn write_error_for(&self, ticket: u64) -> Option<Error> {
        let (from_ticket, error) = self.has_write_error.load(SeqCst).then(|| self.write_error.lock().clone())??;
        (from_ticket <= ticket).then_some(error)
    }

    /// For a batch that ended ahead of its turn, without effects: should an earlier one still attach a sink,
    /// the journal will not wait for it. False where the journal is active, and it must be handed in.
    pub fn skip(&self, ticket: u64) -> bool {
        let mut order = self.order.lock();
        if !self.is_active() {
            order.early.insert(ticket, Chunk::default());
            // Far more than can be in flight, so the oldest are behind any sink to come.
            if order.early.len() > 1 << 16 {
                order.early.pop_first();
            }
        }
        !self.is_active()
    }

    /// Runs `mark` at the point in the stream just after the batch `ticket`, which is the caller's own and
    /// still running. To attach a first sink, or to pair with a snapshot, call it from a task that holds
    /// every shard and changes no data afterwards.
    pub fn after(&self, ticket: u64, mark: impl FnOnce(&mut Sinks) + Send + 'static) {
        let mut order = self.order.lock();
        if !self.active.swap(true, SeqCst) {
            order.next = ticket;
            order.early.retain(|&other, _| other > ticket);
            self.released.fetch_max(ticket, SeqCst);
        }
        order.marks.entry(ticket).or_default().push(Box::new(mark));
    }

    /// Hands in a finished batch's effects, and leaves `chunk` empty.
    pub fn submit(&self, core: usize, ticket: u64, chunk: &mut Chunk) {
        let mut order = self.order.lock();
        if !self.is_active() {
            self.released.fetch_max(ticket + 1, SeqCst);
        } else if ticket > order.next {
            order.early.insert(ticket, std::mem::take(chunk));
        } else if ticket == order.next {
            self.advance(&mut order, chunk);
        }
        drop(order);
        chunk.clear();
        if !self.is_released(ticket) {
            self.held.lock().push((ticket, core));
        }
    }

    fn advance(&self, order: &mut Order, first: &Chunk) {
        order.sinks.append(first);
        loop {
            order.marks.remove(&order.next).into_iter().flatten().for_each(|mark| mark(&mut order.sinks));
            order.next += 1;
            let Some(chunk) = order.early.remove(&order.next) else { break };
            order.sinks.append(&chunk);
        }
        if order.sinks.0.is_empty() && order.marks.is_empty() {
            self.active.store(false, SeqCst);
            let last_waiting = std::mem::take(&mut order.early).into_keys().next_back();
            return self.release_replies(last_waiting.map_or(order.next, |ticket| ticket + 1));
        }
        if order.sinks.0.iter().filter(|(sink, _)| !sink.commit(order.next)).count() == 0 {
            self.release_replies(order.next);
        }
    }

    /// Lets the replies of all batches before ticket `next` leave.
    pub fn release_replies(&self, next: u64) {
        self.released.fetch_max(next, SeqCst);
        let mut held = self.held.lock();
        held.extract_if(.., |(ticket, _)| *ticket < next).for_each(|(_, core)| self.wakeups.wake(core));
    }
}
