//! Changes written down as commands that repeat them exactly: what the log and replicas are fed.

use crate::resp::write_command;

#[derive(Clone, Copy)]
pub struct Record {
    /// The request that made the change, by its place in its batch.
    pub request: u32,
    pub db: u16,
    /// An expiry or eviction, which need not be atomic with its request.
    pub incidental: bool,
    pub end: usize,
}

#[derive(Default)]
pub struct Effects {
    bytes: Vec<u8>,
    records: Vec<Record>,
}

impl Effects {
    pub fn push<W: AsRef<[u8]>>(&mut self, mut record: Record, words: impl IntoIterator<Item = W, IntoIter: Clone>) {
        write_command(&mut self.bytes, words);
        record.end = self.bytes.len();
        self.records.push(record);
    }

    /// Moves all of `other` here.
    pub fn append(&mut self, other: &mut Self) {
        let base = self.bytes.len();
        self.bytes.extend_from_slice(&other.bytes);
        self.records.extend(other.records.iter().map(|&record| Record { end: base + record.end, ..record }));
        other.clear();
    }

    pub fn clear(&mut self) {
        self.records.clear();
        self.bytes.clear();
        self.bytes.shrink_to(256 * 1024);
    }

    /// Keeps the first `len` records.
    pub fn truncate(&mut self, len: usize) {
        self.records.truncate(len);
        self.bytes.truncate(self.records.last().map_or(0, |record| record.end));
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn get(&self, index: usize) -> (Record, &[u8]) {
        let start = index.checked_sub(1).map_or(0, |previous| self.records[previous].end);
        (self.records[index], &self.bytes[start..self.records[index].end])
    }
}
