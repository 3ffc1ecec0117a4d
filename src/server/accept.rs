//! A thread that accepts connections and gives each to the core that has fewest.

use super::listen::{Listener, Listeners};
use super::tls::Tls;
use crate::clients::Peer;
use crate::config::Config;
use crate::cores::spawn_thread;
use crate::driver::Arrival;
use crate::resp::Error;
use crate::runtime::Shared;
use crossbeam_channel::Sender;
use rustix::event::{PollFd, PollFlags, poll};
use socket2::{SockAddr, Socket, TcpKeepalive};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

const TOO_MANY: Error = Error::fixed("ERR max number of clients reached");
const PROTECTED: Error = Error::fixed(
    "DENIED Running in protected mode because protected mode is enabled and no password is set for the default \
     user, so only local connections are accepted. Set a password with requirepass or ACL SETUSER, or, on a \
     network that you trust, set protected-mode to no.",
);

struct Acceptor {
    shared: Arc<Shared>,
    tls: Arc<Tls>,
    arrivals: Vec<Sender<Arrival>>,
    /// Closed to make room for turning a client away when descriptors run out.
    spare: Option<Socket>,
    last_core: usize,
}

pub fn start(
    shared: Arc<Shared>,
    listeners: Listeners,
    tls: Arc<Tls>,
    arrivals: Vec<Sender<Arrival>>,
) -> JoinHandle<()> {
    spawn_thread("accept", move || {
        let mut acceptor =
            Acceptor { shared, tls, arrivals, spare: listeners.all[0].socket.try_clone().ok(), last_core: 0 };
        let mut watched: Vec<_> =
            listeners.all.iter().map(|listener| PollFd::new(&listener.socket, PollFlags::IN)).collect();
        loop {
            if poll(&mut watched, None).is_err() {
                continue;
            }
            for (listener, _) in listeners.all.iter().zip(&watched).filter(|(_, watched)| !watched.revents().is_empty())
            {
                acceptor.accept(listener);
            }
        }
    })
}

impl Acceptor {
    fn accept(&mut self, listener: &Listener) {
        match listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
            Ok((socket, address)) => {
                if let Err(error) = self.hand_over(socket, &address, listener.uses_tls) {
                    log::debug!("Dropping a new connection: {error}");
                }
            }
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted) => {}
            Err(error) => {
                log::warn!("Cannot accept a connection: {error}");
                if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
                    self.turn_away(listener);
                }
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }

    /// Tells the next client that there is no room, using the spare descriptor.
    fn turn_away(&mut self, listener: &Listener) {
        self.spare = None;
        if let Ok((socket, _)) = listener.socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
            let _ = socket.send_with_flags(&[b"-", TOO_MANY.text(), b"\r\n"].concat(), libc::MSG_NOSIGNAL);
        }
        self.spare = listener.socket.try_clone().ok();
    }

    fn hand_over(&mut self, socket: Socket, address: &SockAddr, uses_tls: bool) -> io::Result<()> {
        let (shared, config) = (&self.shared, self.shared.config());
        let peer = describe(&socket, address, &config)?;
        let tls = uses_tls.then(|| self.tls.begin_handshake()).transpose()?;
        let loads = &shared.clients.per_core;
        let refusal = if loads.iter().map(|load| load.load(Relaxed)).sum::<usize>() >= config.maxclients {
            Some(TOO_MANY)
        } else {
            (config.protected_mode && !peer.is_local && shared.users.is_open()).then_some(PROTECTED)
        };
        let in_turn = (1..=loads.len()).map(|step| (self.last_core + step) % loads.len());
        self.last_core = in_turn.min_by_key(|&core| loads[core].load(Relaxed)).unwrap_or(0);
        loads[self.last_core].fetch_add(1, Relaxed);
        let arrival = Arrival { socket, id: shared.clients.new_id(), peer, tls, refusal };
        self.arrivals[self.last_core].send(arrival).map_err(|_| ErrorKind::BrokenPipe)?;
        shared.wakeups.wake(self.last_core);
        Ok(())
    }
}

/// Names the socket's ends, and sets its TCP options.
fn describe(socket: &Socket, address: &SockAddr, config: &Config) -> io::Result<Peer> {
    let descriptor = socket.as_raw_fd();
    let (Some(remote), Some(local)) = (address.as_socket(), socket.local_addr()?.as_socket()) else {
        let address = format!("{}:0", config.unixsocket);
        return Ok(Peer { local_address: address.clone(), address, descriptor, is_unix: true, is_local: true });
    };
    socket.set_tcp_nodelay(true)?;
    if config.tcp_keepalive > 0 {
        // The kernel refuses more than about nine hours.
        let idle = Duration::from_secs(config.tcp_keepalive.min(32_767));
        let interval = (idle / 3).max(Duration::from_secs(1));
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3))?;
    }
    let is_local = remote.ip().to_canonical().is_loopback();
    Ok(Peer { address: remote.to_string(), local_address: local.to_string(), descriptor, is_unix: false, is_local })
}
