//! Work on a shard that no command asks for: expiry, eviction and compaction.

use super::Ctx;
use super::pressure::SURVEY_MS;
use crate::memory::{self, lazy_free};
use crate::store::Expiry;
use std::sync::atomic::Ordering::Relaxed;

const SLICE_KEYS: usize = 256;

/// Before a command that may add about `bytes`: frees as much, where memory is short.
#[inline]
pub fn make_room(ctx: &mut Ctx, shard: usize, bytes: usize) {
    if ctx.shared.pressure.excess(ctx.config()) > 0 {
        evict_from(ctx, shard, 2 * bytes + 1024, usize::MAX);
    }
}

/// One slice of all that keeps a shard tidy. Keys that are due go before any that is live.
pub fn run_slice(ctx: &mut Ctx, shard: usize) {
    if is_due(ctx, shard) {
        ctx.keys.expire_slice(shard);
    } else {
        evict_from(ctx, shard, usize::MAX, SLICE_KEYS);
    }
    if ctx.keys.shard_mut(shard).wants_compaction() {
        ctx.keys.compact_slice(shard);
    }
}

fn is_due(ctx: &mut Ctx, shard: usize) -> bool {
    ctx.keys.expiry() == Expiry::Remove && ctx.keys.shard_mut(shard).tracking.due_ms <= ctx.now_ms() as u64
}

#[inline(never)]
fn evict_from(ctx: &mut Ctx, shard: usize, max_bytes: usize, max_keys: usize) {
    let pressure = &ctx.shared.pressure;
    if ctx.keys.expiry() != Expiry::Remove || !pressure.is_short(ctx.config()) {
        return;
    }
    let state = &pressure.shards[shard];
    if ctx.now_ms().abs_diff(pressure.survey_ms.load(Relaxed)) > SURVEY_MS as u64 {
        pressure.survey_ms.store(ctx.now_ms(), Relaxed);
        ctx.shared.wakeups.wake_all();
    }
    state.surveyed_ms.store(pressure.survey_ms.load(Relaxed), Relaxed);
    // A writer that the other shards cannot keep up with gives up its own keys, however warm.
    let urgent = max_keys == usize::MAX && pressure.excess(ctx.config()) > ctx.config().maxmemory / 50;
    let (min_score, floor) =
        (if urgent { 0 } else { pressure.min_score(shard) }, memory::used().saturating_sub(max_bytes));
    let used_before = memory::used();
    for _ in 0..max_keys {
        if is_due(ctx, shard) {
            ctx.keys.expire_slice(shard);
        } else {
            let score = ctx.keys.evict(shard, min_score).unwrap_or(0);
            state.score.store(score, Relaxed);
            if score < min_score.max(1) {
                ctx.shared.wakeups.wake(pressure.best().1);
                break;
            }
        }
        if !pressure.is_short(ctx.config()) || memory::used() <= floor || lazy_free::pending() > 0 {
            break;
        }
    }
    let unmeasured = state.unmeasured_bytes.load(Relaxed) + used_before.saturating_sub(memory::used());
    let is_time = unmeasured > (ctx.config().maxmemory / 128).max(1 << 20);
    state.unmeasured_bytes.store(if is_time { 0 } else { unmeasured }, Relaxed);
    if is_time {
        pressure.measure_holes(ctx.config());
    }
    if ctx.keys.shard_mut(shard).tracking.freed_slots > 4096 {
        ctx.keys.compact_slice(shard);
    }
}
