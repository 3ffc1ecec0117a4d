//! The process's resource limits, raised as far as its hard limits allow.

use crate::config::Config;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Gives the limit that holds afterwards, if there is one.
fn raise(resource: Resource) -> Option<u64> {
    let Rlimit { current, maximum } = getrlimit(resource);
    if setrlimit(resource, Rlimit { current: maximum, maximum }).is_ok() { maximum } else { current }
}

/// Lowers `maxclients` where there are too few descriptors for it.
pub fn raise_all(config: &mut Config, shards: usize) {
    // Each core's rings count as locked memory.
    raise(Resource::Memlock);
    let Some(descriptors) = raise(Resource::Nofile) else { return };
    // Files, listeners, and each core's rings and eventfds.
    let reserved = 32 + 8 * shards;
    let room = usize::try_from(descriptors).unwrap_or(usize::MAX).saturating_sub(reserved).max(1);
    if room < config.maxclients {
        log::warn!("maxclients is lowered to {room}, since the process may open only {descriptors} descriptors");
        config.maxclients = room;
    }
}
