//! What every method offers a run. A new method has a folder here, and `engine.rs` chooses it.

pub(super) mod grid;
mod interface;

pub(crate) use interface::Scheme;
