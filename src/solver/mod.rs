//! Fictitious play for McKean-Vlasov FBSDEs (Han, Hu and Long, arXiv 2204.11924, Algorithm 1).
//!
//! A *stage* simulates a population, refits the mean field to it, and trains Y and Z against that
//! mean field. A *round* is a run of stages under one fall of the learning rate. It ends with an
//! audit, whose error estimate either ends the solve or decides what the next round gets more of.
//! Between stages the whole state is a [`solution::Solution`] on the host, so a checkpoint is a
//! copy of it, and a resumed solve gives the same bits.

mod architecture;
mod audit;
mod auditor;
mod beginning;
mod bsde;
mod checkpoint;
mod comparison;
mod cost;
mod damping;
mod dbdp;
mod decoupling;
mod deep_bsde;
mod engine;
mod evaluate;
mod health;
mod mean_field;
mod memory;
mod misfit;
mod network;
mod newton;
mod pilot;
mod plan;
mod play;
mod population;
mod probe;
mod records;
mod regression;
mod samples;
mod scales;
mod solution;
mod stage;
mod stiffness;
mod survey;
mod verdict;
mod witness;

pub use crate::gpu::Cancel;
pub(crate) use memory::memory_needed;
pub(crate) use play::Solver;
pub use records::{
    Checkpoint, Errors, Estimate, PointValues, Series, Stage, Survey, Tensor, Verdict,
};

// What `verify` and `bench` drive the kernels through.
#[cfg(test)]
pub(crate) use witness::Distance;
pub(crate) use {
    architecture::Architecture,
    bsde::{Trainer, Training},
    engine::Engine,
    solution::{Resident, Solution},
};

#[cfg(test)]
mod tests;
