//! Closes the heaps' holes by moving values, in rounds that the cores work on in slices.
//!
//! ```text
//! survey the chunks --> mark the sparsest as draining --> every shard moves its values out of those --> unmark the rest
//! ```
//!
//! A block does not know its owner, so each shard goes through all its values. That reads one word of each, and copies
//! only those that lie in a draining chunk. A chunk goes back to the system when its last block has left.

use super::heap::{self, ChunkUse, Heap};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

/// About 100 µs of work, in bytes copied.
const SLICE_BYTES: usize = 256 * 1024;
/// Looking at an array takes about as long as copying this much.
const LOOK_BYTES: usize = 192;
const SURVEY_CHUNKS: usize = 1024;
/// A round begins when the heaps' holes come to one part in this of the memory in use, and to `MIN_HOLE_BYTES`.
const TOLERANCE: usize = 28;
const TOLERANCE_AT_LIMIT: usize = 40;
const MIN_HOLE_BYTES: usize = 512 * 1024;

/// Decides which arrays are moved, and keeps count of the work.
pub struct Mover {
    /// It also moves the arrays that have clones, which copies them.
    pub(super) unshares: bool,
    budget: usize,
}

impl Mover {
    pub fn for_slice() -> Self {
        Self { unshares: false, budget: SLICE_BYTES }
    }

    /// Makes a clone a copy that shares nothing.
    pub fn for_copy() -> Self {
        Self { unshares: true, budget: usize::MAX }
    }

    /// Counts a look at something, and `copied_bytes` of it.
    #[inline]
    pub fn spend(&mut self, copied_bytes: usize) {
        self.budget = self.budget.saturating_sub(LOOK_BYTES + copied_bytes);
    }

    pub fn is_spent(&self) -> bool {
        self.budget == 0
    }
}

enum Phase {
    Idle,
    /// The heaps that are left, and the next chunk of the last of them.
    Surveying {
        heaps: Vec<&'static Heap>,
        next: usize,
        sparse: Vec<ChunkUse>,
    },
    Marking {
        chunks: Vec<ChunkUse>,
    },
    Moving {
        shards_left: usize,
    },
    Unmarking {
        heaps: Vec<&'static Heap>,
        next: usize,
    },
}

/// The rounds of one server.
pub struct Compaction {
    shards: usize,
    round: Mutex<Round>,
    /// The number of the latest round that has reached `Phase::Moving`.
    moving: AtomicU64,
    /// The shard whose core does the steps that need no shard, or `NOBODY`.
    leader: AtomicUsize,
    /// The holes, in and outside the heaps, up to which a round is not worth considering.
    settled_bytes: AtomicUsize,
}

struct Round {
    phase: Phase,
    /// The heaps' holes that rounds have failed to close.
    lasting_bytes: usize,
    /// The bytes that this round may copy, and the holes that it expects to close.
    allowance: usize,
    expected_bytes: usize,
    holes_at_start: usize,
}

const NOBODY: usize = usize::MAX;

fn heap_holes() -> usize {
    heap::all().iter().map(|heap| heap.free_bytes()).sum()
}

fn next_heap(heaps: &mut Vec<&'static Heap>, next_chunk: &mut usize) {
    heaps.pop();
    *next_chunk = 0;
}

impl Compaction {
    pub fn new(shards: usize) -> Self {
        let round = Round { phase: Phase::Idle, lasting_bytes: 0, allowance: 0, expected_bytes: 0, holes_at_start: 0 };
        Self { shards, round: Mutex::new(round), moving: 0.into(), leader: NOBODY.into(), settled_bytes: 0.into() }
    }

    /// Whether the holes have grown enough since `consider` last found nothing to do. It reads two words.
    #[inline]
    pub fn is_worth_considering(&self) -> bool {
        super::holes() > self.settled_bytes.load(SeqCst)
    }

    pub fn is_running(&self) -> bool {
        !matches!(self.round.lock().phase, Phase::Idle)
    }

    /// Begins a round if one is called for, with `shard` as its leader. Until the round ends, what it copies takes
    /// memory twice; `headroom` is how much that may be.
    pub fn consider(&self, shard: usize, headroom: usize) {
        let Some(mut round) = self.round.try_lock().filter(|round| matches!(round.phase, Phase::Idle)) else { return };
        let (holes, used) = (heap_holes(), super::used());
        round.lasting_bytes = round.lasting_bytes.min(holes);
        let tolerance = if super::pages::is_at_limit() { TOLERANCE_AT_LIMIT } else { TOLERANCE };
        let tolerated = (used / tolerance).max(MIN_HOLE_BYTES).max(round.lasting_bytes + used / 100);
        if holes <= tolerated {
            return self.settled_bytes.store(super::holes() + (tolerated - holes).max(used / 256), SeqCst);
        }
        round.phase = Phase::Surveying { heaps: heap::all(), next: 0, sparse: Vec::new() };
        (round.allowance, round.holes_at_start) = (headroom, holes);
        self.settled_bytes.store(usize::MAX, SeqCst);
        self.leader.store(shard, SeqCst);
    }

    #[inline]
    pub fn is_led_by(&self, shard: usize) -> bool {
        self.leader.load(SeqCst) == shard
    }

    /// A shard that has not finished the round of this number has values to move.
    #[inline]
    pub fn moving_round(&self) -> u64 {
        self.moving.load(SeqCst)
    }

    /// A shard has moved its values. The last one leads the rest of the round.
    pub fn finish_moving(&self, shard: usize) {
        let mut round = self.round.lock();
        let Phase::Moving { shards_left } = &mut round.phase else { return };
        *shards_left -= 1;
        if *shards_left == 0 {
            round.phase = Phase::Unmarking { heaps: heap::all(), next: 0 };
            self.leader.store(shard, SeqCst);
        }
    }

    /// Does a slice of the leader's work. Gives whether the other cores have to be woken.
    pub fn lead(&self) -> bool {
        let (mut guard, mut mover) = (self.round.lock(), Mover::for_slice());
        let round = &mut *guard;
        while !mover.is_spent() {
            match &mut round.phase {
                Phase::Idle | Phase::Moving { .. } => break,
                Phase::Surveying { heaps, next, sparse } => {
                    let Some(heap) = heaps.last() else {
                        let chunks = choose(std::mem::take(sparse), round.allowance);
                        round.expected_bytes = chunks.iter().map(|chunk| chunk.len - chunk.live_bytes).sum();
                        round.phase = Phase::Marking { chunks };
                        continue;
                    };
                    let found = heap.survey(*next, SURVEY_CHUNKS);
                    mover.spend(found.len() * LOOK_BYTES);
                    *next += found.len();
                    if found.is_empty() {
                        next_heap(heaps, next);
                    }
                    sparse.extend(found.into_iter().filter(|chunk| chunk.live_bytes < chunk.len - chunk.len / 25));
                }
                Phase::Marking { chunks } => {
                    let Some(chunk) = chunks.pop() else {
                        round.phase = Phase::Moving { shards_left: self.shards };
                        self.leader.store(NOBODY, SeqCst);
                        self.moving.fetch_add(1, SeqCst);
                        return true;
                    };
                    mover.spend(chunk.begin_draining() * LOOK_BYTES / 2);
                }
                Phase::Unmarking { heaps, next } => match heaps.last().map(|heap| heap.end_draining(*next)) {
                    Some(Some(blocks)) => {
                        mover.spend(blocks * LOOK_BYTES / 2);
                        *next += 1;
                    }
                    Some(None) => next_heap(heaps, next),
                    None => {
                        self.end_round(round);
                        return true;
                    }
                },
            }
        }
        false
    }

    fn end_round(&self, round: &mut Round) {
        let holes = heap_holes();
        // What a round without gain has left is tolerated, or rounds would follow each other for ever.
        let has_gained = holes + (round.expected_bytes / 4).max(super::used() / 1000) < round.holes_at_start;
        round.lasting_bytes = if has_gained { 0 } else { holes.min(round.holes_at_start) };
        round.phase = Phase::Idle;
        self.leader.store(NOBODY, SeqCst);
        self.settled_bytes.store(0, SeqCst);
    }
}

/// The sparsest chunks, as far as `allowance` pays for moving what they hold.
fn choose(mut chunks: Vec<ChunkUse>, mut allowance: usize) -> Vec<ChunkUse> {
    chunks.sort_unstable_by_key(|chunk| (chunk.live_bytes << 16) / chunk.len);
    let paid_for = chunks.iter().position(|chunk| {
        allowance = allowance.saturating_sub(chunk.live_bytes);
        allowance == 0
    });
    chunks.truncate(paid_for.map_or(usize::MAX, |last| last + 1));
    chunks
}
