//! The driver for where io_uring is not allowed: read every ready socket, then write every reply.

use super::Io;
use super::link::{Arrival, Link, Links};
use crate::engine::{Core, Event};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

const WAKER: Token = Token(usize::MAX);
/// The buffer doubles whenever a read fills it.
const MIN_READ_BYTES: usize = 16 * 1024;
const MAX_READ_BYTES: usize = 128 * 1024;

/// Readiness comes as edges, so it is remembered until a call has used it up.
struct Watched {
    link: Link,
    readable: bool,
    writable: bool,
    /// The peer has closed, so a short read does not mean that nothing is left to learn.
    hung_up: bool,
    paused: bool,
}

pub struct Epoll {
    poll: Poll,
    waker: Arc<Waker>,
    ready: Events,
    links: Links<Watched>,
    to_read: Vec<u32>,
    events: Vec<(u32, Event)>,
    buffer: Vec<u8>,
}

impl Epoll {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let (links, to_read, events) = Default::default();
        Ok(Self {
            poll,
            waker,
            ready: Events::with_capacity(1024),
            links,
            to_read,
            events,
            buffer: vec![0; MIN_READ_BYTES],
        })
    }

    fn wait(&mut self, core: &mut Core, limit: Option<Duration>) {
        if let Err(error) = self.poll.poll(&mut self.ready, limit) {
            return assert!(error.kind() == ErrorKind::Interrupted, "epoll failed: {error}");
        }
        for event in self.ready.iter().filter(|event| event.token() != WAKER) {
            let slot = event.token().0 as u32;
            let Some(watched) = self.links.get(slot) else { continue };
            watched.hung_up |= event.is_read_closed() || event.is_error();
            if (event.is_readable() || watched.hung_up) && !std::mem::replace(&mut watched.readable, true) {
                self.to_read.push(slot);
            }
            if (event.is_writable() || event.is_error()) && !std::mem::replace(&mut watched.writable, true) {
                core.events.push((slot, Event::Output));
            }
        }
    }

    /// Gives whether any socket was ready.
    fn read_ready(&mut self, core: &mut Core) -> bool {
        let mut to_read = std::mem::take(&mut self.to_read);
        let any = !to_read.is_empty();
        to_read.retain(|&slot| self.read(core, slot));
        self.to_read = to_read;
        any
    }

    /// Reads once. Gives whether there may be more.
    fn read(&mut self, core: &mut Core, slot: u32) -> bool {
        let Some(watched) = self.links.get(slot).filter(|watched| watched.readable && !watched.paused) else {
            return false;
        };
        if watched.link.receive_in_place(core) {
            return true;
        }
        watched.readable = match (&watched.link.socket).read(&mut self.buffer) {
            Ok(0) => {
                core.input_ended(slot);
                false
            }
            Ok(len) => {
                if watched.link.received(core, &self.buffer[..len]) {
                    core.events.push((slot, Event::Output));
                }
                let is_full = len == self.buffer.len();
                if is_full && 2 * len <= MAX_READ_BYTES.min(2 * core.buffers.budget) {
                    self.buffer.resize(2 * len, 0);
                }
                is_full || watched.hung_up
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => true,
            Err(error) => {
                if error.kind() != ErrorKind::WouldBlock {
                    core.abort(slot);
                }
                false
            }
        };
        watched.readable
    }

    fn write(&mut self, core: &mut Core, slot: u32) {
        let Some(Watched { link, writable, .. }) = self.links.get(slot) else { return };
        while *writable {
            if !link.prepare(core) {
                if link.finishing {
                    self.close(core, slot);
                }
                return;
            }
            match link.send().map_err(|error| error.kind()) {
                Ok(len) => link.sent(core, len),
                Err(ErrorKind::WouldBlock) => *writable = false,
                Err(ErrorKind::Interrupted) => {}
                Err(_) => return core.abort(slot),
            }
        }
    }

    /// Closing the socket also takes it off the epoll set.
    fn close(&mut self, core: &mut Core, slot: u32) {
        if let Some(watched) = self.links.remove(slot) {
            watched.link.close(core);
        }
    }

    fn act(&mut self, core: &mut Core, slot: u32, event: Event) {
        let Some(watched) = self.links.get(slot) else { return };
        match event {
            Event::Output | Event::Finish => {
                watched.link.finishing |= event == Event::Finish;
                self.write(core, slot);
            }
            Event::PauseInput => watched.paused = true,
            Event::ResumeInput => {
                watched.paused = false;
                if !self.to_read.contains(&slot) {
                    self.to_read.push(slot);
                }
            }
            Event::Abort => self.close(core, slot),
        }
    }
}

impl Io for Epoll {
    fn waker(&self) -> Box<dyn Fn() + Send + Sync> {
        let waker = self.waker.clone();
        Box::new(move || waker.wake().expect("an eventfd takes writes"))
    }

    fn adopt(&mut self, core: &mut Core, arrival: Arrival) {
        let link = Link::open(core, arrival);
        let (slot, interest) = (link.slot, Interest::READABLE | Interest::WRITABLE);
        let source = &mut SourceFd(&link.socket.as_raw_fd());
        if let Err(error) = self.poll.registry().register(source, Token(slot as usize), interest) {
            log::warn!("Cannot watch a new connection: {error}");
            core.abort(slot);
        }
        self.links.insert(slot, Watched { link, readable: false, writable: true, hung_up: false, paused: false });
    }

    fn transfer(&mut self, core: &mut Core) -> bool {
        let mut events = std::mem::replace(&mut core.events, std::mem::take(&mut self.events));
        events.drain(..).for_each(|(slot, event)| self.act(core, slot, event));
        self.events = events;
        self.wait(core, Some(Duration::ZERO));
        self.read_ready(core) || !core.events.is_empty()
    }

    fn sleep(&mut self, core: &mut Core, limit: Option<Duration>) {
        self.wait(core, limit);
        self.read_ready(core);
    }
}
