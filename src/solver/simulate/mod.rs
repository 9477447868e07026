//! Paths, populations and their statistics.

mod comparison;
pub mod cost;
pub mod health;
pub mod population;
pub mod simulator;
pub mod statistics;
