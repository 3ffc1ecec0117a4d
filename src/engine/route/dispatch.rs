//! Turns a request that has been admitted into ops, by its row's route.

use super::{Router, Step};
use crate::engine::batch::{Extra, Op, OpFlags};
use crate::resp::{Args, Reply};
use crate::runtime::{Carried, Command, Ctx, Find, Flags, KeyFlags, ReplyMode, Route};
use crate::store::ShardSet;

/// The key of an op that is fetched ahead.
struct FirstKey {
    /// Its shard and its hash.
    location: (usize, u64),
    flag: OpFlags,
}

impl Router<'_> {
    pub(super) fn dispatch(&mut self, mut op: Op, args: Args<'_>) -> Step {
        let (command, gates) = (op.command, self.gates);
        if let Some(is_answered) = command.is_answered {
            // Skipping lasts for one command, so the session has left that mode already.
            let was_skipped = op.flags.contains(OpFlags::MUTE) && self.session().reply_mode == ReplyMode::On;
            let mode = if was_skipped { ReplyMode::Skip } else { self.session().reply_mode };
            op.flags.set(OpFlags::MUTE, !is_answered(mode, args));
        }
        match command.route {
            Route::Connection => return self.run_now(op, args),
            _ if command.needs_no_shard.is_some_and(|test| test(self.session(), gates)) => {
                return self.run_now(op, args);
            }
            Route::Transaction => return self.dispatch_transaction(op, args),
            Route::Split(_) if self.split(op, args) => return Step::Next,
            _ => {}
        }
        let takes_session = matches!(command.route, Route::Admin | Route::KeysAndSession);
        let waits = takes_session || command.flags.intersects(Flags::BLOCKING | Flags::PARKS);
        let carried =
            waits.then(|| Carried { session: self.outcome.session.take_if(|_| takes_session), ..Carried::default() });
        let first_key = command.key_words(args).next().map(|(word, _)| FirstKey {
            location: self.placement.locate(&args[word]),
            flag: if word == 1 { OpFlags::HASHED } else { OpFlags::HINTED },
        });
        self.push(op, self.reach(command, args), first_key, carried);
        match command.route {
            Route::Admin => Step::StallAndEndBatch,
            _ if waits => Step::Stall,
            _ => Step::Next,
        }
    }

    fn reach(&self, command: &Command, args: Args<'_>) -> ShardSet {
        match command.route {
            _ if self.placement.shards == 1 => ShardSet::of(0),
            Route::All | Route::Admin => self.placement.all(),
            Route::AllIf(needs_all) if needs_all(self.workspace.routing(), args) => self.placement.all(),
            _ => {
                let keys = command.key_words(args).filter(|(_, spec)| !spec.flags.contains(KeyFlags::NOT_KEY));
                let mut shards = keys.map(|(word, _)| self.placement.shard_of(&args[word])).collect();
                if self.has_cross_shard_waiters && command.flags.contains(Flags::FEEDS_WAITERS) {
                    self.shared.clients.waiters.widen(&mut shards);
                }
                shards
            }
        }
    }

    /// Adds an op that needs `shards`; one that needs none runs on this core's.
    fn push(&mut self, mut op: Op, mut shards: ShardSet, first_key: Option<FirstKey>, carried: Option<Carried>) {
        if shards.is_empty() {
            shards.insert(self.workspace.core);
        }
        if let Some(carried) = carried {
            op.flags |= OpFlags::EXTRA;
            self.lists.extras.push(Extra { op: op.request, carried, task: None });
        }
        self.outcome.shards.add(&shards);
        if shards.only().is_none() {
            self.outcome.borrowed.add(&shards);
        }
        match first_key.filter(|key| shards.contains(key.location.0)) {
            Some(FirstKey { location: (shard, hash), flag }) => {
                self.lists.ops.push(Op { hash, shard: shard as u16, flags: op.flags | flag, ..op })
            }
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
        // Pieces cannot be refused when they run, since another may have taken effect.
        if op.command.flags.contains(Flags::DENYOOM) && self.shared.pressure.may_soon_refuse(self.workspace.config()) {
            return false;
        }
        self.outcome.replies_are_whole = false;
        let mut piece = Op { words: 1 + step as u32, flags: op.flags | OpFlags::PIECE, ..op };
        for word in (1..args.len()).step_by(step) {
            self.push_keyed(Op { first_span: op.first_span + word as u32 - 1, ..piece }, &args[word]);
            piece.flags |= OpFlags::LATER_PIECE;
        }
        true
    }

    fn dispatch_transaction(&mut self, op: Op, args: Args<'_>) -> Step {
        let Some(mut transaction) = self.session().transaction.take() else { return self.run_now(op, args) };
        transaction.watch = self.session().watch.take();
        self.session_changed = true;
        let mut shards = transaction.watch.as_ref().map(|watch| watch.shards(self.shared)).unwrap_or_default();
        let (mut takes_session, mut ends_batch) = (false, false);
        for (command, args) in transaction.commands() {
            shards.add(&self.reach(command, args));
            ends_batch |= matches!(command.route, Route::Admin);
            takes_session |= matches!(command.route, Route::Admin | Route::Connection);
        }
        let session = self.outcome.session.take_if(|_| takes_session);
        let first_key =
            transaction.commands().find_map(|(command, args)| Some(args.at(command.key_words(args).next()?.0)));
        let first_key = first_key.map(|key| FirstKey { location: self.placement.locate(key), flag: OpFlags::HINTED });
        self.push(op, shards, first_key, Some(Carried { session, transaction: Some(transaction), blocked: None }));
        self.read_session();
        match (ends_batch, takes_session) {
            (true, _) => Step::StallAndEndBatch,
            (_, true) => Step::Stall,
            _ => Step::Next,
        }
    }

    /// Runs a command that needs only the session.
    fn run_now(&mut self, op: Op, args: Args<'_>) -> Step {
        let mut reply = Reply { bytes: std::mem::take(&mut self.lists.answers.replies), ..Reply::new(op.protocol) };
        let mut ctx = Ctx::new(self.workspace, 0, self.now_ms, None);
        ctx.caller = &self.lists.callers[usize::from(op.caller)];
        ctx.keys.select(usize::from(op.db));
        (ctx.reply, ctx.carried.session) = (reply, self.outcome.session.take());
        ctx.call(op.command, args);
        (reply, self.outcome.session) = (ctx.reply, ctx.carried.session);
        self.lists.answers.replies = reply.bytes;
        self.answer(op, |_, _| {});
        self.session_changed = true;
        self.read_session();
        if self.session().closing { Step::Close } else { Step::Next }
    }
}
