//! Newton steps between stages, for a mean field that amplifies an error in Y.
//!
//! Raise Y at t = 0 by δ and let the moments follow: a stage then answers with G δ. Damping cures a
//! gain G below -1, but none cures one above 1, and near 1 the stages only creep. There the mean of
//! Y at t = 0 does not stay where training put it: its move is multiplied by (I - G)⁻¹.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::auditor::Auditor;
use super::engine::{Engine, Purpose};
use super::plan::Round;
use super::probe::Probe;
use super::solution::Solution;
use super::{pilot, scales};
use crate::expr::{Id, Input};
use crate::gpu::Queue;
use crate::kernels::Spread;
use crate::problem::Settings;
use crate::{Error, Result};

/// Below this gain, plain stages settle soon enough.
const LEAST_GAIN: f64 = 0.5;
/// The pilot has no Z, and can miss much of the gain.
const LEAST_PILOT_GAIN: f64 = 0.25;
/// An error of this share of Y's size at the end of a round shows that the steps have failed.
const LOST: f64 = 0.2;
/// Keeps a step finite where the gain is 1.
const REGULARISER: f64 = 0.05;
/// The longest step, in units of Y's size.
const LONGEST_STEP: f64 = 0.3;
/// The pilot's mean field is too rough to measure the gain under. These passes improve a copy.
const PILOT_PASSES: usize = 3;
/// The stages for which Y is held at its first guess.
const HELD_STAGES: usize = 8;
/// The stages between two measurements of the gain.
const MEASURED_EVERY: usize = 4;

/// Matrices are stored column by column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Newton {
    /// The mean of Y at t = 0 that the next population starts from.
    aim: Vec<f64>,
    /// I - G.
    slope: Vec<f64>,
    hold: Hold,
    /// The length of training's answer at the first step.
    first_miss: Option<f64>,
}

/// While Z and the pair terms first learn, Y's mean over the horizon is held at a first guess,
/// so the steps find a solution near that. The guess is 0, unless the terminal condition stays
/// clear of 0.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Hold {
    /// The stages that are left of it.
    stages: usize,
    guess: Vec<f64>,
    /// From a change in that mean to the change at t = 0 that makes it.
    leverage: Vec<f64>,
}

/// Where a stage stands, and what it has found.
pub(super) struct Answer<'a> {
    pub round: &'a Round,
    /// The round's stages that are done, and those of the whole solve.
    pub round_stages: usize,
    pub stages: usize,
    /// Per node, the spreads of a population under the trained solution.
    pub spreads: &'a [Vec<Spread>],
}

impl Hold {
    /// The move of Y at t = 0 that brings a population with these spreads back to the guess.
    fn correction(&self, engine: &Engine, spreads: &[Vec<Spread>]) -> DVector<f64> {
        square(&self.leverage) * (DVector::from_column_slice(&self.guess) - mean_y(engine, spreads))
    }
}

impl Newton {
    /// Whether the settings and the equations leave room for Newton steps.
    pub fn is_allowed(engine: &Engine, settings: &Settings, round: &Round) -> bool {
        let has_moments = engine.laws.iter().any(|law| law.averages.moments.quads > 0);
        let is_free = settings.damping.is_none() && settings.stages.is_none();
        // With several segments, Y at t = 0 does not set Y at later times.
        let is_one_shot = round.segments == 1;
        // The gain is measured with the pair terms held still.
        let model = &engine.model;
        let sums = model
            .law
            .sums
            .iter()
            .map(|sum| sum.body)
            .collect::<Vec<Id>>();
        let is_backward = |input| matches!(input, Input::OtherY(_) | Input::OtherZ(_));
        let is_measured = !model.graph.inputs(&sums).into_iter().any(is_backward);
        // A solution that repels the stages is one that no player would learn, and no minimum.
        has_moments && is_free && is_one_shot && is_measured && model.cost.is_none()
    }

    /// Measures the gain at the pilot's first guess. If it is large, `solution` is moved there.
    pub fn if_needed(
        queue: &mut Queue,
        engine: &Engine,
        round: &Round,
        guess: &Solution,
        solution: &mut Solution,
        y_size: f64,
    ) -> Result<Option<Self>> {
        let (size, guess) = (engine.model.y_size(), &guess.segments[0].start);

        // An error at the start has grown J-fold at the end, and (1 + J) / 2-fold on average.
        let probe = Probe::new(engine, solution.steps, 2)?;
        let (stream, nudges) = (engine.stream(Purpose::Probe, 0), vec![0.03 * y_size; size]);
        let inverse = probe.sensitivity(queue, engine, solution, stream, &nudges)?;
        let (inverse, identity) = (inverse.of_first_segment(), DMatrix::identity(size, size));
        let leverage = (inverse + &identity).lu().solve(&(2.0 * inverse));
        let resident = solution.upload(&engine.gpu)?;
        let misses = probe.misses(queue, engine, &resident, (stream, 1), 0)?;
        let first_guess = |i: usize| {
            let (centre, misses) = (guess.output_scale(i).centre, &misses[0]);
            let reaches_zero = centre.powi(2) < 9.0 * misses.row(i).variance();
            if reaches_zero { 0.0 } else { centre }
        };
        let hold = Hold {
            stages: HELD_STAGES,
            guess: (0..size).map(first_guess).collect(),
            leverage: leverage.unwrap_or(identity).as_slice().to_vec(),
        };
        let (mut at_guess, mut aim) = (solution.clone(), DVector::zeros(size));
        for _ in 0..PILOT_PASSES {
            let spreads = match pilot::improve(queue, engine, &mut at_guess, round.rate) {
                Err(Error::Diverged(_)) => return Ok(None),
                spreads => spreads?,
            };
            let correction = hold.correction(engine, &spreads);
            at_guess = moved(&at_guess, &correction);
            aim = mean_y(engine, &spreads[..1]) + correction;
        }
        let slope = measure(queue, engine, &at_guess, vec![y_size; size], 0)?;
        if gain(&slope) < LEAST_PILOT_GAIN {
            return Ok(None);
        }
        *solution = at_guess;
        Ok(Some(Self {
            aim: aim.as_slice().to_vec(),
            slope: slope.as_slice().to_vec(),
            hold,
            first_miss: None,
        }))
    }

    /// The mean of Y at t = 0 that the solution was left with.
    pub fn aim(&self) -> &[f64] {
        &self.aim
    }

    /// The gain, if it is such that plain stages would leave this solution.
    pub fn repelling_gain(&self) -> Option<f64> {
        Some(gain(&square(&self.slope))).filter(|&gain| gain > 1.0)
    }

    /// Moves a solution that a stage has just trained. Returns None if plain stages will do.
    pub fn step(
        mut self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &mut Solution,
        answer: Answer,
    ) -> Result<Option<Self>> {
        let (round, trained) = (answer.round, mean_y(engine, &answer.spreads[..1]));
        if self.hold.stages > 0 {
            self.hold.stages -= 1;
            let correction = self.hold.correction(engine, answer.spreads);
            *solution = moved(solution, &correction);
            self.aim = (trained + correction).as_slice().to_vec();
            return Ok(Some(self));
        }

        let aim = DVector::from_column_slice(&self.aim);
        let miss = trained - &aim;
        let at_aim = moved(solution, &-&miss);
        let y_sizes = scales::y_sizes(engine, answer.spreads);
        let y_size = DVector::from_column_slice(&y_sizes).norm();
        let is_early = round.warm_up || 2 * answer.round_stages <= round.stages;
        let is_due = is_early && answer.round_stages.is_multiple_of(MEASURED_EVERY);
        if is_due || self.first_miss.is_none() {
            let slope = measure(queue, engine, &at_aim, y_sizes, answer.stages)?;
            if round.warm_up && gain(&slope) < LEAST_GAIN {
                return Ok(None);
            }
            self.slope = slope.as_slice().to_vec();
        }
        // With no solution nearby, the steps only circle the place where the gain is 1.
        let first_miss = *self.first_miss.get_or_insert(miss.norm());
        let is_lost = miss.norm() > (0.5 * first_miss).max(LOST * y_size);
        if is_lost && round.warm_up && answer.round_stages == round.stages {
            return Err(lost());
        }

        let mut step =
            share(round, answer.round_stages) * regularised_solve(&square(&self.slope), &miss);
        step *= (LONGEST_STEP * y_size / step.norm()).min(1.0);
        *solution = moved(&at_aim, &step);
        self.aim = (aim + step).as_slice().to_vec();
        Ok(Some(self))
    }
}

/// Fails if a round of Newton steps has ended with a large `error`, relative to Y's size.
pub(super) fn check_round(error: f64) -> Result<()> {
    if error > LOST { Err(lost()) } else { Ok(()) }
}

/// As after a blow-up, the solve then begins again with plain stages.
fn lost() -> Error {
    Error::Diverged(
        "Newton steps found no solution. Turn them off with `solver.damping=0`".to_owned(),
    )
}

/// The share of a full step. It is smaller at a round's end, to average the stages' noise.
fn share(round: &Round, done: usize) -> f64 {
    1.0 / round.late_stages(done).clamp(2, 3) as f64
}

/// I - G, or I where it cannot be measured.
fn measure(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    y_sizes: Vec<f64>,
    stage: usize,
) -> Result<DMatrix<f64>> {
    let size = y_sizes.len();
    let auditor = Auditor::new(queue, engine, solution, y_sizes, stage)?;
    let slope = auditor.feedback.try_inverse();
    let slope = slope.filter(|slope| slope.iter().all(|value| value.is_finite()));
    Ok(slope.unwrap_or_else(|| DMatrix::identity(size, size)))
}

/// The largest real part of an eigenvalue of G, or 0 if they cannot be found.
fn gain(slope: &DMatrix<f64>) -> f64 {
    let schur = slope.clone().try_schur(1e-9, 1000 * slope.nrows());
    let values = schur.map(|schur| schur.complex_eigenvalues());
    values.map_or(0.0, |values| {
        values
            .iter()
            .map(|value| 1.0 - value.re)
            .fold(0.0, f64::max)
    })
}

fn regularised_solve(slope: &DMatrix<f64>, miss: &DVector<f64>) -> DVector<f64> {
    let identity = DMatrix::identity(miss.len(), miss.len());
    let normal = slope.tr_mul(slope) + REGULARISER.powi(2) * identity;
    let step = normal.lu().solve(&slope.tr_mul(miss));
    step.unwrap_or_else(|| DVector::zeros(miss.len()))
}

fn moved(solution: &Solution, by: &DVector<f64>) -> Solution {
    let components = by.iter().enumerate();
    components.fold(solution.clone(), |moved, (component, &by)| {
        moved.nudged(component, by)
    })
}

/// The mean of each component of Y over some nodes.
fn mean_y(engine: &Engine, spreads: &[Vec<Spread>]) -> DVector<f64> {
    let first = 4 * engine.design.rows.x;
    DVector::from_fn(engine.model.y_size(), |i, _| {
        scales::pooled(spreads, first + i).mean
    })
}

fn square(columns: &[f64]) -> DMatrix<f64> {
    let size = columns.len().isqrt();
    DMatrix::from_column_slice(size, size, &columns[..size * size])
}
