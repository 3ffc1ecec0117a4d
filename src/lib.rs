//! Mayfly: a Redis-compatible, thread-per-core in-memory server for data that expires.
//!
//! Imports point down this list only. `docs/architecture.md` follows a request through it.
//!
//! | Module | Job |
//! | --- | --- |
//! | `server` | start-up, listening, admin endpoints |
//! | `driver` | sockets: glommio with io_uring, or epoll; TLS |
//! | `replica` | replication |
//! | `persist` | snapshots and the append-only log |
//! | `engine` | connections, batches, tickets, routing, loans |
//! | `commands` | the table, a file for each family, and the context that handlers run in |
//! | `rdb` | Redis's snapshot format |
//! | `store` | table, entries, wheel, eviction, value types |
//! | `config` | settings |
//! | `resp` | the wire protocol |

mod commands;
mod config;
mod driver;
mod engine;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
mod generated;
mod persist;
mod rdb;
mod replica;
mod resp;
mod server;
mod store;

#[cfg(feature = "engine-bench")]
#[doc(hidden)]
pub use engine::bench::session_mix;
pub use server::main;
