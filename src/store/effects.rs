//! Changes written down as the words of commands that repeat them exactly: what the log and replicas are fed.

#[derive(Clone, Copy)]
pub struct Record {
    /// The request that made the change, by its place in its batch.
    pub request: u32,
    pub db: u16,
    /// An expiry or eviction, which need not be atomic with its request.
    pub incidental: bool,
}

/// How far `Effects::bytes` and `Effects::word_lens` reach.
#[derive(Clone, Copy, Default)]
struct End {
    bytes: usize,
    words: usize,
}

#[derive(Default)]
pub struct Effects {
    /// All words, end to end.
    bytes: Vec<u8>,
    word_lens: Vec<u32>,
    records: Vec<(Record, End)>,
}

/// The words of one record.
#[derive(Clone)]
pub struct Words<'a> {
    bytes: &'a [u8],
    lens: std::slice::Iter<'a, u32>,
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.bytes.split_off(..*self.lens.next()? as usize)
    }

    fn count(self) -> usize {
        self.lens.len()
    }
}

impl Effects {
    pub fn push<W: AsRef<[u8]>>(&mut self, record: Record, words: impl IntoIterator<Item = W>) {
        for word in words {
            self.bytes.extend_from_slice(word.as_ref());
            self.word_lens.push(word.as_ref().len() as u32);
        }
        self.records.push((record, End { bytes: self.bytes.len(), words: self.word_lens.len() }));
    }

    /// Moves all of `other` here.
    pub fn append(&mut self, other: &mut Self) {
        let base = self.end_of(self.len());
        self.bytes.extend_from_slice(&other.bytes);
        self.word_lens.extend_from_slice(&other.word_lens);
        let shifted = |end: End| End { bytes: base.bytes + end.bytes, words: base.words + end.words };
        self.records.extend(other.records.iter().map(|&(record, end)| (record, shifted(end))));
        other.clear();
    }

    pub fn clear(&mut self) {
        self.truncate(0);
        self.bytes.shrink_to(256 * 1024);
        self.word_lens.shrink_to(16 * 1024);
    }

    /// Keeps the first `len` records.
    pub fn truncate(&mut self, len: usize) {
        self.records.truncate(len);
        let end = self.end_of(self.len());
        self.bytes.truncate(end.bytes);
        self.word_lens.truncate(end.words);
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// Where the first `count` records end.
    fn end_of(&self, count: usize) -> End {
        count.checked_sub(1).map_or(End::default(), |last| self.records[last].1)
    }

    pub fn get(&self, index: usize) -> (Record, Words<'_>) {
        let (start, (record, end)) = (self.end_of(index), self.records[index]);
        let lens = self.word_lens[start.words..end.words].iter();
        (record, Words { bytes: &self.bytes[start.bytes..end.bytes], lens })
    }
}
