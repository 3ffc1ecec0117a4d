//! HELLO and CLIENT: what a connection says about itself, and what an operator does to connections.

mod filter;
pub mod monitor;
pub mod others;
pub mod own;
pub mod tracking;

use super::prelude::*;

/// What the subcommands have in common.
const SUBCOMMAND: Command = Command {
    arity: 2,
    flags: flags!(NOSCRIPT | LOADING | STALE),
    group: Group::Connection,
    route: Route::Connection,
    ..Command::ROW
};
