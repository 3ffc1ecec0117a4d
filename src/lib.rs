//! Mayfly: a Redis-compatible, thread-per-core in-memory server for data that expires.

mod store;
