//! Deriving a game's backward equations and optimal control from its objective.

pub mod adjoint;
mod audit;
pub mod form;
mod formula;
pub mod game;
pub mod line_search;
mod linear;
mod optimum;
mod probe;
pub mod saddle;
pub mod value;
