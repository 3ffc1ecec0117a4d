//! Decides for each request whether it may run and where, and turns it into ops.
//!
//! Whatever can refuse a request is decided here, before the ticket, so a split request is refused whole.

use super::batch::{Extra, Op, OpFlags, Part};
use crate::commands::runtime::{Client, ClientClass, ReplyMode, Workspace};
use crate::commands::{Caller, Command, Ctx, Find, Flags, Gates, KeyFlags, Place, Route, Session, Shared, acl};
use crate::config::EventClasses;
use crate::resp::parser::parse_small;
use crate::resp::{Args, Error, Protocol, Reply, Result, Span};
use crate::store::{Placement, ShardSet};
use std::sync::Arc;

/// What the connection does after a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Next,
    Starved,
    /// Wait for this request's reply.
    Stall,
    /// The same, and it ends the batch.
    Seal,
    /// Leave this request until a gate opens.
    Delayed,
    /// Leave this request until the earlier ones are answered.
    AwaitReplies,
    Close,
    Abort,
    Overflow,
}

/// What a connection's run needs.
pub struct Outcome {
    /// Absent where it travels with the last op.
    pub session: Option<Box<Session>>,
    pub shards: ShardSet,
    pub borrowed: ShardSet,
    pub plain: bool,
}

/// The batch's lists that a router adds to.
pub struct Lists<'a> {
    pub ops: &'a mut Vec<Op>,
    pub callers: &'a mut Vec<Arc<Caller>>,
    pub extras: &'a mut Vec<Extra>,
    pub answers: &'a mut Part,
}

pub struct Router<'a> {
    shared: &'a Shared,
    placement: Placement,
    workspace: &'a mut Workspace,
    lists: Lists<'a>,
    gates: Gates,
    now_ms: i64,
    in_flight: bool,
    outcome: Outcome,
    /// An op with the session's state filled in.
    template: Op,
    pub authenticated: bool,
    /// Nothing about the session or the server calls for checks.
    pub unchecked: bool,
    /// A request in this run can cause messages, whose order subscribers would see.
    speaks: bool,
    /// Some blocked client waits on several shards.
    entangled: bool,
    session_changed: bool,
    last_command: Option<&'static Command>,
}

#[inline(always)]
fn is_plain(command: &Command, entangled: bool) -> bool {
    command.derived.single_key && !(entangled && command.derived.feeds_waiters)
}

impl<'a> Router<'a> {
    #[inline]
    pub fn new(
        shared: &'a Shared,
        workspace: &'a mut Workspace,
        lists: Lists<'a>,
        session: Box<Session>,
        (gates, now_ms, in_flight): (Gates, i64, bool),
    ) -> Self {
        let (shards, borrowed) = Default::default();
        let mut router = Self {
            shared,
            placement: shared.placement,
            workspace,
            lists,
            gates,
            now_ms,
            in_flight,
            outcome: Outcome { session: Some(session), shards, borrowed, plain: true },
            template: Op::EMPTY,
            authenticated: false,
            unchecked: false,
            speaks: false,
            entangled: shared.entanglement.exists(),
            session_changed: false,
            last_command: None,
        };
        router.read_session();
        router
    }

    fn session(&mut self) -> &mut Session {
        self.outcome.session.as_deref_mut().expect("nothing is routed after the session has left")
    }

    #[inline]
    fn read_session(&mut self) {
        let Some(session) = self.outcome.session.as_deref() else { return };
        if self.lists.callers.last().is_none_or(|last| !Arc::ptr_eq(last, &session.caller)) {
            self.lists.callers.push(session.caller.clone());
        }
        let (caller, db) = (self.lists.callers.len() as u16 - 1, session.db as u16);
        self.template = Op { caller, db, protocol: session.protocol, ..Op::EMPTY };
        self.authenticated = session.authenticated || self.shared.users.is_open();
        self.unchecked = session.authenticated
            && session.transaction.is_none()
            && session.reply_mode == ReplyMode::On
            && !session.is_subscribed()
            && session.caller.user.is_unrestricted()
            && (self.gates - Gates::SUBSCRIBERS).is_empty()
            && !self.may_speak(Flags::WRITE)
            && !self.shared.pressure.refuses_writes(self.workspace.config(), self.gates);
    }

    #[inline]
    pub fn op_count(&self) -> usize {
        self.lists.ops.len()
    }

    #[inline]
    pub fn end(mut self, client: &Client) -> Outcome {
        if let Some(command) = self.last_command {
            client.last_command.set(command.derived.id as u64 + 1);
        }
        if let Some(session) = self.outcome.session.as_ref().filter(|_| self.session_changed) {
            session.publish();
        }
        // On one core the run's ops happen in their order, and so do the messages that they cause.
        if self.speaks && self.outcome.shards.only().is_none() {
            self.outcome.borrowed = self.outcome.shards;
        }
        self.outcome
    }

    /// Routes the small single-key requests at the start of `input` that need no checks, until there are
    /// `max_ops`. This is `route` cut down to a loop that stays in registers. Gives the bytes consumed.
    #[inline(never)]
    pub fn route_plain(&mut self, input: &[u8], spans: &mut Vec<Span>, offset: usize, max_ops: usize) -> usize {
        let (table, placement, template, entangled) =
            (&self.shared.table, self.placement, self.template, self.entangled);
        let (mut ops, mut words, mut rest) = (std::mem::take(self.lists.ops), std::mem::take(spans), input);
        while ops.len() < max_ops {
            let first_span = words.len();
            let plain = parse_small(rest, &mut words).and_then(|len| {
                let args = Args::new(rest, &words[first_span..]);
                Some((len, args, table.resolve_short(args).filter(|command| is_plain(command, entangled))?))
            });
            let Some((len, args, command)) = plain else {
                words.truncate(first_span);
                break;
            };
            let (shard, hash) = placement.locate(&args[1]);
            self.outcome.shards.insert(shard);
            self.last_command = Some(command);
            ops.push(Op {
                command,
                hash,
                offset: (offset + input.len() - rest.len()) as u32,
                first_span: first_span as u32,
                words: args.len() as u32,
                request: ops.len() as u32,
                shard: shard as u16,
                flags: OpFlags::HASHED,
                ..template
            });
            rest = &rest[len..];
        }
        (*self.lists.ops, *spans) = (ops, words);
        input.len() - rest.len()
    }

    /// Routes the request whose bytes will lie at `offset`, and whose spans start at `first_span`.
    #[inline]
    pub fn route(&mut self, args: Args<'_>, offset: usize, first_span: usize) -> Step {
        if args.is_empty() {
            return Step::Next;
        }
        let op = Op {
            offset: offset as u32,
            first_span: first_span as u32,
            words: args.len() as u32,
            request: self.op_count() as u32,
            ..self.template
        };
        match self.shared.table.resolve(args) {
            Ok(command) if self.unchecked && is_plain(command, self.entangled) => {
                self.last_command = Some(command);
                self.push_keyed(Op { command, ..op }, &args[1]);
                Step::Next
            }
            Ok(command) => self.route_checked(Op { command, ..op }, args),
            Err(_) if args.is(0, "post") || args.is(0, "host:") => {
                log::warn!("Closing a connection that sent an HTTP request, perhaps from a web page");
                Step::Abort
            }
            Err(unknown) => {
                let op = self.with_reply_mode(Op { command: unknown.command.unwrap_or(&Command::ROW), ..op });
                self.refuse(op, unknown.error)
            }
        }
    }

    #[inline(always)]
    fn push_keyed(&mut self, op: Op, key: &[u8]) {
        let (shard, hash) = self.placement.locate(key);
        self.outcome.shards.insert(shard);
        self.lists.ops.push(Op { hash, shard: shard as u16, flags: op.flags | OpFlags::HASHED, ..op });
    }

    fn with_reply_mode(&mut self, op: Op) -> Op {
        let mode = self.session().reply_mode;
        if mode == ReplyMode::On {
            return op;
        }
        if mode == ReplyMode::Skip {
            self.session().reply_mode = ReplyMode::On;
        }
        // RESET turns replies on again, and confirmations of subscriptions are messages rather than replies.
        if op.command.name == "reset" || op.command.flags.contains(Flags::PUBSUB | Flags::WHILE_SUBSCRIBED) {
            return op;
        }
        self.outcome.plain = false;
        Op { flags: op.flags | OpFlags::MUTE, ..op }
    }

    #[inline(never)]
    fn route_checked(&mut self, op: Op, args: Args<'_>) -> Step {
        let command = op.command;
        self.last_command = Some(command);
        if self.unchecked && self.gates.is_empty() {
            return self.dispatch(op, args);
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
            let op = self.with_reply_mode(op);
            return self.refuse(op, error);
        }
        if self.gates.delays(flags) && self.session().caller.client.class() != ClientClass::Replica {
            return Step::Delayed;
        }
        // Such a command runs while it is routed, and monitors must see it after those sent before it.
        let is_immediate = !queued && matches!(command.route, Route::Connection);
        if is_immediate && self.gates.contains(Gates::MONITORS) && (self.in_flight || !self.outcome.shards.is_empty()) {
            return Step::AwaitReplies;
        }
        if !queued && self.may_speak(flags) {
            if self.in_flight {
                return Step::AwaitReplies;
            }
            self.speaks = true;
        }
        let op = self.with_reply_mode(op);
        if queued { self.enqueue(op, args) } else { self.dispatch(op, args) }
    }

    fn may_speak(&self, flags: Flags) -> bool {
        let by_commands =
            !(EventClasses::KEYSPACE | EventClasses::KEYEVENT | EventClasses::EXPIRED | EventClasses::EVICTED);
        let notifies = || self.workspace.config().notify_keyspace_events.intersects(by_commands);
        let publishes = || flags.contains(Flags::MAY_WRITE) || flags.contains(Flags::WRITE) && notifies();
        self.placement.shards > 1
            && (self.gates.contains(Gates::MONITORS) || self.gates.contains(Gates::SUBSCRIBERS) && publishes())
    }

    fn admit(&mut self, command: &Command, flags: Flags, args: Args<'_>) -> Result {
        let shared = self.shared;
        let session = self.session();
        if !command.flags.contains(Flags::NO_AUTH) {
            if !session.authenticated && !shared.users.is_open() {
                return Err(Error::NO_AUTH);
            }
            if session.transaction.is_some() && command.flags.contains(Flags::NO_MULTI) {
                return Err(Error::new(format!("ERR Command '{}' not allowed inside a transaction", command.name)));
            }
            if !session.caller.user.is_unrestricted() {
                let place = if session.transaction.is_some() { Place::Transaction } else { Place::Top };
                acl::authorize(shared, &session.caller, command, args, place)?;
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
        shared.admit(self.gates, self.workspace.config(), flags)
    }

    /// Adds an op whose reply is known now.
    fn answer(&mut self, op: Op, write: impl FnOnce(&mut Self, &mut Reply)) {
        let mut reply = Reply { bytes: std::mem::take(&mut self.lists.answers.replies), protocol: op.protocol };
        write(self, &mut reply);
        self.lists.answers.ends.push(reply.mark());
        self.lists.answers.replies = reply.bytes;
        self.lists.ops.push(Op { shard: self.placement.shards as u16, ..op });
        self.outcome.plain = false;
    }

    #[cold]
    fn refuse(&mut self, op: Op, mut error: Error) -> Step {
        let shared = self.shared;
        let stats = &shared.stats[self.workspace.core];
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
        self.shared.stats[self.workspace.core].count_error(error);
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

    fn dispatch(&mut self, op: Op, args: Args<'_>) -> Step {
        let command = op.command;
        match command.route {
            Route::Connection => return self.run_now(op, args),
            // A runaway script has the shards, and SHUTDOWN must get past it.
            Route::Admin if self.gates.contains(Gates::BUSY) && command.name == "shutdown" => {
                return self.run_now(op, args);
            }
            Route::Transaction => return self.dispatch_transaction(op, args),
            Route::Split(_) if self.split(op, args) => return Step::Next,
            _ => {}
        }
        let travels = matches!(command.route, Route::Admin | Route::KeysAndSession);
        let waits = travels || command.flags.intersects(Flags::BLOCKING | Flags::PARKS);
        let extra = waits.then(|| Extra { session: self.outcome.session.take_if(|_| travels), ..Extra::default() });
        let first_key = command.key_words(args).next().filter(|&(word, _)| word == 1).map(|_| &args[1]);
        self.push(op, self.reach(command, args), first_key, extra);
        match command.route {
            Route::Admin => Step::Seal,
            _ if waits => Step::Stall,
            _ => Step::Next,
        }
    }

    fn reach(&self, command: &Command, args: Args<'_>) -> ShardSet {
        match command.route {
            _ if self.placement.shards == 1 => ShardSet::of(0),
            Route::All | Route::Admin => self.placement.all(),
            Route::AllIf(needs_all) if needs_all(self.shared, args) => self.placement.all(),
            _ => {
                let keys = command.key_words(args).filter(|(_, spec)| !spec.flags.contains(KeyFlags::NOT_KEY));
                let mut shards = keys.map(|(word, _)| self.placement.shard_of(&args[word])).collect();
                if self.entangled && command.derived.feeds_waiters {
                    self.shared.entanglement.widen(&mut shards);
                }
                shards
            }
        }
    }

    /// Adds an op that needs `shards`; one that needs none runs on this core's.
    fn push(&mut self, mut op: Op, mut shards: ShardSet, first_key: Option<&[u8]>, extra: Option<Extra>) {
        if shards.is_empty() {
            shards.insert(self.workspace.core);
        }
        if let Some(extra) = extra {
            op.flags |= OpFlags::EXTRA;
            self.lists.extras.push(Extra { op: op.request, ..extra });
        }
        self.outcome.shards.add(&shards);
        if shards.only().is_none() {
            self.outcome.borrowed.add(&shards);
        }
        match first_key.filter(|key| shards.contains(self.placement.shard_of(key))) {
            Some(key) => self.push_keyed(op, key),
            None => self.lists.ops.push(Op { shard: shards.iter().next().unwrap_or(0) as u16, ..op }),
        }
    }

    /// Makes a piece for each key, whose words are that key's and the one before. False where the request
    /// has to run whole.
    fn split(&mut self, op: Op, args: Args<'_>) -> bool {
        let Some(Find::Range { step, .. }) = op.command.keys.first().map(|spec| spec.find) else { return false };
        if args.len() == 1 + step {
            self.push_keyed(op, &args[1]);
            return true;
        }
        if !(args.len() - 1).is_multiple_of(step) || Ctx::is_observed(self.gates, self.workspace.config()) {
            return false;
        }
        self.outcome.plain = false;
        let piece = Op { words: 1 + step as u32, flags: op.flags | OpFlags::PIECE, ..op };
        for word in (1..args.len()).step_by(step) {
            self.push_keyed(Op { first_span: op.first_span + word as u32 - 1, ..piece }, &args[word]);
        }
        true
    }

    fn dispatch_transaction(&mut self, op: Op, args: Args<'_>) -> Step {
        let Some(mut transaction) = self.session().transaction.take() else { return self.run_now(op, args) };
        transaction.watch = self.session().watch.take();
        self.session_changed = true;
        let mut shards = transaction.watch.as_ref().map(|watch| watch.shards(self.shared)).unwrap_or_default();
        let (mut travels, mut seals) = (false, false);
        for (command, args) in transaction.commands() {
            shards.add(&self.reach(command, args));
            seals |= matches!(command.route, Route::Admin);
            travels |= matches!(command.route, Route::Admin | Route::Connection);
        }
        let session = self.outcome.session.take_if(|_| travels);
        self.push(op, shards, None, Some(Extra { session, transaction: Some(transaction), ..Extra::default() }));
        self.read_session();
        match (seals, travels) {
            (true, _) => Step::Seal,
            (_, true) => Step::Stall,
            _ => Step::Next,
        }
    }

    /// Runs a command that needs only the session.
    fn run_now(&mut self, mut op: Op, args: Args<'_>) -> Step {
        let mut reply = Reply { bytes: std::mem::take(&mut self.lists.answers.replies), protocol: op.protocol };
        let mut ctx = Ctx::new(self.workspace, 0, self.now_ms);
        ctx.caller = &self.lists.callers[usize::from(op.caller)];
        ctx.keys.scope.db = usize::from(op.db);
        (ctx.reply, ctx.session) = (reply, self.outcome.session.take());
        let succeeded = ctx.call(op.command, args);
        (reply, self.outcome.session) = (ctx.reply, ctx.session);
        self.lists.answers.replies = reply.bytes;
        if succeeded && op.command.name == "client|reply" {
            op.flags.set(OpFlags::MUTE, self.session().reply_mode != ReplyMode::On);
        }
        self.answer(op, |_, _| {});
        self.session_changed = true;
        self.read_session();
        if self.session().closing { Step::Close } else { Step::Next }
    }
}
