//! Which BSDE method a problem gets, where the user leaves that open.

use crate::problem::{Formulation, Method, Model, Settings};
use crate::solver::approx::quiet::is_quiet;
use crate::solver::approx::{ansatz, symmetry};
use crate::solver::estimate::request::Trust;
use crate::solver::tuning::stopping::MILD_ENERGY;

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

/// Where Y steers X, training can send paths to where the time step leaves little residual. Under
/// affine equations Y is affine in X, and that residual is the same everywhere.
fn can_steer_its_loss(model: &Model) -> bool {
    model.is_coupled() && !model.is_affine()
}
