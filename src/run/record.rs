//! What a run's folder says about its solve, read with no GPU.

use std::path::Path;

use super::folder::{MODEL, PATHS, PROBLEM, RESULT, STAGES};
use super::history::History;
use super::outcome::Outcome;
use super::paths::{self, Paths};
use crate::problem::{Formulation, Problem};
use crate::{Error, Result};

pub struct Record {
    pub problem: Problem,
    pub history: History,
    /// None while the solve is unfinished.
    pub outcome: Option<Outcome>,
}

impl Record {
    pub fn read(folder: &Path) -> Result<Self> {
        expect_run(folder)?;
        // A game's file names its formulation, unless it is of format 1.
        let problem = Problem::from_file(folder.join(PROBLEM))?;
        Self::read_for(folder, problem.in_formulation(Formulation::Costate)?)
    }

    /// Reads the run of a problem that is already known.
    pub fn read_for(folder: &Path, problem: Problem) -> Result<Self> {
        let mut outcome = read_outcome(folder)?;
        let restorable = |why: Error| {
            let place = folder.display();
            Error::Input(format!(
                "{why}. `mvbsde solve {place} --resume` writes it again."
            ))
        };
        if let Some(outcome) = outcome.as_mut().filter(|found| found.has_solution()) {
            outcome.expect_variables(&folder.join(RESULT), &problem.model().variables())?;
            outcome.population.sample =
                read_sample(folder, &problem, outcome).map_err(restorable)?;
        }
        Ok(Self {
            problem,
            history: read_history(folder).map_err(restorable)?,
            outcome,
        })
    }

    /// The outcome, if the solve ended with a solution.
    pub fn solved(&self) -> Option<&Outcome> {
        self.outcome.as_ref().filter(|found| found.has_solution())
    }
}

pub fn read_outcome(folder: &Path) -> Result<Option<Outcome>> {
    let path = folder.join(RESULT);
    path.exists().then(|| Outcome::read(&path)).transpose()
}

pub fn read_sample(folder: &Path, problem: &Problem, outcome: &Outcome) -> Result<Vec<Paths>> {
    let (variables, times) = (problem.model().variables(), outcome.population.times.len());
    paths::read(&folder.join(PATHS), &variables, times)
}

pub fn read_history(folder: &Path) -> Result<History> {
    let path = folder.join(STAGES);
    let history = path.exists().then(|| History::read(&path)).transpose()?;
    Ok(history.unwrap_or_default())
}

/// Refuses a path that is not a run's folder.
pub fn expect_run(folder: &Path) -> Result<()> {
    let why = if !folder.exists() {
        "it does not exist"
    } else if !folder.is_dir() {
        "it is a file"
    } else if [MODEL, STAGES]
        .iter()
        .all(|name| !folder.join(name).exists())
    {
        "it has no model.safetensors or stages.csv"
    } else {
        return Ok(());
    };
    Err(Error::Input(format!(
        "{} is not a run's folder: {why}. Give a folder that `mvbsde solve` wrote.",
        folder.display()
    )))
}
