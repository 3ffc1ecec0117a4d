pub mod float;
pub mod glob;
