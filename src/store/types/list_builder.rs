//! Appends many elements to a list a chunk at a time, which is several times as fast as pushing each.

use super::chunk::{Chunk, entry_bytes, write_entry};
use super::limits::{Bound, Limits};
use super::list::{End, List};

pub struct ListBuilder<'a> {
    list: List,
    limits: Limits,
    bound: Bound,
    /// The next chunk's body, and the number of elements in it.
    body: &'a mut Vec<u8>,
    count: usize,
}

impl<'a> ListBuilder<'a> {
    pub fn new(list: List, limits: Limits, scratch: &'a mut Vec<u8>) -> Self {
        scratch.clear();
        Self { list, limits, bound: limits.list_chunk(), body: scratch, count: 0 }
    }

    #[inline]
    pub fn push(&mut self, element: &[u8]) {
        let bytes = entry_bytes(element.len());
        if !self.bound.allows(self.count + 1, self.body.len() + bytes) {
            self.end_chunk();
            if !self.bound.allows(1, bytes) {
                return self.list.push(End::Right, element, self.limits);
            }
        }
        write_entry(self.body, element);
        self.count += 1;
    }

    fn end_chunk(&mut self) {
        if self.count > 0 {
            self.list.push_chunk(Chunk::of_body(self.body, std::mem::take(&mut self.count)), self.bound);
            self.body.clear();
        }
    }

    pub fn finish(mut self) -> List {
        self.end_chunk();
        self.list
    }
}
