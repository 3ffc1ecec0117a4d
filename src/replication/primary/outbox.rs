//! Sends a snapshot as fast as its replica takes it, with only a window of it in memory.
//!
//! A snapshot that waits for its reader ends up holding writes back, and keeps other snapshots from starting.
//! Before either happens the rest goes to a file, which the replica is then sent at its own pace.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Instant;

use super::flow::{POLL, Window};
use super::replicas::Phase;
use crate::clients::Client;
use crate::persist::spool;
use crate::replication::{Replication, closed};

pub struct Outbox<'a> {
    replication: &'a Replication,
    client: &'a Client,
    window: Window,
    /// The client's `sent_bytes` when it was last seen to move, and the time.
    moved: (u64, Instant),
    spool: Option<Spool>,
    /// Whether the snapshot's first line has been sent.
    is_open: bool,
}

struct Spool {
    file: File,
    written: u64,
    forwarded: u64,
}

impl<'a> Outbox<'a> {
    pub fn new(replication: &'a Replication, client: &'a Arc<Client>) -> Self {
        let (window, moved) = (Window::new(&replication.shared, client), (client.sent_bytes.get(), Instant::now()));
        Self { replication, client, window, moved, spool: None, is_open: false }
    }

    /// Sends the line that the snapshot starts with. Keep-alives end here.
    pub fn open(&mut self, line: &str) -> io::Result<()> {
        self.replication.state.lock().replica(self.client).ok_or_else(closed)?.phase = Phase::Sending;
        self.is_open = true;
        self.window.post(line.as_bytes());
        Ok(())
    }

    /// Has what is written from now on go through a file.
    pub fn hold_back(&mut self) -> io::Result<()> {
        let file = spool::create(&self.replication.shared.config())?;
        self.spool = Some(Spool { file, written: 0, forwarded: 0 });
        Ok(())
    }

    pub fn spooled_bytes(&self) -> u64 {
        self.spool.as_ref().map_or(0, |spool| spool.written)
    }

    /// Returns when all that was written is posted.
    pub fn drain_spool(&mut self) -> io::Result<()> {
        while !self.forward()? {
            self.pause()?;
        }
        self.spool = None;
        Ok(())
    }

    /// Closes the connection once it has been sent everything.
    pub fn close(mut self) -> io::Result<()> {
        self.drain_spool()?;
        while (self.window.unsent() > 0 || self.client.output_bytes.get() > 0) && self.is_connected() {
            self.pause().or_else(|error| if self.is_connected() { Err(error) } else { Ok(()) })?;
        }
        self.replication.shared.clients.disconnect(self.client.address);
        Ok(())
    }

    fn is_connected(&self) -> bool {
        self.replication.shared.clients.get(self.client.address.id).is_some()
    }

    fn piece_bytes(&self) -> usize {
        self.window.size / 8
    }

    fn has_room(&self) -> bool {
        self.is_open && self.window.has_room()
    }

    /// Posts as much of the file as there is room for. Gives whether that was all of it.
    fn forward(&mut self) -> io::Result<bool> {
        loop {
            let (has_room, piece_bytes) = (self.has_room(), self.piece_bytes());
            let Some(spool) = self.spool.as_mut().filter(|spool| spool.forwarded < spool.written) else {
                return Ok(true);
            };
            if !has_room {
                return Ok(false);
            }
            let mut piece = vec![0; (spool.written - spool.forwarded).min(piece_bytes as u64) as usize];
            spool.file.read_exact_at(&mut piece, spool.forwarded)?;
            spool.forwarded += piece.len() as u64;
            self.window.post(&piece[..]);
        }
    }

    /// Gives the replica a moment, unless it has gone or has taken nothing for `repl-timeout`.
    fn pause(&mut self) -> io::Result<()> {
        let sent = self.client.sent_bytes.get();
        if sent != self.moved.0 {
            self.moved = (sent, Instant::now());
        } else if !self.is_connected() {
            return Err(closed());
        } else if self.moved.1.elapsed().as_secs() >= self.replication.shared.config().repl_timeout {
            return Err(io::Error::other("it has taken nothing for too long"));
        }
        std::thread::sleep(POLL);
        Ok(())
    }
}

impl Write for Outbox<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_connected() {
            return Err(closed());
        }
        while self.spool.is_none() && !self.has_room() {
            if !self.replication.persistence.snapshots.is_pressed() {
                self.pause()?;
            } else if self.hold_back().is_err() {
                // Without a disk the connection's buffer takes it, up to the limit that drops the replica.
                break;
            }
        }
        let piece = &bytes[..bytes.len().min(self.piece_bytes())];
        let Some(spool) = &mut self.spool else {
            self.window.post(piece);
            return Ok(piece.len());
        };
        spool.file.write_all(bytes)?;
        spool.written += bytes.len() as u64;
        self.forward().map(|_| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
