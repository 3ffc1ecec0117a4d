//! Running and managing Lua scripts and functions.

pub mod eval;
pub mod function;
pub mod script;
