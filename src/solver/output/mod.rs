//! What a solve leaves: statistics, values at any point, stage records and checkpoints.

pub mod checkpoint;
mod comparison;
mod cost;
pub mod decoupling;
pub mod evaluate;
pub mod simulation;
pub mod stage_record;
