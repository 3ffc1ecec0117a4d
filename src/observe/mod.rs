//! What the server records about its own work: counters, slow commands, delays and CPU time.

mod fields;
mod latency;
pub mod process;
mod slowlog;
mod stats;
mod totals;

pub(crate) use fields::fields;
pub use slowlog::SlowCommand;
pub use stats::{CoreStats, Rates};
pub use totals::Stats;
