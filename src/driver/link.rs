//! A socket with its TLS state and the bytes on their way out.

use crate::clients::Peer;
use crate::engine::Core;
use crate::resp::Error;
use rustls::ServerConnection;
use socket2::Socket;
use std::io::{BufRead, ErrorKind, Write};
use std::sync::atomic::Ordering::Relaxed;

/// A connection that has been accepted for a core. Its socket does not block.
pub struct Arrival {
    pub socket: Socket,
    pub id: u64,
    pub peer: Peer,
    pub tls: Option<Box<ServerConnection>>,
    /// The reply to close it with, where it may not stay.
    pub refusal: Option<Error>,
}

pub struct Link {
    pub socket: Socket,
    pub slot: u32,
    tls: Option<Box<ServerConnection>>,
    outgoing: Vec<u8>,
    written: usize,
    /// Close once all is sent.
    pub finishing: bool,
}

/// Links by their connections' slots.
pub struct Links<T>(Vec<Option<T>>);

impl<T> Default for Links<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Links<T> {
    pub fn insert(&mut self, slot: u32, link: T) {
        if self.0.len() <= slot as usize {
            self.0.resize_with(slot as usize + 1, || None);
        }
        self.0[slot as usize] = Some(link);
    }

    #[inline]
    pub fn get(&mut self, slot: u32) -> Option<&mut T> {
        self.0.get_mut(slot as usize)?.as_mut()
    }

    pub fn remove(&mut self, slot: u32) -> Option<T> {
        self.0.get_mut(slot as usize)?.take()
    }
}

impl Link {
    pub fn open(core: &mut Core, Arrival { socket, id, peer, mut tls, refusal }: Arrival) -> Self {
        if let Some(tls) = &mut tls {
            tls.set_buffer_limit(None);
        }
        Self { socket, slot: core.open(id, peer, refusal), tls, outgoing: Vec::new(), written: 0, finishing: false }
    }

    /// Passes bytes from the socket to the core. Gives whether TLS has something of its own to send.
    #[inline]
    pub fn received(&mut self, core: &mut Core, bytes: &[u8]) -> bool {
        let Some(tls) = &mut self.tls else {
            core.received(self.slot, bytes);
            return false;
        };
        if let Err(error) = decrypt(tls, core, self.slot, bytes) {
            log::debug!("Closing a TLS connection: {error}");
            core.input_ended(self.slot);
        }
        tls.wants_write()
    }

    /// Reads the rest of a long word straight into the core's buffer. No other read may be under way. Gives
    /// whether anything came; the end of the input and errors are left for the next ordinary read to find.
    #[inline]
    pub fn receive_in_place(&mut self, core: &mut Core) -> bool {
        self.tls.is_none()
            && core.receive_in_place(self.slot, |room| rustix::io::read(&self.socket, room).map_or(&[], |read| read.0))
    }

    /// The bytes to send next. They stay in place until `sent` has been told of them all.
    #[inline]
    pub fn unsent(&mut self, core: &mut Core) -> &[u8] {
        if self.outgoing.is_empty() {
            self.outgoing = core.take_output(self.slot).unwrap_or_default();
            if let Some(tls) = &mut self.tls {
                self.outgoing = encrypt(tls, core, self.slot, std::mem::take(&mut self.outgoing), self.finishing);
            }
        }
        &self.outgoing[self.written..]
    }

    /// Offers the socket what `unsent` has given.
    #[inline]
    pub fn send(&self) -> std::io::Result<usize> {
        self.socket.send_with_flags(&self.outgoing[self.written..], libc::MSG_NOSIGNAL)
    }

    #[inline]
    pub fn sent(&mut self, core: &mut Core, bytes: usize) {
        self.written += bytes;
        if self.tls.is_none() {
            core.sent(self.slot, bytes);
        }
        if self.written == self.outgoing.len() {
            core.buffers.recycle(std::mem::take(&mut self.outgoing));
            self.written = 0;
        }
    }

    pub fn close(self, core: &mut Core) {
        core.shared().clients.per_core[core.id()].fetch_sub(1, Relaxed);
        core.release(self.slot);
    }
}

fn decrypt(tls: &mut ServerConnection, core: &mut Core, slot: u32, mut bytes: &[u8]) -> std::io::Result<()> {
    while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
        tls.process_new_packets().map_err(std::io::Error::other)?;
        let mut reader = tls.reader();
        loop {
            let len = match reader.fill_buf() {
                Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(plain) => {
                    core.received(slot, plain);
                    plain.len()
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            };
            reader.consume(len);
        }
    }
    Ok(())
}

fn encrypt(tls: &mut ServerConnection, core: &mut Core, slot: u32, plain: Vec<u8>, is_last: bool) -> Vec<u8> {
    let mut encrypted = Vec::new();
    // Writing to memory without a limit cannot fail.
    if !plain.is_empty() && tls.writer().write_all(&plain).is_ok() {
        core.sent(slot, plain.len());
    }
    core.buffers.recycle(plain);
    if is_last {
        tls.send_close_notify();
    }
    if tls.wants_write() {
        core.buffers.supply(&mut encrypted);
    }
    while tls.wants_write() && tls.write_tls(&mut encrypted).is_ok() {}
    encrypted
}
