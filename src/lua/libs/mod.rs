//! The libraries that Redis gives to scripts beyond Lua's own. Each `open` pushes its table.

pub mod bit;
pub mod cjson;
pub mod cmsgpack;
pub mod random;
pub mod structs;
