//! The connections over which MIGRATE sends keys. They block the core that uses them.
//!
//! Tools move a keyspace with one MIGRATE after another, so a connection is kept for a while, and used again for the
//! same server, credentials and database.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam_channel::bounded;
use parking_lot::Mutex;

use crate::config::Endpoint;
use crate::cores::spawn_thread;
use crate::observe::fields;
use crate::resp::{Error, Result, write_command};
use crate::runtime::services::{Delivery, Destination, MigrationService, Reporter};
use crate::runtime::{Ctx, Shared};

const MAX_IDLE_CONNECTIONS: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);
/// A lookup that has timed out keeps its thread until the resolver gives up.
const MAX_LOOKUPS: usize = 64;
/// Longer timeouts count as this one, which any clock can add.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
/// The target has the whole timeout for each piece of this size.
const WRITE_BYTES: usize = 64 * 1024;
const MAX_REPLY_BYTES: usize = 4096;

const CANNOT_CONNECT: Error = Error::fixed("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::fixed("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::fixed("IOERR error or timeout reading to target instance");

#[derive(Default)]
pub struct Migration {
    pool: Mutex<Pool>,
    lookups: AtomicUsize,
}

#[derive(Default)]
struct Pool {
    /// The least recently used first, each with the time of that use.
    idle: Vec<(Destination, TcpStream, Instant)>,
    /// Whether the thread that closes them runs.
    is_tended: bool,
}

impl Migration {
    pub fn install(shared: &Shared) {
        let migration = Arc::new(Self::default());
        shared.services.reporters.add(migration.clone());
        shared.services.migration.get_or_init(|| migration);
    }

    /// A connection that is logged in and has selected the database. Nothing else is sent before both have succeeded,
    /// or keys could land in another database.
    fn open(self: &Arc<Self>, to: &Destination, timeout: Duration) -> Result<TcpStream> {
        if let Some(socket) = self.take_idle(to) {
            return Ok(socket);
        }
        let socket = self.connect(&to.server, timeout)?;
        let (mut auth, mut select) = (Vec::new(), Vec::new());
        write_command(&mut auth, std::iter::once(&b"AUTH"[..]).chain(to.credentials.iter().map(Vec::as_slice)));
        write_command(&mut select, ["SELECT", &to.db.to_string()]);
        let requests = [auth, select].into_iter().skip(usize::from(to.credentials.is_empty()));
        exchange(&socket, timeout, requests).0.outcome.map(|()| socket)
    }

    fn connect(self: &Arc<Self>, server: &Endpoint, timeout: Duration) -> Result<TcpStream> {
        let (deadline, mut failure) = (Instant::now() + timeout, CANNOT_CONNECT);
        for address in self.look_up(server, timeout).unwrap_or_default() {
            match time_left(deadline).and_then(|left| TcpStream::connect_timeout(&address, left)) {
                Ok(socket) => return socket.set_nodelay(true).map(|()| socket).map_err(|_| CANNOT_CONNECT),
                // Valkey learns of a refusal only when it writes.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => failure = CANNOT_WRITE,
                Err(_) => {}
            }
        }
        Err(failure)
    }

    /// The system's resolver takes no timeout, so a name is looked up on another thread.
    fn look_up(self: &Arc<Self>, server: &Endpoint, timeout: Duration) -> Option<Vec<SocketAddr>> {
        if let Ok(address) = server.host.parse::<IpAddr>() {
            return Some(vec![(address, server.port).into()]);
        }
        if self.lookups.fetch_add(1, SeqCst) >= MAX_LOOKUPS {
            self.lookups.fetch_sub(1, SeqCst);
            return None;
        }
        let (this, server, (sender, found)) = (self.clone(), server.clone(), bounded(1));
        spawn_thread("mayfly-lookup", move || {
            let _ = sender.send((server.host.as_str(), server.port).to_socket_addrs().map(Vec::from_iter));
            this.lookups.fetch_sub(1, SeqCst);
        });
        found.recv_timeout(timeout).ok()?.ok()
    }

    fn take_idle(&self, to: &Destination) -> Option<TcpStream> {
        let mut pool = self.pool.lock();
        let index = pool.idle.iter().rposition(|(destination, ..)| destination == to)?;
        Some(pool.idle.remove(index).1).filter(is_quiet)
    }

    fn keep(self: Arc<Self>, to: &Destination, socket: TcpStream) {
        let mut pool = self.pool.lock();
        if pool.idle.len() == MAX_IDLE_CONNECTIONS {
            pool.idle.remove(0);
        }
        pool.idle.push((to.clone(), socket, Instant::now()));
        if !std::mem::replace(&mut pool.is_tended, true) {
            drop(pool);
            spawn_thread("mayfly-migrate", move || self.close_idle());
        }
    }

    /// Ends when no connection is left.
    fn close_idle(&self) {
        loop {
            std::thread::sleep(Duration::from_secs(1));
            let mut pool = self.pool.lock();
            pool.idle.retain(|(.., last_used)| last_used.elapsed() < MAX_IDLE_TIME);
            if pool.idle.is_empty() {
                pool.is_tended = false;
                return;
            }
        }
    }
}

impl MigrationService for Migration {
    fn deliver(
        self: Arc<Self>,
        to: &Destination,
        timeout: Duration,
        requests: &mut dyn Iterator<Item = Vec<u8>>,
    ) -> Delivery {
        let timeout = timeout.min(MAX_TIMEOUT);
        let socket = match self.open(to, timeout) {
            Ok(socket) => socket,
            Err(error) => return Delivery { accepted: Vec::new(), outcome: Err(error) },
        };
        let (delivery, is_complete) = exchange(&socket, timeout, requests);
        if is_complete {
            self.keep(to, socket);
        }
        delivery
    }
}

impl Reporter for Migration {
    fn info(&self, _: &Ctx<'_>, section: &str, out: &mut String) {
        if section == "stats" {
            fields!(out, { "migrate_cached_sockets": self.pool.lock().idle.len() });
        }
    }
}

/// Whether the other side has neither closed the connection nor sent anything unasked.
fn is_quiet(socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).is_ok()
        && socket.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        && socket.set_nonblocking(false).is_ok()
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    Some(deadline.saturating_duration_since(Instant::now()))
        .filter(|left| !left.is_zero())
        .ok_or(ErrorKind::TimedOut.into())
}

/// Sends all of the requests, and then reads a line for each. Also gives whether each has had its answer.
fn exchange(socket: &TcpStream, timeout: Duration, requests: impl Iterator<Item = Vec<u8>>) -> (Delivery, bool) {
    let Ok(count) = send(socket, timeout, requests) else {
        return (Delivery { accepted: Vec::new(), outcome: Err(CANNOT_WRITE) }, false);
    };
    let (mut replies, mut accepted, mut outcome) = (BufReader::new(socket), Vec::new(), Ok(()));
    for _ in 0..count {
        match read_line(&mut replies, Instant::now() + timeout).as_deref().map(<[u8]>::trim_ascii_end) {
            Ok([b'+', ..]) => accepted.push(true),
            Ok([b'-', text @ ..]) => {
                accepted.push(false);
                outcome = outcome.and(Err(Error::quoting("ERR Target instance replied with error: ", text, "")));
            }
            // Whatever else it says, it has not said that it has the key.
            _ => return (Delivery { accepted, outcome: outcome.and(Err(CANNOT_READ)) }, false),
        }
    }
    (Delivery { accepted, outcome }, replies.buffer().is_empty())
}

/// Gives how many requests there were.
fn send(socket: &TcpStream, timeout: Duration, mut requests: impl Iterator<Item = Vec<u8>>) -> io::Result<usize> {
    let (mut out, mut count) = (BufWriter::with_capacity(WRITE_BYTES, TimedWriter { socket, timeout }), 0);
    let sent = requests.try_for_each(|request| out.write_all(&request).map(|()| count += 1)).and_then(|()| out.flush());
    // Dropping it would try again to write what is left.
    let _ = out.into_parts();
    sent.map(|()| count)
}

struct TimedWriter<'a> {
    socket: &'a TcpStream,
    timeout: Duration,
}

impl Write for TimedWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (piece, deadline) = (&bytes[..bytes.len().min(WRITE_BYTES)], Instant::now() + self.timeout);
        let mut rest = piece;
        while !rest.is_empty() {
            self.socket.set_write_timeout(Some(time_left(deadline)?))?;
            match self.socket.write(rest) {
                Ok(written) => rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn read_line(replies: &mut BufReader<&TcpStream>, deadline: Instant) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    while !line.ends_with(b"\n") {
        if replies.buffer().is_empty() {
            replies.get_ref().set_read_timeout(Some(time_left(deadline)?))?;
        }
        let arrived = match replies.fill_buf() {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            arrived => arrived?,
        };
        if arrived.is_empty() || line.len() > MAX_REPLY_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        let length = arrived.iter().position(|&byte| byte == b'\n').map_or(arrived.len(), |end| end + 1);
        line.extend_from_slice(&arrived[..length]);
        replies.consume(length);
    }
    Ok(line)
}
