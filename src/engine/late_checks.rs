//! What is checked as an op runs, since it may have changed after the op was admitted: memory, gates and output.

use super::buffers::BULKY_BYTES;
use super::pieces;
use super::requests::{Op, OpFlags, Queued, Requests, Split};
use crate::clients::ClientClass;
use crate::cores::Gates;
use crate::memory;
use crate::resp::{Error, Result};
use crate::runtime::{Ctx, Flags, admission, maintenance};

/// A part that has added more than this makes room for it before it ends.
const MAX_UNPAID_BYTES: isize = 64 * 1024;

pub struct LateChecks {
    /// Memory is limited, or a gate may have closed.
    admission: bool,
    /// The hard output limit of normal clients, or 0.
    output_bytes: usize,
    /// `memory::added_by_thread` when room was last made.
    paid_up_to: isize,
}

impl LateChecks {
    #[inline]
    pub fn new(ctx: &Ctx<'_>) -> Self {
        let late_gates = Gates::READ_ONLY | Gates::LOADING | Gates::STALE;
        Self {
            paid_up_to: memory::added_by_thread(),
            admission: ctx.config().maxmemory > 0 || ctx.gates().intersects(late_gates),
            output_bytes: ctx.config().client_output_buffer_limit.normal.hard,
        }
    }

    /// `pass` for an op that carries something, and counts as having these flags.
    pub fn pass_as(&mut self, ctx: &mut Ctx<'_>, op: &Op, requests: &Requests, flags: Flags) -> bool {
        !self.admission || admit_again(ctx, op, requests, flags, self)
    }

    #[inline]
    pub fn end_part(&mut self, ctx: &mut Ctx<'_>) {
        if self.admission && memory::added_by_thread() - self.paid_up_to > MAX_UNPAID_BYTES {
            ctx.keys.begin_request(u32::MAX, 0);
            self.make_room(ctx, 0);
        }
    }

    /// Writes the refusal unless the op passes. Its caller's replies start at `caller_mark`.
    #[inline(always)]
    pub fn pass(&mut self, ctx: &mut Ctx<'_>, op: &Op, requests: &Requests, caller_mark: usize) -> bool {
        let over_limit = self.output_bytes > 0 && ctx.reply.mark() - caller_mark > self.output_bytes.max(BULKY_BYTES);
        if over_limit && cut_off(ctx, op) {
            return false;
        }
        let flags = || op.command.flags;
        let is_affected =
            self.admission && (!ctx.gates().is_empty() || flags().intersects(Flags::DENYOOM | Flags::MAY_WRITE));
        !is_affected || admit_again(ctx, op, requests, flags(), self)
    }

    /// `pass` for a command of a split transaction. All of those pass or none does, and the first writes the replies
    /// of the transaction as a whole. Nothing is evicted between two of them.
    #[inline]
    pub fn pass_queued(
        &mut self,
        ctx: &mut Ctx<'_>,
        op: &Op,
        (split, queued): (&Split, Queued),
        is_first_here: bool,
    ) -> bool {
        let mut admitted = Ok(());
        if self.admission {
            if is_first_here && queued.flags.contains(Flags::DENYOOM) {
                self.make_room(ctx, 0);
            }
            admitted = admit_late(ctx, queued.flags - Flags::DENYOOM);
        }
        if !op.flags.contains(OpFlags::LATER_PIECE) {
            pieces::begin_transaction(ctx, split, queued);
            match &admitted {
                Ok(()) => ctx.reply.array(split.words as usize),
                Err(error) => ctx.fail(error),
            }
        }
        admitted.is_ok()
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
    admit_late(ctx, flags).map_err(|error| ctx.fail(&error)).is_ok()
}

fn admit_late(ctx: &Ctx<'_>, flags: Flags) -> Result {
    let gates = ctx.gates() & (Gates::READ_ONLY | Gates::LOADING | Gates::STALE | Gates::FOLLOWING);
    admission::admit(ctx.shared, gates, ctx.config(), flags)
}
