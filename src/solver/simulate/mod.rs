//! Paths and populations.

pub mod health;
pub mod population;
pub mod simulator;
