//! `mvbsde solve`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::options::{AdapterOption, ProblemOptions};
use super::progress::Progress;
use super::{console, profile};
use crate::problem::Problem;
use crate::run::folder::{self, Folder, MODEL, REPORT};
use crate::run::model_file::ModelFile;
use crate::run::record::expect_run;
use crate::run::sweep::SEED_KEY;
use crate::run::text::file_name;
use crate::run::{Existing, Solve, Status, summary};
use crate::{Error, Result};

/// The exit code under `--strict`.
const NOT_CONVERGED: u8 = 5;

const EXAMPLES: &str = "\
Examples:
  mvbsde solve sine --set d=5 --seed 2
  mvbsde solve mine.json --out runs/mine --set solver.tolerance=0.003
  mvbsde solve runs/mine --resume
  mvbsde solve flocking --set beta=0.3 --start-from runs/flocking";

/// Solve a problem, and write its run's folder
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    problem: ProblemOptions,

    /// The run's folder [default: runs/NAME, numbered if that is taken]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Short for --set solver.seed=N
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Carry on a stopped run from its last stage. PROBLEM may then be the run's folder
    #[arg(long)]
    resume: bool,

    /// Replace the run that the folder holds
    #[arg(long, conflicts_with = "resume")]
    force: bool,

    /// Start from the networks of a related run, such as that of the previous parameter value
    #[arg(long, value_name = "DIR")]
    start_from: Option<PathBuf>,

    /// Measure the errors against `exact` after every stage, for stages.csv and the report
    #[arg(long)]
    track_errors: bool,

    /// Exit with code 5 unless the solve converges
    #[arg(long)]
    strict: bool,

    #[command(flatten)]
    adapter: AdapterOption,

    /// Print each kernel's device time, compile time and GFLOP/s
    #[arg(long)]
    profile: bool,

    /// Print no progress and no summary
    #[arg(long, short)]
    quiet: bool,
}

impl Arguments {
    pub fn run(mut self) -> Result<u8> {
        let cancel = console::cancel_on_interrupt();
        let problem = self.load_problem()?;
        if self.track_errors && problem.exact().is_none() {
            console::warn("--track-errors does nothing here: no `exact` solution applies.");
        }
        let gpu = self.adapter.open()?;
        if self.profile {
            gpu.start_profile();
        }
        let folder = self.lock_folder(&problem)?;
        let place = folder.path().display();
        let existing = match (self.resume, self.force) {
            (true, _) => Existing::Resume,
            (_, true) => Existing::Replace,
            _ => Existing::Refuse,
        };
        if self.resume && !self.quiet && folder::earlier_file(folder.path()).is_none() {
            console::note(format!(
                "{place} has no stage to resume from, so this run starts afresh."
            ));
        }

        gpu.slow_note()
            .filter(|_| !self.quiet)
            .into_iter()
            .for_each(console::note);
        let mut progress = Progress::new("", self.quiet);
        let mut has_saved = self.resume && folder.path().join(MODEL).exists();
        let mut solve = Solve::new(&gpu, &problem)
            .track_errors(self.track_errors)
            .cancel(cancel)
            .on_stage(|stage| {
                has_saved = true;
                progress.show(stage);
            });
        if let Some(related) = &self.start_from {
            solve = solve.start_from(related);
        }
        let solved = solve.run_in(&folder, existing);
        drop(progress);
        if has_saved && matches!(solved, Err(Error::Interrupted | Error::Device(_))) {
            console::note(format!(
                "The last finished stage is saved. Carry on with `mvbsde solve {place} --resume`."
            ));
        }

        let solution = solved?;
        if !self.quiet {
            let (text, report) = (
                summary::of_solve(solution.problem(), solution.outcome()),
                folder.path().join(REPORT),
            );
            console::print(format!("{text}\nReport: {}", report.display()))?;
        }
        if self.profile {
            console::print(profile::describe(&gpu)?)?;
        }
        if solution.outcome().status != Status::Converged {
            let advice = solution.outcome().advice.as_deref().unwrap_or_default();
            console::warn(format!("not converged. {advice}"));
        }
        for caution in summary::cautions(solution.outcome()) {
            console::note(caution);
        }
        let has_failed = self.strict && solution.outcome().status != Status::Converged;
        Ok(if has_failed { NOT_CONVERGED } else { 0 })
    }

    fn load_problem(&mut self) -> Result<Problem> {
        let seed = self
            .seed
            .map(|seed| (SEED_KEY.to_owned(), seed.to_string()));
        let given = &self.problem.problem;
        if !(self.resume && self.out.is_none() && expect_run(given).is_ok()) {
            return self.problem.load(seed.as_slice());
        }
        self.out = Some(given.clone());
        let saved = ModelFile::read(&given.join(MODEL))?
            .identity
            .to_problem(given)?;
        saved.set_all(self.problem.changes(seed.as_slice()))
    }

    fn lock_folder(&self, problem: &Problem) -> Result<Folder> {
        if let Some(out) = &self.out {
            return Folder::lock(out);
        }
        let name = self.problem.problem.file_stem().unwrap_or_default();
        let first = Path::new("runs").join(file_name(&name.to_string_lossy()));
        if self.force {
            return Folder::lock(&first);
        }
        match self
            .resume
            .then(|| run_to_resume(&first, problem))
            .flatten()
        {
            Some(path) => Folder::lock(&path),
            None => Folder::lock_unused(&first),
        }
    }
}

/// The last of the numbered runs that is of this problem. Failing that the last of all, so that
/// its refusal names the difference.
fn run_to_resume(first: &Path, problem: &Problem) -> Option<PathBuf> {
    let mut runs = folder::existing_numbered(first);
    runs.retain(|path| folder::earlier_file(path).is_some());
    let is_of_problem = |path: &&PathBuf| {
        let saved = ModelFile::read(&path.join(MODEL));
        saved.is_ok_and(|saved| saved.identity.expect_same(problem, path).is_ok())
    };
    runs.iter().rfind(is_of_problem).or(runs.last()).cloned()
}
