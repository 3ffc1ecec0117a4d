//! The scripts that have been running for a while and can be killed, of which each core may have one.
//!
//! The BUSY gate is closed exactly while one of them is alive and past `busy-reply-threshold`. Killing a script and
//! its first write both take the lock, so a killed script has written nothing.

use std::time::Instant;

use parking_lot::Mutex;

use crate::commands::{Gates, Shared};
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

/// The slow scripts that have not been killed, each with the number of its [`Listing`].
static ALIVE: Mutex<(u64, Vec<(u64, Slow)>)> = Mutex::new((0, Vec::new()));

fn update_gate(shared: &Shared, alive: &[(u64, Slow)]) {
    *shared.gates.busy_clients.lock() = alive.iter().map(|(_, slow)| slow.client).collect();
    match alive.iter().find(|(_, slow)| slow.overdue) {
        Some((_, slow)) => shared.refuse_with(Gates::BUSY, slow.kind.refusal()),
        None => shared.set_gates(Gates::BUSY, false),
    }
}

/// A running script's place on the list. Dropping it ends the script's claim on the gate.
pub struct Listing<'a> {
    shared: &'a Shared,
    number: u64,
    kind: Kind,
}

impl<'a> Listing<'a> {
    pub fn new(shared: &'a Shared, slow: Slow) -> Self {
        let (count, alive) = &mut *ALIVE.lock();
        *count += 1;
        let listing = Listing { shared, number: *count, kind: slow.kind };
        alive.push((*count, slow));
        listing
    }

    /// Changes what is known of the script, or fails if it has been killed.
    pub fn update(&self, change: impl FnOnce(&mut Slow)) -> Result {
        let (_, alive) = &mut *ALIVE.lock();
        let killed = || Error::new(format!("ERR Script killed by user with {}.", self.kind.kill_command()));
        let (_, slow) = alive.iter_mut().find(|(number, _)| *number == self.number).ok_or_else(killed)?;
        let was_overdue = slow.overdue;
        change(slow);
        if slow.overdue && !was_overdue {
            let (milliseconds, kill) = (slow.started.elapsed().as_millis(), self.kind.kill_command());
            log::warn!("A script has run for {milliseconds} ms; clients get BUSY until it ends or {kill} ends it");
            update_gate(self.shared, alive);
        }
        Ok(())
    }
}

impl Drop for Listing<'_> {
    fn drop(&mut self) {
        let (_, alive) = &mut *ALIVE.lock();
        alive.retain(|(number, _)| *number != self.number);
        update_gate(self.shared, alive);
    }
}

/// Kills every slow script of this kind that has not written.
pub fn kill(shared: &Shared, kind: Kind) -> Result {
    let (_, alive) = &mut *ALIVE.lock();
    if alive.extract_if(.., |(_, slow)| slow.kind == kind && !slow.has_written).count() > 0 {
        update_gate(shared, alive);
        return Ok(());
    }
    Err(match alive.iter().map(|(_, slow)| slow).min_by_key(|slow| slow.kind != kind) {
        None => Error::fixed("NOTBUSY No scripts in execution right now."),
        Some(slow) if slow.kind != kind => slow.kind.refusal(),
        Some(_) => Error::fixed(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the \
             script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ),
    })
}

/// The one that became slow first, preferring functions.
pub fn first() -> Option<Slow> {
    ALIVE.lock().1.iter().map(|(_, slow)| slow).min_by_key(|slow| slow.kind != Kind::Function).cloned()
}
