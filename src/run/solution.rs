//! A finished solve, on the device and ready for use.

use std::fmt;
use std::path::Path;

use super::coverage;
use super::folder::{Folder, MODEL, RESULT};
use super::history::History;
use super::model_file::ModelFile;
use super::outcome::{Outcome, Population};
use super::record::{expect_run, read_history, read_outcome, read_sample};
use super::values::{self, Values};
use super::writer::Writer;
use crate::gpu::Gpu;
use crate::problem::Problem;
use crate::solver::{Beginning, Cancel, Engine, Stage, begin};
use crate::{Error, Result};

/// The solution of a problem: from [`Solve::run`](crate::Solve::run), or from a run's folder.
pub struct Solution {
    problem: Problem,
    solver: Engine,
    history: History,
    outcome: Outcome,
}

impl Solution {
    pub(super) fn new(
        problem: Problem,
        solver: Engine,
        history: History,
        outcome: Outcome,
    ) -> Self {
        Self {
            problem,
            solver,
            history,
            outcome,
        }
    }

    /// Opens the folder of a finished run, on any adapter.
    ///
    /// # Errors
    /// [`Error::Input`] if the run is unfinished or diverged, or its model or result is damaged.
    pub fn load(gpu: &Gpu, folder: impl AsRef<Path>) -> Result<Self> {
        Self::open(gpu, folder.as_ref(), Cancel::default())
    }

    pub(crate) fn open(gpu: &Gpu, folder: &Path, cancel: Cancel) -> Result<Self> {
        expect_run(folder)?;
        let place = folder.display();
        let outcome = read_outcome(folder)?;
        if outcome.as_ref().is_some_and(|found| !found.has_solution()) {
            return Err(Error::Input(format!(
                "the run in {place} diverged, so it has no solution. Its result.json says why."
            )));
        }
        let saved = ModelFile::read(&folder.join(MODEL))?;
        let problem = saved.identity.to_problem(folder)?;
        let mut solver = begin(gpu, &problem, cancel, Beginning::Resumed(&saved.checkpoint))?;
        let Some(mut outcome) = outcome.filter(|_| solver.verdict().is_some()) else {
            return Err(Error::Input(format!(
                "the run in {place} is unfinished. Finish it with `mvbsde solve {place} --resume`."
            )));
        };
        outcome.expect_variables(&folder.join(RESULT), &problem.model().variables())?;
        // The model gives the stages and the paths again, so a fault in their files costs nothing else.
        let mut history = read_history(folder).unwrap_or_default();
        history.align(solver.stages());
        match read_sample(folder, &problem, &outcome) {
            Ok(sample) => outcome.population.sample = sample,
            Err(_) => {
                let simulation = solver.simulate(None, None, problem.exact())?;
                let fresh = Population::from_simulation(problem.model(), simulation)?;
                match fresh.times == outcome.population.times {
                    true => outcome.population.sample = fresh.sample,
                    false => outcome.population = fresh,
                }
            }
        }
        Ok(Self::new(problem, solver, history, outcome))
    }

    /// Writes a whole run's folder, as `mvbsde solve` does.
    ///
    /// # Errors
    /// [`Error::Input`] if the folder already holds a run, is in use or cannot be written.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<()> {
        let folder = Folder::lock(folder.as_ref())?;
        folder.expect_no_run("Choose another folder.")?;
        self.save_in(&folder)
    }

    /// Writes a folder that the caller has locked, in place of any run there.
    pub(crate) fn save_in(&self, folder: &Folder) -> Result<()> {
        folder.expect_no_sweep()?;
        let writer = Writer::new(folder, &self.problem)?;
        writer.save_end(Some(&self.solver), &self.history, &self.outcome)
    }

    /// The problem that this solves.
    pub fn problem(&self) -> &Problem {
        &self.problem
    }

    /// The verdict, the error estimate, and the statistics of a population.
    pub fn outcome(&self) -> &Outcome {
        &self.outcome
    }

    /// The stages of fictitious play that led here.
    pub fn stages(&self) -> &[Stage] {
        self.solver.stages()
    }

    /// The names of the values in one point of [`Solution::evaluate`].
    pub fn point_columns(&self) -> Vec<String> {
        values::state_columns(self.problem.model())
    }

    /// Y, Z, the mean-field terms, the controls and the observed quantities at given points.
    ///
    /// `t` has one time per point, and `x` one row per point: the components of the forward
    /// variables, in the order of the problem file. With common noise, the summary of the scenario's law
    /// follows. [`Solution::point_columns`] names them all.
    ///
    /// # Errors
    /// [`Error::Input`] if the sizes do not match, or a point is outside the horizon, behind a wall
    /// or not finite. [`Error::Diverged`] if a value at some point is not finite.
    pub fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<Values> {
        values::check_points(self.problem.model(), t, x)?;
        let mut found = match t {
            [] => Default::default(),
            _ => self.solver.evaluate(t, x)?,
        };
        if self.solver.rests_on_paths() {
            let apart = coverage::apart(self.problem.model(), &self.outcome.population, t, x);
            found
                .outside
                .iter_mut()
                .zip(apart)
                .for_each(|(it, is_apart)| *it |= is_apart);
        }
        Values::new(self.problem.model(), found)
    }

    /// Runs a fresh population of any size under this solution. One `seed` gives one population.
    ///
    /// # Errors
    /// [`Error::Input`] if there are no particles or too many for the device, and
    /// [`Error::Diverged`] if their paths blow up.
    pub fn simulate(&mut self, particles: usize, seed: u64) -> Result<Population> {
        expect_particles(particles)?;
        let exact = self.problem.exact();
        let simulation = self.solver.simulate(Some(particles), Some(seed), exact)?;
        Population::from_simulation(self.problem.model(), simulation)
    }

    /// Runs a finite population whose agents follow this solution, and feel each other in place of the
    /// mean field. It takes O(N²) work if there are pair terms.
    ///
    /// # Errors
    /// As for [`Solution::simulate`].
    pub fn simulate_interacting(&mut self, particles: usize, seed: u64) -> Result<Population> {
        expect_particles(particles)?;
        let simulation = self.solver.simulate_interacting(particles, seed)?;
        Population::from_simulation(self.problem.model(), simulation)
    }

    /// Makes `population` the one that the outcome reports and a saved folder holds.
    pub(crate) fn set_population(&mut self, population: Population) {
        self.outcome.population = population;
    }
}

fn expect_particles(particles: usize) -> Result<()> {
    match particles {
        0 => Err(Error::Input(
            "a population needs at least 1 particle.".into(),
        )),
        _ => Ok(()),
    }
}

impl fmt::Debug for Solution {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut fields = formatter.debug_struct("Solution");
        fields.field("name", &self.outcome.name);
        fields.field("status", &self.outcome.status);
        fields.finish_non_exhaustive()
    }
}
