//! Deriving a game's backward equations and optimal control from its objective.

pub mod adjoint;
mod audit;
pub mod form;
mod formula;
pub mod game;
mod jumps;
pub mod line_search;
mod linear;
mod optimum;
pub mod saddle;
mod shape;
mod trial;
pub mod value;
