//! The accuracy that the settings ask for.

use crate::problem::{MeanField, Settings};
use crate::solver::tuning::sizes::*;
use crate::solver::tuning::stopping::{MOST_WORK, MOST_WORK_GROWTH};

pub(crate) fn tolerance(settings: &Settings) -> f64 {
    settings.tolerance.unwrap_or(TOLERANCE)
}

/// The relative error that the first rounds are sized for.
pub(crate) fn resolution(settings: &Settings) -> f64 {
    settings.tolerance.unwrap_or(RESOLUTION)
}

/// The work after which a solve gives up, on a device of this [`crate::gpu::Limits::patience`].
pub(crate) fn most_work(settings: &Settings, patience: f64) -> f64 {
    patience * MOST_WORK * (TOLERANCE / tolerance(settings)).clamp(1.0, MOST_WORK_GROWTH)
}

/// The particles that direct sums run over.
pub(crate) fn sample_size(settings: &Settings) -> usize {
    let direct = settings.mean_field == Some(MeanField::Direct);
    usize::from(direct)
        * settings
            .particles
            .map_or(DIRECT_SAMPLE, |given| given.min(DIRECT_SAMPLE))
}
