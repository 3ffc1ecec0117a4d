//! The keys that a command has changed, while some client caches values and has to be told.

#[derive(Default)]
pub struct ChangedKeys {
    pub(super) is_on: bool,
    /// The names end to end.
    names: Vec<u8>,
    /// Where each ends, and whether a command asked for the change, which none does for an expiry or eviction.
    ends: Vec<(usize, bool)>,
    /// A whole database has changed.
    pub has_all: bool,
}

impl ChangedKeys {
    pub(super) fn push(&mut self, key: &[u8], was_asked: bool) {
        self.names.extend_from_slice(key);
        self.ends.push((self.names.len(), was_asked));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty() && !self.has_all
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let mut start = 0;
        self.ends.iter().map(move |&(end, was_asked)| (&self.names[std::mem::replace(&mut start, end)..end], was_asked))
    }

    pub fn clear(&mut self) {
        self.names.clear();
        self.names.shrink_to(4096);
        self.ends.clear();
        self.ends.shrink_to(256);
        self.has_all = false;
    }
}
