//! A rough count of a round's arithmetic, with memory traffic and dispatches counted in.

use super::round::Round;
use crate::problem::Settings;
use crate::solver::tuning::sizes::DIRECT_SAMPLE;
use crate::solver::tuning::work::*;

/// What one problem's kernels cost.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Costs {
    /// See [`crate::gpu::Limits::patience`].
    pub patience: f64,
    pub substeps_per_step: usize,
    /// The arithmetic of one path in one substep, and of one pair of particles.
    pub substep: f64,
    pub pair: f64,
    /// That of one pair within a scenario of the common noise.
    pub scenario_pair: f64,
    pub is_direct: bool,
    pub is_coupled: bool,
    pub is_nested: bool,
    pub has_field: bool,
    pub has_mean_field: bool,
    /// The most sources of a pair sum.
    pub wave: usize,
}

impl Costs {
    /// Of simulating one path over `steps` steps.
    pub fn of_path(&self, steps: usize) -> f64 {
        (steps * self.substeps_per_step) as f64 * (self.substep + ROW_TRAFFIC)
    }

    pub fn of(&self, settings: &Settings, round: &Round) -> f64 {
        let substeps = (round.steps * self.substeps_per_step) as f64;
        let pair = PAIR_WEIGHT * self.pair;
        let direct = f64::from(self.is_direct) * 2.0 * DIRECT_SAMPLE as f64 * pair;
        let row = self.substep
            + ROW_TRAFFIC
            + direct
            + PAIR_WEIGHT * self.scenario_pair * round.members as f64;
        let passes = if self.is_coupled { 3.0 } else { 2.0 };
        let training = (round.iterations * round.batch) as f64 * substeps * passes * row;
        let fits = f64::from(self.has_field) * round.fit_iterations as f64;
        let dispatches = ((round.iterations * round.segments) as f64 + fits) * PER_ITERATION
            + f64::from(round.members > 0) * round.iterations as f64 * substeps * PER_SUBSTEP;
        let targets = if self.is_nested {
            2 * round.particles
        } else {
            round.labelled
        };
        let summed = (self.wave as f64 / round.particles as f64).min(1.0);
        let per_particle = substeps * (row + summed * targets as f64 * pair);
        let population =
            f64::from(self.has_mean_field) * round.mean_particles(settings) * per_particle;
        round.stages as f64 * (training + dispatches + population)
    }
}
