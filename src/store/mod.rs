//! The data of one shard.

pub mod types;
