//! Runs a part. Its keys' hashes are known, so buckets and entries are fetched well before their ops run.

use super::Core;
use super::buffers::BULKY_BYTES;
use super::journal_waits;
use super::part::{Extra, Part};
use super::pieces::Pieces;
use super::requests::{Op, OpFlags, Requests};
use crate::clients::ClientClass;
use crate::cores::Gates;
use crate::memory::{self, HeapChoice};
use crate::resp::Error;
use crate::runtime::{Ctx, Flags, MAX_CLOCK_LAG_MS, Nesting, Workspace, admission, maintenance};
use crate::store::{Lookahead, Shard};
use std::sync::atomic::Ordering::Relaxed;

/// A part that has added more than this makes room for it before it ends.
const MAX_UNPAID_BYTES: isize = 64 * 1024;

pub struct Job {
    pub(super) part: Box<Part>,
    #[expect(clippy::vec_box, reason = "shards move between cores by pointer")]
    pub(super) shards: Vec<Box<Shard>>,
    pub(super) is_picked_up: bool,
    pub(super) may_take_long: bool,
    /// Its shard goes on to its batch's loan.
    pub(super) precedes_loan: bool,
}

impl Job {
    #[expect(clippy::vec_box, reason = "shards move between cores by pointer")]
    pub(super) fn new(part: Box<Part>, shards: Vec<Box<Shard>>) -> Self {
        Self { part, shards, is_picked_up: false, may_take_long: true, precedes_loan: false }
    }
}

pub struct Executor {
    workspace: Workspace,
    /// 0, 1, 2 and so on: the indexes of a part's ops in its own copy.
    in_order: Vec<u32>,
}

/// The ops to run, by their indexes in `requests`.
#[derive(Clone, Copy)]
struct Work<'a> {
    requests: &'a Requests,
    ops: &'a [u32],
    /// The batch's own requests, and the same ops' indexes there.
    batch: &'a Requests,
    batch_ops: &'a [u32],
}

impl Executor {
    pub fn new(core: &Core) -> Self {
        Self { workspace: Workspace::new(core.shared.clone(), core.id), in_order: Vec::new() }
    }

    /// `serve_sockets` serves the core's sockets, for a script that runs long.
    pub fn run(&mut self, job: &mut Job, serve_sockets: &mut dyn FnMut()) {
        let part = &mut *job.part;
        let requests = part.requests.as_deref().expect("a part that is out has its requests");
        let now_ms = time_to_run(requests, &job.shards, self.workspace.clock_ms());
        let own_heap = job.is_picked_up.then(|| job.shards[0].heap.make_current());
        job.shards.drain(..).for_each(|shard| self.workspace.keys.hold(shard));
        let mut work = Work { requests, ops: &part.ops, batch: requests, batch_ops: &part.ops };
        if let count @ 1.. = part.copy.ops.len() {
            self.in_order.extend(self.in_order.len() as u32..count as u32);
            (work.requests, work.ops) = (&part.copy, &self.in_order[..count]);
        }
        let mut ctx = Ctx::new(&mut self.workspace, part.ticket, now_ms, Some(serve_sockets));
        ctx.reply.bytes = std::mem::take(&mut part.replies);
        ctx.reply.long_strings = Some(std::mem::take(&mut part.long_strings));
        ctx.keys.change_log().long_words.0.extend_from_slice(&requests.long_words);
        run_ops(&mut ctx, work, &mut part.extras, &mut part.ends);
        ctx.finish();
        if ctx.keys.is_logging() || ctx.shared.journal.is_active() {
            journal_waits::find(&mut ctx, (work.requests, work.ops), &part.ops, &mut part.journal_waits);
        }
        std::mem::swap(&mut part.effects, &mut ctx.keys.change_log().effects);
        ctx.keys.change_log().long_words.0.clear();
        part.long_strings = ctx.reply.long_strings.unwrap_or_default();
        own_heap.map(HeapChoice::make_current);
        let end_ms = ctx.keys.now_ms();
        (part.replies, part.deferred) = (ctx.reply.bytes, ctx.deferred);
        job.shards.extend(self.workspace.keys.release());
        job.shards.iter_mut().for_each(|shard| shard.time_ms = end_ms);
    }
}

/// A part runs at its batch's time unless that has gone stale, and never before its shards' last part did.
#[inline]
fn time_to_run(batch: &Requests, shards: &[Box<Shard>], clock_ms: i64) -> i64 {
    let batch_ms = batch.time_ms.load(Relaxed);
    if !(0..=MAX_CLOCK_LAG_MS).contains(&(clock_ms - batch_ms)) {
        batch.time_ms.store(clock_ms, Relaxed);
        return clock_ms;
    }
    // A shard is ahead of the clock only where that has been stepped back.
    shards.iter().map(|shard| shard.time_ms.min(clock_ms)).fold(batch_ms, i64::max)
}

#[inline(never)]
fn run_ops<'a>(
    ctx: &mut Ctx<'a>,
    Work { requests, ops, batch, batch_ops }: Work<'a>,
    extras: &mut [Extra],
    ends: &mut Vec<usize>,
) {
    let mut lookahead = Lookahead::new();
    let late_gates = Gates::READ_ONLY | Gates::LOADING | Gates::STALE;
    let mut checks = LateChecks {
        paid_up_to: memory::added_by_thread(),
        admission: ctx.config().maxmemory > 0 || ctx.gates().intersects(late_gates),
        output_bytes: ctx.config().client_output_buffer_limit.normal.hard,
    };
    let (mut extras, mut caller, mut caller_mark) = (extras.iter_mut(), u16::MAX, 0);
    let mut pieces = Pieces::default();
    ends.resize(ops.len(), 0);
    for (position, (&index, end)) in ops.iter().zip(ends).enumerate() {
        let guess = lookahead.advance(ctx.keys, ops, position, |&index| requests.ops[index as usize].target());
        let op = &requests.ops[index as usize];
        let args = requests.args(op);
        if op.caller != caller {
            (caller, caller_mark) = (op.caller, ctx.reply.mark());
            ctx.caller = &batch.callers[usize::from(caller)];
            ctx.keys.set_touches(ctx.caller.touches);
        }
        ctx.reply.protocol = op.protocol;
        let keys = &mut *ctx.keys;
        keys.begin_request(op.request, usize::from(op.db));
        if op.flags.contains(OpFlags::HASHED) {
            keys.remember_location(&args[1], usize::from(op.shard), op.hash, guess);
        } else {
            keys.forget_location();
        }
        if !op.flags.intersects(OpFlags::EXTRA | OpFlags::PIECE) {
            if checks.pass(ctx, op, requests, caller_mark) {
                ctx.call(op.command, args);
            }
            ctx.finish_request();
        } else if op.flags.contains(OpFlags::PIECE) {
            pieces.begin(ctx, batch, op, batch_ops[position]);
            if checks.pass(ctx, op, requests, caller_mark) {
                if !op.flags.contains(OpFlags::LATER_PIECE) {
                    ctx.stats.commands[op.command.derived.id].calls.add(1);
                }
                ctx.invoke(op.command, args);
            }
            ctx.finish_request();
            if ops.get(position + 1).is_none_or(|&next| requests.ops[next as usize].request != op.request) {
                pieces.end(ctx, batch);
            }
        } else {
            run_with_extra(ctx, op, requests, extras.next().expect("extras are in op order"), &mut checks);
            ctx.finish_request();
        }
        *end = ctx.reply.mark();
    }
    if checks.admission && memory::added_by_thread() - checks.paid_up_to > MAX_UNPAID_BYTES {
        ctx.keys.begin_request(u32::MAX, 0);
        checks.make_room(ctx, 0);
    }
}

/// What can refuse an op although it was admitted before its ticket.
struct LateChecks {
    /// Memory is limited, or a gate may have closed.
    admission: bool,
    /// The hard output limit of normal clients, or 0.
    output_bytes: usize,
    /// `memory::added_by_thread` when room was last made.
    paid_up_to: isize,
}

impl LateChecks {
    /// Writes the refusal unless the op passes. Its caller's replies start at `caller_mark`.
    #[inline(always)]
    fn pass(&mut self, ctx: &mut Ctx<'_>, op: &Op, requests: &Requests, caller_mark: usize) -> bool {
        let over_limit = self.output_bytes > 0 && ctx.reply.mark() - caller_mark > self.output_bytes.max(BULKY_BYTES);
        if over_limit && cut_off(ctx, op) {
            return false;
        }
        let flags = || op.command.flags;
        let is_affected =
            self.admission && (!ctx.gates().is_empty() || flags().intersects(Flags::DENYOOM | Flags::MAY_WRITE));
        !is_affected || admit_again(ctx, op, requests, flags(), self)
    }

    /// Evicts for what the ops so far have added, which a small request may do a lot of, and for `bytes` more.
    fn make_room(&mut self, ctx: &mut Ctx<'_>, bytes: usize) {
        let added = (memory::added_by_thread() - self.paid_up_to).max(0) as usize;
        maintenance::make_room(ctx, bytes.max(added));
        self.paid_up_to = memory::added_by_thread();
        // Evictions are announced before the command, and are not part of it.
        ctx.finish_request();
    }
}

/// Skips a read for a client that is over its output limit already, so that its replies stop growing.
#[cold]
fn cut_off(ctx: &mut Ctx<'_>, op: &Op) -> bool {
    let skips = op.command.flags.contains(Flags::READONLY) && ctx.caller.client.class() == ClientClass::Normal;
    if skips {
        let client = ctx.caller.client.address;
        if ctx.shared.clients.get(client.id).is_some() {
            log::warn!("Closing client {}, which reached its output buffer limit", ctx.caller.client.peer.address);
            ctx.stats.output_limit_closes.add(1);
            ctx.shared.clients.disconnect(client);
        }
        ctx.reply.error(&Error::fixed("ERR output buffer limit reached"));
    }
    skips
}

/// Makes room for an op, and refuses it if what was admitted before it has filled memory, or the server has
/// begun loading or following. All pieces of a request see the same gates, because those change between
/// tickets; memory may differ for each, so it refuses no piece.
#[inline(never)]
fn admit_again(ctx: &mut Ctx<'_>, op: &Op, requests: &Requests, mut flags: Flags, checks: &mut LateChecks) -> bool {
    if flags.intersects(Flags::DENYOOM | Flags::MAY_WRITE) {
        checks.make_room(ctx, requests.args(op).map(<[u8]>::len).sum());
    }
    if op.flags.contains(OpFlags::PIECE) {
        flags -= Flags::DENYOOM;
    }
    let gates = ctx.gates() & (Gates::READ_ONLY | Gates::LOADING | Gates::STALE | Gates::FOLLOWING);
    admission::admit(ctx.shared, gates, ctx.config(), flags).map_err(|error| ctx.fail(&error)).is_ok()
}

#[inline(never)]
fn run_with_extra(ctx: &mut Ctx<'_>, op: &Op, requests: &Requests, extra: &mut Extra, checks: &mut LateChecks) {
    if let Some(task) = extra.task.take() {
        ctx.keys.set_touches(true);
        task(ctx);
        ctx.place = Nesting::Top;
        return ctx.reply.truncate(0);
    }
    let flags = extra.carried.transaction.as_ref().map_or(op.command.flags, |transaction| transaction.flags());
    if !checks.admission || admit_again(ctx, op, requests, flags, checks) {
        ctx.carried = std::mem::take(&mut extra.carried);
        ctx.call(op.command, requests.args(op));
        extra.carried = std::mem::take(&mut ctx.carried);
    } else if let Some(watch) = extra.carried.transaction.take().and_then(|transaction| transaction.watch) {
        watch.cancel(ctx.shared);
    }
    if let Some(session) = &extra.carried.session {
        session.publish();
    }
}
