//! The BSDE solvers, one a file.

mod dbdp;
mod deep_bsde;
pub mod descent;
mod markovian;

use descent::Training;

use super::approx::regression::Descent;
use crate::Result;
use crate::gpu::Queue;
use crate::problem::Method;

/// Trains Y and Z under the mean field that the solution holds.
pub(crate) fn train(
    queue: &mut Queue,
    method: Method,
    training: &Training,
    descent: &Descent,
) -> Result<()> {
    match method {
        Method::DeepBsde => deep_bsde::train(queue, training, descent),
        Method::Markovian => markovian::train(queue, training, descent),
        Method::Dbdp => dbdp::train(queue, training, descent),
        Method::Grid => unreachable!("a grid has no network"),
    }
}
