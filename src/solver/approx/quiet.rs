//! Whether a problem's noise is too weak to matter much.

use nalgebra::DMatrix;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::expr::Input;
use crate::problem::Model;
use crate::solver::tuning::stopping::{QUIET_POINTS, QUIET_SHARE};

/// Whether the noise adds little to the spread that each component of X starts with.
pub(crate) fn is_quiet(model: &Model) -> bool {
    let is_plain = |input| matches!(input, Input::Time | Input::X(_));
    if !model
        .graph
        .inputs(&model.diffusion)
        .into_iter()
        .all(is_plain)
    {
        return false;
    }
    let (initial, diffusion) = (
        model.graph.compile(&model.initial),
        model.graph.compile(&model.diffusion),
    );
    let (draws, rng) = (&model.draws, &mut ChaCha8Rng::seed_from_u64(0));
    let mut starts = DMatrix::zeros(model.x_size(), QUIET_POINTS);
    let mut added = vec![0.0; model.x_size()];
    for (point, mut start) in starts.column_iter_mut().enumerate() {
        let share = (point as f64 + 0.5) / QUIET_POINTS as f64;
        let row = (share * (draws.data.len() / draws.data_columns.max(1)) as f64) as usize;
        let x = initial.run(|input| match input {
            Input::Data(column) => draws.data[row * draws.data_columns + column].into(),
            // With a normal draw's variance.
            Input::Normal(_) => 3.0_f64.sqrt() * rng.random_range(-1.0..1.0),
            _ => rng.random(),
        });
        let sigma = diffusion.run(|input| {
            if let Input::X(i) = input {
                x[i]
            } else {
                share * model.horizon
            }
        });
        for (added, row) in added.iter_mut().zip(sigma.chunks(model.noise)) {
            *added += row.iter().map(|entry| entry * entry).sum::<f64>() * model.horizon
                / QUIET_POINTS as f64;
        }
        start.copy_from_slice(&x);
    }
    added
        .iter()
        .zip(&starts.column_variance())
        .all(|(added, variance)| *added <= QUIET_SHARE * variance)
}
