//! The default budgets: the first round, and what each later round gets more of.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use super::population::Needs;
use super::stiffness::Stiffness;
use crate::problem::{MeanField, Method, Model, Schedule, Scheme, Settings};
use crate::{Error, Result};

const TOLERANCE: f64 = 0.05;
/// With no tolerance given, a solve aims well within the default, and measures itself as closely
/// as it would for this one.
pub(super) const RESOLUTION: f64 = 0.03;
const MOST_STEPS: usize = 512;
const MOST_PARTICLES: usize = 1 << 18;
const MOST_LABELLED: usize = 2048;
/// Results are reported on at least this many steps, unless the user has fixed the grid.
const REPORTED_STEPS: usize = 12;
/// A part of the error has slack if it is below this share of what it may be.
const SLACK: f64 = 0.3;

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
    /// A rough round, which is not worth an audit.
    pub warm_up: bool,
}

/// By what factor each part of the error must shrink. Up to 1 asks for no change.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Shortfall {
    pub time_step: f64,
    pub training: f64,
    pub moments: f64,
    pub misfit: f64,
}

impl Shortfall {
    /// The same, but asking no more than `most` of any part besides the time step.
    pub fn capped(self, most: f64) -> Self {
        Self {
            time_step: self.time_step,
            training: self.training.min(most),
            moments: self.moments.min(most),
            misfit: self.misfit.min(most),
        }
    }
}

pub(super) fn is_dbdp(settings: &Settings) -> bool {
    settings.method == Some(Method::Dbdp)
}

fn is_euler(settings: &Settings) -> bool {
    settings.scheme == Some(Scheme::Euler)
}

pub(super) fn tolerance(settings: &Settings) -> f64 {
    settings.tolerance.unwrap_or(TOLERANCE)
}

/// The relative error that populations and audits are sized for.
pub(super) fn resolution(settings: &Settings) -> f64 {
    settings.tolerance.unwrap_or(RESOLUTION)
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
    settings.batch.unwrap_or(256)
}

/// Enough particles that sampling noise is small beside the tolerance.
pub(super) fn survey_size(model: &Model, settings: &Settings) -> usize {
    let most = (1 << 20) / (model.x_size() + model.z_size());
    let wanted = (30.0 / resolution(settings).powi(2)) as usize;
    wanted
        .min(1 << 18)
        .min(most)
        .max(1 << 14)
        .next_multiple_of(1024)
}

/// The grid of the results, a multiple of the solve's own.
pub(super) fn reported_steps(settings: &Settings, steps: usize) -> usize {
    settings
        .steps
        .unwrap_or(REPORTED_STEPS.next_multiple_of(steps))
}

fn scaled(count: usize, factor: f64) -> usize {
    (count as f64 * factor).round() as usize
}

impl Round {
    /// Many short stages, which bring the mean field near its fixed point at little cost. With
    /// `solver.stages` given, there is one round of that many longer stages instead.
    pub fn first(model: &Model, settings: &Settings, stiffness: Stiffness) -> Self {
        let per_turn = match (is_euler(settings), model.has_random_start()) {
            (true, _) => 8.0,
            (false, true) => 2.0,
            (false, false) => 1.5,
        };
        let steps = (per_turn * stiffness.turns.max(2.0) - 0.1).ceil() as usize;
        // One shot can span a growth of about e^3.
        let segments = match stiffness.growth > 3.0 {
            true => (stiffness.growth / 1.5).ceil() as usize,
            false => 1,
        };
        let segments = segments.min(MOST_STEPS / 8);
        let warm_up = Self {
            steps: steps.min(MOST_STEPS / 4).next_multiple_of(segments),
            segments,
            particles: 512,
            labelled: 256,
            stages: 24,
            iterations: 12,
            fit_iterations: 15,
            batch: 128,
            rate: 0.04 * rate_share(model, segments),
            warm_up: true,
        };
        let Some(stages) = settings.stages else {
            return warm_up.obeying(settings);
        };
        let full = warm_up.after_warm_up(model, settings);
        let longer = (50.0 / stages as f64).clamp(1.0, 5.0);
        let only = Self {
            steps: 2 * full.steps,
            iterations: scaled(full.iterations, longer),
            fit_iterations: scaled(full.fit_iterations, longer),
            ..full
        };
        only.obeying(settings)
    }

    /// The first round that can end the solve.
    pub fn after_warm_up(&self, model: &Model, settings: &Settings) -> Self {
        let effort = (0.5 * RESOLUTION / resolution(settings)).clamp(1.0, 8.0);
        let is_random = model.has_random_start();
        // A function of the start takes many steps to learn. A number takes quiet ones, and then
        // shows the errors of the time step and of sampling.
        let (iterations, batch, particles) = match is_random {
            true => (40, 128, scaled(4096, effort)),
            false => (20, 256, scaled(8192, effort.powf(1.5))),
        };
        // DBDP trains two networks for each step, and its Z is constant over one.
        let iterations = if is_dbdp(settings) { 50 } else { iterations };
        let doublings = usize::from(!is_random || is_dbdp(settings)) + usize::from(effort > 2.0);
        let labelled = (12 * model.x_size()).clamp(if is_random { 512 } else { 128 }, 1024);
        let round = Self {
            steps: self.steps << doublings,
            particles: particles.next_power_of_two(),
            labelled: scaled(labelled, effort.sqrt()).next_multiple_of(64),
            stages: 20,
            iterations: scaled(iterations, effort.powf(0.7)),
            fit_iterations: scaled(3 * iterations / 2, effort),
            batch: scaled(batch, effort.powf(0.3)).next_multiple_of(64),
            rate: 0.5 * self.rate,
            warm_up: false,
            ..*self
        };
        round.obeying(settings)
    }

    /// A round with more of whatever falls short, as far as the user has left that open.
    pub fn after(&self, model: &Model, settings: &Settings, shortfall: Shortfall) -> Self {
        let mut next = self.clone();
        if shortfall.time_step > 1.0 {
            let order = if is_euler(settings) { 1.0 } else { 2.0 };
            let factor = shortfall.time_step.powf(1.0 / order).ceil().clamp(2.0, 6.0) as usize;
            next.steps *= factor.min(MOST_STEPS / self.steps).max(1);
        }
        // What has slack gives way, to pay for the finer grid.
        if next.steps > self.steps && settings.steps.is_none() {
            if shortfall.training < SLACK {
                next.batch = (self.batch / 2).max(64);
                next.iterations = self.iterations.min(20);
            }
            if shortfall.moments.max(shortfall.misfit) < 0.3 * SLACK {
                next.particles = (self.particles / 4).max(2048);
            }
        }
        let growth =
            |shortfall: f64| (shortfall > 1.0).then(|| (shortfall * shortfall).clamp(2.0, 6.0));
        if let Some(factor) = growth(shortfall.training) {
            let for_batch = match model.has_random_start() {
                true if factor < 4.0 || self.iterations < 100 => 1.0,
                _ => factor.sqrt(),
            };
            next.iterations = scaled(self.iterations, factor / for_batch);
            next.batch = scaled(self.batch, for_batch).next_multiple_of(64);
        }
        if let Some(factor) = growth(shortfall.misfit) {
            next.fit_iterations = scaled(self.fit_iterations, factor);
            let labelled = scaled(self.labelled, factor.min(3.0)).next_multiple_of(64);
            next.labelled = labelled.min(MOST_LABELLED).max(self.labelled);
        }
        // A step of the fit costs far less than one on the BSDE, so the fit keeps pace.
        if shortfall.misfit > SLACK {
            next.fit_iterations = next.fit_iterations.max(3 * next.iterations / 2);
        }
        // A longer round can afford shorter steps, and is the quieter for them.
        next.rate *= (self.iterations as f64 / next.iterations as f64)
            .powf(0.3)
            .min(1.0);
        // From a fixed start only the mean of a misfit matters, and that is mostly sampling noise.
        let misfit = f64::from(!model.has_random_start()) * shortfall.misfit;
        if let Some(factor) = growth(shortfall.moments.max(misfit)) {
            let particles = scaled(self.particles, factor).next_multiple_of(1024);
            next.particles = particles.min(MOST_PARTICLES).max(self.particles);
        }
        if shortfall.moments > 1.0 {
            next.stages += self.stages / 2;
        }
        next.obeying(settings)
    }

    fn obeying(self, settings: &Settings) -> Self {
        let steps = settings.steps.unwrap_or(self.steps);
        let mut divisors = (self.segments..=steps).filter(|&count| steps.is_multiple_of(count));
        let at_least = settings.labelled.unwrap_or(0).max(sample_size(settings));
        let particles = settings.particles.unwrap_or(self.particles.max(at_least));
        Self {
            steps,
            segments: divisors
                .next()
                .filter(|_| !is_dbdp(settings))
                .unwrap_or(steps),
            particles,
            labelled: settings.labelled.unwrap_or(self.labelled).min(particles),
            stages: settings.stages.unwrap_or(self.stages),
            iterations: settings.iterations.unwrap_or(self.iterations),
            fit_iterations: settings.fit_iterations.unwrap_or(self.fit_iterations),
            batch: settings.batch.unwrap_or(self.batch),
            rate: settings.learning_rate.unwrap_or(self.rate),
            warm_up: self.warm_up,
        }
    }

    /// Whether the round's stage `index` leaves the mean field as it is. Until segments have
    /// learned to meet, paths that Y steers run wild, and their law is worth nothing.
    pub fn holds_mean_field(&self, model: &Model, index: usize) -> bool {
        self.warm_up && self.segments > 1 && model.is_coupled() && 3 * index < self.stages
    }

    /// The population of the round's stage `index`. Later stages make up for the sampling noise of
    /// earlier ones, so only the last third has it in full.
    pub fn particles_in(&self, settings: &Settings, index: usize) -> usize {
        let is_early = settings.particles.is_none() && !self.warm_up && 3 * index < 2 * self.stages;
        match is_early {
            true => (self.particles / 4)
                .max(self.labelled)
                .max(sample_size(settings)),
            false => self.particles,
        }
    }

    /// How many of the round's first `done` stages are in its last third.
    pub fn late_stages(&self, done: usize) -> usize {
        usize::from(!self.warm_up) * done.saturating_sub((2 * self.stages).div_ceil(3))
    }

    /// The population of the round's average stage.
    pub fn mean_particles(&self, settings: &Settings) -> f64 {
        let all = (0..self.stages).map(|index| self.particles_in(settings, index));
        all.sum::<usize>() as f64 / self.stages as f64
    }

    /// The fresh population that the round's result is held against.
    pub fn audited(&self, settings: &Settings) -> Needs {
        let for_tolerance = (15.0 / resolution(settings).powi(2)).clamp(4096.0, 262_144.0) as usize;
        let particles = match settings.particles {
            Some(_) => for_tolerance,
            None => for_tolerance
                .max(4 * self.particles)
                .min(2 * MOST_PARTICLES),
        };
        Needs {
            particles,
            labelled: (2 * self.labelled).clamp(256, MOST_LABELLED),
            ..Needs::default()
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
                let floor = if self.warm_up { 0.3 } else { 0.002 };
                floor + (1.0 - floor) * (0.5 + 0.5 * (PI * done).cos())
            }
        };
        self.rate * share
    }
}

/// Adam moves every weight at about the rate, so the more inputs a unit has, the further it moves.
/// Where segments steer X, each one's noise grows in the next, so they must move more gently.
fn rate_share(model: &Model, segments: usize) -> f64 {
    let steering = if segments > 1 && model.is_coupled() {
        0.25
    } else {
        1.0
    };
    steering * (10.0 / model.x_size() as f64).sqrt().min(1.0)
}
