//! Newton steps between stages, for a mean field that amplifies an error in Y.
//!
//! Raise Y at t = 0 by δ and let the moments follow: a stage then answers with G δ. Damping cures a
//! gain G below -1, but none cures one above 1, and near 1 the stages only creep. There the mean of
//! Y at t = 0 does not stay where training put it: its move is multiplied by (I - G)⁻¹.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::approx::marginal::{self, Marginal, pooled};
use super::approx::solution::Solution;
use super::estimate::estimator::{Estimator, Shots};
use super::estimate::shooting::Shooting;
use super::law::kernels::LawKernels;
use super::pilot;
use super::plan::round::Round;
use super::simulate::simulator::{Purpose, Simulator};
use super::tuning::estimate::NUDGE;
use super::tuning::newton::*;

use crate::gpu::Queue;
use crate::problem::{Model, Settings};
use crate::{Error, Result};

/// Matrices are stored column by column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Newton {
    /// The mean of Y at t = 0 that the next population starts from.
    aim: Vec<f64>,
    /// I - G.
    #[serde(rename = "slope")]
    jacobian: Vec<f64>,
    hold: Hold,
    /// The length of training's answer at the first step.
    #[serde(rename = "first_miss")]
    first_residual: Option<f64>,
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
pub(crate) struct Answer<'a> {
    pub round: &'a Round,
    /// The round's stages that are done, and those of the whole solve.
    pub round_stages: usize,
    pub stages: usize,
    /// Per node, the marginals of a population under the trained solution.
    pub marginals: &'a [Marginal],
}

impl Hold {
    /// The move of Y at t = 0 that brings a population with these marginals back to the guess.
    fn correction(&self, marginals: &[Marginal]) -> DVector<f64> {
        square(&self.leverage) * (DVector::from_column_slice(&self.guess) - mean_y(marginals))
    }
}

impl Newton {
    /// Whether the settings and the equations leave room for Newton steps.
    pub fn is_allowed(model: &Model, settings: &Settings, round: &Round) -> bool {
        let has_moments = model.laws().iter().any(|law| !law.moments.is_empty());
        let is_free = settings.damping.is_none() && settings.stages.is_none();
        // With several segments, Y at t = 0 does not set Y at later times.
        let is_one_shot = round.segments == 1;
        // The gain is measured with the pair terms held still.
        let is_measured = !model.pair_terms_read_y();
        // A solution that repels the stages is one that no player would learn, and no minimum.
        has_moments && is_free && is_one_shot && is_measured && model.cost.is_none()
    }

    /// Measures the gain at the pilot's first guess. If it is large, `solution` is moved there.
    pub fn if_needed(
        queue: &mut Queue,
        simulator: &Simulator,
        laws: &Arc<LawKernels>,
        round: &Round,
        guess: &Solution,
        solution: &mut Solution,
        y_size: f64,
    ) -> Result<Option<Self>> {
        let size = simulator.model.y_size();

        // An error at the start has grown J-fold at the end, and (1 + J) / 2-fold on average.
        let shooting = Shooting::new(simulator, solution.steps, 2)?;
        let (stream, nudges) = (
            simulator.stream(Purpose::Shooting, 0),
            vec![NUDGE * y_size; size],
        );
        let (residuals, inverse) = shooting
            .linearise(queue, simulator, solution, stream, &nudges)?
            .wait(queue)?;
        let (inverse, identity) = (inverse.of_first_segment(), DMatrix::identity(size, size));
        let leverage = (inverse + &identity).lu().solve(&(2.0 * inverse));
        let first_guess = |i: usize| {
            let (centre, residuals) = (guess.centre(0, i), &residuals[0]);
            let reaches_zero = centre.powi(2) < CLEAR_OF_ZERO * residuals.row(i).variance();
            if reaches_zero { 0.0 } else { centre }
        };
        let hold = Hold {
            stages: HELD_STAGES,
            guess: (0..size).map(first_guess).collect(),
            leverage: leverage.unwrap_or(identity).as_slice().to_vec(),
        };
        let (mut at_guess, mut aim) = (solution.clone(), DVector::zeros(size));
        for _ in 0..PILOT_PASSES {
            let marginals = match pilot::improve(queue, simulator, laws, &mut at_guess, round.rate)
            {
                Err(Error::Diverged(_)) => return Ok(None),
                marginals => marginals?,
            };
            let correction = hold.correction(&marginals);
            at_guess = moved(&at_guess, &correction);
            aim = mean_y(&marginals[..1]) + correction;
        }
        let jacobian = measure(queue, simulator, laws, &at_guess, vec![y_size; size], 0)?;
        if gain(&jacobian) < LEAST_PILOT_GAIN {
            return Ok(None);
        }
        *solution = at_guess;
        Ok(Some(Self {
            aim: aim.as_slice().to_vec(),
            jacobian: jacobian.as_slice().to_vec(),
            hold,
            first_residual: None,
        }))
    }

    /// The mean of Y at t = 0 that the solution was left with.
    pub fn aim(&self) -> &[f64] {
        &self.aim
    }

    /// What a step leaves of an error.
    pub fn gain_left() -> f64 {
        1.0 - 1.0 / STEP_DIVISOR.0 as f64
    }

    /// The gain, if it is such that plain stages would leave this solution.
    pub fn repelling_gain(&self) -> Option<f64> {
        Some(gain(&square(&self.jacobian))).filter(|&gain| gain > 1.0)
    }

    /// Moves a solution that a stage has just trained. Returns None if plain stages will do.
    pub fn step(
        mut self,
        queue: &mut Queue,
        simulator: &Simulator,
        laws: &Arc<LawKernels>,
        solution: &mut Solution,
        answer: Answer,
    ) -> Result<Option<Self>> {
        let (round, trained) = (answer.round, mean_y(&answer.marginals[..1]));
        if self.hold.stages > 0 {
            self.hold.stages -= 1;
            let correction = self.hold.correction(answer.marginals);
            *solution = moved(solution, &correction);
            self.aim = (trained + correction).as_slice().to_vec();
            return Ok(Some(self));
        }

        let aim = DVector::from_column_slice(&self.aim);
        let residual = trained - &aim;
        let at_aim = moved(solution, &-&residual);
        let y_sizes = marginal::y_sizes(answer.marginals);
        let y_size = DVector::from_column_slice(&y_sizes).norm();
        let is_early = round.warm_up || 2 * answer.round_stages <= round.stages;
        let is_due = is_early
            && answer.round_stages.is_multiple_of(MEASURED_EVERY)
            && answer.round_stages < round.stages;
        if is_due || self.first_residual.is_none() {
            let jacobian = measure(queue, simulator, laws, &at_aim, y_sizes, answer.stages)?;
            if round.warm_up && gain(&jacobian) < LEAST_GAIN {
                return Ok(None);
            }
            self.jacobian = jacobian.as_slice().to_vec();
        }
        // With no solution nearby, the steps only circle the place where the gain is 1.
        let first_residual = *self.first_residual.get_or_insert(residual.norm());
        let is_lost = residual.norm() > (LEAST_PROGRESS * first_residual).max(LOST * y_size);
        if is_lost && round.warm_up && answer.round_stages == round.stages {
            return Err(lost());
        }

        let mut step = share(round, answer.round_stages)
            * regularised_solve(&square(&self.jacobian), &residual);
        step *= (LONGEST_STEP * y_size / step.norm()).min(1.0);
        *solution = moved(&at_aim, &step);
        self.aim = (aim + step).as_slice().to_vec();
        Ok(Some(self))
    }
}

/// Fails if a round of Newton steps has ended with a large `error`, relative to Y's size.
pub(crate) fn check_round(error: f64) -> Result<()> {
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
    1.0 / round
        .late_stages(done)
        .clamp(STEP_DIVISOR.0, STEP_DIVISOR.1) as f64
}

/// I - G, or I where it cannot be measured.
fn measure(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    solution: &Solution,
    y_sizes: Vec<f64>,
    stage: usize,
) -> Result<DMatrix<f64>> {
    let size = y_sizes.len();
    let estimator = Estimator::new(
        queue,
        simulator,
        laws,
        solution,
        (y_sizes, stage),
        Shots::PLAIN,
    )?;
    let jacobian = estimator.feedback.try_inverse();
    let jacobian = jacobian.filter(|jacobian| jacobian.iter().all(|value| value.is_finite()));
    Ok(jacobian.unwrap_or_else(|| DMatrix::identity(size, size)))
}

/// The largest real part of an eigenvalue of G, or 0 if they cannot be found.
fn gain(jacobian: &DMatrix<f64>) -> f64 {
    let schur = jacobian.clone().try_schur(1e-9, 1000 * jacobian.nrows());
    let values = schur.map(|schur| schur.complex_eigenvalues());
    values.map_or(0.0, |values| {
        values
            .iter()
            .map(|value| 1.0 - value.re)
            .fold(0.0, f64::max)
    })
}

fn regularised_solve(jacobian: &DMatrix<f64>, residual: &DVector<f64>) -> DVector<f64> {
    let identity = DMatrix::identity(residual.len(), residual.len());
    let normal = jacobian.tr_mul(jacobian) + REGULARISER.powi(2) * identity;
    let step = normal.lu().solve(&jacobian.tr_mul(residual));
    step.unwrap_or_else(|| DVector::zeros(residual.len()))
}

fn moved(solution: &Solution, by: &DVector<f64>) -> Solution {
    let components = by.iter().enumerate();
    components.fold(solution.clone(), |moved, (component, &by)| {
        moved.nudged(component, by)
    })
}

/// The mean of each component of Y over some nodes.
fn mean_y(marginals: &[Marginal]) -> DVector<f64> {
    DVector::from_fn(marginals[0].y.len(), |i, _| {
        pooled(marginals, |at| at.y[i]).mean
    })
}

fn square(columns: &[f64]) -> DMatrix<f64> {
    let size = columns.len().isqrt();
    DMatrix::from_column_slice(size, size, &columns[..size * size])
}
