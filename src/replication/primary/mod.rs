//! The side that replicas connect to. A replica serves its own replicas the same way.

mod feed;
mod flow;
mod full_sync;
mod options;
mod outbox;
mod replicas;
mod supervise;
mod wait;

pub use options::ReplicaOptions;
pub use replicas::Replica;
pub use wait::Wait;
