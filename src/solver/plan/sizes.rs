//! What follows from the settings alone: the tolerance, and the sizes that serve it.

use crate::problem::{MeanField, Model, Settings};
use crate::solver::tuning::sizes::*;
use crate::{Error, Result};

pub(crate) fn tolerance(settings: &Settings) -> f64 {
    settings.tolerance.unwrap_or(TOLERANCE)
}

/// The relative error that populations and error estimates are sized for.
pub(crate) fn resolution(settings: &Settings) -> f64 {
    settings.tolerance.unwrap_or(RESOLUTION)
}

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

/// The particles that direct sums run over.
pub(crate) fn sample_size(settings: &Settings) -> usize {
    let direct = settings.mean_field == Some(MeanField::Direct);
    usize::from(direct)
        * settings
            .particles
            .map_or(DIRECT_SAMPLE, |given| given.min(DIRECT_SAMPLE))
}

/// Rows per optimiser step of a fit.
pub(crate) fn fit_batch(settings: &Settings) -> usize {
    settings.batch.unwrap_or(FIT_BATCH)
}

/// Enough particles that sampling noise is small beside the tolerance.
pub(crate) fn reported_particles(model: &Model, settings: &Settings) -> usize {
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
