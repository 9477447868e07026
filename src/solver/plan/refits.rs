//! When Y at a random start and the pair terms are refitted, and for how long.

use crate::problem::{Model, Settings};
use crate::solver::estimate::headline::{Headline, Parts};
use crate::solver::tuning::refit;
use crate::solver::tuning::stopping::AIM;

/// Whether Y at the start and the pair terms may be refitted. Budgets that the user has fixed rule it out.
pub(crate) fn are_allowed(model: &Model, settings: &Settings) -> bool {
    let is_function = model.has_random_start()
        && model.x_size() >= refit::LEAST_COMPONENTS
        && !model.is_linear_gaussian();
    let is_shot = !settings.is_markovian() && !settings.is_dbdp();
    is_function && is_shot && settings.stages.is_none() && settings.iterations.is_none()
}

/// The steps of each refit that may follow a round.
pub(crate) fn iterations(round_number: usize) -> impl Iterator<Item = usize> {
    let (first, growth, most) = refit::ITERATIONS;
    let of =
        move |index: usize| first * growth.pow((index + round_number.saturating_sub(2)) as u32);
    (0..refit::MOST)
        .map(of)
        .filter(move |&iterations| iterations < most)
        .chain([most])
        .take(refit::MOST)
}

/// What an estimate calls for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Call {
    None,
    /// A refit, but the other errors are too large for it to end the solve.
    Later,
    Start,
    StartAndFields,
}

/// `start` is the error of Y at t = 0. A round's first refit is cheap, so it is also made to leave room.
pub(crate) fn call(start: &Headline, tolerance: f64, is_first: bool) -> Call {
    let share = |error: f64| start.relative(error) / tolerance;
    let (training, misfit) = (share(start.parts.training), share(start.parts.misfit));
    let rest = Parts {
        training: 0.0,
        misfit: 0.0,
        ..start.parts
    };
    let falls_short = share(start.parts.whole()) > 1.0 && training.hypot(misfit) > refit::SHORT_OF;
    match () {
        _ if !(falls_short || is_first && training > refit::SHORT_OF) => Call::None,
        _ if share(rest.whole()) > 1.0 => Call::Later,
        _ if misfit > AIM => Call::StartAndFields,
        _ => Call::Start,
    }
}
