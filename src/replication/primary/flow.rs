//! Hands a replica's connection only a window of bytes at a time.
//!
//! A connection copies short stretches into its own output. What waits here instead is shared between all replicas.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::clients::{Client, Notice};
use crate::config::OutputLimit;
use crate::memory::SharedBytes;
use crate::runtime::Shared;

const WINDOW_BYTES: usize = 1 << 20;
/// The cores tell nobody what they have sent, so whoever waits for room looks this often.
pub const POLL: Duration = Duration::from_millis(1);

pub struct Window {
    shared: Arc<Shared>,
    client: Arc<Client>,
    /// It leaves room under the connection's own limits.
    pub size: usize,
    /// What the client's `sent_bytes` reaches when all that is posted is sent.
    posted: u64,
}

impl Window {
    pub fn new(shared: &Arc<Shared>, client: &Arc<Client>) -> Self {
        let limit = shared.config().client_output_buffer_limit.replica;
        let quarters = [limit.hard, limit.soft].into_iter().filter(|&bytes| bytes > 0).map(|bytes| bytes / 4);
        let size = quarters.fold(WINDOW_BYTES, usize::min).max(1024);
        Self { shared: shared.clone(), client: client.clone(), size, posted: 0 }
    }

    pub fn unsent(&self) -> usize {
        self.posted.saturating_sub(self.client.sent_bytes.get()) as usize
    }

    pub fn has_room(&self) -> bool {
        self.unsent() < self.size
    }

    pub fn post(&mut self, bytes: impl Into<SharedBytes>) {
        let bytes = bytes.into();
        // What others have posted counts as sent too.
        self.posted = self.posted.max(self.client.sent_bytes.get()) + bytes.len() as u64;
        self.shared.clients.notices.send(Notice::Raw { client: self.client.address, bytes });
    }
}

/// The blocks of the stream that wait for a replica's snapshot to end, or for room in its window.
#[derive(Default)]
pub struct Queue {
    blocks: VecDeque<SharedBytes>,
    /// The memory that they take.
    pub bytes: usize,
    over_soft_limit_since: Option<Instant>,
}

/// With its header and its place in the queue.
fn memory_of(block: &[u8]) -> usize {
    block.len() + 16 + size_of::<SharedBytes>()
}

impl Queue {
    pub fn push(&mut self, block: SharedBytes) {
        self.bytes += memory_of(&block);
        self.blocks.push_back(block);
    }

    pub fn pour_into(&mut self, window: &mut Window) {
        while let Some(block) = self.blocks.pop_front_if(|_| window.has_room()) {
            self.bytes -= memory_of(&block);
            window.post(block);
        }
        if self.blocks.is_empty() {
            self.blocks.shrink_to(1024);
            self.over_soft_limit_since = None;
        }
    }

    pub fn exceeds(&mut self, limit: OutputLimit) -> bool {
        let reaches = |bytes| (1..=self.bytes).contains(&bytes);
        let since = reaches(limit.soft).then(|| self.over_soft_limit_since.unwrap_or_else(Instant::now));
        self.over_soft_limit_since = since;
        reaches(limit.hard) || since.is_some_and(|since| since.elapsed().as_secs() > limit.soft_seconds)
    }
}
