//! A connection as the core sees it, and how it begins and ends.
//!
//! A slot is free again once the driver has released it and none of its requests is in flight.

use super::input::ArrivingWords;
use super::notices::Held;
use super::output::Output;
use super::wait::Wait;
use super::{Core, Event};
use crate::clients::{Client, ClientAddress, Peer};
use crate::resp::parser::Parser;
use crate::resp::{Error, Protocol, Reply};
use crate::runtime::{Session, Shared};
use slab::Slab;
use std::collections::VecDeque;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Open,
    /// The client has sent its last byte, and what it sent still runs.
    InputEnded,
    /// Nothing more runs; replies under way are still sent.
    Closing,
    /// The driver has been told to close it. Until it has, the client is listed and its limits apply.
    Closed,
    Released,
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
    pub long_words: ArrivingWords,
    pub leftover: Leftover,
    pub reading: Reading,
    pub planned_runs: u32,
    pub delivered_runs: u32,
    pub output: Output,
    pub held: VecDeque<Held>,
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
            long_words: ArrivingWords::default(),
            leftover: Leftover::Incomplete,
            reading: Reading::On,
            planned_runs: 0,
            delivered_runs: 0,
            output: Output::default(),
            held: VecDeque::new(),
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

    /// Whether the limits of a client that has logged in apply.
    pub fn is_trusted(&self, shared: &Shared) -> bool {
        self.login == Login::Done || shared.users.is_open()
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
    /// All that has been added to their input and output. It wraps around.
    pub added_bytes: usize,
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
            self.write(slot, |output| output.push(&reply.bytes));
            self.stats().rejected_connections.add(1);
            self.review(slot);
        } else {
            self.shared.clients.add(client);
            self.stats().connections.add(1);
        }
        slot
    }

    /// The client has closed its sending side.
    pub fn input_ended(&mut self, slot: u32) {
        let connection = self.connections.get(slot);
        connection.state = connection.state.max(State::InputEnded);
        self.review(slot);
    }

    /// Closes a connection without sending what is left.
    pub fn abort(&mut self, slot: u32) {
        if self.connections.get(slot).state < State::Released {
            let connection = self.connections.get(slot);
            (connection.output.chain, connection.long_words) = Default::default();
            self.shared.clients.remove(connection.client.address.id);
            self.close(slot, Event::Abort);
        }
    }

    fn close(&mut self, slot: u32, how: Event) {
        self.cancel_wait(slot);
        let connection = self.connections.get(slot);
        connection.state = State::Closed;
        if let Some(session) = &mut connection.session {
            session.withdraw(&self.shared);
        }
        self.events.push((slot, how));
    }

    /// The driver has closed the socket and will not name the slot again.
    pub fn release(&mut self, slot: u32) {
        let connection = self.connections.get(slot);
        connection.state = State::Released;
        self.shared.clients.remove(connection.client.address.id);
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
