//! The data. It knows nothing of sockets, threads or commands.
//!
//! ```text
//! keyspace   the shards a core holds, and the one write path
//!   shard    a core's databases, with who watches and waits on their keys
//!     db     table + slab + wheel
//!       types, memory
//! ```

pub mod counters;
mod db;
pub mod effects;
mod eviction;
pub mod interest;
mod keyspace;
pub mod memory;
mod placement;
mod shard;
pub mod types;
mod value;

pub use db::{Db, NEVER, SnapshotSink};
pub use keyspace::{Event, Expiry, Keyspace, Lookahead, Scope, Tally, Target, Ttl};
pub use placement::{MAX_SHARDS, Placement, ShardSet};
pub use shard::Shard;
pub use value::{Collection, Kind, Value, ValueRef};
