//! How a round is played, stage by stage: its batches, course, populations, damping and learning rate.

use std::f64::consts::PI;

use super::Round;
use crate::kernels::Course;
use crate::problem::{Model, Schedule, Settings};
use crate::solver::plan::accuracy::sample_size;
use crate::solver::tuning::rates::*;
use crate::solver::tuning::rounds::*;
use crate::solver::tuning::sizes::{FIT_BATCH, FULL_BATCHES};

/// A batch and its iterations on a device that only `full_batch` fills: larger, and fewer.
pub(crate) fn widened((batch, iterations): (usize, usize), full_batch: usize) -> (usize, usize) {
    let wide = batch.max(full_batch);
    let saving = (wide as f64 / batch as f64).powf(STEPS_PER_WIDENING);
    (wide, (iterations as f64 / saving).ceil() as usize)
}

impl Round {
    /// The round as a device trains it: on batches that fill it, in fewer steps. Also the batch of its fits.
    pub fn widened(&self, settings: &Settings) -> (Self, usize) {
        let full_batch = if settings.batch.is_some() {
            0
        } else {
            self.full_batch
        };
        let widen =
            |batch: usize, full_batch: usize, (iterations, given): (usize, Option<usize>)| {
                let (batch, iterations) = widened((batch, iterations), full_batch);
                (batch, given.unwrap_or(iterations))
            };
        let (batch, iterations) = widen(
            self.batch,
            full_batch,
            (self.iterations, settings.iterations),
        );
        let (fit_batch, fit_iterations) = widen(
            settings.batch.unwrap_or(FIT_BATCH),
            FULL_BATCHES * full_batch,
            (self.fit_iterations, settings.fit_iterations),
        );
        (
            Self {
                batch,
                iterations,
                fit_iterations,
                ..self.clone()
            },
            fit_batch,
        )
    }

    /// Whether the round's stage `index` leaves the mean field as it is. Until segments have
    /// learned to meet, paths that Y steers run wild, and their law is worth nothing.
    pub fn holds_mean_field(&self, model: &Model, index: usize) -> bool {
        self.warm_up && self.segments > 1 && model.is_coupled() && 3 * index < self.stages
    }

    /// How the paths of the stage `index` run. Markovian iteration starts from the heat equation, which
    /// no rough network can blow up, and lets the drift and the driver in by degrees.
    pub fn course_in(&self, settings: &Settings, index: usize) -> Course {
        if !settings.is_markovian() {
            return Course::PLAIN;
        }
        let is_first = self.warm_up || settings.stages.is_some();
        let share = (index + 1) as f64 / (CONTINUED_SHARE * self.stages as f64);
        Course {
            share: if is_first { share.min(1.0) } else { 1.0 },
            reach: Some(if self.warm_up { WARM_UP_REACH } else { REACH }),
            ..Course::PLAIN
        }
    }

    /// The population of the round's stage `index`. Later stages make up for the sampling noise of
    /// earlier ones, so only the last third has it in full.
    pub fn particles_in(&self, settings: &Settings, index: usize) -> usize {
        let is_early = settings.particles.is_none() && !self.warm_up && 3 * index < 2 * self.stages;
        match is_early {
            true => (self.particles / EARLY_DIVISOR)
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

    /// The weight kept on the previous mean field in the stage `index`, if damping has adapted to `adapted`.
    pub fn damping_in(
        &self,
        model: &Model,
        settings: &Settings,
        index: usize,
        adapted: f64,
        has_newton: bool,
    ) -> f64 {
        if self.holds_mean_field(model, index) {
            return settings.damping.unwrap_or(1.0);
        }
        // Once the mean field has settled, damping averages its sampling noise over stages. Under Newton
        // steps it settles sooner, and all the late stages count alike.
        let is_late = !self.warm_up && 4 * index >= 3 * self.stages.max(LEAST_AVERAGED_STAGES);
        let averaged = match has_newton {
            true => 1.0 - 1.0 / self.late_stages(index + 1).max(1) as f64,
            false => LATE_DAMPING * f64::from(is_late),
        };
        settings.damping.unwrap_or(adapted.max(averaged))
    }

    /// The learning rate when the share `done` of the round has passed.
    pub fn rate_at(&self, settings: &Settings, done: f64) -> f64 {
        let share = match &settings.schedule {
            Some(Schedule::Constant) => 1.0,
            Some(Schedule::Cuts(cuts)) => {
                0.1_f64.powi(cuts.iter().filter(|&&cut| done >= cut).count() as i32)
            }
            Some(Schedule::Cosine) | None => {
                let floor = if self.warm_up { WARM_UP_FLOOR } else { FLOOR };
                floor + (1.0 - floor) * (0.5 + 0.5 * (PI * done).cos())
            }
        };
        self.rate * share
    }
}
