//! A request's words, borrowed from the buffer that they arrived in.

use super::{Error, Result, header_len};
use crate::memory::SharedBytes;
use crate::text::parse_int;
use std::ops::Index;

/// Where one word lies, counted from the start of its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline(always)]
    pub fn new(start: usize, len: usize) -> Self {
        Self { start: start as u32, len: len as u32 }
    }

    #[inline(always)]
    pub fn end(self) -> usize {
        self.start as usize + self.len as usize
    }

    #[inline(always)]
    pub fn of(self, request: &[u8]) -> &[u8] {
        &request[self.start as usize..self.end()]
    }

    /// Names a word that is not among its request's bytes. It lies beyond any request.
    pub fn of_long_word(index: usize, len: usize) -> Self {
        Self { start: u32::MAX - index as u32, len: len as u32 }
    }
}

/// The words of a request; word 0 is the command's name. Iterating consumes words from the front, so a
/// copy made with [`Args::from`] serves as the cursor for options.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
    /// The words that lie in allocations of their own. It is a thin reference, since requests are passed by value.
    long_words: &'a Vec<SharedBytes>,
}

static NO_LONG_WORDS: Vec<SharedBytes> = Vec::new();

#[cold]
fn long_word(long_words: &[SharedBytes], span: Span) -> &[u8] {
    &long_words[(u32::MAX - span.start) as usize]
}

impl<'a> Args<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], spans: &'a [Span]) -> Self {
        Self { bytes, spans, long_words: &NO_LONG_WORDS }
    }

    /// For spans from [`Span::of_long_word`].
    #[inline]
    pub fn with_long_words(self, long_words: &'a Vec<SharedBytes>) -> Self {
        Self { long_words, ..self }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// Word `index`, which the command's arity guarantees.
    #[inline]
    pub fn at(&self, index: usize) -> &'a [u8] {
        let span = self.spans[index];
        self.bytes.get(span.start as usize..span.end()).unwrap_or_else(|| long_word(self.long_words, span))
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        (index < self.len()).then(|| self.at(index))
    }

    #[inline]
    pub fn int(&self, index: usize) -> Result<i64> {
        parse_int(self.at(index)).ok_or(Error::NOT_INTEGER)
    }

    /// Whether word `index` exists and is `word` in any letter case.
    #[inline]
    pub fn is(&self, index: usize, word: &str) -> bool {
        self.get(index).is_some_and(|found| found.eq_ignore_ascii_case(word.as_bytes()))
    }

    /// The words from `index` on; none where there are fewer.
    #[inline]
    pub fn from(&self, index: usize) -> Self {
        Self { spans: self.spans.get(index..).unwrap_or_default(), ..*self }
    }

    /// The first `count` words, or all where there are fewer.
    #[inline]
    pub fn first(&self, count: usize) -> Self {
        Self { spans: &self.spans[..count.min(self.len())], ..*self }
    }

    /// The length of the request as an array of bulk strings.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        let words = self.spans.iter().map(|span| span.len as usize);
        header_len(self.len()) + words.map(|len| header_len(len) + len + b"\r\n".len()).sum::<usize>()
    }

    /// Whole pairs of words; an odd last one is left out.
    pub fn pairs(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        (0..self.len() / 2).map(move |pair| (self.at(2 * pair), self.at(2 * pair + 1)))
    }

    /// Consumes the next word as an option's value, whose absence is a syntax error.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.next().ok_or(Error::SYNTAX)
    }

    pub fn int_value(&mut self) -> Result<i64> {
        parse_int(self.value()?).ok_or(Error::NOT_INTEGER)
    }

    /// Consumes the next word if it is `word` in any letter case.
    #[inline]
    pub fn eat(&mut self, word: &str) -> bool {
        let found = self.is(0, word);
        if found {
            self.spans = &self.spans[1..];
        }
        found
    }

    /// Fails with a syntax error where words are left.
    pub fn finish(&self) -> Result {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }

    /// A copy made word by word. A plain one is made through memory with wide loads, which stall on the
    /// narrow stores that have just built it.
    #[inline(always)]
    pub fn afresh(&self) -> Self {
        Self::new(self.bytes, self.spans).with_long_words(self.long_words)
    }

    #[inline]
    pub fn raw(&self) -> (&'a [u8], &'a [Span]) {
        (self.bytes, self.spans)
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.at(index)
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let word = self.get(0)?;
        self.spans = &self.spans[1..];
        Some(word)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.spans.len(), Some(self.spans.len()))
    }
}

/// A request that owns its words. It holds less than 4 GB, like any that the parser accepts.
#[derive(Clone, Debug, Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    pub fn with_capacity(bytes: usize, words: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), spans: Vec::with_capacity(words) }
    }

    pub fn push(&mut self, word: &[u8]) {
        self.spans.push(Span::new(self.bytes.len(), word.len()));
        self.bytes.extend_from_slice(word);
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    /// The total length of the words.
    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    pub fn args(&self) -> Args<'_> {
        Args::new(&self.bytes, &self.spans)
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Self {
        let mut owned = Self::default();
        words.into_iter().for_each(|word| owned.push(word.as_ref()));
        owned
    }
}
