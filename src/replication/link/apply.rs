//! Applies the primary's stream. This thread reads and parses while a core runs the blocks before.
//!
//! Each block runs in one task with every shard held, so no reader sees part of a transaction, and the same task
//! adds its bytes to the history, so the offset always matches the data.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::{Receiver, Sender, unbounded};

use super::block::{Block, Splitter, name_of};
use super::wire::{Heartbeat, READ_TIMEOUT, Wire};
use super::{Failure, Follower, Link, POLL, stopped};
use crate::cores::Gates;
use crate::replication::Replication;
use crate::runtime::{Ctx, Flags, admission};
use crate::store::{Lookahead, Target};

const BLOCKS_UNDER_WAY: usize = 4;

/// The blocks that tasks have. They come back to be filled again.
struct UnderWay {
    count: usize,
    returns: (Sender<Block>, Receiver<Block>),
    spare: Vec<Block>,
}

impl UnderWay {
    fn wait_for_at_most(&mut self, most: usize, wire: &mut Wire<'_>) -> io::Result<()> {
        while self.count > most || !self.returns.1.is_empty() {
            match self.returns.1.recv_timeout(READ_TIMEOUT) {
                Ok(block) => {
                    self.count -= 1;
                    self.spare.push(block);
                }
                Err(_) => wire.keep_alive()?,
            }
        }
        Ok(())
    }
}

impl Follower {
    pub(super) fn apply_stream(&self, wire: &mut Wire<'_>, early_bytes: Vec<u8>) -> Result<Infallible, Failure> {
        let shared = &self.replication.shared;
        let mut under_way = UnderWay { count: 0, returns: unbounded(), spare: Vec::new() };
        let (mut splitter, mut read) = (Splitter::new(&early_bytes), early_bytes.len());
        wire.heartbeat = Heartbeat::Ack;
        wire.acknowledge()?;
        loop {
            self.link.read_offset.fetch_add(read as u64, Relaxed);
            let parsed = splitter.parse(shared);
            if let Some(block) = splitter.take(|| under_way.spare.pop().unwrap_or_default()) {
                self.wait_while_writes_do(wire)?;
                let (replication, link, returns) =
                    (self.replication.clone(), self.link.clone(), under_way.returns.0.clone());
                let asks_for_ack = block.asks_for_ack;
                under_way.count += 1;
                shared.spawn(shared.placement.all(), move |ctx| {
                    apply(&replication, &link, ctx, &block);
                    let _ = returns.send(block);
                });
                under_way.wait_for_at_most(if asks_for_ack { 0 } else { BLOCKS_UNDER_WAY }, wire)?;
                if asks_for_ack {
                    wire.acknowledge()?;
                }
            }
            parsed.map_err(Failure::Lasting)?;
            read = splitter.read_from(wire)?;
        }
    }

    /// A pause, a shutdown, or a disk that is behind or fails holds the primary's writes back like any others.
    fn wait_while_writes_do(&self, wire: &mut Wire<'_>) -> io::Result<()> {
        let holds_back = |gates: Gates| admission::must_wait(gates, Flags::WRITE) || gates.contains(Gates::LOG_FAILED);
        while holds_back(self.replication.shared.gates.get()) {
            if self.link.is_stopped() {
                return Err(stopped());
            }
            wire.keep_alive()?;
            self.link.pause(POLL);
        }
        Ok(())
    }
}

fn apply(replication: &Replication, link: &Link, ctx: &mut Ctx<'_>, block: &Block) {
    if link.is_stopped() {
        return;
    }
    ctx.keys.select(replication.state.lock().history.db);
    let (mut effects_before_unit, mut lookahead) = (0, Lookahead::new());
    let failure = block.entries.iter().enumerate().find_map(|(index, entry)| {
        let db = ctx.keys.db() as u16;
        let guess = lookahead.advance(ctx.keys, &block.entries, index, |entry| {
            entry.location.map(|(shard, hash)| Target { hash, shard: shard as u16, db })
        });
        if !entry.follows_in_unit {
            effects_before_unit = ctx.keys.change_log().effects.len();
        }
        let args = block.args(entry);
        if let Some((shard, hash)) = entry.location {
            ctx.keys.remember_location(&args[1], shard, hash, guess);
        }
        let outcome = ctx.replay(args);
        ctx.keys.forget_location();
        outcome.err().map(|error| (entry, format!("cannot apply {}: {error}", name_of(args))))
    });
    let mut state = replication.state.lock();
    state.history.db = ctx.keys.db();
    let Some((entry, reason)) = failure else { return state.extend(block.bytes()) };
    state.extend(&block.bytes()[..entry.unit_start]);
    if entry.follows_in_unit {
        ctx.shared.gates.set(Gates::INCOMPLETE_DATA, true);
    }
    link.halt(&mut state, ctx, &reason);
    drop(state);
    if entry.follows_in_unit {
        // The log keeps the data as it was before the transaction, and so no longer matches what is in memory.
        ctx.keys.change_log().effects.truncate(effects_before_unit);
        replication.persistence.restart_log(ctx);
    }
}
