//! Printing a problem as the engine understands it.

pub mod describe;
pub mod notation;
