//! Mayfly: a Redis-compatible, thread-per-core in-memory server for data that expires.
//!
//! Imports point down this list only, which `tests/architecture.rs` checks. `docs/architecture.md` follows a request
//! through it, and has a glossary.
//!
//! | Module | Job |
//! | --- | --- |
//! | `server` | start-up, listening, signals, HTTP endpoints |
//! | `driver` | sockets, on io_uring or epoll; TLS |
//! | `replication` | Redis's replication protocol, as a primary and as a replica |
//! | `persist` | snapshots and the append-only log |
//! | `engine` | connections, batches, tickets, routing, loans |
//! | `commands` | handlers and their rows, and nothing else |
//! | `runtime` | what a handler runs in: the row type, its context, sessions, transactions, the journal |
//! | `lua` | the interpreter, its sandbox and libraries, the caches of code, key analysis |
//! | `observe` | statistics, the command log, the latency monitor |
//! | `clients` | connections as every core sees them: notices, subscriptions, waiters |
//! | `acl` | users and their rules |
//! | `cores` | the clock, gates, wake-ups and mailboxes |
//! | `rdb` | Redis's snapshot format |
//! | `store` | the data: table, entries, wheel, eviction, value types |
//! | `hyperloglog` | the encodings of a sketch in a string, and its estimate |
//! | `geo` | places as scores, distances, and the cells that a search reads |
//! | `config` | settings |
//! | `resp` | the wire protocol |
//! | `text` | numbers, patterns and quoted words as text |
//! | `memory` | the allocators, their count, compaction, and freeing in the background |
//! | `counters` | counters and histograms with one writer |

mod acl;
mod clients;
mod commands;
mod config;
mod cores;
mod counters;
mod driver;
mod engine;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(test)]
mod generated;
mod geo;
mod hyperloglog;
mod lua;
mod memory;
mod observe;
mod persist;
mod rdb;
mod replication;
mod resp;
mod runtime;
mod server;
mod store;
mod text;

#[cfg(feature = "engine-bench")]
#[doc(hidden)]
pub use engine::bench::session_mix;
pub use server::main;
