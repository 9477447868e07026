//! DBDP (Huré, Pham and Warin, 2020): fit Y and Z one time step at a time, from the last back.

use std::f64::consts::PI;

use super::descent::Training;
use crate::Result;
use crate::gpu::{Array, Queue};
use crate::solver::approx::regression::Descent;
use crate::solver::tuning::rates::DBDP_WAVE;

/// In the first sweep, each step's networks start from those of the step after it. Later sweeps
/// go on from where the one before left them.
pub(crate) fn train(queue: &mut Queue, training: &Training, descent: &Descent) -> Result<()> {
    let solution = training.solution;
    // Each fit is the target of the next, so the rate falls within every one of them.
    let rate = |done: f64| (descent.rate)(0.5) * (DBDP_WAVE.0 + DBDP_WAVE.1 * (PI * done).cos());
    let descent = Descent {
        updates: descent.updates.clone(),
        rate: &rate,
        ..*descent
    };
    let weights = &solution.weights.values;
    let transfer = Array::new(queue.gpu(), "weights", solution.segment_quads(0).len())?;
    for step in (0..solution.segments).rev() {
        if descent.updates.start == 0 && step + 1 < solution.segments {
            queue.copy(weights, solution.segment_quads(step + 1), &transfer, 0);
            let at = solution.segment_quads(step).start;
            queue.copy(&transfer, 0..transfer.quads(), weights, at);
        }
        training.descend(queue, step, &descent)?;
    }
    Ok(())
}
