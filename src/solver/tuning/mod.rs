//! Every tuned number of the solver, with the reason for its size.
//!
//! None belongs to one problem. `make accuracy` shows what a change does to all of them.

mod approximation;
mod budgets;
mod iteration;
mod measurement;
mod populations;

pub(crate) use approximation::{ansatz, layer, networks, scaling, symmetry};
pub(crate) use budgets::{final_fit, rates, refit, rounds, sizes, stopping, work};
pub(crate) use iteration::{damping, newton, pilot, search, stiffness};
pub(crate) use measurement::{estimate, remoteness, sample};
pub(crate) use populations::{batching, scenarios, swarm};

/// A number that depends on whether X starts from one point.
pub(crate) struct ByStart<T> {
    pub fixed: T,
    pub random: T,
}

impl<T: Copy> ByStart<T> {
    pub fn of(&self, is_random: bool) -> T {
        if is_random { self.random } else { self.fixed }
    }
}
