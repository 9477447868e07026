//! Paths, populations and their statistics.

pub mod columns;
mod comparison;
pub mod cost;
pub mod health;
pub mod population;
mod sample;
mod scenarios;
pub mod simulator;
pub mod statistics;
