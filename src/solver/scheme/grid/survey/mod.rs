//! Coarse solves that find the frame: where the population goes, where a deviating agent would, and how fast.

mod landmarks;
mod pace;
mod rivals;
mod roughness;
mod search;
mod spans;
mod trials;

pub(super) use search::{Survey, Surveyor};
