//! The certificates that new TLS connections get. Reloading leaves open connections as they are.

use crate::config::{Config, tls};
use crate::runtime::Ctx;
use crate::runtime::services::SettingsListener;
use parking_lot::Mutex;
use rustls::{ServerConfig, ServerConnection};
use std::io;
use std::sync::Arc;

pub struct Tls {
    /// Absent without `tls-port`.
    current: Mutex<Option<Arc<ServerConfig>>>,
    /// Loaded for a CONFIG SET that something else may still refuse.
    proposed: Mutex<Option<Arc<ServerConfig>>>,
}

/// Reads every file that `config` puts to use, so that a bad one is found now rather than at a failover.
fn load(config: &Config) -> Result<Option<Arc<ServerConfig>>, String> {
    if config.tls_replication {
        tls::client(config)?;
    }
    (config.tls_port != 0).then(|| tls::server(config)).transpose()
}

impl Tls {
    pub fn new(config: &Config) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self { current: Mutex::new(load(config)?), proposed: Mutex::default() }))
    }

    pub fn begin_handshake(&self) -> io::Result<Box<ServerConnection>> {
        let current = self.current.lock().clone().ok_or(io::ErrorKind::Unsupported)?;
        ServerConnection::new(current).map(Box::new).map_err(io::Error::other)
    }
}

impl SettingsListener for Tls {
    fn check_config(&self, old: &Config, new: &Config) -> Result<(), String> {
        let loaded = if tls::differs(old, new) { load(new) } else { Ok(None) };
        *self.proposed.lock() = loaded.map_err(|reason| format!("Unable to update TLS configuration: {reason}"))?;
        Ok(())
    }

    fn apply_config(&self, _: &mut Ctx<'_>, _: &Config) {
        if let Some(proposed) = self.proposed.lock().take() {
            *self.current.lock() = Some(proposed);
            log::info!("The TLS files have been reloaded");
        }
    }
}
