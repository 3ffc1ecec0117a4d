//! Finds the requests and replies of a run that are large enough for COMMANDLOG. Only here, at the connection's core,
//! is the reply to a split request whole.

use super::Core;
use super::batch::{Batch, Run};
use super::requests::{Op, OpFlags};
use crate::observe::LogKind;
use crate::resp::header_len;
use crate::runtime::command_log::Finished;
use crate::runtime::{Merge, Route};
use std::ops::Range;

const OK: &[u8] = b"+OK\r\n";
const QUEUED: &[u8] = b"+QUEUED\r\n";

impl Core {
    /// The run's replies have taken `written` bytes.
    #[inline]
    pub(super) fn note_large_commands(&self, batch: &Batch, run: &Run, written: usize) {
        let config = self.workspace.config();
        if LogKind::LargeRequest.is_reached(config, batch.request_bytes)
            || LogKind::LargeReply.is_reached(config, written)
        {
            self.measure_each(batch, run);
        }
    }

    #[cold]
    fn measure_each(&self, batch: &Batch, run: &Run) {
        let requests = &batch.requests;
        let mut index = run.ops.start;
        while index < run.ops.end {
            let (mut op, mut ops) = (requests.ops[index], index..index + 1);
            if op.flags.contains(OpFlags::PIECE) {
                ops.end = index + requests.piece_count(index);
                op.words = requests.split_of(&op).words;
            }
            index = ops.end;
            if batch.has_run(&op, ops.start) {
                let client = &requests.callers[usize::from(op.caller)].client;
                let reply_bytes = if op.flags.contains(OpFlags::MUTE) { 0 } else { batch.reply_bytes(&op, ops) };
                let finished = Finished { client, command: op.command, args: requests.args(&op) };
                finished.note_sizes(&self.shared, self.workspace.config(), reply_bytes);
            }
        }
    }
}

impl Batch {
    /// False for a request that was refused or queued as it was parsed.
    fn has_run(&self, op: &Op, index: usize) -> bool {
        if self.part_index(op) != self.answers_part() {
            return true;
        }
        let (part, range) = self.reply_to(index);
        let answer = &part.replies[range];
        answer != QUEUED && !answer.starts_with(b"-")
    }

    /// The length of the reply to the command that has these ops, of which `first` is the first.
    fn reply_bytes(&self, first: &Op, ops: Range<usize>) -> usize {
        let (count, mut each) = (ops.len(), ops.map(|index| self.op_reply_bytes(index)));
        match first.command.route {
            Route::Split(Merge::Array) if count > 1 => {
                header_len(count) + each.map(|bytes| bytes.saturating_sub(header_len(1))).sum::<usize>()
            }
            _ if first.flags & (OpFlags::QUEUED | OpFlags::LATER_PIECE) == OpFlags::QUEUED => {
                let commands = self.requests.split_of(first).words as usize;
                let of_transaction = OK.len() + commands * QUEUED.len() + header_len(commands);
                each.sum::<usize>().saturating_sub(of_transaction)
            }
            // Of pieces that are merged into OK or a count, one stands for the whole.
            _ => each.next().unwrap_or(0),
        }
    }

    fn op_reply_bytes(&self, index: usize) -> usize {
        let (part, range) = self.reply_to(index);
        range.len() + part.long_strings_in(range).map(|(_, string)| string.len()).sum::<usize>()
    }
}
