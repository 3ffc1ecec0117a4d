//! A connection as the core sees it, and the calls through which the driver feeds and drains it.
//!
//! A slot is free again once the driver has released it and none of its requests is in flight.

use super::buffers::{LONG_WORD_BYTES, TAIL_BYTES, room_for_long_word};
use super::wait::Wait;
use super::{Core, Event};
use crate::clients::{Client, ClientAddress, ClientClass, Peer, Stamp};
use crate::config::Config;
use crate::resp::parser::Parser;
use crate::resp::{Error, Protocol, Reply};
use crate::runtime::{Session, Shared};
use slab::Slab;
use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::sync::Arc;

/// Reading stops while this much waits that could run but has not had its turn, or less under a memory limit.
const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// A lower limit would close every connection at its first reply, the one that could mend it included.
const MIN_OUTPUT_LIMIT_BYTES: usize = 1024;
const UNAUTHENTICATED_INPUT_BYTES: usize = 1 << 20;
const UNAUTHENTICATED_OUTPUT_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Open,
    /// The client has sent its last byte, and what it sent still runs.
    InputEnded,
    /// Nothing more runs; replies under way are still sent.
    Closing,
    /// The driver has been told to close it.
    Closed,
    Released,
}

/// A message that must not overtake the replies under way.
pub struct Held {
    pub stamp: Stamp,
    pub bytes: Arc<[u8]>,
    pub is_message: bool,
}

/// Where a connection stands with its next request.
pub enum Progress {
    /// It is not waiting for its turn: it has nothing to run, or a gate or its replies under way hold it back.
    Idle,
    /// It is in the ready list.
    Ready,
    /// Nothing more is parsed until the last request is answered.
    Stalled,
    /// The same, and a wake-up has overtaken the news that the request has blocked.
    WokenEarly {
        reply: Option<Vec<u8>>,
    },
    Blocked(Wait),
}

/// What was left of the input when it was last parsed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leftover {
    /// Nothing, or the start of a request.
    Incomplete,
    /// Requests that have not had their turn.
    Requests,
}

/// Whether the driver has been told to read from the socket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    On,
    Paused,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Login {
    Pending,
    Done,
}

pub struct Connection {
    pub client: Arc<Client>,
    /// Absent while it is carried with a command.
    pub session: Option<Box<Session>>,
    /// What the session said when it was last here.
    pub protocol: Protocol,
    login: Login,
    pub state: State,
    pub progress: Progress,
    pub input: Vec<u8>,
    pub consumed: usize,
    pub parser: Parser,
    pub leftover: Leftover,
    pub reading: Reading,
    pub planned_runs: u32,
    pub delivered_runs: u32,
    /// The size of the last run's replies.
    pub last_reply_bytes: usize,
    pub output: Vec<u8>,
    /// Bytes that the driver has taken and not yet sent.
    sending: usize,
    pub held: VecDeque<Held>,
    over_soft_limit_since_ms: Option<i64>,
}

impl Login {
    fn of(session: &Session) -> Self {
        if session.authenticated { Self::Done } else { Self::Pending }
    }
}

impl Connection {
    fn new(session: Box<Session>, state: State) -> Self {
        Self {
            client: session.caller.client.clone(),
            protocol: session.protocol,
            login: Login::of(&session),
            session: Some(session),
            state,
            progress: Progress::Idle,
            input: Vec::new(),
            consumed: 0,
            parser: Parser::default(),
            leftover: Leftover::Incomplete,
            reading: Reading::On,
            planned_runs: 0,
            delivered_runs: 0,
            last_reply_bytes: 0,
            output: Vec::new(),
            sending: 0,
            held: VecDeque::new(),
            over_soft_limit_since_ms: None,
        }
    }

    /// Whether it waits for the answer to its last request.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        !matches!(self.progress, Progress::Idle | Progress::Ready)
    }

    pub fn wait(&self) -> Option<&Wait> {
        if let Progress::Blocked(wait) = &self.progress { Some(wait) } else { None }
    }

    #[inline]
    pub fn in_flight(&self) -> bool {
        self.planned_runs != self.delivered_runs
    }

    #[inline]
    pub fn backlog(&self) -> usize {
        self.input.len() - self.consumed
    }

    /// Makes room for the rest of a long word. Gives whether the input ends within one, even with `more` bytes.
    #[inline]
    fn expect_long_word(&mut self, more: usize, config: &Config) -> bool {
        let (word, arrived) = (self.parser.awaited_word(), self.backlog() + more);
        let is_within = (LONG_WORD_BYTES..word.end).contains(&arrived);
        if is_within && self.input.capacity() - self.input.len() < more + TAIL_BYTES {
            self.input.reserve_exact(room_for_long_word(word, arrived, config.maxmemory > 0) - self.backlog());
        }
        is_within
    }

    pub fn note_session(&mut self, session: &Session) {
        (self.protocol, self.login) = (session.protocol, Login::of(session));
        if session.closing {
            self.state = self.state.max(State::Closing);
        }
    }
}

#[derive(Default)]
pub struct Connections {
    pub slots: Slab<Box<Connection>>,
    /// Those with input to parse, in turn.
    pub ready: VecDeque<u32>,
    /// Those whose next command a gate delays.
    pub delayed: Vec<ClientAddress>,
}

impl Connections {
    #[inline]
    pub fn get(&mut self, slot: u32) -> &mut Connection {
        self.slots.get_mut(slot as usize).expect("a slot stays while the driver or a batch knows it")
    }

    /// The connection at an address that may be stale.
    pub fn find(&mut self, address: ClientAddress) -> Option<&mut Connection> {
        let connection = self.slots.get_mut(address.slot as usize)?;
        (connection.client.address.id == address.id && connection.state < State::Closed).then_some(connection)
    }

    #[inline]
    pub fn mark_ready(&mut self, slot: u32) {
        let connection = self.get(slot);
        if matches!(connection.progress, Progress::Idle) && connection.state < State::Closing {
            connection.progress = Progress::Ready;
            self.ready.push_back(slot);
        }
    }
}

impl Core {
    /// Adds a connection and gives its slot. With a `refusal` it gets that and is closed.
    pub fn open(&mut self, id: u64, peer: Peer, refusal: Option<Error>) -> u32 {
        let slot = self.connections.slots.vacant_key() as u32;
        let address = ClientAddress { id, slot, core: self.id as u16 };
        let client = Arc::new(Client::new(address, peer, self.shared.clock.unix_ms()));
        let session = Box::new(Session::new(&self.shared, client.clone()));
        let state = if refusal.is_some() { State::Closing } else { State::Open };
        self.connections.slots.insert(Box::new(Connection::new(session, state)));
        if let Some(error) = refusal {
            let mut reply = Reply::default();
            reply.error(&error);
            self.write(slot, |output| output.extend(reply.bytes));
            self.stats().rejected_connections.add(1);
            self.review(slot);
        } else {
            self.shared.clients.add(client);
            self.stats().connections.add(1);
        }
        slot
    }

    #[inline]
    pub fn received(&mut self, slot: u32, bytes: &[u8]) {
        let connection = self.connections.get(slot);
        if connection.state == State::Open {
            if connection.consumed > connection.backlog() {
                connection.input.drain(..std::mem::take(&mut connection.consumed));
            }
            self.buffers.supply(&mut connection.input);
            connection.expect_long_word(bytes.len(), self.workspace.config());
            connection.input.extend_from_slice(bytes);
        }
        self.note_input(slot, bytes.len());
    }

    /// Within a long word, lets `read` fill the room for the rest of it, which saves a copy. Gives whether it did.
    #[inline]
    pub fn receive_in_place(&mut self, slot: u32, read: impl FnOnce(&mut [MaybeUninit<u8>]) -> &[u8]) -> bool {
        let connection = self.connections.get(slot);
        if connection.state != State::Open || !connection.expect_long_word(0, self.workspace.config()) {
            return false;
        }
        let wanted = connection.parser.awaited_word().end - connection.backlog() + TAIL_BYTES;
        let room = connection.input.spare_capacity_mut();
        let (start, room_len) = (room.as_ptr().cast(), room.len().min(wanted));
        let filled = read(&mut room[..room_len]);
        let len = if filled.as_ptr() == start { filled.len() } else { 0 };
        // SAFETY: so many bytes at the start of the spare capacity have been seen to be initialised.
        unsafe { connection.input.set_len(connection.input.len() + len) };
        if len > 0 {
            self.note_input(slot, len);
        }
        len > 0
    }

    #[inline]
    fn note_input(&mut self, slot: u32, len: usize) {
        let stats = &self.shared.stats.cores[self.id];
        stats.reads.add(1);
        stats.input_bytes.add(len as u64);
        let connection = self.connections.get(slot);
        connection.client.received_bytes.add(len as u64);
        if connection.state != State::Open {
            return;
        }
        if connection.backlog() >= MAX_BACKLOG_BYTES.min(2 * self.buffers.budget) {
            self.check_backlog(slot);
        }
        self.connections.mark_ready(slot);
    }

    #[cold]
    fn check_backlog(&mut self, slot: u32) {
        let is_core_full = !self.exchange.has_room_for_requests(self.buffers.budget);
        let connection = self.connections.get(slot);
        let configured = self.workspace.config().client_query_buffer_limit;
        let trusted = connection.login == Login::Done || self.shared.users.is_open();
        let limit = if trusted { configured } else { UNAUTHENTICATED_INPUT_BYTES };
        // Input that has not been looked at yet may start with AUTH, which lifts the limit, or hold whole requests.
        let is_unread =
            matches!(connection.progress, Progress::Ready) && (is_core_full || connection.backlog() > limit);
        // A blocked client is read on, or its going away would not be noticed.
        if connection.leftover == Leftover::Incomplete && !is_unread || connection.wait().is_some() {
            if connection.backlog() > limit {
                self.drop_for_input(slot);
            }
        } else if std::mem::replace(&mut connection.reading, Reading::Paused) == Reading::On {
            self.events.push((slot, Event::PauseInput));
        }
    }

    pub(super) fn drop_for_input(&mut self, slot: u32) {
        let peer = &self.connections.get(slot).client.peer.address;
        log::warn!("Closing client {peer}, which reached the query buffer limit");
        self.stats().input_limit_closes.add(1);
        self.abort(slot);
    }

    /// The client has closed its sending side.
    pub fn input_ended(&mut self, slot: u32) {
        let connection = self.connections.get(slot);
        connection.state = connection.state.max(State::InputEnded);
        self.review(slot);
    }

    /// Lets `append` add to the output, and holds the connection to its limit.
    #[inline]
    pub(super) fn write(&mut self, slot: u32, append: impl FnOnce(&mut Vec<u8>)) {
        let connection = self.connections.get(slot);
        if connection.state >= State::Closed {
            return;
        }
        if connection.output.is_empty() {
            self.buffers.supply(&mut connection.output);
            self.events.push((slot, Event::Output));
        }
        append(&mut connection.output);
        let pending = connection.output.len() + connection.sending;
        connection.client.output_bytes.set(pending as u64);
        let limits = &self.workspace.config().client_output_buffer_limit;
        let limit = match connection.client.class() {
            ClientClass::Normal => &limits.normal,
            ClientClass::PubSub => &limits.pubsub,
            ClientClass::Replica => &limits.replica,
        };
        if limit.hard | limit.soft == 0 && connection.login == Login::Done {
            return;
        }
        let since = &mut connection.over_soft_limit_since_ms;
        *since = (limit.soft > 0 && pending >= limit.soft).then(|| since.unwrap_or(self.now_ms));
        let too_long = since.is_some_and(|since| self.now_ms - since > limit.soft_seconds as i64 * 1000);
        let trusted = connection.login == Login::Done || self.shared.users.is_open();
        let hard = if trusted { limit.hard } else { UNAUTHENTICATED_OUTPUT_BYTES };
        if too_long || hard > 0 && pending >= hard.max(MIN_OUTPUT_LIMIT_BYTES) {
            log::warn!("Closing client {}, which reached its output buffer limit", connection.client.peer.address);
            self.stats().output_limit_closes.add(1);
            self.abort(slot);
        }
    }

    /// The bytes to send next, if any. The driver reports progress to `sent`, and recycles the buffer.
    #[inline]
    pub fn take_output(&mut self, slot: u32) -> Option<Vec<u8>> {
        let connection = self.connections.get(slot);
        let output = std::mem::take(&mut connection.output);
        if output.is_empty() {
            self.buffers.recycle(output);
            return None;
        }
        connection.sending = output.len();
        Some(output)
    }

    #[inline]
    pub fn sent(&mut self, slot: u32, bytes: usize) {
        let connection = self.connections.get(slot);
        connection.sending = connection.sending.saturating_sub(bytes);
        connection.client.output_bytes.set((connection.output.len() + connection.sending) as u64);
        connection.client.sent_bytes.add(bytes as u64);
        let stats = self.stats();
        stats.writes.add(1);
        stats.output_bytes.add(bytes as u64);
    }

    /// Closes a connection without sending what is left.
    pub fn abort(&mut self, slot: u32) {
        if self.connections.get(slot).state < State::Released {
            self.connections.get(slot).output = Vec::new();
            self.close(slot, Event::Abort);
        }
    }

    fn close(&mut self, slot: u32, how: Event) {
        self.cancel_wait(slot);
        let connection = self.connections.get(slot);
        connection.state = State::Closed;
        self.shared.clients.remove(connection.client.address.id);
        if let Some(session) = &mut connection.session {
            session.withdraw(&self.shared);
        }
        self.events.push((slot, how));
    }

    /// The driver has closed the socket and will not name the slot again.
    pub fn release(&mut self, slot: u32) {
        self.connections.get(slot).state = State::Released;
        self.events.retain(|&(other, _)| other != slot);
        self.review(slot);
    }

    /// Moves a connection that is ending on to its next state.
    #[inline]
    pub(super) fn review(&mut self, slot: u32) {
        if self.connections.get(slot).state != State::Open {
            self.review_ending(slot);
        }
    }

    fn review_ending(&mut self, slot: u32) {
        let connection = self.connections.get(slot);
        if connection.in_flight() || matches!(connection.progress, Progress::Ready) {
            return;
        }
        let has_more_to_run = connection.wait().map_or(connection.leftover == Leftover::Requests, Wait::is_for_server);
        match connection.state {
            State::InputEnded if has_more_to_run => {}
            State::InputEnded | State::Closing => self.close(slot, Event::Finish),
            State::Released => retire(&self.shared, *self.connections.slots.remove(slot as usize)),
            State::Open | State::Closed => {}
        }
    }
}

fn retire(shared: &Shared, connection: Connection) {
    if let Some(mut session) = connection.session {
        session.withdraw(shared);
    }
    shared.services.replication.get().inspect(|replication| replication.client_closed(&connection.client));
}
