//! The side that replicas connect to. A replica serves its own replicas the same way.

mod feed;
mod flow;
mod full_sync;
mod outbox;
mod roster;
mod tend;
mod wait;

pub use roster::{Introduction, Replica};
pub use wait::Wait;
