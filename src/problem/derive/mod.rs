//! Deriving a game's backward equations and optimal control from its objective.

pub mod adjoint;
pub mod game;
mod optimum;
