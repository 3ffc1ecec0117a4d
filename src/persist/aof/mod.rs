//! The append-only log, in Redis 7's layout: a base snapshot, files of commands, and a manifest that lists them.
//!
//! ```text
//! journal --> appender --> part (the last file of commands)
//! rewrite: a snapshot becomes the next base, while the appender fills the next part beside the current one
//! ```

mod appender;
mod directory;
mod manifest;
mod part;
pub mod reader;
mod recover;
mod replay;
mod rewrite;

pub use appender::Appender;
pub(super) use directory::Directory;
#[cfg(fuzzing)]
pub(crate) use manifest::Manifest;
