//! Keeps a run's folder up to date as its solve goes on.

use std::path::Path;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::files::{self, Batch, Contents, capture, to_json};
use super::folder::{DATA_STEM, Folder, MODEL, PATHS, PROBLEM, REPORT, RESULT, STAGES, numbered};
use super::history::History;
use super::identity::{Identity, data_names};
use super::model_file::ModelFile;
use super::outcome::Outcome;
use super::{paths, report};
use crate::Result;
use crate::problem::Problem;
use crate::solver::Engine;

/// Less work than this is not worth a wait for the disk, which takes seconds on a busy machine.
const WORTH_SYNCING: Duration = Duration::from_secs(20);

/// A GPU ends a stage in milliseconds, so stages are saved no more often than this.
const WORTH_SAVING: Duration = Duration::from_secs(1);

pub struct Writer<'a> {
    folder: &'a Folder,
    problem: Problem,
    identity: Identity,
    /// Whether the files in the folder are this run's. Until then, an earlier run is left whole.
    owns_files: bool,
    /// The initial law's data, until it is written.
    data: Vec<Contents>,
    last_sync: Instant,
    last_save: Option<Instant>,
    /// Whether a stage has ended since.
    is_behind: bool,
    saving: Option<JoinHandle<Result<()>>>,
}

impl<'a> Writer<'a> {
    /// For a new run. It changes nothing yet, but fails at once if the folder is not writable.
    pub fn new(folder: &'a Folder, problem: &Problem) -> Result<Self> {
        folder.expect_no_other_files()?;
        let stem = data_stem(folder.path());
        let (document, data) = capture(folder.path(), |scratch| {
            problem.document_for(scratch, &stem)
        })?;
        let mut writer = Self::resume(folder, problem, Identity::new(problem, &document));
        (writer.owns_files, writer.data) = (false, data);
        Ok(writer)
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
            last_save: None,
            is_behind: false,
            saving: None,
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

    /// Saves all that a resume needs, if that is due. Only the first save is waited for.
    pub fn save_stage(&mut self, solver: &Engine, history: &History) -> Result<()> {
        self.is_behind = true;
        match self.last_save {
            Some(last) if last.elapsed() < WORTH_SAVING => Ok(()),
            Some(_) => self.begin_save(solver, history),
            None => self.catch_up(solver, history),
        }
    }

    /// Sees that the last finished stage is in the folder.
    pub fn catch_up(&mut self, solver: &Engine, history: &History) -> Result<()> {
        if self.is_behind {
            self.begin_save(solver, history)?;
        }
        self.wait()
    }

    fn begin_save(&mut self, solver: &Engine, history: &History) -> Result<()> {
        self.wait()?;
        let batch = self.progress(Some(solver), &serde_json::json!(solver.settings()), history);
        let (sync, path) = (
            self.last_sync.elapsed() >= WORTH_SYNCING,
            self.folder.path().to_owned(),
        );
        if sync {
            self.last_sync = Instant::now();
        }
        self.saving = Some(std::thread::spawn(move || batch().commit_with(&path, sync)));
        (self.owns_files, self.is_behind, self.last_save) = (true, false, Some(Instant::now()));
        Ok(())
    }

    fn wait(&mut self) -> Result<()> {
        self.saving
            .take()
            .map_or(Ok(()), |it| it.join().expect("a save does not panic"))
    }

    /// Saves the end of the solve. A diverged one has no solver, and keeps its last checkpoint.
    pub fn save_end(
        mut self,
        solver: Option<&Engine>,
        history: &History,
        outcome: &Outcome,
    ) -> Result<()> {
        self.wait()?;
        let mut batch = self.progress(solver, &outcome.settings, history)();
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

    /// What makes the files of a run so far. Hashing the model is left to it.
    fn progress(
        &mut self,
        solver: Option<&Engine>,
        settings: &serde_json::Value,
        history: &History,
    ) -> impl FnOnce() -> Batch + use<> {
        let mut batch = Batch::default();
        batch.remove(RESULT).remove(PATHS).remove(REPORT);
        match self.owns_files {
            // A spreadsheet may have one open, and the model holds all that they do.
            true => batch.may_keep(STAGES).may_keep(PROBLEM),
            false => batch.remove(STAGES).remove(MODEL),
        };
        for (name, bytes) in self.data.drain(..) {
            batch.write(&name, bytes);
        }
        let model = solver.map(|solver| ModelFile {
            identity: self.identity.clone(),
            checkpoint: solver.checkpoint(),
        });
        let (stages, problem) = (
            history.to_csv(),
            to_json(&self.identity.with_settings(settings).problem),
        );
        move || {
            // The checkpoint comes first, so that a kill never leaves a run with nothing to resume.
            model
                .iter()
                .for_each(|model| _ = batch.write(MODEL, model.to_bytes()));
            batch.write(STAGES, stages).write(PROBLEM, problem);
            batch
        }
    }
}

impl Drop for Writer<'_> {
    /// The folder's lock must outlast its last write.
    fn drop(&mut self) {
        self.wait().ok();
    }
}

/// `initial`, `initial-2` and so on: the first under which a copy of the data replaces nothing but the earlier run's copy.
fn data_stem(folder: &Path) -> String {
    let earlier = files::read(&folder.join(PROBLEM)).ok();
    let earlier = earlier.and_then(|bytes| serde_json::from_slice(&bytes).ok());
    let copies = Vec::from_iter(data_names(&mut earlier.unwrap_or_default()).map(|it| it.clone()));
    let is_free = |stem: &String| {
        let mut names = ["csv", "npy"]
            .into_iter()
            .map(|ending| format!("{stem}.{ending}"));
        names.all(|name| !folder.join(&name).exists() || copies.contains(&name.into()))
    };
    let stems = numbered(Path::new(DATA_STEM)).map(|it| it.display().to_string());
    { stems }.find(is_free).expect("the stems never end")
}
