//! The blocks that a socket is being offered.

use crate::engine::Core;
use crate::memory::Block;
use std::collections::VecDeque;

/// The most blocks in one send. Linux takes 1,024.
const MAX_BLOCKS: usize = 256;

#[derive(Default)]
pub struct Outgoing {
    blocks: VecDeque<Block>,
    /// How much of the first block has gone.
    written: usize,
}

impl Outgoing {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    pub fn push(&mut self, block: Block) {
        self.blocks.push_back(block);
    }

    /// Takes more of a connection's output. Gives whether there is anything to send.
    #[inline]
    pub fn refill(&mut self, core: &mut Core, slot: u32) -> bool {
        while self.blocks.len() < MAX_BLOCKS
            && let Some(block) = core.take_output(slot)
        {
            self.blocks.push_back(block);
        }
        !self.is_empty()
    }

    #[inline]
    pub fn only_piece(&self) -> Option<&[u8]> {
        self.blocks.front().filter(|_| self.blocks.len() == 1).map(|block| &block[self.written..])
    }

    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.blocks.iter().enumerate().map(|(nth, block)| &block[if nth == 0 { self.written } else { 0 }..])
    }

    /// Lets go of the first `bytes`.
    #[inline]
    pub fn advance(&mut self, core: &mut Core, bytes: usize) {
        self.written += bytes;
        while let Some(block) = self.blocks.pop_front_if(|block| block.len() <= self.written) {
            self.written -= block.len();
            core.buffers.recycle_block(block);
        }
    }
}
