//! SIGTERM and SIGINT act as SHUTDOWN.

use crate::cores::spawn_thread;
use crate::runtime::Shared;
use crate::runtime::services::PersistenceService;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use std::sync::Arc;

pub fn start(shared: Arc<Shared>, persistence: Arc<dyn PersistenceService>) -> Result<(), String> {
    // The last two are caught only so that they do not kill: a closed terminal, and a file at its size limit.
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ]);
    let mut signals = signals.map_err(|error| format!("cannot handle signals: {error}"))?;
    spawn_thread("mayfly-signals", move || {
        for signal in &mut signals {
            let (name, options) = match signal {
                SIGTERM => ("SIGTERM", shared.config().shutdown_on_sigterm),
                SIGINT => ("SIGINT", shared.config().shutdown_on_sigint),
                _ => continue,
            };
            log::info!("Received {name}");
            persistence.request_shutdown(options, None);
        }
    });
    Ok(())
}
