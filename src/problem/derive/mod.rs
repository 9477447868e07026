//! Deriving a game's backward equations and optimal control from its objective.

pub mod adjoint;
pub mod form;
pub mod game;
pub mod line_search;
mod linear;
mod optimum;
mod shape;
mod trial;
pub mod value;
