//! Whether a request may run now: the checks of session, user and gates, and queueing inside MULTI.

use super::{Router, Step};
use crate::clients::ClientClass;
use crate::cores::Gates;
use crate::engine::requests::{Op, OpFlags};
use crate::resp::{Args, Error, Protocol, Result};
use crate::runtime::{Caching, Command, Flags, Nesting, ReplyMode, Route, admission, permissions};

impl Router<'_> {
    /// Uses up what lasts for one command.
    pub(super) fn with_reply_mode(&mut self, op: Op) -> Op {
        if self.session().caching == Caching::Asked && !op.command.name.starts_with("client|") {
            self.session().caching = Caching::Used;
        }
        let mode = self.session().reply_mode;
        if mode == ReplyMode::On {
            return op;
        }
        if mode == ReplyMode::Skip {
            self.session().reply_mode = ReplyMode::On;
        }
        self.outcome.replies_are_whole = false;
        Op { flags: op.flags | OpFlags::MUTE, ..op }
    }

    #[inline(never)]
    pub(super) fn route_checked(&mut self, mut op: Op, args: Args<'_>) -> Step {
        let command = op.command;
        self.last_command = Some(command);
        if self.unchecked {
            return self.dispatch(op, args);
        }
        let session = self.session();
        if session.caching == Caching::Used && session.transaction.is_none() {
            session.set_tracking(session.tracking, Caching::Unasked);
            self.read_session();
            op.caller = self.template.caller;
        }
        let queued = self.session().transaction.is_some() && !command.flags.contains(Flags::NOT_QUEUED);
        let flags = match (command.route, &self.session().transaction) {
            (Route::Transaction, Some(transaction)) => transaction.flags(),
            _ => command.flags,
        };
        if self.gates.contains(Gates::BUSY) && self.in_flight && !flags.contains(Flags::ALLOW_BUSY) {
            // The script may be this connection's own, whose later commands wait for it rather than fail.
            return Step::AwaitReplies;
        }
        if let Err(error) = self.admit(command, flags, args) {
            // What the connection has sent before may free memory.
            if error == Error::OUT_OF_MEMORY && (self.in_flight || !self.outcome.shards.is_empty()) {
                return Step::AwaitReplies;
            }
            let op = self.with_reply_mode(op);
            return self.refuse(op, error);
        }
        if admission::must_wait(self.gates, flags) && self.must_still_wait(command, args) {
            return Step::Delayed;
        }
        let op = self.with_reply_mode(op);
        if queued { self.enqueue(op, args) } else { self.dispatch(op, args) }
    }

    /// A closer look at a request that its row's flags would delay. A script may have declared that it only reads.
    #[cold]
    fn must_still_wait(&self, command: &Command, args: Args<'_>) -> bool {
        let Some(session) = &self.outcome.session else { return true };
        let waits = |(command, args): (&Command, Args<'_>)| {
            let only_reads = (command.declares_no_writes)(self.workspace.routing(), args);
            admission::must_wait(self.gates, if only_reads { command.flags - Flags::MAY_WRITE } else { command.flags })
        };
        let queued = session.transaction.iter().filter(|_| matches!(command.route, Route::Transaction));
        session.caller.client.class() != ClientClass::Replica
            && (waits((command, args)) || queued.flat_map(|transaction| transaction.commands()).any(waits))
    }

    fn admit(&mut self, command: &Command, flags: Flags, args: Args<'_>) -> Result {
        let (shared, databases) = (self.shared, self.workspace.config().databases);
        let session = self.session();
        if !command.flags.contains(Flags::NO_AUTH) {
            if !session.authenticated && !shared.users.is_open() {
                return Err(Error::NO_AUTH);
            }
            if session.transaction.is_some() && command.flags.contains(Flags::NO_MULTI) {
                return Err(Error::new(format!("ERR Command '{}' not allowed inside a transaction", command.name)));
            }
            if !session.caller.user.is_unrestricted() {
                let place = if session.transaction.is_some() { Nesting::Transaction } else { Nesting::Top };
                permissions::authorize(shared, &session.caller, command, args, session.databases(databases), place)?;
            }
        }
        if session.protocol == Protocol::Resp2 && session.is_subscribed() && !flags.contains(Flags::WHILE_SUBSCRIBED) {
            let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(Error::new(format!("ERR Can't execute '{}': {allowed}", command.name)));
        }
        let is_replica = session.is_monitor || session.caller.client.class() == ClientClass::Replica;
        if is_replica && flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_WRITE) {
            return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
        }
        admission::admit(shared, self.gates, self.workspace.config(), flags)
    }

    #[cold]
    pub(super) fn refuse(&mut self, op: Op, mut error: Error) -> Step {
        let shared = self.shared;
        let stats = &shared.stats.cores[self.workspace.core];
        if !op.command.name.is_empty() {
            stats.commands[op.command.derived.id].rejected.add(1);
        }
        if matches!(op.command.route, Route::Transaction) {
            self.session().transaction = None;
            self.session().unwatch(shared);
            self.session_changed = true;
            let reason = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
            error = Error::quoting("EXECABORT Transaction discarded because of: ", reason, "");
        } else if let Some(transaction) = &mut self.session().transaction {
            transaction.failed = true;
        }
        stats.count_error(&error);
        self.answer(op, |_, reply| reply.error(&error));
        Step::Next
    }

    /// Answers bytes that are no request. Nothing after them can be trusted.
    #[cold]
    pub fn refuse_stream(&mut self, error: &Error) -> Step {
        self.shared.stats.cores[self.workspace.core].count_error(error);
        self.answer(Op { request: self.op_count() as u32, ..self.template }, |_, reply| reply.error(error));
        Step::Close
    }

    fn enqueue(&mut self, op: Op, args: Args<'_>) -> Step {
        let limit = self.workspace.config().client_query_buffer_limit;
        let Some(transaction) = &mut self.session().transaction else { return Step::Next };
        if transaction.byte_len() > limit {
            return Step::Overflow;
        }
        transaction.queue(op.command, args);
        self.session_changed = true;
        self.answer(op, |_, reply| reply.raw(b"+QUEUED\r\n"));
        Step::Next
    }
}
