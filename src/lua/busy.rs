//! The scripts that have been running for a while and can be killed, of which each core may have one.
//!
//! The BUSY gate is closed exactly while one of them is alive and past `busy-reply-threshold`. Killing a script and
//! its first write both take the lock, so a killed script has written nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use crate::cores::{GateState, Gates};
use crate::resp::{Error, OwnedArgs, Result};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Script,
    Function,
}

impl Kind {
    pub fn kill_command(self) -> &'static str {
        if self == Kind::Script { "SCRIPT KILL" } else { "FUNCTION KILL" }
    }

    pub fn refusal(self) -> Error {
        let kill = self.kill_command();
        Error::new(format!("BUSY Redis is busy running a script. You can only call {kill} or SHUTDOWN NOSAVE."))
    }
}

#[derive(Clone)]
pub struct Slow {
    pub kind: Kind,
    pub client: u64,
    pub request: OwnedArgs,
    pub started: Instant,
    pub has_written: bool,
    pub overdue: bool,
}

pub struct SlowScripts {
    /// Those that have not been killed, each with the number of its [`Registration`].
    alive: Mutex<Vec<(u64, Slow)>>,
    last_number: AtomicU64,
    gates: Arc<GateState>,
}

impl SlowScripts {
    pub(super) fn new(gates: &Arc<GateState>) -> Self {
        Self { alive: Mutex::default(), last_number: 0.into(), gates: gates.clone() }
    }

    pub fn register(&self, slow: Slow) -> Registration<'_> {
        let (number, kind) = (self.last_number.fetch_add(1, Relaxed), slow.kind);
        self.alive.lock().push((number, slow));
        Registration { scripts: self, number, kind }
    }

    fn update_gate(&self, alive: &[(u64, Slow)]) {
        match alive.iter().find(|(_, slow)| slow.overdue) {
            Some((_, slow)) => self.gates.refuse_with(Gates::BUSY, slow.kind.refusal()),
            None => self.gates.set(Gates::BUSY, false),
        }
    }

    /// The clients whose scripts are slow. What they have sent since waits, and is not refused.
    pub fn clients(&self) -> Vec<u64> {
        self.alive.lock().iter().map(|(_, slow)| slow.client).collect()
    }

    /// Kills every slow script of this kind that has not written.
    pub fn kill(&self, kind: Kind) -> Result {
        let mut alive = self.alive.lock();
        if alive.extract_if(.., |(_, slow)| slow.kind == kind && !slow.has_written).count() > 0 {
            self.update_gate(&alive);
            return Ok(());
        }
        Err(match alive.iter().map(|(_, slow)| slow).min_by_key(|slow| slow.kind != kind) {
            None => Error::fixed("NOTBUSY No scripts in execution right now."),
            Some(slow) if slow.kind != kind => slow.kind.refusal(),
            Some(_) => Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ),
        })
    }

    /// The one that became slow first, preferring functions.
    pub fn first(&self) -> Option<Slow> {
        self.alive.lock().iter().map(|(_, slow)| slow).min_by_key(|slow| slow.kind != Kind::Function).cloned()
    }
}

/// A running script's place among the slow ones. Dropping it ends the script's claim on the gate.
pub struct Registration<'a> {
    scripts: &'a SlowScripts,
    number: u64,
    kind: Kind,
}

impl Registration<'_> {
    /// Changes what is known of the script, or fails if it has been killed.
    pub fn update(&self, change: impl FnOnce(&mut Slow)) -> Result {
        let mut alive = self.scripts.alive.lock();
        let killed = || Error::new(format!("ERR Script killed by user with {}.", self.kind.kill_command()));
        let (_, slow) = alive.iter_mut().find(|(number, _)| *number == self.number).ok_or_else(killed)?;
        let was_overdue = slow.overdue;
        change(slow);
        if slow.overdue && !was_overdue {
            let (milliseconds, kill) = (slow.started.elapsed().as_millis(), self.kind.kill_command());
            log::warn!("A script has run for {milliseconds} ms; clients get BUSY until it ends or {kill} ends it");
            self.scripts.update_gate(&alive);
        }
        Ok(())
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let mut alive = self.scripts.alive.lock();
        alive.retain(|(number, _)| *number != self.number);
        self.scripts.update_gate(&alive);
    }
}
