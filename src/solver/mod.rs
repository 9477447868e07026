//! Fictitious play for McKean-Vlasov FBSDEs (Han, Hu and Long, arXiv 2204.11924, Algorithm 1).
//!
//! A *stage* simulates a population, refits the mean field to it, and trains Y and Z against that
//! mean field. A *round* is a run of stages under one fall of the learning rate. It ends with an
//! error estimate, which either ends the solve or decides what the next round gets more of.
//! Between stages the whole state is a [`state::State`] on the host, so a checkpoint is a
//! copy of it, and a resumed solve gives the same bits.

mod approx;
mod beginning;
pub(crate) mod certify;
mod driver;
mod engine;
mod estimate;
mod law;
mod newton;
mod output;
mod pilot;
mod plan;
mod records;
mod refit;
mod rescale;
mod scheme;
mod search;
mod simulate;
mod stage;
mod state;
mod swarm;
mod system;
mod tally;
mod train;
mod tuning;

pub use crate::gpu::Cancel;
#[cfg(test)]
pub(crate) use driver::Solver;
pub(crate) use engine::{Beginning, Engine, begin, forecast, rehearse, take_over};
pub use records::{
    Checkpoint, Errors, Estimate, Exploitability, LargestError, OtherSolution, PointValues,
    Simulation, Stage, Tensor, Verdict,
};

// What `verify` and `bench` drive the kernels through.
#[cfg(test)]
pub(crate) use law::distance::Distance;
pub(crate) use {
    approx::architecture::Architecture,
    approx::solution::{DeviceSolution, Solution},
    law::kernels::LawKernels,
    simulate::simulator::Simulator,
    train::descent::{Trainer, Training},
};

#[cfg(test)]
mod tests;
