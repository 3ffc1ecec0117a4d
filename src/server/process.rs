//! The server as a service: running in the background, the pid file, and messages to systemd.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;

use crate::config::{Config, Supervised};

/// The process's ties to whoever started it. Dropping it removes the pid file.
pub struct Process {
    /// The foreground process waits at the other end to learn whether the start succeeded.
    launcher: Option<PipeWriter>,
    systemd: Option<SocketAddr>,
    pidfile: Option<PathBuf>,
}

impl Process {
    /// Moves to the background if asked to. Call this before any thread is started, since it forks.
    pub fn start(config: &Config) -> Result<Self, String> {
        let systemd = if config.supervised == Supervised::No { None } else { systemd_address() };
        if config.supervised == Supervised::Systemd && systemd.is_none() {
            log::warn!("supervised is systemd, but NOTIFY_SOCKET names no socket");
        }
        // systemd follows the process that it started.
        let launcher = (config.daemonize && systemd.is_none()).then(fork_to_background).transpose();
        let launcher = launcher.map_err(|error| format!("cannot run in the background: {error}"))?;
        Ok(Self { launcher, systemd, pidfile: None })
    }

    /// The ports are bound, so no other server with this configuration is running.
    pub fn listening(&mut self, config: &Config) {
        if !config.pidfile.is_empty() {
            let path = config.dir.join(&config.pidfile);
            match fs::write(&path, format!("{}\n", std::process::id())) {
                Ok(()) => self.pidfile = Some(path),
                Err(error) => log::warn!("Cannot write the pid file {}: {error}", path.display()),
            }
        }
    }

    /// The data is loaded and commands are served.
    pub fn ready(&mut self) {
        if let Some(mut launcher) = self.launcher.take()
            && let Err(error) = leave_terminal().and_then(|()| launcher.write_all(b"+"))
        {
            log::warn!("Cannot detach from the terminal: {error}");
        }
        self.notify("READY=1\nSTATUS=Ready to accept connections\n");
    }

    fn notify(&self, state: &str) {
        if let Some(address) = &self.systemd
            && let Err(error) =
                UnixDatagram::unbound().and_then(|socket| socket.send_to_addr(state.as_bytes(), address))
        {
            log::warn!("Cannot notify systemd: {error}");
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.notify("STOPPING=1\n");
        if let Some(path) = &self.pidfile
            && let Err(error) = fs::remove_file(path)
        {
            log::warn!("Cannot remove the pid file {}: {error}", path.display());
        }
    }
}

fn systemd_address() -> Option<SocketAddr> {
    let name = std::env::var_os("NOTIFY_SOCKET")?;
    match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name).ok(),
        [b'/', ..] => SocketAddr::from_pathname(&name).ok(),
        _ => None,
    }
}

/// Returns in the child only. The parent exits once the child is ready, or with status 1 if the child ends first.
fn fork_to_background() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has a single thread, so the child inherits no lock that another thread holds.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            rustix::process::setsid()?;
            Ok(writer)
        }
        _ => {
            drop(writer);
            std::process::exit(i32::from(reader.read_exact(&mut [0]).is_err()))
        }
    }
}

fn leave_terminal() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    Ok(())
}
