//! Which BSDE method a problem gets, where the user leaves that open.

use nalgebra::DMatrix;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::expr::Input;
use crate::problem::{Formulation, Method, Model, Settings};
use crate::solver::approx::{ansatz, symmetry};
use crate::solver::estimate::request::Trust;
use crate::solver::tuning::stopping::{MILD_ENERGY, QUIET_POINTS, QUIET_SHARE};

/// Deep BSDE is the quicker and the more precise where nothing can mislead it.
pub(crate) fn first(model: &Model, settings: &Settings) -> Method {
    // A shot is reduced as well, if rotations allow. But a driver in Z may turn out too steep for it.
    let is_shot_reduced =
        || !model.reads_z(&model.driver) && symmetry::of(model, settings).is_some();
    match trust_in_shooting(model, 0.0) == Trust::None
        || model.needs_decoupling_field()
        || model.law_jumps()
        || model.hessian().is_some()
        || model.formulation() == Some(Formulation::Value)
        || ansatz::is_reduced(model) && !is_shot_reduced()
    {
        true => Method::Markovian,
        false => Method::DeepBsde,
    }
}

/// `energy` is that of the change of measure in the driver.
pub(crate) fn trust_in_shooting(model: &Model, energy: f64) -> Trust {
    match can_steer_its_loss(model) {
        _ if energy > MILD_ENERGY => Trust::None,
        true if is_quiet(model) => Trust::WhileQuiet,
        true => Trust::None,
        false => Trust::Full,
    }
}

/// Whether the noise adds little to the spread that each component of X starts with.
fn is_quiet(model: &Model) -> bool {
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

/// Where Y steers X, training can send paths to where the time step leaves little residual. Under
/// affine equations Y is affine in X, and that residual is the same everywhere.
fn can_steer_its_loss(model: &Model) -> bool {
    model.is_coupled() && !model.is_affine()
}
