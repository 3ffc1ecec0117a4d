//! The limits on clients that have to be checked although nothing happens on their connections: `timeout`, the soft
//! output limit and `maxmemory-clients`.

use super::Core;
use super::connection::{Leftover, State};
use std::sync::atomic::Ordering::Relaxed;

/// A lower `maxmemory-clients` would evict the client that could mend it.
const MIN_CLIENT_MEMORY_BYTES: usize = 128 * 1024;
const MIN_RECOUNT_BYTES: usize = 4096;

/// When the core counts its clients' memory again.
#[derive(Default)]
pub struct ClientMemory {
    /// The limit and `Connections::added_bytes` at the last count.
    limit: usize,
    added_bytes: usize,
    /// What may be added since without taking the server over the limit.
    room_bytes: usize,
}

impl Core {
    pub(super) fn check_clients(&mut self) {
        self.timers.watches_clients = false;
        let timeout_ms = self.config().timeout * 1000;
        for slot in 0..self.connections.slots.capacity() {
            let Some(connection) = self.connections.slots.get(slot).filter(|it| it.state < State::Released) else {
                continue;
            };
            let has_work = connection.leftover == Leftover::Requests && !connection.output.awaits_reader;
            let is_spared = connection.is_stalled() || connection.in_flight() || has_work || connection.listens();
            let idle_ms = (self.now_ms as u64).saturating_sub(connection.client.last_active_ms.get());
            if (1..idle_ms).contains(&timeout_ms) && (!is_spared || connection.state == State::Closed) {
                self.abort(slot as u32);
            } else if connection.output.unsent() > 0 {
                self.check_output_limit(slot as u32);
            }
        }
        self.timers.client_memory.room_bytes = 0;
    }

    #[inline]
    pub(super) fn keep_client_memory(&mut self) {
        let (limit, last) =
            (self.config().maxmemory_clients.bytes(self.config().maxmemory), &self.timers.client_memory);
        if limit > 0
            && (limit != last.limit || self.connections.added_bytes.wrapping_sub(last.added_bytes) >= last.room_bytes)
        {
            self.count_client_memory(limit);
        }
    }

    /// Other cores' counts may be out of date, so they only say when to take a closer look.
    fn count_client_memory(&mut self, setting: usize) {
        let (clients, limit) = (&self.shared.clients, setting.max(MIN_CLIENT_MEMORY_BYTES));
        let own = self.connections.slots.iter().map(|(_, connection)| connection.client.evictable_bytes()).sum();
        clients.memory_by_core[self.id].store(own, Relaxed);
        let total: usize = clients.memory_by_core.iter().map(|bytes| bytes.load(Relaxed)).sum();
        if total > limit {
            self.stats().evicted_clients.add(clients.evict_down_to(limit));
        }
        let room_bytes = (limit.saturating_sub(total) / clients.memory_by_core.len()).max(MIN_RECOUNT_BYTES);
        self.timers.client_memory =
            ClientMemory { limit: setting, added_bytes: self.connections.added_bytes, room_bytes };
    }
}
