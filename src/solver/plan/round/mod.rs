//! The default budgets: the warm-up, the first full round, and their estimates.

pub mod growth;
pub mod schedule;

use serde::{Deserialize, Serialize};

use crate::problem::{Model, Settings};
use crate::solver::approx::architecture::{affords_milstein, first_members};
use crate::solver::approx::{quiet, symmetry};
use crate::solver::estimate::samples::Budget;
use crate::solver::plan::accuracy::{resolution, sample_size, tolerance};
use crate::solver::plan::refits;
use crate::solver::plan::stiffness::Stiffness;
use crate::solver::tuning::estimate::MOST_DENSE_COMPONENTS;
use crate::solver::tuning::rates::*;
use crate::solver::tuning::rounds::*;
use crate::solver::tuning::scenarios::IN_A_BATCH;
use crate::solver::tuning::search;
use crate::solver::tuning::sizes::RESOLUTION;

/// The settings of a run of stages.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Round {
    pub steps: usize,
    /// What those must be a multiple of to hold every date, or 0.
    #[serde(default)]
    pub least_steps: usize,
    pub segments: usize,
    pub particles: usize,
    pub labelled: usize,
    pub stages: usize,
    pub iterations: usize,
    pub fit_iterations: usize,
    pub batch: usize,
    pub rate: f64,
    /// A rough round, which is not worth an error estimate.
    pub warm_up: bool,
    /// The paths of one scenario of the common noise, or 0 if there is none.
    #[serde(default)]
    pub members: usize,
    /// The least batch that fills the device. See [`Round::widened`].
    #[serde(default)]
    pub full_batch: usize,
}

fn scaled(count: usize, factor: f64) -> usize {
    (count as f64 * factor).round() as usize
}

fn fit_pace(iterations: usize) -> usize {
    (iterations as f64 * FIT_PACE) as usize
}

impl Round {
    /// Many short stages, which bring the mean field near its fixed point at little cost. With
    /// `solver.stages` given, there is one round of that many longer stages instead.
    pub fn first(model: &Model, settings: &Settings, stiffness: Stiffness) -> Self {
        let per_turn = match (settings.is_euler(), model.has_random_start()) {
            (true, _) => EULER_STEPS_PER_TURN,
            (false, true) => STEPS_PER_TURN.random,
            (false, false) => STEPS_PER_TURN.fixed,
        };
        let steps = (per_turn * stiffness.turns.max(LEAST_TURNS) - STEP_ROUNDING).ceil() as usize;

        let is_markovian = settings.is_markovian();
        let steps = if is_markovian {
            steps.max(LEAST_MARKOVIAN_STEPS)
        } else {
            steps
        };
        let segments = match stiffness.growth > ONE_SHOT_GROWTH && !is_markovian {
            true => (stiffness.growth / SEGMENT_GROWTH).ceil() as usize,
            false => 1,
        };
        let segments = segments.min(MOST_SEGMENTS);
        let warm_up = Self {
            steps: steps.min(MOST_FIRST_STEPS).next_multiple_of(segments),
            least_steps: stiffness.least_steps,
            segments,
            particles: WARM_UP_PARTICLES,
            labelled: WARM_UP_LABELLED,
            stages: WARM_UP_STAGES,
            iterations: if is_markovian {
                MARKOVIAN_WARM_UP_ITERATIONS
            } else {
                WARM_UP_ITERATIONS
            },
            fit_iterations: WARM_UP_FIT_ITERATIONS,
            batch: WARM_UP_BATCH,
            rate: WARM_UP_RATE
                * if is_markovian { MARKOVIAN_SHARE } else { 1.0 }
                * rate_share(model, settings, segments),
            warm_up: true,
            members: first_members(model, settings),
            full_batch: 0,
        };
        let Some(stages) = settings.stages else {
            return warm_up.obeying(settings);
        };
        let full = warm_up.after_warm_up(model, settings);
        let longer = (ONLY_ROUND_STAGES / stages as f64).clamp(1.0, MOST_LENGTHENING);
        let only = Self {
            steps: 2 * full.steps,
            iterations: scaled(full.iterations, longer),
            fit_iterations: scaled(full.fit_iterations, longer),
            ..full
        };
        only.obeying(settings)
    }

    /// A short round of the search for a better policy, on the grid of the solve's `own`.
    pub fn of_search(
        model: &Model,
        settings: &Settings,
        own: &Self,
        iterations: usize,
        is_frozen: bool,
    ) -> Self {
        let share = if settings.is_markovian() {
            MARKOVIAN_SHARE
        } else {
            1.0
        };
        let particles = if is_frozen {
            search::LABELLED
        } else {
            search::CROWD
        };
        Self {
            particles: particles.max(sample_size(settings)),
            labelled: search::LABELLED,
            stages: search::STAGES,
            iterations,
            fit_iterations: search::FIT_ITERATIONS,
            batch: search::BATCH.max(IN_A_BATCH / 2 * own.members),
            rate: FULL_ROUND_SHARE
                * WARM_UP_RATE
                * share
                * rate_share(model, settings, own.segments),
            warm_up: false,
            ..*own
        }
    }

    /// The first round that can end the solve.
    pub fn after_warm_up(&self, model: &Model, settings: &Settings) -> Self {
        let effort = (PLAIN_EFFORT * RESOLUTION / resolution(settings)).clamp(1.0, MOST_EFFORT);
        let is_random = model.has_random_start();
        // A decoupling field is a function wherever it starts. Where a refit may follow, that learns the start.
        let is_function =
            is_random && !refits::are_allowed(model, settings) || settings.is_markovian();
        let is_quiet =
            !is_function && (affords_milstein(model, settings) || quiet::is_quiet(model));
        let (iterations, batch) = match model.is_linear_gaussian() && !settings.is_markovian() {
            true => LINEAR_TRAINING,
            false if is_quiet => (ITERATIONS.of(is_function), QUIET_BATCH),
            false => (ITERATIONS.of(is_function), BATCH),
        };
        let particles = if model.has_exact_moments() {
            LEAST_PARTICLES
        } else {
            PARTICLES.of(is_random) / population_divisor(model, settings)
        };
        let particles = scaled(particles, effort);
        let iterations = if settings.is_dbdp() {
            DBDP_ITERATIONS
        } else {
            iterations
        };
        let doublings = usize::from(!is_random || settings.is_dbdp() || settings.is_markovian())
            + usize::from(effort > FINER_GRID_EFFORT);
        let labelled = (LABELLED_PER_COMPONENT * components_read(model, settings))
            .clamp(LEAST_LABELLED.of(is_random), MOST_FIRST_LABELLED);
        let round = Self {
            steps: self.steps << doublings,
            particles: particles.next_multiple_of(LEAST_PARTICLES),
            labelled: scaled(labelled, effort.sqrt()).next_multiple_of(64),
            stages: STAGES,
            iterations: scaled(iterations, effort.powf(EFFORT_IN_ITERATIONS)),
            fit_iterations: scaled(fit_pace(iterations), effort),
            batch: scaled(batch, effort.powf(1.0 - EFFORT_IN_ITERATIONS)).next_multiple_of(64),
            rate: FULL_ROUND_SHARE * self.rate,
            warm_up: false,
            ..*self
        };
        round.obeying(settings)
    }

    /// Whether this warm-up may end after stages with these `losses`, relative to the square of Y's size: its
    /// training has levelled off or left little, and the estimate can tell how far the stages are from their fixed point.
    pub fn has_warmed_up(&self, model: &Model, settings: &Settings, losses: &[f64]) -> bool {
        // A level loss says nothing of a function of the start, or of a decoupling field.
        let is_telling = !settings.is_markovian()
            && self.segments == 1
            && (!model.has_random_start() || model.is_linear_gaussian());
        // The gain is measured with the pair terms held still. If Y cannot reach them, they settle as Picard's iteration does.
        let has_pair_terms = model.laws().iter().any(|law| !law.fields.is_empty());
        let is_measured = !(has_pair_terms && (model.is_coupled() || model.pair_terms_read_y()));
        let mut thirds = losses
            .rchunks_exact((losses.len() / 3).max(1))
            .map(|it| it.iter().sum::<f64>() / it.len() as f64);
        let is_level = thirds
            .next()
            .zip(thirds.next())
            .is_some_and(|(last, middle)| last >= LEVEL_LOSS * middle || last <= SMALL_LOSS);
        self.warm_up
            && losses.len() >= LEAST_WARM_UP_STAGES
            && is_telling
            && is_measured
            && is_level
    }

    /// If Y is linear or was soon learned in the `warm_up`, the round lasts only as long as the mean field
    /// takes to settle under this `gain`.
    pub fn for_gain(self, model: &Model, warm_up: &Self, gain: f64) -> Self {
        let needed = SHRINKING.ln() / gain.min(1.0).ln().min(-f64::EPSILON);
        let is_soon_learned =
            warm_up.stages < WARM_UP_STAGES || model.is_linear_gaussian() && self.segments == 1;
        match is_soon_learned {
            true => Self {
                stages: (needed as usize).max(LEAST_STAGES).min(self.stages),
                ..self
            },
            false => self,
        }
    }

    /// The same round on a grid that is expected to cut the time step's error `shortfall`-fold, beside a
    /// grid of `steps`.
    pub fn resolving(&self, settings: &Settings, steps: usize, shortfall: f64) -> Self {
        let order = if settings.is_euler() { 1.0 } else { 2.0 };
        let factor = shortfall.powf(1.0 / order).min(MOST_FORESEEN_GROWTH).ceil() as usize;
        Self {
            steps: self.steps.max(steps * factor.min(MOST_FIRST_STEPS / steps)),
            ..self.clone()
        }
        .obeying(settings)
    }

    /// A first full round on this one's grid.
    pub fn afresh(&self, model: &Model, settings: &Settings) -> Self {
        let rate = Self::of_search(model, settings, self, 0, false).rate;
        Self {
            steps: self.steps,
            segments: self.segments,
            rate,
            ..self.after_warm_up(model, settings)
        }
        .obeying(settings)
    }

    fn obeying(self, settings: &Settings) -> Self {
        let steps = settings
            .steps
            .unwrap_or(self.steps)
            .next_multiple_of(self.least_steps.max(1));
        let mut divisors = (self.segments..=steps).filter(|&count| steps.is_multiple_of(count));
        let at_least = settings.labelled.unwrap_or(0).max(sample_size(settings));
        let particles = settings.particles.unwrap_or(self.particles.max(at_least));
        Self {
            steps,
            segments: divisors
                .next()
                .filter(|_| !settings.is_dbdp())
                .unwrap_or(steps),
            particles,
            labelled: settings.labelled.unwrap_or(self.labelled).min(particles),
            stages: settings.stages.unwrap_or(self.stages),
            iterations: settings.iterations.unwrap_or(self.iterations),
            fit_iterations: settings.fit_iterations.unwrap_or(self.fit_iterations),
            batch: settings
                .batch
                .unwrap_or(self.batch.max(IN_A_BATCH * self.members)),
            least_steps: self.least_steps,
            members: self.members,
            full_batch: self.full_batch,
            rate: settings.learning_rate.unwrap_or(self.rate),
            warm_up: self.warm_up,
        }
    }

    /// The size of the fresh population that the round's result is held against, and its labelled part.
    pub fn fresh_population(&self, model: &Model, settings: &Settings) -> (usize, usize) {
        let for_tolerance = (f64::from(!model.has_exact_moments()) * FRESH_PER_PRECISION
            / tolerance(settings).powi(2)) as usize;
        let for_tolerance = (for_tolerance / population_divisor(model, settings))
            .clamp(LEAST_FRESH, MOST_PARTICLES);
        let particles = match settings.particles {
            Some(_) => for_tolerance,
            None => for_tolerance
                .max(FRESH_PER_PARTICLE * self.particles)
                .min(2 * MOST_PARTICLES),
        };
        let is_sparse = model.has_random_start()
            && model.x_size() > MOST_DENSE_COMPONENTS
            && !model.has_bandwidth();
        let most = if is_sparse {
            SPARSE_FRESH_LABELLED
        } else {
            MOST_LABELLED
        };
        (particles, (2 * self.labelled).clamp(WARM_UP_LABELLED, most))
    }

    /// A decoupling field takes several rounds, and an early one is not worth a precise estimate. So
    /// each measurement gets paths in proportion to training's.
    pub fn estimate_budget(&self, settings: &Settings) -> Budget {
        match settings.is_markovian() && settings.stages.is_none() {
            true => Budget(scaled(
                self.stages * self.iterations * self.batch,
                ESTIMATE_SHARE,
            )),
            false => Budget::UNLIMITED,
        }
    }
}

/// A kernel estimate's bias, and the noise of a decoupling field's rough paths, need the whole population.
fn population_divisor(model: &Model, settings: &Settings) -> usize {
    match settings.is_markovian() || model.has_bandwidth() {
        true => 1,
        false => SMOOTH_DIVISOR,
    }
}

/// Adam moves every weight at about the rate, so the more inputs a unit has, the further it moves.
/// Where segments steer X, each one's noise grows in the next, so they must move more gently.
fn rate_share(model: &Model, settings: &Settings, segments: usize) -> f64 {
    let steering = if segments > 1 && model.is_coupled() {
        STEERING_SHARE
    } else {
        1.0
    };
    steering
        * (FULL_RATE_COMPONENTS / components_read(model, settings) as f64)
            .sqrt()
            .min(1.0)
}

/// How many numbers stand for X in the networks' inputs.
fn components_read(model: &Model, settings: &Settings) -> usize {
    symmetry::of(model, settings).map_or(model.x_size(), |it| it.inputs() - 1)
}
