//! `result.json`: the verdict of a solve and the statistics of a population under it.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::files::{self, FORMAT, damaged};
use super::paths::Paths;
use super::slices::Slice;
use crate::gpu::Work;
use crate::problem::Model;
use crate::solver::{
    Errors, Estimate, Exploitability, LargestError, OtherSolution, Simulation, Verdict,
};
use crate::{Error, Result};

/// How a solve ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Status {
    /// The estimated error of every headline number is within the tolerance, and the law has settled.
    Converged,
    /// There is a solution, but [`Outcome::advice`] says why not to trust it yet.
    NotConverged,
    /// The equations blew up. Only a saved `result.json` has this: the solve returns an error.
    Diverged,
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self {
            Self::Converged => "converged",
            Self::NotConverged => "not-converged",
            Self::Diverged => "diverged",
        })
    }
}

/// What a solve found: the contents of `result.json`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    format: u32,
    /// The version of mvbsde that solved it.
    pub version: String,
    /// The problem's name.
    pub name: String,
    /// The verdict.
    pub status: Status,
    /// Unless it converged: what went wrong, and what to change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
    /// Only if a grid was tried first: why it gave way to another method.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handed_over: Option<String>,
    /// Only for a solution that plain fictitious play would leave: the factor, above 1, by which
    /// its stages would multiply an error in Y. The equations may then have other solutions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repelling_gain: Option<f64>,
    /// For a game or control problem: what the best deviation found would save.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exploitability: Option<Exploitability>,
    /// Another equilibrium or optimum, if the search for that deviation met one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub other_solution: Option<OtherSolution>,
    /// The adapter's name.
    pub adapter: String,
    /// The time it took.
    pub seconds: Seconds,
    /// What the device was asked to do, since the last resume. Runs of format 1 have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub work: Option<Work>,
    /// The number of stages done.
    pub stages: usize,
    /// The estimated error of all of Y at t = 0, relative to Y's root mean square over the
    /// horizon.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relative_error_estimate: Option<f64>,
    /// The least certain headline number. The verdict holds it against `solver.tolerance`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub largest_error_estimate: Option<LargestError>,
    /// Per variable, the estimated error at t = 0 and of its statistics. It needs no known solution.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub error_estimate: BTreeMap<String, Estimate>,
    /// Every solver key, with its value at the end.
    pub(crate) settings: serde_json::Value,
    /// The statistics of a fresh population under the solution.
    #[serde(flatten)]
    pub population: Population,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) slices: Vec<Slice>,
}

/// Wall time in seconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Seconds {
    /// Of the whole solve, with the stages done before a resume.
    pub total: f64,
    /// The part of it that went into compiling shaders.
    pub compile: f64,
}

/// The statistics of a population under a solution, and a sample of its paths.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Population {
    /// Per backward variable with a known solution, the distance from it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub errors: BTreeMap<String, Errors>,
    /// The expected cost of a game or control problem.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost: Option<Cost>,
    /// The number of particles.
    pub particles: usize,
    /// With common noise, the number of its scenarios. Each has an equal run of the particles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenarios: Option<usize>,
    /// The time grid.
    pub times: Vec<f64>,
    /// Every forward, backward, control and observed variable.
    pub variables: BTreeMap<String, Statistics>,
    #[serde(skip)]
    pub(crate) sample: Vec<Paths>,
}

/// One variable over the population, as times by components.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statistics {
    /// The mean.
    pub mean: Vec<Vec<f64>>,
    /// The standard deviation.
    pub std: Vec<Vec<f64>>,
    /// With common noise, the standard deviation over scenarios of the mean within each.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub common_std: Option<Vec<Vec<f64>>>,
}

/// An expected cost.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cost {
    /// The mean over the population.
    pub mean: f64,
    /// The standard error of that mean.
    pub standard_error: f64,
    /// In a solve's own result: the estimated error of that mean, from every source.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error_estimate: Option<f64>,
}

impl Outcome {
    /// An outcome with no verdict or population yet, which is all that a diverged solve leaves.
    pub(crate) fn diverged(name: &str, adapter: String, settings: serde_json::Value) -> Self {
        Self {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            name: name.to_owned(),
            status: Status::Diverged,
            advice: None,
            handed_over: None,
            repelling_gain: None,
            exploitability: None,
            other_solution: None,
            adapter,
            seconds: Seconds::default(),
            work: None,
            stages: 0,
            relative_error_estimate: None,
            largest_error_estimate: None,
            error_estimate: BTreeMap::new(),
            settings,
            population: Population::default(),
            slices: Vec::new(),
        }
    }

    pub(crate) fn set_verdict(&mut self, model: &Model, verdict: &Verdict) {
        self.status = match verdict.converged {
            true => Status::Converged,
            false => Status::NotConverged,
        };
        self.advice = verdict.advice.clone();
        self.repelling_gain = verdict.repelling_gain;
        self.exploitability = verdict.exploitability;
        self.other_solution.clone_from(&verdict.other_solution);
        self.relative_error_estimate =
            Some(verdict.relative_error).filter(|e| e.is_finite() && !model.is_particle_system());
        self.largest_error_estimate
            .clone_from(&verdict.largest_error);
        if let Some(cost) = &mut self.population.cost {
            cost.error_estimate = verdict.cost_error;
        }
        let states = model
            .backward
            .iter()
            .chain(&model.forward)
            .map(|variable| &variable.name);
        let names = states
            .chain(model.observed.iter().map(|quantity| &quantity.name))
            .cloned();
        let estimates = names.zip(verdict.estimates.iter().chain(&verdict.others).copied());
        // The parts add up to the whole, so they are finite if it is.
        let estimates = estimates.filter(|(_, estimate)| estimate.initial.is_finite());
        self.error_estimate = estimates.collect();
    }

    pub(crate) fn has_solution(&self) -> bool {
        self.status != Status::Diverged
    }

    /// What the estimated relative error was held against.
    pub(crate) fn tolerance(&self) -> Option<f64> {
        self.settings.get("tolerance")?.as_f64()
    }

    pub(crate) fn read(path: &Path) -> Result<Self> {
        files::parse_json(path, &files::read(path)?)
    }

    /// Refuses an outcome, read from `path`, that lacks statistics of these variables.
    pub(crate) fn expect_variables(&self, path: &Path, variables: &[(&str, usize)]) -> Result<()> {
        let times = self.population.times.len();
        for &(name, size) in variables {
            let fits = |table: &[Vec<f64>]| {
                times > 0 && table.len() == times && table.iter().all(|row| row.len() == size)
            };
            let statistics = self.population.variables.get(name);
            if !statistics.is_some_and(|found| fits(&found.mean) && fits(&found.std)) {
                return Err(damaged(path, format!("{name} is missing or misshapen")));
            }
        }
        Ok(())
    }
}

impl Population {
    /// The sampled paths of the variable with this name.
    pub fn paths(&self, name: &str) -> Option<&Paths> {
        self.sample.iter().find(|paths| paths.name == name)
    }

    /// With common noise, the scenario of each sampled path.
    pub fn scenario_of_paths(&self) -> Option<Vec<usize>> {
        let members = self.particles.checked_div(self.scenarios?)?.max(1);
        Some(
            (0..self.sample.first()?.particles())
                .map(|path| path / members)
                .collect(),
        )
    }

    /// Names what a simulation found. Any value that is not finite is a divergence, never a result.
    pub(crate) fn from_simulation(model: &Model, simulation: Simulation) -> Result<Self> {
        let mut population = Self {
            errors: named_errors(model, &simulation),
            particles: simulation.particles,
            scenarios: simulation
                .members
                .map(|members| simulation.particles / members),
            times: simulation.times,
            ..Self::default()
        };
        for series in simulation.variables {
            let finite = |row: &[f64]| row.iter().all(|value| value.is_finite());
            let mut rows = series.mean.iter().zip(&series.std);
            if let Some(index) = rows.position(|(mean, std)| !finite(mean) || !finite(std)) {
                let place = format!("`{}` at t = {}", series.name, population.times[index]);
                return Err(not_finite(&place));
            }
            population.sample.push(Paths {
                name: series.name.clone(),
                times: population.times.len(),
                size: series.size,
                values: series.paths,
            });
            let (mean, std) = (series.mean, series.std);
            let statistics = Statistics {
                mean,
                std,
                common_std: series.common_std,
            };
            population.variables.insert(series.name, statistics);
        }
        if let Some(cost) = simulation.cost {
            let (mean, standard_error) = (cost.mean, cost.standard_error);
            if !(mean.is_finite() && standard_error.is_finite()) {
                return Err(not_finite("the cost"));
            }
            population.cost = Some(Cost {
                mean,
                standard_error,
                error_estimate: None,
            });
        }
        Ok(population)
    }
}

fn not_finite(what: &str) -> Error {
    Error::Diverged(format!(
        "{what} is not finite in a fresh population after the last stage. Check that its \
         expression is defined wherever the particles can go."
    ))
}

/// A simulation's errors by variable, without those that the known solution leaves undefined.
pub(crate) fn named_errors(model: &Model, simulation: &Simulation) -> BTreeMap<String, Errors> {
    let mut named = BTreeMap::new();
    let backward = model.backward.iter().map(|variable| &variable.name);
    let names = backward.chain(model.observed.iter().map(|quantity| &quantity.name));
    for (name, &(mut errors)) in names.zip(&simulation.errors) {
        let Errors {
            initial,
            mean,
            path,
            z,
        } = &mut errors;
        for error in [initial, mean, path, z] {
            error.take_if(|error| !error.is_finite());
        }
        if errors != Errors::default() {
            named.insert(name.clone(), errors);
        }
    }
    named
}
