//! Reads and parses the primary's stream, while the cores apply the blocks before.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::{Receiver, Sender, unbounded};

use super::apply::{Applying, Plan};
use super::block::{Block, Splitter};
use super::wire::{Heartbeat, READ_TIMEOUT, Wire};
use super::{Failure, Follower, POLL, stopped};
use crate::cores::Gates;
use crate::runtime::{Flags, admission};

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
        let db = self.replication.state.lock().history.db;
        let mut splitter = Splitter::new(&early_bytes, db, shared.config().databases);
        let (mut read, mut last_plan) = (early_bytes.len(), None);
        wire.heartbeat = Heartbeat::Ack;
        wire.acknowledge()?;
        loop {
            self.link.read_offset.fetch_add(read as u64, Relaxed);
            let parsed = splitter.parse(shared);
            if let Some(block) = splitter.take(|| under_way.spare.pop().unwrap_or_default()) {
                self.wait_while_writes_do(wire)?;
                let (plan, asks_for_ack) = (Plan::new(shared, &block), block.asks_for_ack);
                if !last_plan.replace(plan).is_some_and(|last| plan.may_overlap(last)) {
                    under_way.wait_for_at_most(0, wire)?;
                }
                under_way.count += 1;
                let (replication, link) = (self.replication.clone(), self.link.clone());
                let applying = Applying { replication, link, block, returns: under_way.returns.0.clone() };
                shared.submit(Arc::new(applying).into_task(plan));
                under_way.wait_for_at_most(if asks_for_ack { 0 } else { BLOCKS_UNDER_WAY }, wire)?;
                if asks_for_ack {
                    wire.answer_getack()?;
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
