//! Keeps a run's folder up to date as its solve goes on.

use std::time::{Duration, Instant};

use super::files::{self, Batch, Contents, capture, to_json};
use super::folder::{Folder, MODEL, PATHS, PROBLEM, REPORT, RESULT, STAGES, earlier_file};
use super::history::History;
use super::identity::Identity;
use super::model_file::ModelFile;
use super::outcome::Outcome;
use super::{paths, report};
use crate::problem::Problem;
use crate::solver::Engine;
use crate::{Error, Result};

/// Less work than this is not worth a wait for the disk, which takes seconds on a busy machine.
const WORTH_SYNCING: Duration = Duration::from_secs(20);

pub struct Writer<'a> {
    folder: &'a Folder,
    problem: Problem,
    identity: Identity,
    /// Whether the files in the folder are this run's. Until then, an earlier run is left whole.
    owns_files: bool,
    /// The initial law's data, until it is written.
    data: Vec<Contents>,
    last_sync: Instant,
}

impl<'a> Writer<'a> {
    /// For a new run. It changes nothing yet, but fails at once if the folder is not writable.
    pub fn new(folder: &'a Folder, problem: &Problem) -> Result<Self> {
        let (document, data) = capture(folder.path(), |scratch| problem.document_for(scratch))?;
        for (name, bytes) in &data {
            let path = folder.path().join(name);
            let is_other_file = files::read(&path).is_ok_and(|found| found != *bytes);
            if is_other_file && earlier_file(folder.path()).is_none() {
                return Err(Error::Input(format!(
                    "the run's copy of its data would replace {}. Choose another folder.",
                    path.display()
                )));
            }
        }
        Ok(Self {
            owns_files: false,
            data,
            ..Self::resume(folder, problem, Identity::new(problem, &document))
        })
    }

    /// For the run that the folder holds.
    pub fn resume(folder: &'a Folder, problem: &Problem, identity: Identity) -> Self {
        Self {
            folder,
            problem: problem.clone(),
            identity,
            owns_files: true,
            data: Vec::new(),
            last_sync: Instant::now(),
        }
    }

    /// Goes on with the same problem in another formulation.
    pub fn reformulate(&mut self, problem: &Problem) {
        self.identity.formulation = problem.model().formulation();
        self.problem = problem.clone();
    }

    /// Why the first method gave way to the present one, if it did.
    pub fn handed_over(&self) -> Option<String> {
        self.identity.handed_over.clone()
    }

    pub fn hand_over(&mut self, why: String) {
        self.identity.handed_over = Some(why);
    }

    /// Saves all that a resume needs.
    pub fn save_stage(&mut self, solver: &Engine, history: &History) -> Result<()> {
        let settings = serde_json::json!(solver.settings());
        let mut batch = self.progress(Some(solver), &settings, history);
        if self.owns_files {
            // The next stage writes them whole again.
            batch.may_keep(STAGES).may_keep(PROBLEM);
        }
        let sync = self.last_sync.elapsed() >= WORTH_SYNCING;
        batch.commit_with(self.folder.path(), sync)?;
        if sync {
            self.last_sync = Instant::now();
        }
        self.owns_files = true;
        Ok(())
    }

    /// Saves the end of the solve. A diverged one has no solver, and keeps its last checkpoint.
    pub fn save_end(
        mut self,
        solver: Option<&Engine>,
        history: &History,
        outcome: &Outcome,
    ) -> Result<()> {
        let mut batch = self.progress(solver, &outcome.settings, history);
        if outcome.has_solution() {
            let population = &outcome.population;
            batch.write(
                PATHS,
                paths::to_npz(
                    &population.times,
                    &population.sample,
                    population.scenario_of_paths(),
                ),
            );
        }
        let page = report::of_run(&self.problem, history, Some(outcome));
        batch.write(REPORT, page.to_html());
        // It comes last, because it marks the run as finished.
        batch.write(RESULT, to_json(outcome));
        let sync = outcome.seconds.total >= WORTH_SYNCING.as_secs_f64();
        batch.commit_with(self.folder.path(), sync)
    }

    fn progress(
        &mut self,
        solver: Option<&Engine>,
        settings: &serde_json::Value,
        history: &History,
    ) -> Batch {
        let mut batch = Batch::default();
        batch.remove(RESULT).remove(PATHS).remove(REPORT);
        if !self.owns_files {
            batch.remove(STAGES).remove(MODEL);
            for (name, bytes) in self.data.drain(..) {
                batch.write(&name, bytes);
            }
        }
        // The checkpoint comes first, so that a kill never leaves a run with nothing to resume.
        if let Some(solver) = solver {
            let model = ModelFile {
                identity: self.identity.clone(),
                checkpoint: solver.checkpoint(),
            };
            batch.write(MODEL, model.to_bytes());
        }
        batch.write(STAGES, history.to_csv());
        batch.write(
            PROBLEM,
            to_json(&self.identity.with_settings(settings).problem),
        );
        batch
    }
}
