//! The wire protocol: requests in, replies out.

mod args;
mod error;
pub mod parser;
mod reply;

pub use args::{Args, OwnedArgs, Span};
pub use error::{Error, Result};
pub use reply::{Protocol, Reply, header_len, write_bulk_header, write_command, write_shared_command};
