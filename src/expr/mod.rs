//! Expressions: from text to a graph of scalar operations, and from there to numbers or WGSL.
//!
//! A [`Graph`] is an arena in which equal expressions share one [`Id`], and every node comes after
//! its operands. Each transformation is therefore one pass over a sorted list, with no recursion.
//!
//! Text is parsed to a postfix list of [`Step`]s. Vectors and matrices exist only as [`Tensor`]s of
//! scalar nodes, so derivatives, the evaluator and the WGSL writer know no shapes.

mod derivative;
mod evaluate;
mod functions;
mod graph;
mod input;
mod interval;
pub mod least_squares;
mod limits;
mod matrices;
mod operator;
mod parser;
mod rewrite;
mod signs;
mod tensor;
mod token;
mod wgsl;

#[cfg(test)]
pub(crate) mod tests;

pub use evaluate::{Column, Program};
pub use functions::{call, function_names};
pub use graph::{Graph, Id, Node, walk};
pub use input::{Input, Reads};
pub use interval::Interval;
pub use operator::Op;
pub use parser::{Step, Subscript, parse};
pub use tensor::{Pick, Shape, Tensor};
pub use token::{Fault, is_name};
pub use wgsl::WGSL_MATH;
