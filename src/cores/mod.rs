//! What the cores' threads have in common: the clock, server-wide conditions, and ways to get a core's attention.

mod clock;
mod gates;
mod mailboxes;
mod threads;
mod wakeups;

pub use clock::{Clock, SystemClock};
pub use gates::{GateState, Gates};
pub use mailboxes::Mailboxes;
pub use threads::{STACK_BYTES, spawn_thread};
pub use wakeups::Wakeups;
