//! What a solve leaves: values at any point, stage records and checkpoints.

pub mod checkpoint;

pub mod decoupling;
mod ending;
pub mod evaluate;
mod labels;

pub mod points;
pub mod stage_record;
