//! Sweeps: one problem solved for several values of some keys, each with several seeds.

mod plan;
mod results;

pub use plan::{Dimension, Plan, SEED_KEY, short};
pub use results::Results;
