//! The requests that a core takes one ticket for, and the parts that they are run in.

use super::buffers::reset;
use crate::memory::{Chain, SharedBytes};
use crate::resp::{Args, Error, Protocol, Reply, Span};
use crate::runtime::{Caller, Carried, Command, Deferred, Flags, Task};
use crate::store::effects::Effects;
use crate::store::{Shard, ShardSet, Target};
use bitflags::bitflags;
use std::ops::Range;
use std::sync::Arc;

/// Requests that average more than this are read where they lie, rather than copied for another core.
const MAX_COPIED_BYTES: usize = 256;
/// Nor is a batch copied that one huge request has swollen.
const MAX_COPIED_OPS: usize = 4096;

bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct OpFlags: u8 {
        /// `hash` is that of word 1, which is a key of `shard`.
        const HASHED = 1;
        /// One key's share of a split request.
        const PIECE = 1 << 1;
        /// It has an [`Extra`].
        const EXTRA = 1 << 2;
        /// The client does not want the reply.
        const MUTE = 1 << 3;
        /// A piece after the first, which does not count as another call.
        const LATER_PIECE = 1 << 4;
        /// `hash` is that of some key of `shard` that it will use, such as the first of a script or a transaction.
        const HINTED = 1 << 5;
    }
}

/// One request, or one piece of it.
#[derive(Clone, Copy)]
pub struct Op {
    pub command: &'static Command,
    pub hash: u64,
    /// Where the request starts in `Requests::bytes`.
    pub offset: u32,
    pub first_span: u32,
    pub words: u32,
    /// The index of the request's first op.
    pub request: u32,
    /// A shard that it needs; one past the last for an op that was answered when it was parsed.
    pub shard: u16,
    pub caller: u16,
    pub db: u16,
    pub flags: OpFlags,
    pub protocol: Protocol,
}

impl Op {
    pub const EMPTY: Self = Self {
        command: &Command::ROW,
        hash: 0,
        offset: 0,
        first_span: 0,
        words: 0,
        request: 0,
        shard: 0,
        caller: u16::MAX,
        db: 0,
        flags: OpFlags::empty(),
        protocol: Protocol::Resp2,
    };

    #[inline(always)]
    pub fn target(&self) -> Option<Target> {
        let Self { hash, shard, db, .. } = *self;
        self.flags.intersects(OpFlags::HASHED | OpFlags::HINTED).then_some(Target { hash, shard, db })
    }
}

/// What every part of a batch reads. It does not change once the ticket is taken.
#[derive(Default)]
pub struct Requests {
    pub bytes: Vec<u8>,
    /// The words that have been received into allocations of their own.
    pub long_words: Vec<SharedBytes>,
    pub spans: Vec<Span>,
    pub ops: Vec<Op>,
    pub callers: Vec<Arc<Caller>>,
}

impl Requests {
    #[inline]
    pub fn args(&self, op: &Op) -> Args<'_> {
        Args::new(&self.bytes[op.offset as usize..], &self.spans[op.first_span as usize..][..op.words as usize])
            .with_long_words(&self.long_words)
    }

    /// Appends an op of `other`, with its words.
    #[inline]
    fn copy_op(&mut self, other: &Self, op: &Op) {
        self.ops.push(Op { offset: self.bytes.len() as u32, first_span: self.spans.len() as u32, ..*op });
        let (bytes, words) = other.args(op).raw();
        if let (Some(first), Some(last)) = (words.first(), words.last()) {
            self.bytes.extend_from_slice(&bytes[first.start as usize..last.end()]);
            self.spans.extend(words.iter().map(|word| Span { start: word.start - first.start, ..*word }));
        }
    }

    pub fn byte_len(&self) -> usize {
        self.bytes.len() + self.long_words.iter().map(|word| word.len()).sum::<usize>()
    }

    fn capacity_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>() + self.ops.capacity() * size_of::<Op>()
    }

    fn clear(&mut self) {
        reset(&mut self.bytes);
        reset(&mut self.spans);
        reset(&mut self.ops);
        self.callers.clear();
        self.long_words.clear();
    }
}

/// What is carried with an op to where it runs, and back.
#[derive(Default)]
pub struct Extra {
    pub op: u32,
    pub carried: Carried,
    pub task: Option<Task>,
}

/// The ops of a batch that run together, and what comes of them.
#[derive(Default)]
pub struct Part {
    pub origin: usize,
    pub serial: u64,
    pub ticket: u64,
    pub now_ms: i64,
    /// Its place in `Batch::parts`.
    pub index: usize,
    pub requests: Option<Arc<Requests>>,
    pub ops: Vec<u32>,
    /// Those ops alone and in order, without their callers; or nothing. See `Batch::copy_for_other_cores`.
    pub copy: Requests,
    pub extras: Vec<Extra>,
    pub replies: Vec<u8>,
    /// The strings that are left out of `replies`, each with its place there.
    pub long_strings: Vec<(usize, SharedBytes)>,
    /// Where each op's reply ends.
    pub ends: Vec<usize>,
    pub effects: Effects,
    pub deferred: Deferred,
    pub was_refused: bool,
}

impl Part {
    /// Where in `replies` those of the ops at these positions lie.
    #[inline]
    pub fn reply_range(&self, positions: Range<usize>) -> Range<usize> {
        let end_before = |position: usize| position.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        end_before(positions.start)..end_before(positions.end)
    }

    /// Appends a range of `replies`, with the long strings that belong in it.
    #[inline]
    pub fn write_replies(&self, mut range: Range<usize>, output: &mut Chain) {
        if !self.long_strings.is_empty() {
            let first = self.long_strings.partition_point(|&(place, _)| place < range.start);
            for (place, string) in self.long_strings[first..].iter().take_while(|(place, _)| *place < range.end) {
                output.push(&self.replies[range.start..*place]);
                output.push_shared(string);
                range.start = *place;
            }
        }
        output.push(&self.replies[range]);
    }

    /// Whether the part can go back unrun: it is no share of a write, and none of it is a `spared` client's.
    pub fn can_be_refused(&self, spared: &[u64]) -> bool {
        let Some(requests) = self.requests.as_deref().filter(|_| self.extras.is_empty()) else { return false };
        self.ops.iter().map(|&op| &requests.ops[op as usize]).all(|op| {
            !(op.flags.contains(OpFlags::PIECE) && op.command.flags.contains(Flags::WRITE)
                || spared.contains(&requests.callers[usize::from(op.caller)].client.address.id))
        })
    }

    pub fn refuse(&mut self, error: &Error) {
        let mut reply = Reply::default();
        for _ in &self.ops {
            reply.error(error);
            self.ends.push(reply.mark());
        }
        (self.replies, self.requests, self.was_refused) = (reply.bytes, None, true);
    }

    fn clear(&mut self) {
        self.copy.clear();
        reset(&mut self.ops);
        reset(&mut self.replies);
        reset(&mut self.ends);
        self.long_strings.clear();
        self.extras.clear();
        self.effects.clear();
    }
}

/// One connection's consecutive ops in a batch.
pub struct Run {
    pub slot: u32,
    /// How many runs the connection had before this one.
    pub sequence: u32,
    pub ops: Range<usize>,
    pub shards: ShardSet,
    /// Every op has one whole reply from a shard, which the client wants.
    pub replies_are_whole: bool,
    /// The connection waits for the last op, and gets its `Extra` back.
    pub stalls: bool,
    pub delivered: bool,
}

pub struct Batch {
    pub serial: u64,
    /// `None` for a batch that needs no shard.
    pub ticket: Option<u64>,
    pub requests: Arc<Requests>,
    /// What it counts for among the batches in flight.
    pub request_bytes: usize,
    pub runs: Vec<Run>,
    pub extras: Vec<Extra>,
    /// By shard, and last the replies given while parsing. A part is absent while it is out.
    pub parts: Vec<Option<Box<Part>>>,
    /// Each op's place in its part.
    pub positions: Vec<u32>,
    pub shards: ShardSet,
    /// Shards that come to this core. All their ops form one part, in the place of the first of them.
    pub borrowed: ShardSet,
    #[expect(clippy::vec_box, reason = "shards move between cores by pointer")]
    pub arrived: Vec<Box<Shard>>,
    pub done: ShardSet,
    /// Its effects have been handed to the journal.
    pub journaled: bool,
    /// It changed data, and its replies have not been released yet.
    pub has_effects: bool,
    /// A part came back unrun, and so out of ticket order.
    pub was_refused: bool,
    pub is_maintenance: bool,
}

impl Batch {
    pub fn new(shards: usize) -> Box<Self> {
        Box::new(Self {
            serial: 0,
            ticket: None,
            requests: Arc::default(),
            request_bytes: 0,
            runs: Vec::new(),
            extras: Vec::new(),
            parts: (0..=shards).map(|_| None).collect(),
            positions: Vec::new(),
            shards: ShardSet::default(),
            borrowed: ShardSet::default(),
            arrived: Vec::new(),
            done: ShardSet::default(),
            journaled: false,
            has_effects: false,
            was_refused: false,
            is_maintenance: false,
        })
    }

    /// For filling, before any part shares them.
    pub fn requests_mut(requests: &mut Arc<Requests>) -> &mut Requests {
        Arc::get_mut(requests).expect("no part is out")
    }

    pub fn loan_part(&self) -> usize {
        self.borrowed.iter().next().unwrap_or(0)
    }

    #[inline]
    pub fn part_index(&self, shard: usize, loan_part: usize) -> usize {
        if self.borrowed.contains(shard) { loan_part } else { shard }
    }

    /// The indexes of the parts that run on shards.
    pub fn part_indexes(&self) -> impl Iterator<Item = usize> + use<> {
        let (borrowed, loan_part) = (self.borrowed, self.loan_part());
        self.shards.iter().filter(move |&shard| shard == loan_part || !borrowed.contains(shard))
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

    pub fn is_complete(&self) -> bool {
        self.done == self.shards
    }

    /// Deals the ops and their extras out to the parts.
    pub fn divide(&mut self) {
        let (loan_part, local) = (self.loan_part(), self.parts.len() - 1);
        let count = self.requests.ops.len() as u32;
        if local == 1 && self.parts[local].as_ref().is_none_or(|answered| answered.ends.is_empty()) {
            self.parts[0].get_or_insert_default().ops.extend(0..count);
            self.positions.extend(0..count);
        } else {
            for (index, op) in (0..count).zip(&self.requests.ops) {
                let part = self.part_index(usize::from(op.shard), loan_part);
                let ops = &mut self.parts[part].get_or_insert_default().ops;
                self.positions.push(ops.len() as u32);
                ops.push(index);
            }
        }
        for extra in std::mem::take(&mut self.extras) {
            let part = self.part_index(usize::from(self.requests.ops[extra.op as usize].shard), loan_part);
            self.parts[part].get_or_insert_default().extras.push(extra);
        }
    }

    /// Gives the parts that leave the core `origin` their own copy of their requests. Reading them among the
    /// rest would take nearly every cache line of the batch to the other core, and back for the next batch.
    pub fn copy_for_other_cores(&mut self, origin: usize) {
        let requests = &*self.requests;
        let is_large =
            requests.bytes.len() > MAX_COPIED_BYTES * requests.ops.len() || requests.ops.len() > MAX_COPIED_OPS;
        if is_large || !requests.long_words.is_empty() {
            return;
        }
        for shard in self.shards.iter().filter(|&shard| shard != origin && !self.borrowed.contains(shard)) {
            if let Some(Part { ops, copy, .. }) = self.parts[shard].as_deref_mut() {
                ops.iter().for_each(|&op| copy.copy_op(requests, &requests.ops[op as usize]));
            }
        }
    }

    pub fn clear(&mut self) {
        for index in self.part_indexes().chain([self.parts.len() - 1]) {
            if let Some(part) = &mut self.parts[index] {
                part.clear();
            }
        }
        Self::requests_mut(&mut self.requests).clear();
        reset(&mut self.positions);
        self.runs.clear();
        (self.shards, self.borrowed, self.done) = Default::default();
        (self.ticket, self.journaled, self.was_refused, self.is_maintenance) = Default::default();
    }
}
