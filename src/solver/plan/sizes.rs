//! The sizes that no round changes, and settings that cannot work.

use super::accuracy::{resolution, tolerance};
use super::round::Round;
use super::work::Costs;
use crate::kernels::Wave;
use crate::problem::{MAX_MEMBERS, Model, Settings};
use crate::solver::estimate::headline::{Headline, Parts};
use crate::solver::tuning::rounds::MOST_PARTICLES;
use crate::solver::tuning::scenarios::STRETCH;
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

/// The particles that a population holds at once, and that a label's pair sums run over. Labels from
/// different waves have different noise, which the fit averages, so more would only cost time.
pub(crate) fn wave(model: &Model, settings: &Settings) -> usize {
    let precision = (TOLERANCE / tolerance(settings)).max(1.0);
    // A kernel estimate's bias does not average out, and from a random start each label's noise counts as misfit.
    let may_split = settings.particles.is_none()
        && !model.has_random_start()
        && !model.has_bandwidth()
        && !model.law_jumps()
        && model.common.is_none();
    let sources = if may_split {
        SOURCES as f64
    } else {
        MOST_PARTICLES as f64 * precision.powi(2)
    };
    (sources as usize).next_multiple_of(Wave::LABELLED_TOGETHER)
}

/// Enough particles that the headlines' sampling noise is small beside the tolerance, if that is affordable.
pub(crate) fn reported_particles(
    model: &Model,
    settings: &Settings,
    costs: &Costs,
    (round, spent): (&Round, f64),
    headlines: &[Headline],
) -> usize {
    if round.members > 0 && (settings.particles.is_some() || settings.scenarios.is_some()) {
        // The noise is that of the scenarios, whatever their size.
        return round.members * scenarios(settings, round.members, 0).0;
    }
    let tolerance = tolerance(settings);
    let wanted = |share: &dyn Fn(&Headline) -> f64| {
        let each = headlines
            .iter()
            .map(|it| it.relative(it.parts.sampling) / (share(it) * tolerance));
        each.fold(0.0, f64::max).powi(2)
    };
    let if_dear = |it: &Headline| {
        let others = it.relative(
            Parts {
                sampling: 0.0,
                ..it.parts
            }
            .whole(),
        ) / tolerance;
        if others < 1.0 {
            (DEAR_SAMPLING.0 * (1.0 - others * others).sqrt()).max(LEAST_SAMPLING_SHARE)
        } else {
            SAMPLING_SHARE
        }
    };
    let each = costs.of_path(reported_steps(settings, round.steps));
    let ample = wanted(&|_| SAMPLING_SHARE).max(least_reported_particles(model, settings) as f64);
    let particles = ample
        .min(DEAR_SAMPLING.1 * spent / each)
        .max(wanted(&if_dear));
    let particles = particles
        .min(REPORTING_WORK / each)
        .min(MOST_PRECISE_PARTICLES) as usize;
    particles.next_multiple_of(1024).max(REPORTED_PARTICLES.0)
}

/// The number and the size of the reported scenarios. `members` and `particles` serve where the user is silent.
pub(crate) fn scenarios(settings: &Settings, members: usize, particles: usize) -> (usize, usize) {
    let count = settings
        .scenarios
        .unwrap_or((settings.particles.unwrap_or(particles) / members).max(1));
    (count, settings.members().unwrap_or(members))
}

/// A size near `members` for the scenarios of a population of `particles`, which divides that if it can.
pub(crate) fn dividing(members: usize, particles: usize) -> usize {
    let mut sizes = members..=(STRETCH * members).min(MAX_MEMBERS);
    sizes
        .find(|&size| particles.is_multiple_of(size))
        .unwrap_or(members)
        .min(particles)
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
    if settings.steps.is_some() {
        steps
    } else {
        REPORTED_STEPS.next_multiple_of(steps)
    }
}
