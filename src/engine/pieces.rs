//! Makes the pieces of a split request, which run in several parts, count as one command: they run at one instant,
//! and the part that ends the request records the sum of their durations.

use super::requests::{LATE, Op, Requests, Split};
use crate::runtime::Ctx;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::{Duration, Instant};

/// The pieces of one request that the running part has. They come one after another.
#[derive(Default)]
pub struct Pieces<'a> {
    split: Option<&'a Split>,
    count: u32,
    started: Option<Instant>,
    /// The time to go back to after them.
    part_ms: i64,
}

impl<'a> Pieces<'a> {
    /// Comes before each piece. `index` is its op's in the batch.
    #[inline]
    pub fn begin(&mut self, ctx: &mut Ctx<'_>, batch: &'a Requests, op: &Op, index: u32) {
        if self.split.is_none() {
            let split = &batch.splits[batch.splits.partition_point(|split| split.first_op < op.request & !LATE)];
            let (part_ms, started) = (ctx.now_ms(), (split.timing_weight > 0).then(Instant::now));
            if let Err(instant_ms) = split.instant_ms.fetch_update(Relaxed, Relaxed, |ms| (ms == 0).then_some(part_ms))
                && instant_ms != part_ms
            {
                ctx.keys.set_time(instant_ms);
            }
            *self = Self { split: Some(split), count: 0, started, part_ms };
        }
        self.count += 1;
        ctx.set_piece(index);
    }

    /// Comes after the last.
    #[inline]
    pub fn end(&mut self, ctx: &mut Ctx<'_>, batch: &Requests) {
        if ctx.now_ms() != self.part_ms {
            ctx.keys.set_time(self.part_ms);
        }
        if let (Some(split), Some(started)) = (self.split.take(), self.started) {
            let took = started.elapsed();
            split.took_ns.fetch_add(took.as_nanos() as u64, Relaxed);
            if split.untimed_pieces.fetch_sub(self.count, AcqRel) == self.count {
                let whole = Op { words: split.words, ..batch.ops[split.first_op as usize] };
                let took = Duration::from_nanos(split.took_ns.load(Relaxed));
                ctx.note_call(whole.command, batch.args(&whole), took, split.timing_weight.into());
            } else {
                ctx.pass_time(took * split.timing_weight);
            }
        }
        ctx.set_piece(0);
    }
}
