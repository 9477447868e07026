//! Expressions: from text to a graph of scalar operations, and from there to numbers or WGSL.
//!
//! A [`Graph`] is an arena in which equal expressions share one [`Id`], and every node comes after
//! its operands. Each transformation is therefore one pass over a sorted list, with no recursion.

mod derivative;
mod evaluate;
mod graph;
mod input;
mod operator;
mod rewrite;
mod wgsl;

#[cfg(test)]
pub(crate) mod tests;

pub use evaluate::Program;
pub use graph::{Graph, Id, Node};
pub use input::Input;
pub use operator::Op;
pub use wgsl::{WGSL_MATH, Wgsl};
