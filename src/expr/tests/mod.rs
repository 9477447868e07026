//! Tests of expressions, and the random expressions that other layers' tests share.

mod graph;
pub(crate) mod random;
