//! The wire protocol: requests in, replies out, and the text forms of numbers and patterns.

mod args;
mod error;
pub mod float;
pub mod glob;
pub mod inline;
mod integer;
pub mod parser;
mod reply;

pub use args::{Args, OwnedArgs, Span};
pub use error::{Error, Result};
pub use integer::parse_int;
pub use reply::{Protocol, Reply, write_command};
