//! Bounds on what an expression may ask for, so that any text is handled in bounded time.

/// Nested brackets, calls, signs and powers.
pub const MAX_NESTING: usize = 64;
/// Numbers, names and symbols in one expression.
pub const MAX_TOKENS: usize = 250_000;
/// Entries of one vector or matrix.
pub const MAX_ENTRIES: usize = 512 * 512;
/// Nodes of one graph.
pub const MAX_NODES: usize = 200_000;
/// Steps taken to build one graph, counting those that fold away.
pub const MAX_WORK: usize = 2_000_000;
