//! Fictitious play on a grid, for up to three states: weighted particles at the nodes, and tables in place of networks.
//!
//! The first stage is a `survey`, which finds the `frame` of all the grids. Each further stage climbs the `ladder`
//! to three finer ones, whose extrapolation is the `solution` and whose differences are its error.

mod failure;
mod frame;
mod ladder;
mod numbers;
mod play;
mod solution;
mod stages;
mod survey;
mod verdict;

pub(crate) use stages::{Grid, choice, is_checkpoint, memory_needed};
