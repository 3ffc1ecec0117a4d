//! Takes in what the driver receives for a connection, and stops it reading when too much waits.
//!
//! A long word is received into an allocation of its own, which is the one that SET stores. In the input an empty
//! word stands in for it.

use super::connection::{Connection, Leftover, Progress, Reading, State};
use super::{Core, Event};
use crate::memory::{Arriving, MIN_SHARED_BYTES, SharedBytes};
use crate::resp::Span;
use crate::resp::parser::{Limits, Parsed};

/// Reading stops while this much waits that could run but has not had its turn, or less under a memory limit.
const MAX_BACKLOG_BYTES: usize = 1 << 20;
const UNAUTHENTICATED_INPUT_BYTES: usize = 1 << 20;
/// A word that starts within this much of its request may be the command's name, which stays in the input.
const NAME_START_BYTES: usize = 16;
/// More input than this is not parsed again for every piece that is added to it.
const MAX_LOOKAHEAD_BYTES: usize = 128 * 1024;
const EMPTY_WORD_HEADER: &[u8] = b"$0\r\n";

/// The long words of a connection's next request, each with the place in it of the word that stands in.
#[derive(Default)]
pub struct ArrivingWords {
    whole: Vec<(usize, SharedBytes)>,
    whole_bytes: usize,
    arriving: Option<Box<(usize, Arriving)>>,
}

impl ArrivingWords {
    #[inline]
    pub fn any_is_whole(&self) -> bool {
        !self.whole.is_empty()
    }

    #[inline]
    fn byte_len(&self) -> usize {
        self.whole_bytes + self.arriving.as_ref().map_or(0, |word| word.1.arrived())
    }

    /// Adds the words to a batch's `list`, and has the request's `spans` name them there.
    #[cold]
    pub fn hand_over(&self, spans: &mut [Span], list: &mut Vec<SharedBytes>) {
        let mut spans = spans.iter_mut();
        for (place, word) in &self.whole {
            let span = spans.find(|span| span.start as usize == *place).expect("a word stands in");
            *span = Span::of_long_word(list.len(), word.len());
            list.push(word.clone());
        }
    }

    fn end_if_whole(&mut self) {
        if let Some((place, word)) = self.arriving.take_if(|word| word.1.room().is_empty()).map(|word| *word) {
            self.whole_bytes += word.arrived();
            self.whole.push((place, word.finish()));
        }
    }
}

impl Connection {
    /// All input that has not been parsed into a batch.
    #[inline]
    pub fn input_bytes(&self) -> usize {
        self.backlog() + self.long_words.byte_len()
    }

    /// Where the parser has stopped within a long word, has the rest of that go to its own allocation. If the system
    /// refuses one, the word stays in the input, which grows only as it arrives.
    #[inline(never)]
    pub fn expect_long_word(&mut self) {
        let (word, request) = (self.parser.awaited_word(), &self.input[self.consumed..]);
        if word.len() < MIN_SHARED_BYTES {
            return;
        }
        let Some(line_end) = memchr::memchr(b'\n', &request[word.start..]) else { return };
        let body = word.start + line_end + 1..word.end - b"\r\n".len();
        if word.start > NAME_START_BYTES
            && body.len() >= MIN_SHARED_BYTES
            && request.len() < body.end
            && let Some(mut arriving) = Arriving::new(body.len())
        {
            arriving.copy_from(&request[body.start..]);
            self.input.truncate(self.consumed + word.start);
            self.input.extend_from_slice(EMPTY_WORD_HEADER);
            self.long_words.arriving = Some(Box::new((word.start + EMPTY_WORD_HEADER.len(), arriving)));
        }
    }
}

impl Core {
    #[inline]
    pub fn received(&mut self, slot: u32, bytes: &[u8]) {
        let connection = self.connections.get(slot);
        if connection.state == State::Open {
            let taken = connection.long_words.arriving.as_mut().map_or(0, |word| word.1.copy_from(bytes));
            if taken > 0 {
                connection.long_words.end_if_whole();
            }
            if connection.consumed > connection.backlog() {
                connection.input.drain(..std::mem::take(&mut connection.consumed));
            }
            self.buffers.supply(&mut connection.input);
            connection.input.extend_from_slice(&bytes[taken..]);
            if bytes.len() - taken >= MIN_SHARED_BYTES {
                self.look_for_long_word(slot);
            }
        }
        self.note_input(slot, bytes.len());
    }

    /// Parses the next request ahead of its turn, before much more of a long word can arrive in the input. What the
    /// parser finds apart from that, it finds again later.
    #[inline(never)]
    fn look_for_long_word(&mut self, slot: u32) {
        let (connection, bulk_bytes) = (self.connections.get(slot), self.workspace.config().proto_max_bulk_len);
        if connection.parser.is_midway() || connection.backlog() <= MAX_LOOKAHEAD_BYTES {
            let limits = Limits { bulk_bytes, authenticated: connection.is_trusted(&self.shared) };
            let input = &connection.input[connection.consumed..];
            if connection.parser.parse(input, limits, &mut Vec::new(), &mut Vec::new()) == Ok(Parsed::Incomplete) {
                connection.expect_long_word();
            }
        }
    }

    /// Within a long word, where its rest goes. The driver may read into that, and then calls `received_in_place`.
    #[inline]
    pub fn room_in_long_word(&mut self, slot: u32) -> Option<&mut [u8]> {
        let connection = self.connections.get(slot);
        connection.long_words.arriving.as_mut().filter(|_| connection.state == State::Open).map(|word| word.1.room())
    }

    pub fn received_in_place(&mut self, slot: u32, len: usize) {
        let long_words = &mut self.connections.get(slot).long_words;
        long_words.arriving.iter_mut().for_each(|word| word.1.advance(len));
        long_words.end_if_whole();
        self.note_input(slot, len);
    }

    #[inline]
    fn note_input(&mut self, slot: u32, len: usize) {
        let stats = &self.shared.stats.cores[self.id];
        stats.reads.add(1);
        stats.input_bytes.add(len as u64);
        self.connections.added_bytes = self.connections.added_bytes.wrapping_add(len);
        let connection = self.connections.get(slot);
        connection.client.received_bytes.add(len as u64);
        if connection.state != State::Open {
            return;
        }
        let (input_bytes, is_within_word) = (connection.input_bytes(), connection.long_words.arriving.is_some());
        connection.client.input_bytes.set(input_bytes as u64);
        connection.client.last_active_ms.set(self.now_ms as u64);
        if input_bytes >= MAX_BACKLOG_BYTES.min(2 * self.buffers.budget) {
            self.check_backlog(slot);
        }
        if !is_within_word {
            self.connections.mark_ready(slot);
        }
    }

    #[cold]
    fn check_backlog(&mut self, slot: u32) {
        let is_core_full = !self.exchange.has_room_for_requests(self.buffers.budget);
        let connection = self.connections.get(slot);
        let configured = self.workspace.config().client_query_buffer_limit;
        let limit = if connection.is_trusted(&self.shared) { configured } else { UNAUTHENTICATED_INPUT_BYTES };
        let is_over_limit = connection.input_bytes() > limit;
        // Input that has not been looked at yet may start with AUTH, which lifts the limit, or hold whole requests.
        let is_unread = matches!(connection.progress, Progress::Ready) && (is_core_full || is_over_limit);
        // A blocked client is read on, or its going away would not be noticed. So is one that waits for its replies to
        // be taken, since it may not take any before it has sent all its requests.
        let is_read_on = connection.wait().is_some() || connection.output.awaits_reader;
        if connection.leftover == Leftover::Incomplete && !is_unread || is_read_on {
            if is_over_limit {
                self.drop_for_input(slot);
            }
        } else if std::mem::replace(&mut connection.reading, Reading::Paused) == Reading::On {
            self.events.push((slot, Event::PauseInput));
        }
    }

    pub(super) fn resume_input(&mut self, slot: u32) {
        if std::mem::replace(&mut self.connections.get(slot).reading, Reading::On) == Reading::Paused {
            self.events.push((slot, Event::ResumeInput));
        }
    }

    pub(super) fn drop_for_input(&mut self, slot: u32) {
        let peer = &self.connections.get(slot).client.peer.address;
        log::warn!("Closing client {peer}, which reached the query buffer limit");
        self.stats().input_limit_closes.add(1);
        self.abort(slot);
    }
}
