//! The requests that a core takes one ticket for, and how they are dealt out to parts.
//!
//! Each shard has an ordinary part. The late ops on borrowed shards form one more, which runs after those. So a loan
//! takes along only the pipelines that need it.

use super::buffers::reset;
use super::part::{Extra, Part};
use super::requests::{LATE, Op, Requests};
use crate::clients::Receipt;
use crate::runtime::Flags;
use crate::store::{Shard, ShardSet};
use std::ops::Range;
use std::sync::{Arc, Weak};

/// Requests that average more than this are read where they lie, rather than copied for another core.
const MAX_COPIED_BYTES: usize = 256;
/// Nor is a batch copied that one huge request has swollen, or one so small that its parts may not leave the core.
const COPIED_OPS: Range<usize> = BRIEF_OPS + 1..4097;
/// So many quick ops take about as long as it takes to wake a core.
pub const BRIEF_OPS: usize = 64;

/// One connection's consecutive ops in a batch.
pub struct Run {
    pub slot: u32,
    /// How many runs the connection had before this one.
    pub sequence: u32,
    pub ops: Range<usize>,
    /// Some op needs a loan, so all are late: a pipeline that has been read at once runs without a break, as in Redis.
    pub borrows: bool,
    pub shards: ShardSet,
    /// The journal has to have released every ticket below this before it is answered.
    pub journal_wait: u64,
    /// Every op has one whole reply from a shard, which the client wants.
    pub replies_are_whole: bool,
    /// The connection waits for the last op, and gets its `Extra` back.
    pub stalls: bool,
    /// The connection gets messages, which its replies have to keep in order with.
    pub listens: bool,
    pub delivered: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    #[default]
    Requests,
    Task,
    /// A task whose parts may run on any core.
    BriefTask,
    Maintenance,
}

/// What a batch still waits for once its parts are back.
#[derive(Clone, Copy, Default)]
pub struct HandedIn {
    /// Its effects have not been seen released.
    pub awaits_journal: bool,
    pub awaits_posting: Posting,
}

/// Which of a batch's runs wait until the messages up to its ticket have been posted.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Posting {
    #[default]
    Nobody,
    Listeners,
    /// Too many messages are waiting.
    Everybody,
}

#[derive(Default)]
pub struct Batch {
    pub serial: u64,
    pub purpose: Purpose,
    /// `None` for a batch that needs no place in the order.
    pub ticket: Option<u64>,
    pub requests: Arc<Requests>,
    /// What it counts for among the batches in flight.
    pub request_bytes: usize,
    pub runs: Vec<Run>,
    pub extras: Vec<Extra>,
    /// By shard; then the replies given while parsing; then the loan's. A part is absent while it is out.
    pub parts: Vec<Option<Box<Part>>>,
    /// Each op's place in its part.
    pub positions: Vec<u32>,
    /// The shards that have an ordinary part, and those whose part is not back yet.
    pub shards: ShardSet,
    pub out: ShardSet,
    /// Shards that come to this core.
    pub borrowed: ShardSet,
    pub is_loan_out: bool,
    #[expect(clippy::vec_box, reason = "shards move between cores by pointer")]
    pub arrived: Vec<Box<Shard>>,
    /// Present once its effects and messages have been handed in.
    pub handed_in: Option<HandedIn>,
    pub has_invalidations: bool,
    /// Alive until those have been sent.
    pub receipt: Weak<Receipt>,
}

impl Batch {
    pub fn new(shards: usize) -> Box<Self> {
        Box::new(Self { parts: (0..shards + 2).map(|_| None).collect(), ..Self::default() })
    }

    /// For filling, before any part shares them.
    pub fn requests_mut(requests: &mut Arc<Requests>) -> &mut Requests {
        Arc::get_mut(requests).expect("no part is out")
    }

    #[inline]
    pub fn answers_part(&self) -> usize {
        self.parts.len() - 2
    }

    #[inline]
    pub fn loan_part(&self) -> usize {
        self.parts.len() - 1
    }

    #[inline]
    pub fn part_index(&self, op: &Op) -> usize {
        let shard = usize::from(op.shard);
        if op.request & LATE != 0 && self.borrowed.contains(shard) { self.loan_part() } else { shard }
    }

    /// The indexes of the parts that run on shards.
    pub fn part_indexes(&self) -> impl Iterator<Item = usize> + use<> {
        self.shards.iter().chain((!self.borrowed.is_empty()).then_some(self.loan_part()))
    }

    /// About the memory that it keeps when it is cleared.
    pub fn capacity_bytes(&self) -> usize {
        let parts = self
            .parts
            .iter()
            .flatten()
            .map(|part| size_of::<Part>() + part.replies.capacity() + part.copy.capacity_bytes());
        self.requests.capacity_bytes() + parts.sum::<usize>()
    }

    pub fn has_long_strings(&self) -> bool {
        self.parts.iter().flatten().any(|part| !part.long_strings.is_empty())
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.out.is_empty() && !self.is_loan_out
    }

    /// Writers are answered after their invalidations have left. An application that writes on one connection and
    /// caches on another then sees its own writes.
    #[inline]
    pub fn awaits_receipt(&self) -> bool {
        self.has_invalidations && (self.handed_in.is_none() || self.receipt.strong_count() > 0)
    }

    pub fn only_reads(&self, run: &Run) -> bool {
        self.requests.ops[run.ops.clone()].iter().all(|op| op.command.flags.contains(Flags::READONLY))
    }

    /// Whether it needs a place in the order: it has parts to run, or something to do with messages.
    pub fn needs_ticket(&self) -> bool {
        let has_messages = |answers: &Part| !answers.deferred.messages.is_empty();
        !self.is_complete()
            || self.runs.iter().any(|run| run.listens)
            || self.parts[self.answers_part()].as_deref().is_some_and(has_messages)
    }

    /// Deals the ops and their extras out to the parts.
    pub fn divide(&mut self) {
        let (count, answers) = (self.requests.ops.len(), self.answers_part());
        if answers == 1 && self.parts[answers].as_ref().is_none_or(|answered| answered.ends.is_empty()) {
            self.parts[0].get_or_insert_default().ops.extend(0..count as u32);
            self.positions.extend(0..count as u32);
        } else if self.borrowed.is_empty() {
            for (index, op) in (0..).zip(&self.requests.ops) {
                let ops = &mut self.parts[usize::from(op.shard)].get_or_insert_default().ops;
                self.positions.push(ops.len() as u32);
                ops.push(index);
            }
        } else {
            self.divide_around_loan();
        }
        let ops = &self.requests.ops;
        let mut extras = std::mem::take(&mut self.extras);
        if !self.borrowed.is_empty() {
            extras.sort_by_key(|extra| ops[extra.op as usize].request);
        }
        for extra in extras.drain(..) {
            let part = self.part_index(&self.requests.ops[extra.op as usize]);
            self.parts[part].get_or_insert_default().extras.push(extra);
        }
        (self.extras, self.out, self.is_loan_out) = (extras, self.shards, !self.borrowed.is_empty());
    }

    fn divide_around_loan(&mut self) {
        let (answers, ops) = (self.answers_part(), &mut Self::requests_mut(&mut self.requests).ops);
        for run in self.runs.iter().filter(|run| run.borrows) {
            ops[run.ops.clone()].iter_mut().for_each(|op| op.request |= LATE);
        }
        for message in self.parts[answers].iter_mut().flat_map(|part| &mut part.deferred.messages) {
            message.order.0 = ops[message.order.0 as usize].request;
        }
        self.positions.resize(ops.len(), 0);
        self.shards = ShardSet::default();
        for turn in [0, LATE] {
            for (index, op) in self.requests.ops.iter().enumerate() {
                let part = self.part_index(op);
                // The answers have been written already, in the order of the ops.
                if turn == if part == answers { 0 } else { op.request & LATE } {
                    let ops = &mut self.parts[part].get_or_insert_default().ops;
                    self.positions[index] = ops.len() as u32;
                    ops.push(index as u32);
                    if part < answers {
                        self.shards.insert(part);
                    }
                }
            }
        }
    }

    /// Gives the parts that leave the core `origin` their own copy of their requests. Reading them among the
    /// rest would take nearly every cache line of the batch to the other core, and back for the next batch.
    pub fn copy_for_other_cores(&mut self, origin: usize) {
        let requests = &*self.requests;
        let is_large = requests.bytes.len() > MAX_COPIED_BYTES * requests.ops.len();
        if is_large || !COPIED_OPS.contains(&requests.ops.len()) || !requests.long_words.is_empty() {
            return;
        }
        for shard in self.shards.iter().filter(|&shard| shard != origin) {
            if let Some(Part { ops, copy, .. }) = self.parts[shard].as_deref_mut() {
                ops.iter().for_each(|&op| copy.copy_op(requests, &requests.ops[op as usize]));
            }
        }
    }

    /// Takes back a part that has run, or has been refused.
    pub fn take_back(&mut self, mut part: Box<Part>) {
        for (op, wait) in part.journal_waits.drain(..) {
            let index = self.runs.partition_point(|run| run.ops.end <= op as usize);
            self.runs.get_mut(index).into_iter().for_each(|run| run.journal_wait = run.journal_wait.max(wait));
        }
        self.has_invalidations |= std::mem::take(&mut part.deferred.has_invalidations);
        let index = part.index;
        if index == self.loan_part() {
            self.is_loan_out = false;
        } else {
            self.out.remove(index);
        }
        self.parts[index] = Some(part);
    }

    pub fn clear(&mut self) {
        for index in self.part_indexes().chain([self.answers_part()]) {
            if let Some(part) = &mut self.parts[index] {
                part.clear();
            }
        }
        Self::requests_mut(&mut self.requests).clear();
        reset(&mut self.positions);
        self.runs.clear();
        (self.has_invalidations, self.receipt) = Default::default();
        (self.shards, self.borrowed, self.ticket, self.handed_in, self.purpose) = Default::default();
    }
}
