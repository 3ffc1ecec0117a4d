//! The default driver: all of a core's sockets go through one ring, with one system call a turn.
//!
//! A link, and so its socket and send buffer, is kept until the kernel has completed all that refers to it.

use super::link::{Arrival, Link, Links};
use super::ring::{BUFFER_BYTES, BUFFER_GROUP, Ring};
use super::{Io, serve};
use crate::engine::{Core, Event};
use crossbeam_channel::Receiver;
use io_uring::types::Fd;
use io_uring::{cqueue, opcode, squeue};
use rustix::event::{EventfdFlags, eventfd};
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

/// A link that fills this many buffers in a row gives up multishot receive, so that it can read long words in
/// place, until this many receives in a row have been short.
const FULL_STREAK: u8 = 4;
const SHORT_STREAK: u8 = 32;

// The kind of operation, above the slot in a completion's user data.
const RECEIVE: u64 = 0;
const SEND: u64 = 1 << 32;
const WAKE: u64 = 2 << 32;
const CANCEL: u64 = 3 << 32;

struct Attached {
    link: Link,
    /// On some kernels a multishot receive misses the end of a Unix socket's input.
    is_unix: bool,
    is_bulky: bool,
    /// Receives in a row that speak against `is_bulky`.
    streak: u8,
    receiving: bool,
    /// Its receive found no buffer, and it is in `Uring::starved`.
    starved: bool,
    sending: bool,
    wants_input: bool,
    closing: bool,
    /// What a send of several pieces points to.
    message: Option<Box<(libc::msghdr, Vec<libc::iovec>)>>,
}

impl Attached {
    #[inline]
    fn send_entry(&mut self, socket: Fd) -> squeue::Entry {
        let unsent = self.link.unsent();
        if let Some(bytes) = unsent.only_piece() {
            self.message = None;
            let send = opcode::Send::new(socket, bytes.as_ptr(), bytes.len().min(1 << 30) as u32);
            return send.flags(libc::MSG_NOSIGNAL).build();
        }
        // SAFETY: all zeros are a header without an address or control data.
        let (header, pieces) =
            &mut **self.message.get_or_insert_with(|| Box::new((unsafe { std::mem::zeroed() }, Vec::new())));
        let describe = |piece: &[u8]| libc::iovec { iov_base: piece.as_ptr().cast_mut().cast(), iov_len: piece.len() };
        pieces.clear();
        pieces.extend(unsent.pieces().map(describe));
        (header.msg_iov, header.msg_iovlen) = (pieces.as_mut_ptr(), pieces.len() as _);
        opcode::SendMsg::new(socket, header).flags(libc::MSG_NOSIGNAL as u32).build()
    }

    /// Gives whether the link has just become bulky.
    #[inline]
    fn note_length(&mut self, len: usize) -> bool {
        self.streak = if (len == BUFFER_BYTES) == self.is_bulky { 0 } else { self.streak + 1 };
        let turns = self.streak == if self.is_bulky { SHORT_STREAK } else { FULL_STREAK };
        if turns {
            (self.is_bulky, self.streak) = (!self.is_bulky, 0);
        }
        turns && self.is_bulky
    }
}

struct Uring {
    ring: Ring,
    wakeups: Arc<File>,
    links: Links<Attached>,
    /// Slots that wait for receive buffers. Were they all to try again in every turn, most would fail again.
    starved: VecDeque<u32>,
    completions: Vec<cqueue::Entry>,
    events: Vec<(u32, Event)>,
}

pub fn run(cores: usize, arrivals: Receiver<Arrival>, ready: impl FnOnce() -> Option<Core>) -> io::Result<()> {
    const LOW_MEMLOCK: &str = "the memlock limit (ulimit -l) is too low for its rings";
    let explain = |error: io::Error| {
        if error.kind() == io::ErrorKind::OutOfMemory { io::Error::other(LOW_MEMLOCK) } else { error }
    };
    let ring = Ring::new(cores).map_err(explain)?;
    let wakeups = Arc::new(File::from(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?));
    let (links, starved, completions, events) = Default::default();
    let mut uring = Uring { ring, wakeups, links, starved, completions, events };
    uring.watch_wakeups();
    if let Some(core) = ready() {
        serve(uring, core, arrivals);
    }
    Ok(())
}

impl Uring {
    /// Every write to the eventfd completes this poll once more, so the counter never has to be read.
    fn watch_wakeups(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.wakeups.as_raw_fd()), libc::POLLIN as u32).multi(true);
        // SAFETY: the entry points to no memory.
        unsafe { self.ring.push(&poll.build().user_data(WAKE)) };
    }

    fn cancel(&mut self, operation: u64) {
        // SAFETY: the entry points to no memory.
        unsafe { self.ring.push(&opcode::AsyncCancel::new(operation).build().user_data(CANCEL)) };
    }

    /// Starts what the link should have under way, or drops it once it is closing and quiet.
    #[inline]
    fn drive(&mut self, core: &mut Core, slot: u32) {
        let Some(attached) = self.links.get(slot) else { return };
        if attached.closing {
            if !attached.receiving
                && !attached.sending
                && let Some(attached) = self.links.remove(slot)
            {
                attached.link.close(core);
            }
            return;
        }
        let socket = Fd(attached.link.socket.as_raw_fd());
        if attached.wants_input && !attached.starved && !std::mem::replace(&mut attached.receiving, true) {
            let receive = if !attached.is_unix && !attached.is_bulky {
                opcode::RecvMulti::new(socket, BUFFER_GROUP).build()
            } else {
                let once = opcode::Recv::new(socket, std::ptr::null_mut(), 0).buf_group(BUFFER_GROUP);
                once.build().flags(squeue::Flags::BUFFER_SELECT)
            };
            // SAFETY: the entry points to no memory; the kernel picks from the ring's own buffers.
            unsafe { self.ring.push(&receive.user_data(RECEIVE | u64::from(slot))) };
        }
        if attached.sending {
            return;
        }
        if attached.link.prepare(core) {
            let send = attached.send_entry(socket).user_data(SEND | u64::from(slot));
            // SAFETY: the link keeps these bytes and their list in place, and is kept itself, while `sending` is set.
            unsafe { self.ring.push(&send) };
            attached.sending = true;
        } else if attached.link.finishing {
            core.abort(slot);
            self.act(core, slot, Event::Abort);
        }
    }

    #[inline]
    fn act(&mut self, core: &mut Core, slot: u32, event: Event) {
        let Some(attached) = self.links.get(slot) else { return };
        match event {
            Event::Output => {}
            Event::Finish => attached.link.finishing = true,
            Event::ResumeInput => attached.wants_input = true,
            Event::PauseInput => {
                attached.wants_input = false;
                self.cancel(RECEIVE | u64::from(slot));
            }
            Event::Abort => {
                attached.closing = true;
                for (operation, under_way) in [(RECEIVE, attached.receiving), (SEND, attached.sending)] {
                    if under_way {
                        self.cancel(operation | u64::from(slot));
                    }
                }
            }
        }
        self.drive(core, slot);
    }

    /// Gives whether the core has something new to look at.
    #[inline]
    fn complete(&mut self, core: &mut Core, completion: cqueue::Entry) -> bool {
        let (operation, slot) = (completion.user_data() & CANCEL, completion.user_data() as u32);
        let (result, is_last) = (completion.result(), !cqueue::more(completion.flags()));
        if operation == WAKE && is_last {
            self.watch_wakeups();
        }
        let Some(attached) = self.links.get(slot).filter(|_| matches!(operation, RECEIVE | SEND)) else { return false };
        let failed = result < 0 && !matches!(-result, libc::ENOBUFS | libc::ECANCELED | libc::EINTR | libc::EAGAIN);
        if failed && !attached.closing {
            attached.wants_input = false;
            core.abort(slot);
        }
        if operation == SEND {
            attached.sending = false;
            if result > 0 {
                attached.link.sent(core, result as usize);
            }
        } else {
            let mut tls_has_output = false;
            self.ring.consume(completion, |bytes| tls_has_output = attached.link.received(core, bytes));
            if result == 0 {
                attached.wants_input = false;
                core.input_ended(slot);
            }
            let became_bulky = result > 0 && attached.note_length(result as usize);
            if !is_last && !tls_has_output && !became_bulky {
                return true;
            }
            attached.receiving = !is_last;
            if is_last && result > 0 && attached.wants_input {
                attached.link.receive_in_place(core);
            }
            if result == -libc::ENOBUFS {
                attached.starved = true;
                self.starved.push_back(slot);
            } else if became_bulky && !is_last {
                self.cancel(RECEIVE | u64::from(slot));
            }
        }
        if failed {
            self.act(core, slot, Event::Abort)
        } else {
            self.drive(core, slot)
        }
        operation == RECEIVE
    }

    /// Lets as many starved links receive again as there are buffers. A slot may have changed hands meanwhile.
    fn feed_starved(&mut self, core: &mut Core) {
        if !self.starved.is_empty() {
            self.ring.add_buffers(core.buffers.budget);
        }
        for _ in 0..self.ring.buffer_count() {
            let Some(slot) = self.starved.pop_front() else { return };
            if let Some(attached) = self.links.get(slot) {
                attached.starved = false;
                self.drive(core, slot);
            }
        }
    }

    fn reap(&mut self, core: &mut Core) -> bool {
        let mut completions = std::mem::take(&mut self.completions);
        self.ring.reap(&mut completions);
        let arrived =
            completions.drain(..).fold(false, |arrived, completion| self.complete(core, completion) | arrived);
        self.completions = completions;
        arrived
    }
}

impl Io for Uring {
    fn waker(&self) -> Box<dyn Fn() + Send + Sync> {
        let wakeups = self.wakeups.clone();
        Box::new(move || (&*wakeups).write_all(&1u64.to_ne_bytes()).expect("an eventfd takes writes"))
    }

    fn adopt(&mut self, core: &mut Core, arrival: Arrival) {
        let is_unix = arrival.peer.is_unix;
        let link = Link::open(core, arrival);
        let slot = link.slot;
        let (is_bulky, streak, receiving, starved, sending, closing, message) = Default::default();
        self.links.insert(
            slot,
            Attached {
                link,
                is_unix,
                is_bulky,
                streak,
                receiving,
                starved,
                sending,
                wants_input: true,
                closing,
                message,
            },
        );
        self.drive(core, slot);
    }

    fn transfer(&mut self, core: &mut Core) -> bool {
        if !core.events.is_empty() {
            let mut events = std::mem::replace(&mut core.events, std::mem::take(&mut self.events));
            events.drain(..).for_each(|(slot, event)| self.act(core, slot, event));
            self.events = events;
        }
        self.feed_starved(core);
        self.ring.enter();
        self.reap(core) || !self.starved.is_empty() || !core.events.is_empty() || self.ring.has_queued()
    }

    fn sleep(&mut self, core: &mut Core, limit: Option<Duration>) {
        self.ring.wait(limit);
        self.reap(core);
    }
}
