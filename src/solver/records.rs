//! What a solve hands to its caller: stage records, the verdict and population statistics.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// One stage of fictitious play, or a part of a particle system's simulation.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stage {
    /// Its number, from 1.
    pub stage: usize,
    /// Its round, from 1. A round anneals the learning rate once and ends with an error estimate.
    pub round: usize,
    /// The number of the round's last stage.
    pub round_end: usize,
    /// Time steps.
    pub steps: usize,
    /// The population.
    pub particles: usize,
    /// Paths per optimiser step.
    pub batch: usize,
    /// Optimiser steps on the BSDE so far.
    pub iterations: usize,
    /// The learning rate at its start.
    pub learning_rate: f64,
    /// The weight kept on the previous mean field.
    pub damping: f64,
    /// The mean squared residual of the terminal condition, on paths not trained on.
    pub loss: f64,
    /// The root-mean-square error of the running pair terms' fit, on particles not trained on.
    pub fit_error: Option<f64>,
    /// The same for the terminal pair terms.
    pub terminal_fit_error: Option<f64>,
    /// The Gaussian-kernel MMD between this stage's law and the one before.
    pub law_distance: Option<f64>,
    /// An upper bound on each network's Lipschitz constant in x, by network name.
    pub lipschitz: BTreeMap<String, f64>,
    /// The mean of each component of Y at t = 0.
    pub y0_mean: Vec<f64>,
    /// At the end of a round: the estimated error of Y at t = 0, over all components.
    pub error_estimate: Option<f64>,
}

/// How a finished solve judges itself, with no known solution.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    /// Whether the tolerance was met and the law has settled.
    pub converged: bool,
    /// If not, what to change.
    pub advice: Option<String>,
    /// Per backward variable, the estimated root-mean-square error at t = 0.
    pub estimates: Vec<Estimate>,
    /// The same for the forward variables, then the controls and observed quantities.
    #[serde(default)]
    pub others: Vec<Estimate>,
    /// The estimated error of the expected cost.
    #[serde(default)]
    pub cost_error: Option<f64>,
    /// What the best deviation found would save, and another solution if the search met one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exploitability: Option<Exploitability>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub other_solution: Option<OtherSolution>,
    /// The headline number that is the least certain.
    #[serde(default)]
    pub largest_error: Option<LargestError>,
    /// The population that keeps the reported numbers' sampling noise within the estimates.
    #[serde(default)]
    pub particles: Option<usize>,
    /// The estimated error over all of Y at t = 0, relative to Y's root mean square over the horizon.
    pub relative_error: f64,
    /// What that was held against.
    pub tolerance: f64,
    /// The mean field's gain at the solution, if Newton steps found one where it is above 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repelling_gain: Option<f64>,
}

impl Verdict {
    /// Makes it cover one more number, whose error is this share of what it is held against.
    pub(crate) fn hold(&mut self, number: &str, relative: f64, advice: impl FnOnce() -> String) {
        if self
            .largest_error
            .as_ref()
            .is_none_or(|it| relative > it.relative)
        {
            self.largest_error = Some(LargestError {
                number: number.into(),
                relative: relative.min(f64::MAX),
            });
        }
        if relative > self.tolerance {
            self.withhold(advice());
        }
    }

    /// Makes it `not-converged`, with this advice first.
    pub(crate) fn withhold(&mut self, advice: String) {
        let lines = Vec::from_iter([advice].into_iter().chain(self.advice.take()));
        (self.converged, self.advice) = (false, Some(lines.join(" ")));
    }
}

/// What an agent saves by the best deviation found, while the crowd keeps its policy. For a planner,
/// the whole population deviates.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exploitability {
    /// The saving, in units of the cost. It is never negative.
    pub mean: f64,
    /// Its standard error.
    pub standard_error: f64,
}

/// Another equilibrium of a game, or another optimum of the same cost. Its numbers are rough.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OtherSolution {
    /// Its expected cost.
    pub cost: f64,
    /// The mean of each component of X at the horizon.
    pub terminal_mean: Vec<f64>,
}

/// The headline number with the largest estimated error, which the verdict holds against the tolerance.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LargestError {
    /// Which number it is, in words.
    pub number: String,
    /// Its estimated error, relative to its size.
    pub relative: f64,
}

/// A variable's estimated error at t = 0 with its parts, which add in squares, and that of its statistics.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The whole.
    pub initial: f64,
    /// From the time step.
    pub time_step: f64,
    /// From the mean field: its sampling, its fit and its distance from the fixed point.
    pub mean_field: f64,
    /// From the training of Y and Z.
    pub training: f64,
    /// The largest error of its mean or standard deviation at any reported time. Runs of format 1 have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub statistics: Option<f64>,
    /// For Y or a control: its error as a function, as a root mean square over the population and the horizon.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<f64>,
}

/// The statistics of a fresh population under a solution.
#[derive(Debug, Clone, PartialEq)]
pub struct Simulation {
    /// The size of the population.
    pub particles: usize,
    /// With common noise, the particles of each scenario.
    pub members: Option<usize>,
    /// The time grid.
    pub times: Vec<f64>,
    /// The forward, backward, control and observed variables, in that order.
    pub variables: Vec<Series>,
    /// For a game or control problem.
    pub cost: Option<ExpectedCost>,
    /// Per backward, control and observed variable, the distance from the caller's reference.
    pub errors: Vec<Errors>,
}

/// The mean of a population's costs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ExpectedCost {
    /// The mean.
    pub mean: f64,
    /// Its standard error.
    pub standard_error: f64,
    /// The mean of the costs' absolute values.
    pub size: f64,
}

/// One variable over time.
#[derive(Debug, Clone, PartialEq)]
pub struct Series {
    /// The user's name for it.
    pub name: String,
    /// Its number of components.
    pub size: usize,
    /// Times by size.
    pub mean: Vec<Vec<f64>>,
    /// Times by size.
    pub std: Vec<Vec<f64>>,
    /// With common noise, times by size: the spread over scenarios of the mean within each.
    pub common_std: Option<Vec<Vec<f64>>>,
    /// A sample of paths, flat: particles by times by size.
    pub paths: Vec<f32>,
}

impl Series {
    /// Its means, then its spreads, at one time.
    pub(crate) fn numbers(&self, node: usize) -> impl Iterator<Item = &f64> {
        [&self.mean, &self.std]
            .into_iter()
            .chain(&self.common_std)
            .flat_map(move |table| &table[node])
    }
}

/// Root-mean-square distances of one backward variable from a known solution.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Errors {
    /// Over particles at t = 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub initial: Option<f64>,
    /// Of the population's mean, over the time grid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean: Option<f64>,
    /// Over particles and times.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<f64>,
    /// Of Z over particles and times, relative to the known Z's root mean square unless that is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub z: Option<f64>,
}

/// The solution at given points, each array flat and row-major with one row per point.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct PointValues {
    /// Y.
    pub y: Vec<f32>,
    /// Z.
    pub z: Vec<f32>,
    /// The running pair terms, and the name and size of each.
    pub fields: Vec<f32>,
    pub field_names: Vec<(String, usize)>,
    /// The named entries of the mean field, then the controls and observed quantities.
    pub named: Vec<f32>,
    /// How many standard deviations each point's furthest component lies from the population's
    /// mean at its time.
    pub remoteness: Vec<f32>,
    /// Whether the solution does not cover each point.
    pub outside: Vec<bool>,
}

/// A named array of a checkpoint.
#[derive(Debug, Clone, PartialEq)]
pub struct Tensor {
    /// Its dimensions.
    pub shape: Vec<usize>,
    /// Its values, row-major.
    pub values: Vec<f32>,
}

/// All that a resume needs, as plain data.
#[derive(Debug, Clone, PartialEq)]
pub struct Checkpoint {
    /// The solver's counters and decisions, as JSON.
    pub progress: String,
    /// Weights, optimiser moments and mean-field tables.
    pub tensors: BTreeMap<String, Tensor>,
}
