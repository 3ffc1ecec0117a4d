//! The side that replicas connect to. A replica serves its own replicas the same way.

mod feed;
mod flow;
mod full_sync;
mod introduction;
mod outbox;
mod replicas;
mod supervise;
mod wait;

pub use introduction::Introduction;
pub use replicas::Replica;
pub use wait::Wait;
