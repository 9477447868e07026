//! Every default: the networks' sizes, the first round, and what each later round gets more of.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use super::Estimate;
use super::stiffness::Stiffness;
use crate::problem::{MeanField, Method, Model, Schedule, Scheme, Settings};
use crate::{Error, Result};

pub(super) const TOLERANCE: f64 = 0.02;
const MOST_STEPS: usize = 512;
const MOST_PARTICLES: usize = 1 << 18;

pub(super) fn tune(name: &str, default: f64) -> f64 {
    std::env::var(name).map_or(default, |v| v.parse().unwrap())
}

/// The settings of a run of stages.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Round {
    pub steps: usize,
    pub segments: usize,
    pub particles: usize,
    pub labelled: usize,
    pub stages: usize,
    pub iterations: usize,
    pub fit_iterations: usize,
    pub batch: usize,
    pub rate: f64,
    /// A rough round on a coarse grid, which is not worth an audit.
    pub warm_up: bool,
}

pub(super) fn is_dbdp(settings: &Settings) -> bool {
    settings.method == Some(Method::Dbdp)
}

pub(super) fn tolerance(settings: &Settings) -> f64 {
    settings.tolerance.unwrap_or(TOLERANCE)
}

/// Refuses settings that cannot work for the model.
pub(super) fn check(model: &Model, settings: &Settings) -> Result<()> {
    if is_dbdp(settings) && model.is_coupled() {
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
pub(super) fn sample_size(settings: &Settings) -> usize {
    let direct = settings.mean_field == Some(MeanField::Direct);
    usize::from(direct) * settings.particles.map_or(2048, |given| given.min(2048))
}

/// Rows per optimiser step of a fit.
pub(super) fn fit_batch(settings: &Settings) -> usize {
    settings.batch.unwrap_or(512)
}

impl Round {
    /// With `solver.stages` given, this is the only round.
    pub fn first(model: &Model, settings: &Settings, stiffness: Stiffness) -> Self {
        let per_turn = if settings.scheme == Some(Scheme::Euler) {
            8.0
        } else {
            2.0
        };
        let steps = (per_turn * stiffness.turns.max(2.0)).ceil() as usize;
        // One shot can span a growth of about e^3.
        let segments = match stiffness.growth > 3.0 {
            true => (stiffness.growth / 1.5).ceil() as usize,
            false => 1,
        };
        let segments = segments.min(MOST_STEPS / 8);
        let mut round = Self {
            steps: steps.min(MOST_STEPS / 2).next_multiple_of(segments),
            segments,
            particles: 1024,
            labelled: 256,
            stages: tune("S1", 30.0) as usize,
            iterations: tune("I1", 12.0) as usize,
            fit_iterations: tune("F1", 15.0) as usize,
            batch: tune("B1", 128.0) as usize,
            rate: tune("R1", 0.02),
            warm_up: true,
        };
        if settings.stages.is_some() {
            let rate = round.rate;
            round = Self {
                rate,
                ..round.after_warm_up(model, settings)
            };
        }
        round.obeying(model, settings)
    }

    /// The first round that can end the solve.
    pub fn after_warm_up(&self, model: &Model, settings: &Settings) -> Self {
        let effort = (TOLERANCE / tolerance(settings)).clamp(1.0, 8.0);
        let more = |count: usize| count << effort.log2().round() as usize;
        let round = Self {
            steps: tune("X2", 2.0) as usize * self.steps,
            particles: more(tune("P2", 4096.0) as usize),
            labelled: tune("L2", 256.0) as usize,
            stages: tune("S2", 20.0) as usize,
            iterations: tune("I2", 20.0) as usize,
            fit_iterations: tune("F2", 30.0) as usize,
            batch: more(tune("B2", 256.0) as usize),
            rate: tune("R2", 0.01),
            warm_up: false,
            ..*self
        };
        round.obeying(model, settings)
    }

    /// A round with more of whatever keeps the error above `allowed`, if any of that may change.
    pub fn after(
        &self,
        model: &Model,
        settings: &Settings,
        error: &Estimate,
        allowed: f64,
    ) -> Option<Self> {
        let is_large = |part: f64| part > 0.5 * allowed;
        let mut next = self.clone();
        if is_large(error.time_step) && 2 * self.steps <= MOST_STEPS {
            next.steps *= 2;
        }
        if is_large(error.mean_field) {
            next.particles = (4 * self.particles).min(MOST_PARTICLES).max(self.particles);
            next.labelled = (2 * self.labelled).min(2048);
            next.fit_iterations *= 2;
            next.stages += self.stages / 2;
        }
        if is_large(error.training) || next == *self {
            next.iterations += self.iterations / 2;
            next.batch = (2 * self.batch).min(1 << 14);
        }
        let next = next.obeying(model, settings);
        // A part that is too large on its own, and whose remedies the user has fixed, cannot shrink.
        let stuck = (error.time_step > allowed && next.steps == self.steps) || next == *self;
        (!stuck && settings.stages.is_none()).then_some(next)
    }

    fn obeying(self, model: &Model, settings: &Settings) -> Self {
        let steps = settings.steps.unwrap_or(self.steps);
        let mut divisors = (self.segments..=steps).filter(|count| steps.is_multiple_of(*count));
        let labelled = settings.labelled.unwrap_or(self.labelled);
        let at_least = settings.labelled.unwrap_or(0).max(sample_size(settings));
        let particles = settings.particles.unwrap_or(self.particles.max(at_least));
        let has_fields = !(model.law.fields.is_empty() && model.terminal_law.fields.is_empty());
        Self {
            steps,
            segments: divisors
                .next()
                .filter(|_| !is_dbdp(settings))
                .unwrap_or(steps),
            particles,
            labelled: labelled.min(if has_fields {
                particles
            } else {
                particles.max(1)
            }),
            stages: settings.stages.unwrap_or(self.stages),
            iterations: settings.iterations.unwrap_or(self.iterations),
            fit_iterations: settings.fit_iterations.unwrap_or(self.fit_iterations),
            batch: settings.batch.unwrap_or(self.batch),
            rate: settings.learning_rate.unwrap_or(self.rate),
            warm_up: self.warm_up,
        }
    }

    /// The fresh population that the round's result is held against.
    pub fn audit_size(&self, settings: &Settings) -> usize {
        let for_tolerance = (6.4 / tolerance(settings).powi(2)).clamp(4096.0, 262_144.0) as usize;
        match settings.particles {
            Some(_) => for_tolerance,
            None => for_tolerance
                .max(4 * self.particles)
                .min(2 * MOST_PARTICLES),
        }
    }

    /// The learning rate when the share `done` of the round has passed.
    pub fn rate_at(&self, settings: &Settings, done: f64) -> f64 {
        let share = match &settings.schedule {
            Some(Schedule::Constant) => 1.0,
            Some(Schedule::Cuts(cuts)) => {
                0.1_f64.powi(cuts.iter().filter(|&&cut| done >= cut).count() as i32)
            }
            Some(Schedule::Cosine) | None => {
                let floor = if self.warm_up { 0.2 } else { 0.003 };
                floor + (1.0 - floor) * (0.5 + 0.5 * (PI * done).cos())
            }
        };
        self.rate * share
    }
}

/// Enough particles that sampling noise is small beside the tolerance.
pub(super) fn survey_size(model: &Model, settings: &Settings) -> usize {
    let most = (1 << 22) / (model.x_size() + model.z_size());
    let wanted = (12.8 / tolerance(settings).powi(2)) as usize;
    wanted
        .min(most)
        .clamp(1 << 14, 1 << 18)
        .next_multiple_of(1024)
}
