//! MULTI, EXEC and WATCH. The connection queues commands; EXEC runs them with all their shards held.

use super::prelude::*;
use super::{Flags, Place, Shared};
use crate::resp::OwnedArgs;
use crate::store::interest::WatchFlag;
use crate::store::{Keyspace, ShardSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

const UNWATCH: Command = Command {
    name: "unwatch",
    arity: 1,
    flags: flags!(NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY),
    group: Group::Transactions,
    route: Route::Connection,
    summary: "Stops watching all keys.",
    run: unwatch,
    ..Command::ROW
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "multi",
        flags: UNWATCH.flags.union(flags!(NO_MULTI)),
        summary: "Starts queueing commands for EXEC.",
        run: multi,
        ..UNWATCH
    },
    Command {
        name: "exec",
        flags: flags!(NOSCRIPT | LOADING | STALE | SKIP_COMMANDLOG | NOT_QUEUED),
        route: Route::Transaction,
        summary: "Runs the queued commands as one step, unless a watched key has changed.",
        run: exec,
        ..UNWATCH
    },
    Command {
        name: "discard",
        flags: UNWATCH.flags.union(flags!(NOT_QUEUED)),
        summary: "Drops the queued commands and stops watching.",
        run: discard,
        ..UNWATCH
    },
    Command {
        name: "watch",
        arity: -2,
        flags: UNWATCH.flags.union(flags!(NO_MULTI)),
        keys: keys![rest(1): RO],
        route: Route::KeysAndSession,
        syntax: "key [key ...]",
        summary: "Makes the next EXEC fail if one of these keys changes or expires first.",
        run: watch,
        ..UNWATCH
    },
    UNWATCH,
];

#[derive(Default)]
pub struct Transaction {
    /// The words of all commands, end to end.
    words: OwnedArgs,
    /// Each command, with the number of words up to its end.
    commands: Vec<(&'static Command, usize)>,
    /// A command was refused while queueing.
    pub failed: bool,
    pub watch: Option<Watch>,
}

impl Transaction {
    pub fn queue(&mut self, command: &'static Command, args: Args) {
        if !self.failed {
            args.for_each(|word| self.words.push(word));
            self.commands.push((command, self.words.args().len()));
        }
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn byte_len(&self) -> usize {
        self.words.byte_len() + size_of_val(self.words.args().raw().1) + size_of_val(&self.commands[..])
    }

    pub fn commands(&self) -> impl Iterator<Item = (&'static Command, Args<'_>)> {
        let mut start = 0;
        let words = self.words.args();
        self.commands
            .iter()
            .map(move |&(command, end)| (command, words.first(end).from(std::mem::replace(&mut start, end))))
    }

    /// The flags of EXEC as a whole: it writes if any command does, and is allowed only where all are.
    pub fn flags(&self) -> Flags {
        let (any, all) = (flags!(WRITE | DENYOOM | MAY_WRITE), flags!(LOADING | STALE));
        self.commands.iter().fold(all, |flags, (command, _)| flags & (command.flags | any) | command.flags & any)
    }
}

#[derive(Default)]
pub struct Watch {
    changed: Arc<WatchFlag>,
    /// Each key with its database, and whether it existed when it was watched.
    keys: hashbrown::HashMap<(usize, Box<[u8]>), bool>,
}

impl Watch {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn shards(&self, shared: &Shared) -> ShardSet {
        self.keys.keys().map(|(_, key)| shared.placement.shard_of(key)).collect()
    }

    pub fn cancel(self, shared: &Shared) {
        shared.spawn(self.shards(shared), |ctx| _ = self.end(ctx.keys));
    }

    /// Stops watching. Gives whether every key is as it was.
    fn end(self, keys: &mut Keyspace) -> bool {
        let mut intact = !self.changed.load(Ordering::Acquire);
        for ((db, key), existed) in self.keys {
            keys.shard_mut(keys.placement.shard_of(&key)).side.watchers.remove(db, &key, &self.changed);
            intact &= !existed || keys.in_db(db, |keys| keys.open(&key).exists());
        }
        intact
    }
}

fn multi(ctx: &mut Ctx, _: Args) -> Result {
    let words = OwnedArgs::with_capacity(256, 32);
    ctx.session()?.transaction = Some(Box::new(Transaction { words, ..Transaction::default() }));
    ctx.reply.ok();
    Ok(())
}

fn exec(ctx: &mut Ctx, _: Args) -> Result {
    let mut transaction = ctx.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let intact = transaction.watch.take().is_none_or(|watch| watch.end(ctx.keys));
    if transaction.failed {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if !intact {
        ctx.reply.null_array();
        return Ok(());
    }
    ctx.reply.array(transaction.len());
    ctx.place = Place::Transaction;
    for (command, args) in transaction.commands() {
        match ctx.authorize(command, args) {
            Ok(()) => _ = ctx.call(command, args),
            Err(error) => ctx.fail(&error),
        }
        if ctx.session.is_some() {
            ctx.refresh();
        }
    }
    ctx.place = Place::Top;
    Ok(())
}

fn discard(ctx: &mut Ctx, args: Args) -> Result {
    ctx.session()?.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(ctx, args)
}

fn watch(ctx: &mut Ctx, args: Args) -> Result {
    let mut watch = ctx.session()?.watch.take().unwrap_or_default();
    let db = ctx.keys.db();
    for key in args.from(1) {
        watch.keys.entry((db, key.into())).or_insert_with(|| {
            let existed = ctx.keys.open(key).exists();
            ctx.keys.shard_mut(ctx.shared.placement.shard_of(key)).side.watchers.add(db, key, &watch.changed);
            existed
        });
    }
    ctx.session()?.watch = Some(watch);
    ctx.reply.ok();
    Ok(())
}

fn unwatch(ctx: &mut Ctx, _: Args) -> Result {
    let shared = ctx.shared;
    ctx.session()?.unwatch(shared);
    ctx.reply.ok();
    Ok(())
}
