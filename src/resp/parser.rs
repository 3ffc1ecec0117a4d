//! Finds requests in a byte stream that may be split anywhere.
//!
//! The parser allocates nothing for what a request announces, and a request that arrives in many pieces is read
//! twice at most: once to find its end, once to note its words.

use super::{Error, Span};
use crate::text::{parse_int, words};

/// The longest inline request or length line.
const MAX_LINE_BYTES: usize = 64 * 1024;
/// The most words that [`parse_small`] takes.
pub const SMALL_WORDS: usize = 9;
const UNAUTHENTICATED_WORDS: usize = 10;
const UNAUTHENTICATED_BULK_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub bulk_bytes: usize,
    pub authenticated: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// A request of this many bytes, perhaps without words. Its spans count from its first byte.
    Request(usize),
    /// An inline request of this many bytes. Its spans point into the `unquoted` buffer.
    Inline(usize),
    Incomplete,
}

/// How far an incomplete request has been checked.
#[derive(Default)]
pub struct Parser {
    checked_bytes: usize,
    words_left: usize,
    /// Where the word that it has stopped in ends, if its length has arrived; otherwise 0.
    announced_bytes: usize,
}

#[cold]
fn protocol_error(text: &str) -> Error {
    Error::new(format!("ERR Protocol error: {text}"))
}

impl Parser {
    /// Whether the next request has been partly checked already.
    #[inline]
    pub fn is_midway(&self) -> bool {
        self.words_left > 0
    }

    /// Where in the next request the word lies that it has stopped in. Empty unless its length has arrived.
    #[inline]
    pub fn awaited_word(&self) -> std::ops::Range<usize> {
        if self.is_midway() { self.checked_bytes..self.announced_bytes } else { 0..0 }
    }

    #[cold]
    fn stop_at(&mut self, input: &[u8], at: usize, words_left: usize, limits: Limits) {
        let announced = long_word_length(input, at, limits).ok().flatten();
        *self = Self {
            checked_bytes: at,
            words_left,
            announced_bytes: announced.map_or(0, |(len, start)| start + len + 2),
        };
    }

    /// Parses the request at the start of `input` and appends its words to `spans`. After `Incomplete`,
    /// call again with the same start and more bytes. `input` is shorter than 4 GB.
    #[inline(always)]
    pub fn parse(
        &mut self,
        input: &[u8],
        limits: Limits,
        spans: &mut Vec<Span>,
        unquoted: &mut Vec<u8>,
    ) -> Result<Parsed, Error> {
        if !self.is_midway() {
            let first_span = spans.len();
            spans.extend([Span::default(); SMALL_WORDS]);
            let small = spans.last_chunk_mut().and_then(|room| parse_small(input, room));
            spans.truncate(first_span + small.map_or(0, |(words, _)| words));
            if let Some((_, len)) = small {
                return Ok(Parsed::Request(len));
            }
        }
        self.parse_any(input, limits, spans, unquoted)
    }

    #[inline(never)]
    fn parse_any(
        &mut self,
        input: &[u8],
        limits: Limits,
        spans: &mut Vec<Span>,
        unquoted: &mut Vec<u8>,
    ) -> Result<Parsed, Error> {
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input, spans, unquoted),
        }
        if self.words_left > 0 && !self.resume(input, limits)? {
            return Ok(Parsed::Incomplete);
        }
        let Some((words, mut at)) = word_count(input, limits)? else { return Ok(Parsed::Incomplete) };
        let first_span = spans.len();
        for done in 0..words {
            let Some(span) = word(input, at, limits)? else {
                spans.truncate(first_span);
                self.stop_at(input, at, words - done, limits);
                return Ok(Parsed::Incomplete);
            };
            spans.push(span);
            at = span.end() + 2;
        }
        Ok(Parsed::Request(at))
    }

    #[inline(never)]
    fn resume(&mut self, input: &[u8], limits: Limits) -> Result<bool, Error> {
        while self.words_left > 0 {
            let Some(span) = word(input, self.checked_bytes, limits)? else {
                self.stop_at(input, self.checked_bytes, self.words_left, limits);
                return Ok(false);
            };
            self.checked_bytes = span.end() + 2;
            self.words_left -= 1;
        }
        Ok(true)
    }
}

/// The number of words and the length of a whole request whose words are few and under 1,000 bytes each, which
/// no limit forbids.
#[inline(always)]
pub fn parse_small(input: &[u8], spans: &mut [Span; SMALL_WORDS]) -> Option<(usize, usize)> {
    let &[b'*', words @ b'1'..=b'9'] = input.first_chunk()? else { return None };
    let (words, mut at) = (usize::from(words - b'0'), 2u32);
    for span in &mut spans[..words] {
        let (len, head_len) = small_length(*input.get(at as usize..at as usize + 8)?.first_chunk()?)?;
        *span = Span { start: at + head_len, len };
        at += head_len + len;
    }
    (input.get(at as usize..at as usize + 2)? == b"\r\n").then_some((words, at as usize + 2))
}

/// A word's length, from the line end before it, `$`, the digits and the next line end; and how long those are.
#[inline(always)]
fn small_length(head: [u8; 8]) -> Option<(u32, u32)> {
    // The digits' values in the low bytes, and above them whatever else differs from the pattern.
    let against = |pattern: &[u8; 8], len: u32| {
        let unused_bits = 64 - 8 * len;
        ((u64::from_le_bytes(head) ^ u64::from_le_bytes(*pattern)) << unused_bits).rotate_right(24 + unused_bits)
    };
    if let len @ ..=9 = against(b"\r\n$0\r\n..", 6) {
        return Some((len as u32, 6));
    }
    let two = against(b"\r\n$00\r\n.", 7);
    if let (tens @ 1..=9, ones @ ..=9) = (two & 0xff, two >> 8) {
        return Some(((10 * tens + ones) as u32, 7));
    }
    let three = against(b"\r\n$000\r\n", 8);
    let (hundreds @ 1..=9, tens @ ..=9, ones @ ..=9) = (three & 0xff, three >> 8 & 0xff, three >> 16) else {
        return None;
    };
    Some(((100 * hundreds + 10 * tens + ones) as u32, 8))
}

/// The number, if it is one, on the line at `at`, and the line's end.
fn length_line(input: &[u8], at: usize, too_long: &str) -> Result<Option<(Option<i64>, usize)>, Error> {
    let line = &input[at..];
    match memchr::memchr(b'\r', line) {
        None if line.len() > MAX_LINE_BYTES => Err(protocol_error(too_long)),
        Some(end) if end + 1 < line.len() => {
            if line[end + 1] != b'\n' {
                return Err(protocol_error("invalid CRLF in request"));
            }
            Ok(Some((line.get(1..end).and_then(parse_int), at + end + 2)))
        }
        _ => Ok(None),
    }
}

#[inline(always)]
fn word_count(input: &[u8], limits: Limits) -> Result<Option<(usize, usize)>, Error> {
    let (words, end) = match *input {
        [b'*', digit @ b'0'..=b'9', b'\r', b'\n', ..] => (usize::from(digit - b'0'), 4),
        _ => match length_line(input, 0, "too big mbulk count string")? {
            None => return Ok(None),
            Some((Some(words), end)) if words <= i64::from(i32::MAX) => (words.max(0) as usize, end),
            Some(_) => return Err(protocol_error("invalid multibulk length")),
        },
    };
    if !limits.authenticated && words > UNAUTHENTICATED_WORDS {
        return Err(protocol_error("unauthenticated multibulk length"));
    }
    Ok(Some((words, end)))
}

#[inline(always)]
fn word(input: &[u8], at: usize, limits: Limits) -> Result<Option<Span>, Error> {
    // A word always follows a line end, with which `small_length` starts.
    let head = at - b"\r\n".len();
    let (len, start) = match input.get(head..).and_then(|rest| small_length(*rest.first_chunk()?)) {
        Some((len, head_len)) => (len as usize, head + head_len as usize),
        None => match long_word_length(input, at, limits)? {
            Some(found) => found,
            None => return Ok(None),
        },
    };
    let end = start + len;
    match input.get(end..end + 2) {
        Some(b"\r\n") => Ok(Some(Span::new(start, len))),
        Some(_) => Err(protocol_error("invalid CRLF in request")),
        None => Ok(None),
    }
}

#[inline(never)]
fn long_word_length(input: &[u8], at: usize, limits: Limits) -> Result<Option<(usize, usize)>, Error> {
    let Some((len, start)) = length_line(input, at, "too big bulk count string")? else { return Ok(None) };
    if input[at] != b'$' {
        return Err(Error::quoting("ERR Protocol error: expected '$', got '", &input[at..=at], "'"));
    }
    match len.and_then(|len| usize::try_from(len).ok()).filter(|&len| len <= limits.bulk_bytes) {
        None => Err(protocol_error("invalid bulk length")),
        Some(len) if !limits.authenticated && len > UNAUTHENTICATED_BULK_BYTES => {
            Err(protocol_error("unauthenticated bulk length"))
        }
        Some(len) => Ok(Some((len, start))),
    }
}

#[inline(never)]
fn parse_inline(input: &[u8], spans: &mut Vec<Span>, unquoted: &mut Vec<u8>) -> Result<Parsed, Error> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 2)]) else {
        let too_big = input.len() > MAX_LINE_BYTES;
        return if too_big { Err(protocol_error("too big inline request")) } else { Ok(Parsed::Incomplete) };
    };
    unquoted.clear();
    for word in words::split(&input[..end]).map_err(|_| protocol_error("unbalanced quotes in request"))? {
        spans.push(Span::new(unquoted.len(), word.len()));
        unquoted.extend(word);
    }
    Ok(Parsed::Inline(end + 1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::{Args, write_command};

    const LIMITS: Limits = Limits { bulk_bytes: 1 << 20, authenticated: true };

    /// Every request in `stream` when it arrives `step()` bytes at a time, and the error that ends it.
    fn read(stream: &[u8], mut step: impl FnMut() -> usize) -> (Vec<Vec<Vec<u8>>>, Option<Error>) {
        let (mut parser, mut requests, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
        loop {
            let (mut spans, mut unquoted) = (Vec::new(), Vec::new());
            let (len, bytes) = match parser.parse(&stream[start..end], LIMITS, &mut spans, &mut unquoted) {
                Err(error) => return (requests, Some(error)),
                Ok(Parsed::Incomplete) if end == stream.len() => return (requests, None),
                Ok(Parsed::Incomplete) => {
                    end = stream.len().min(end + step());
                    continue;
                }
                Ok(Parsed::Request(len)) => (len, &stream[start..]),
                Ok(Parsed::Inline(len)) => (len, &unquoted[..]),
            };
            requests.push(Args::new(bytes, &spans).map(<[u8]>::to_vec).collect());
            start += len;
        }
    }

    fn random_requests(rng: &mut fastrand::Rng) -> (Vec<Vec<Vec<u8>>>, Vec<u8>) {
        let word = |rng: &mut fastrand::Rng| (0..rng.usize(0..130)).map(|_| rng.u8(..)).collect();
        let requests: Vec<Vec<Vec<u8>>> = (0..8).map(|_| (0..rng.usize(1..12)).map(|_| word(rng)).collect()).collect();
        let mut stream = Vec::new();
        requests.iter().for_each(|words| write_command(&mut stream, words));
        (requests, stream)
    }

    #[test]
    fn requests_survive_any_split() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (requests, stream) = random_requests(&mut rng);
            assert_eq!(read(&stream, || rng.usize(1..=seed as usize + 1)), (requests, None), "seed {seed}");
        }
    }

    #[test]
    fn damaged_streams_read_the_same_however_they_are_split() {
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (_, mut stream) = random_requests(&mut rng);
            for _ in 0..20 {
                let at = rng.usize(..stream.len());
                stream[at] = rng.choice(*b"*$\r\n-09\"").unwrap();
            }
            assert_eq!(read(&stream, || rng.usize(1..9)), read(&stream, || stream.len()), "seed {seed}");
        }
    }

    #[test]
    fn the_quick_parser_takes_only_what_the_general_one_reads_alike() {
        for len in [0, 1, 9, 10, 99, 100, 999] {
            let mut request = Vec::new();
            write_command(&mut request, ["x".repeat(len), "last".into()]);
            for (at, byte) in (0..12).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
                let (mut changed, mut quick, mut general) = (request.clone(), Default::default(), Vec::new());
                changed[at] = byte;
                let Some((words, end)) = parse_small(&changed, &mut quick) else {
                    assert_ne!(changed, request);
                    continue;
                };
                let parsed = Parser::default().parse_any(&changed, LIMITS, &mut general, &mut Vec::new());
                assert_eq!((parsed, &general[..]), (Ok(Parsed::Request(end)), &quick[..words]), "{len} {at} {byte}");
            }
        }
    }

    #[test]
    fn inline_requests_are_unquoted() {
        let (requests, error) = read(b"set \"a b\\x41\\n\" 'it\\'s' \r\nget \"a\"b\r\n", || 1);
        assert_eq!(requests, [[b"set".to_vec(), b"a bA\n".to_vec(), b"it's".to_vec()]]);
        assert_eq!(error, Some(protocol_error("unbalanced quotes in request")));
    }
}
