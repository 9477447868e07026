//! The sizes that no round changes, and settings that cannot work.

use super::accuracy::{resolution, tolerance};
use super::round::Round;
use super::work::Costs;
use crate::problem::{Model, Settings};
use crate::solver::estimate::headline::Headline;
use crate::solver::tuning::sizes::*;
use crate::{Error, Result};

/// Refuses settings that cannot work for the model.
pub(crate) fn check(model: &Model, settings: &Settings) -> Result<()> {
    if settings.is_dbdp() && model.is_coupled() {
        return Err(Error::Input(
            "DBDP cannot solve this problem: it simulates X before it knows Y, and here a drift or \
             diffusion uses Y or Z themselves (their law, as in E(y), would be fine). Use Deep \
             BSDE: `--set solver.method=deep-bsde`"
                .to_owned(),
        ));
    }
    Ok(())
}

/// Rows per optimiser step of a fit.
pub(crate) fn fit_batch(settings: &Settings) -> usize {
    settings.batch.unwrap_or(FIT_BATCH)
}

/// Enough particles that the headlines' sampling noise is small beside the tolerance, if that is affordable.
pub(crate) fn reported_particles(
    model: &Model,
    settings: &Settings,
    costs: &Costs,
    round: &Round,
    headlines: &[Headline],
) -> usize {
    let noise = headlines
        .iter()
        .map(|it| it.relative(it.parts.sampling))
        .fold(0.0, f64::max);
    let wanted = (noise / (SAMPLING_SHARE * tolerance(settings))).powi(2);
    let affordable = REPORTING_WORK / costs.of_path(reported_steps(settings, round.steps));
    let particles = wanted.min(affordable).min(MOST_PRECISE_PARTICLES) as usize;
    particles
        .next_multiple_of(1024)
        .max(least_reported_particles(model, settings))
}

pub(crate) fn least_reported_particles(model: &Model, settings: &Settings) -> usize {
    let most = MOST_REPORTED_VALUES / (model.x_size() + model.z_size());
    let wanted = (REPORTED_PER_PRECISION / resolution(settings).powi(2)) as usize;
    wanted
        .min(REPORTED_PARTICLES.1)
        .min(most)
        .max(REPORTED_PARTICLES.0)
        .next_multiple_of(1024)
}

/// The grid of the results, a multiple of the solve's own.
pub(crate) fn reported_steps(settings: &Settings, steps: usize) -> usize {
    settings
        .steps
        .unwrap_or(REPORTED_STEPS.next_multiple_of(steps))
}
