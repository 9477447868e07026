//! Every tuned number of the solver, with the reason for its size.
//!
//! None belongs to one problem. `make accuracy` shows what a change does to all of them.

mod approximation;
mod budgets;
mod by_start;
mod iteration;
mod measurement;
mod populations;

pub(crate) use approximation::{ansatz, layer, networks, scaling, symmetry};
pub(crate) use budgets::{final_fit, rates, refit, rounds, sizes, stopping, work};
pub(crate) use iteration::{damping, newton, pilot, search, stiffness};
pub(crate) use measurement::{estimate, remoteness, sample};
pub(crate) use populations::{batching, scenarios, swarm};
