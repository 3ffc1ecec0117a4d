//! Which clients have read each key of one shard since it last changed. Keys of all databases count as one.

use super::Client;
use hashbrown::HashTable;
use std::sync::Arc;

/// Keys are spread over so many tables, so that growing one takes little time.
const TABLES: usize = 256;

struct Entry {
    key: Box<[u8]>,
    hash: u64,
    /// In the order of their ids.
    clients: Vec<Arc<Client>>,
}

/// A key, and the clients that had read it.
pub type Taken = (Box<[u8]>, Vec<Arc<Client>>);

#[derive(Default)]
pub struct Readers {
    tables: Vec<HashTable<Entry>>,
    pub keys: usize,
    /// The pairs of a key and a client.
    pub items: usize,
}

/// These bits choose neither a shard nor a bucket.
fn table_of(hash: u64) -> usize {
    (hash >> 24) as usize % TABLES
}

impl Readers {
    /// Gives whether the key is new.
    pub(super) fn add(&mut self, key: &[u8], hash: u64, client: &Arc<Client>) -> bool {
        self.tables.resize_with(TABLES, HashTable::new);
        let entry = self.tables[table_of(hash)].entry(hash, |entry| *entry.key == *key, |entry| entry.hash);
        let entry = entry.or_insert_with(|| Entry { key: key.into(), hash, clients: Vec::with_capacity(1) });
        let clients = &mut entry.into_mut().clients;
        let (before, id) = (clients.len(), client.address.id);
        if clients.binary_search_by_key(&id, |known| known.address.id).is_err() {
            if before == clients.capacity() {
                // A key that never changes would otherwise keep every connection that has ever read it.
                clients.retain(|known| known.details.lock().tracking.is_some());
                clients.reserve(clients.len());
            }
            clients.insert(clients.partition_point(|known| known.address.id < id), client.clone());
        }
        self.items = self.items + clients.len() - before;
        self.keys += usize::from(before == 0);
        before == 0
    }

    pub(super) fn take(&mut self, key: &[u8], hash: u64) -> Option<Vec<Arc<Client>>> {
        let found = self.tables.get_mut(table_of(hash))?.find_entry(hash, |entry| *entry.key == *key);
        let (entry, _) = found.ok()?.remove();
        Some(self.note_taken(entry).1)
    }

    /// Takes a key that is chosen at random.
    pub(super) fn take_any(&mut self) -> Option<Taken> {
        let from_random = |len: usize| (fastrand::usize(..len)..len).chain(0..len);
        let index = from_random(TABLES).find(|&index| self.tables.get(index).is_some_and(|table| !table.is_empty()))?;
        let table = &mut self.tables[index];
        let bucket = from_random(table.num_buckets()).find(|&bucket| table.get_bucket(bucket).is_some())?;
        let (entry, _) = table.get_bucket_entry(bucket).ok()?.remove();
        Some(self.note_taken(entry))
    }

    fn note_taken(&mut self, Entry { key, clients, .. }: Entry) -> Taken {
        (self.keys, self.items) = (self.keys - 1, self.items - clients.len());
        (key, clients)
    }
}
