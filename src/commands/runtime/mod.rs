//! What handlers run in: the context of one command, its connection's session, and the state that all
//! cores share. None of that state is keyspace data.
//!
//! The families depend on this module. It depends on the table, and on two families: on `acl`, because a
//! session runs as a user whose rules every nested command must pass, and on `client` for `Ctx::feed_monitors`.

mod blocking;
mod broker;
mod clients;
mod context;
mod gates;
mod journal;
mod latency;
mod post;
mod pressure;
mod session;
mod shared;
mod slowlog;
mod stats;
mod threads;
mod transaction;

pub use blocking::Blocked;
pub use broker::{Stamp, Topic};
pub use clients::{Client, ClientClass, Details, Peer};
pub use context::{Ctx, Place, Workspace};
pub use gates::Gates;
pub use journal::{Chunk, JournalSink, Sinks};
pub use post::{Notice, Task};
pub use session::{Caller, ReplyMode, Session};
pub use shared::{Clock, Service, Shared, SystemClock};
pub use stats::{CoreStats, Rates};
pub use threads::spawn_thread;
pub use transaction::{Transaction, Watch};
