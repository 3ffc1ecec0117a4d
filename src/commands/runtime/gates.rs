//! Server-wide conditions that refuse, delay or slow commands. While none holds, checking costs one branch.

use super::Shared;
use crate::commands::Flags;
use crate::config::Config;
use crate::resp::{Error, Result};
use crate::store::Expiry;
use bitflags::bitflags;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::SeqCst};

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Gates: u32 {
        /// Data is being loaded: most commands are refused, and nothing expires.
        const LOADING = 1;
        /// A script has run for too long. `refuse_with` gives the text.
        const BUSY = 1 << 1;
        /// Snapshots or the log fail. `refuse_with` gives the text.
        const SNAPSHOT_FAILED = 1 << 2;
        const LOG_FAILED = 1 << 3;
        const TOO_FEW_REPLICAS = 1 << 4;
        /// This is a replica: its primary removes keys.
        const FOLLOWING = 1 << 5;
        const READ_ONLY = 1 << 6;
        /// A replica without its primary that may not serve stale data.
        const STALE = 1 << 7;
        /// CLIENT PAUSE, until `pause_end_ms`.
        const WRITES_PAUSED = 1 << 8;
        const ALL_PAUSED = 1 << 9;
        /// Writes wait until a snapshot's reader has caught up.
        const SNAPSHOT_BEHIND = 1 << 10;
        /// Writes wait while a shutdown puts the data on disk.
        const STOPPING = 1 << 11;
        const SUBSCRIBERS = 1 << 12;
        const MONITORS = 1 << 13;
        /// A replica has lost its data to a full sync that has not succeeded, or holds half of a transaction.
        const NOT_WHOLE = 1 << 14;

        const PAUSED = Self::WRITES_PAUSED.bits() | Self::ALL_PAUSED.bits();
    }
}

#[derive(Default)]
pub struct GateState {
    bits: AtomicU32,
    refusals: Mutex<Vec<(Gates, Error)>>,
    /// While `BUSY`, the clients whose scripts are slow. What they have sent since waits, and is not refused.
    pub busy_clients: Mutex<Vec<u64>>,
    /// In Unix milliseconds.
    pub pause_end_ms: AtomicI64,
}

impl GateState {
    #[inline]
    pub fn get(&self) -> Gates {
        Gates::from_bits_retain(self.bits.load(SeqCst))
    }

    fn refusal(&self, gates: Gates) -> Error {
        let found = self.refusals.lock().iter().find(|(gate, _)| gates.contains(*gate)).map(|(_, error)| error.clone());
        found.unwrap_or(Error::fixed("MISCONF Errors writing to disk."))
    }
}

impl Gates {
    pub fn expiry(self) -> Expiry {
        if self.contains(Self::LOADING) {
            Expiry::Ignore
        } else if self.intersects(Self::FOLLOWING | Self::PAUSED) {
            Expiry::Hide
        } else {
            Expiry::Remove
        }
    }

    /// Whether a command with these flags has to wait.
    pub fn delays(self, flags: Flags) -> bool {
        let writes_wait = self.intersects(Self::WRITES_PAUSED | Self::SNAPSHOT_BEHIND | Self::STOPPING);
        self.contains(Self::ALL_PAUSED) || writes_wait && flags.intersects(Flags::WRITE | Flags::MAY_WRITE)
    }
}

impl Shared {
    /// Sets or clears gates, and has the cores look again at the commands that they delay.
    pub fn set_gates(&self, gates: Gates, on: bool) {
        let before = if on {
            self.gates.bits.fetch_or(gates.bits(), SeqCst)
        } else {
            self.gates.bits.fetch_and(!gates.bits(), SeqCst)
        };
        if before & gates.bits() != if on { gates.bits() } else { 0 } {
            self.post.wake_all();
        }
    }

    /// Sets a gate whose error text varies.
    pub fn refuse_with(&self, gate: Gates, error: Error) {
        let mut refusals = self.gates.refusals.lock();
        refusals.retain(|(other, _)| *other != gate);
        refusals.push((gate, error));
        self.set_gates(gate, true);
    }

    /// Whether the server's state lets a command with these flags run.
    pub fn admit(&self, gates: Gates, config: &Config, flags: Flags) -> Result {
        let refuses = |gate, unless| gates.contains(gate) && !flags.contains(unless);
        if flags.contains(Flags::DENYOOM) && self.pressure.refuses_writes(config, gates) {
            return Err(Error::OUT_OF_MEMORY);
        }
        if flags.contains(Flags::WRITE) {
            if gates.intersects(Gates::SNAPSHOT_FAILED | Gates::LOG_FAILED) {
                return Err(self.gates.refusal(gates & (Gates::SNAPSHOT_FAILED | Gates::LOG_FAILED)));
            }
            if gates.contains(Gates::TOO_FEW_REPLICAS) {
                return Err(Error::fixed("NOREPLICAS Not enough good replicas to write."));
            }
            if gates.contains(Gates::READ_ONLY) {
                return Err(Error::READ_ONLY);
            }
        }
        if refuses(Gates::STALE, Flags::STALE) {
            Err(Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."))
        } else if refuses(Gates::LOADING, Flags::LOADING) {
            // Some clients recognise this error by its whole text.
            Err(Error::fixed("LOADING Redis is loading the dataset in memory"))
        } else if refuses(Gates::BUSY, Flags::ALLOW_BUSY) {
            Err(self.gates.refusal(Gates::BUSY))
        } else {
            Ok(())
        }
    }
}
