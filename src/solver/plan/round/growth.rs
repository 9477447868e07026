//! What each later round gets more of.

use super::{Round, fit_pace, scaled};
use crate::problem::{Model, Settings};
use crate::solver::estimate::headline::Parts;
use crate::solver::tuning::rates::FALL_WITH_LENGTH;
use crate::solver::tuning::rounds::*;
use crate::solver::tuning::scenarios::{FAR_TOO_SMALL, IN_A_BATCH, MEMBERS};

/// By what factor each part of the error must shrink. Up to 1 asks for no change.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Shortfall {
    pub time_step: f64,
    pub training: f64,
    pub moments: f64,
    pub misfit: f64,
    /// Of the numbers' move since the round before.
    pub change: f64,
}

impl Shortfall {
    /// Nothing is known to fall short, but the numbers have yet to be confirmed.
    pub const UNCONFIRMED: Self = Self {
        time_step: 0.0,
        training: 0.0,
        moments: 0.0,
        misfit: 0.0,
        change: CONFIRMING,
    };

    pub fn of(errors: Parts, aim: f64) -> Self {
        Self {
            time_step: errors.time_step / aim,
            training: errors.training / aim,
            moments: errors.moments / aim,
            misfit: errors.misfit / aim,
            change: errors.change / aim,
        }
    }

    pub fn times(self, factor: f64) -> Self {
        Self {
            time_step: factor * self.time_step,
            training: factor * self.training,
            moments: factor * self.moments,
            misfit: factor * self.misfit,
            change: factor * self.change,
        }
    }

    /// The same, but asking no more than `most` of any part besides the time step.
    pub fn capped(self, most: f64) -> Self {
        Self {
            time_step: self.time_step,
            training: self.training.min(most),
            moments: self.moments.min(most),
            misfit: self.misfit.min(most),
            change: self.change.min(most),
        }
    }
}

impl Round {
    /// A round with more of whatever falls short, as far as the user has left that open.
    pub fn after(&self, model: &Model, settings: &Settings, shortfall: Shortfall) -> Self {
        let mut next = self.clone();
        let mut shortfall = shortfall;
        if shortfall.change > 1.0 {
            // A number that still moves may do so for any of the reasons that no residual shows.
            shortfall.training = shortfall.training.max(CONFIRMING);
            shortfall.misfit = shortfall
                .misfit
                .max(CONFIRMING * f64::from(!model.law.fields.is_empty()));
            if self.steps < CHEAP_STEPS {
                shortfall.time_step = shortfall.time_step.max(CONFIRMING);
            }
        }
        if shortfall.time_step > 1.0 {
            let order = if settings.is_euler() { 1.0 } else { 2.0 };
            let factor = shortfall
                .time_step
                .powf(1.0 / order)
                .ceil()
                .clamp(GROWTH.0, GROWTH.1) as usize;
            let most = match settings.is_markovian() {
                true if shortfall.time_step > FAR_TOO_COARSE => MARKOVIAN_GROWTH as usize,
                true => 2,
                false => factor,
            };
            next.steps *= factor.min(most).min(MOST_STEPS / self.steps).max(1);
        }
        // What has slack gives way, to pay for the finer grid.
        if next.steps > self.steps && settings.steps.is_none() && !settings.is_markovian() {
            if shortfall.training < SLACK {
                next.batch = (self.batch / 2).max(LEAST_BATCH);
                next.iterations = self.iterations.min(ITERATIONS.fixed);
            }
            if shortfall.moments.max(shortfall.misfit) < SLACK * SLACK {
                next.particles = (self.particles / EARLY_DIVISOR).max(LEAST_PARTICLES);
            }
        }
        let growth = |shortfall: f64| {
            (shortfall > 1.0).then(|| (shortfall * shortfall).clamp(GROWTH.0, GROWTH.1))
        };
        if shortfall.moments > 1.0 && settings.members().is_none() {
            let factor = if shortfall.moments > FAR_TOO_SMALL {
                4
            } else {
                2
            };
            next.members = (factor * self.members).min(MEMBERS.1);
        }
        if settings.is_markovian() {
            next = self.with_longer_training(
                next,
                settings,
                growth(shortfall.training).unwrap_or(1.0),
            );
        } else if let Some(factor) = growth(shortfall.training) {
            let for_batch = match model.has_random_start() {
                // A device that widens this batch anyway would gain nothing by it.
                _ if settings.batch.is_none()
                    && scaled(self.batch, factor.sqrt()) <= self.full_batch =>
                {
                    1.0
                }
                true if factor < LARGER_BATCH_AFTER.0 || self.iterations < LARGER_BATCH_AFTER.1 => {
                    1.0
                }
                _ => factor.sqrt(),
            };
            next.iterations = scaled(self.iterations, factor / for_batch);
            next.batch = scaled(self.batch, for_batch).next_multiple_of(64);
        }
        if let Some(factor) = growth(shortfall.misfit) {
            let of_fit = if model.has_random_start() && !model.has_bandwidth() {
                shortfall.misfit.powi(2).clamp(factor, MOST_FIT_GROWTH)
            } else {
                factor
            };
            next.fit_iterations = scaled(self.fit_iterations, of_fit);
            let labelled =
                scaled(self.labelled, factor.min(MOST_LABELLED_GROWTH)).next_multiple_of(64);
            let most = match model.has_bandwidth() {
                true => (BANDWIDTH_LABELLED_PER_COMPONENT * model.x_size()).min(MOST_LABELLED),
                false => MOST_LABELLED,
            };
            next.labelled = labelled.min(most).max(self.labelled);
        }
        // A step of the fit costs far less than one on the BSDE, so the fit keeps pace.
        if shortfall.misfit > SLACK {
            next.fit_iterations = next.fit_iterations.max(fit_pace(next.iterations));
        }
        // A longer round can afford shorter steps, and is the quieter for them.
        next.rate *= (self.iterations as f64 / next.iterations as f64)
            .powf(FALL_WITH_LENGTH)
            .min(1.0);
        // From a fixed start only the mean of a misfit matters, and that is mostly sampling noise.
        // So is a misfit that more labels have not cured.
        // A kernel estimate's bias also falls as the population grows.
        let is_noise = !model.has_random_start()
            || model.has_bandwidth()
            || self.labelled >= MOST_FIRST_LABELLED;
        let misfit = f64::from(is_noise) * shortfall.misfit;
        if let Some(factor) = growth(shortfall.moments.max(misfit)) {
            let particles = scaled(self.particles, factor).next_multiple_of(1024);
            next.particles = particles.min(MOST_PARTICLES).max(self.particles);
        }
        if shortfall.moments > 1.0 && self.members == 0 {
            next.stages += self.stages / 2;
        }
        next.obeying(settings)
    }

    /// `next` with up to `factor` times this round's training of a decoupling field.
    fn with_longer_training(&self, mut next: Self, settings: &Settings, factor: f64) -> Self {
        let next_steps = settings.steps.unwrap_or(next.steps);
        if next_steps >= LONG_PATHS {
            next.batch = LEAST_BATCH;
        }
        next.batch = next.batch.max(IN_A_BATCH * next.members);
        let rows = |steps: usize, batch: usize| (steps * settings.batch.unwrap_or(batch)) as f64;
        let room = MARKOVIAN_GROWTH * rows(self.steps, self.batch) / rows(next_steps, next.batch);
        next.iterations = scaled(self.iterations, factor.min(room).max(1.0));
        next
    }

    /// The same round with as much of its training as `affords` allows, but no less than `least`'s.
    pub fn shortened(&self, least: &Self, affords: impl Fn(&Self) -> bool) -> Option<Self> {
        let shorter = |round: &Self| {
            let iterations = scaled(round.iterations, SHORTENING).min(round.iterations - 1);
            (iterations >= least.iterations).then(|| Self {
                iterations,
                ..round.clone()
            })
        };
        std::iter::successors(Some(self.clone()), shorter).find(affords)
    }
}
