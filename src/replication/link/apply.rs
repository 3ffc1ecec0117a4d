//! Applies a block of the primary's stream.
//!
//! A block takes one ticket, so no reader sees part of a transaction. Its task also adds its bytes to the history, so
//! the offset always matches the data.

use std::sync::Arc;

use crossbeam_channel::Sender;

use super::Link;
use super::block::{Block, Entry, Keys, name_of};
use super::parallel::Risk;
use crate::cores::Gates;
use crate::replication::Replication;
use crate::resp::{OwnedArgs, Result};
use crate::runtime::{Ctx, Shared, Task};
use crate::store::{Lookahead, ShardSet, Target};

/// Fewer commands than this are not worth waking cores for.
const BRIEF_COMMANDS: usize = 32;

#[derive(Clone, Copy)]
pub enum Plan {
    /// One core runs the commands in order, with these shards held, and can stop exactly at one that fails.
    InOrder(ShardSet),
    /// Each of these shards runs its own commands. Shard 0 is always among them, and keeps the history in order.
    Parallel(ShardSet),
}

impl Plan {
    pub fn new(shared: &Shared, block: &Block) -> Self {
        let (placement, mut shards, mut risk) = (shared.placement, ShardSet::default(), Risk::None);
        // Clients of a writable replica make its data differ, and may write while a failure is being dealt with.
        if placement.shards == 1 || !shared.gates.get().contains(Gates::READ_ONLY) {
            return Self::InOrder(placement.all());
        }
        for entry in &block.entries {
            risk = risk.max(entry.risk);
            match entry.keys {
                Keys::One(shard, _) | Keys::Within(shard) => shards.insert(shard),
                Keys::Each(step) => {
                    block.args(entry).from(1).step_by(step).for_each(|key| shards.insert(placement.shard_of(key)))
                }
                Keys::Anywhere => return Self::InOrder(placement.all()),
            }
        }
        if risk == Risk::None || risk == Risk::WrongData && block.entries.len() >= BRIEF_COMMANDS {
            shards.insert(0);
            return Self::Parallel(shards);
        }
        Self::InOrder(shards)
    }

    /// Whether it may be sent while the block before is still under way, without overtaking it or its failure.
    pub fn may_overlap(self, before: Self) -> bool {
        match (before, self) {
            (Self::InOrder(before), Self::InOrder(shards)) => before == shards,
            (Self::Parallel(_), Self::Parallel(_)) => true,
            _ => false,
        }
    }
}

/// A block that tasks have. It goes back to the link's thread when the last of them has ended.
pub struct Applying {
    pub replication: Arc<Replication>,
    pub link: Arc<Link>,
    pub block: Block,
    pub returns: Sender<Block>,
}

impl Drop for Applying {
    fn drop(&mut self) {
        let _ = self.returns.send(std::mem::take(&mut self.block));
    }
}

impl Applying {
    pub fn into_task(self: Arc<Self>, plan: Plan) -> Task {
        let is_brief = self.block.entries.len() < BRIEF_COMMANDS;
        match plan {
            Plan::InOrder(shards) => Task::new(shards, move |ctx| self.apply(ctx, plan)),
            Plan::Parallel(shards) => Task::per_shard(shards, is_brief, move |ctx| self.apply(ctx, plan)),
        }
    }

    /// Runs the commands for the shards that are held.
    fn apply(&self, ctx: &mut Ctx<'_>, plan: Plan) {
        if self.link.is_stopped() {
            return;
        }
        let (block, held, is_parallel) = (&self.block, *ctx.keys.held(), matches!(plan, Plan::Parallel(_)));
        let is_own =
            |entry: &Entry| !matches!(entry.keys, Keys::One(shard, _) | Keys::Within(shard) if !held.contains(shard));
        let own: Vec<_> = (0..).zip(&block.entries).filter(|(_, entry)| is_own(entry)).collect();
        let (mut effects_before_unit, mut lookahead) = (0, Lookahead::new());
        for (position, &(index, entry)) in own.iter().enumerate() {
            let guess = lookahead.advance(ctx.keys, &own, position, |(_, entry)| match entry.keys {
                Keys::One(shard, hash) => Some(Target { hash, shard: shard as u16, db: entry.db }),
                _ => None,
            });
            if !entry.follows_in_unit {
                effects_before_unit = ctx.keys.change_log().effects.len();
            }
            ctx.keys.select(entry.db.into());
            ctx.keys.set_piece(index);
            let args = block.args(entry);
            if let Keys::One(shard, hash) = entry.keys {
                ctx.keys.remember_location(&args[1], shard, hash, guess);
            }
            let outcome = match entry.keys {
                Keys::Each(step) if is_parallel => self.replay_share(ctx, entry, step),
                _ => ctx.replay_resolved(entry.command, args),
            };
            ctx.keys.forget_location();
            if let Err(error) = outcome {
                if entry.follows_in_unit {
                    // The log keeps the data as it was before the transaction.
                    ctx.keys.change_log().effects.truncate(effects_before_unit);
                }
                return self.fail(ctx, entry, is_parallel, &format!("cannot apply {}: {error}", name_of(args)));
            }
        }
        if !is_parallel || held.contains(0) {
            let mut state = self.replication.state.lock();
            state.history.db = block.last_db;
            state.history.has_scripts |= block.has_scripts;
            state.extend(block.bytes());
        }
    }

    /// Runs a command such as DEL on those of its keys whose shard is held.
    fn replay_share(&self, ctx: &mut Ctx<'_>, entry: &Entry, step: usize) -> Result {
        let (args, mut share) = (self.block.args(entry), OwnedArgs::default());
        let is_held = |word: usize| ctx.keys.held().contains(ctx.shared.placement.shard_of(&args[word]));
        share.push(&args[0]);
        for key in (1..args.len()).step_by(step).filter(|&word| is_held(word)) {
            (key..key + step).for_each(|word| share.push(&args[word]));
        }
        if share.args().len() == 1 { Ok(()) } else { ctx.replay_resolved(entry.command, share.args()) }
    }

    /// Stops the link. Where the data is not what the primary had at any one time, it is no longer served or saved.
    fn fail(&self, ctx: &mut Ctx<'_>, entry: &Entry, is_parallel: bool, reason: &str) {
        let mut state = self.replication.state.lock();
        if !is_parallel {
            state.extend(&self.block.bytes()[..entry.unit_start]);
        }
        if is_parallel || entry.follows_in_unit {
            ctx.shared.gates.set(Gates::INCOMPLETE_DATA, true);
            let persistence = self.replication.persistence.clone();
            if ctx.holds_all() {
                drop(state);
                persistence.restart_log(ctx);
                state = self.replication.state.lock();
            } else {
                let restart = move |ctx: &mut Ctx<'_>| persistence.restart_log(ctx);
                ctx.deferred.follow_ups.push(Task::new(ctx.shared.placement.all(), restart));
            }
        }
        self.link.halt(&mut state, ctx, reason);
    }
}
