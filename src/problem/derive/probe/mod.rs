//! What an expression is like, judged from its graph and at random points.

pub mod jumps;
pub mod shape;
pub mod trial;
