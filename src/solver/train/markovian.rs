//! Markovian iteration (Bender and Zhang, 2008), by stochastic approximation.
//!
//! Paths read Y and Z from one decoupling field. The terminal condition is carried back along them,
//! and the field takes a step towards the values carried. Nothing is shot forward and no gradient
//! passes through X, so the scheme is implicit in Y and Z, and has one segment at any horizon.

use super::descent::Training;
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::regression::Descent;

pub(crate) fn train(queue: &mut Queue, training: &Training, descent: &Descent) -> Result<()> {
    training.descend(queue, 0, descent)
}
