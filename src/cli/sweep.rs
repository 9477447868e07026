//! `mvbsde sweep`.

use std::path::{Path, PathBuf};

use clap::{ArgMatches, Args};

use super::options::{AdapterOption, Assignment, ProblemOptions, assignment, count};
use super::progress::Progress;
use super::{console, report};
use crate::gpu::Gpu;
use crate::problem::Problem;
use crate::run::files::{Batch, create_folder, to_json};
use crate::run::folder::{Folder, MODEL, SWEEP_PLAN, SWEEP_TABLE, earlier_file};
use crate::run::model_file::ModelFile;
use crate::run::record::Record;
use crate::run::sweep::{Dimension, Plan, SEED_KEY};
use crate::run::text::rounded;
use crate::run::{Existing, Solve, summary};
use crate::solver::Cancel;
use crate::{Error, Result};

const EXAMPLES: &str = "\
Examples:
  mvbsde sweep flocking --over beta=0,0.1,0.2,0.3 --seeds 3 --out sweeps/beta
  mvbsde sweep sine --over d=5,8 --with 'solver.hidden=[12,12],[18,18]' --out sweeps/d
  mvbsde sweep sine --over d=5,10 --over solver.method=deep-bsde,dbdp --out sweeps/methods
  mvbsde sweep sine --over d=5,10 --seeds 5 --out sweeps/d --print-commands | parallel
  mvbsde report sweeps/d";

/// A key and its values.
type Values = (String, Vec<String>);

/// Solve a problem for several values and seeds, and compare the runs
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    problem: ProblemOptions,

    /// A key, as for --set, and its values. With several, every combination is solved
    #[arg(long, value_name = "KEY=A,B,C", value_parser = values)]
    over: Vec<Values>,

    /// A key that moves together with the --over before it
    #[arg(long, value_name = "KEY=A,B,C", value_parser = values)]
    with: Vec<Values>,

    /// Solve each combination with the seeds 1 to N
    #[arg(long, value_name = "N", default_value = "1", value_parser = count)]
    seeds: usize,

    /// The sweep's folder. Runs that are finished there are skipped, and stopped ones resumed
    #[arg(long, value_name = "DIR")]
    out: PathBuf,

    /// Print one solve command per run, for GNU parallel or Slurm, in place of solving
    #[arg(long)]
    print_commands: bool,

    /// Measure the errors against `exact` after every stage, for the report's convergence figures
    #[arg(long)]
    track_errors: bool,

    #[command(flatten)]
    adapter: AdapterOption,

    /// Print no progress
    #[arg(long, short)]
    quiet: bool,
}

/// One solve of the sweep.
struct Run<'a> {
    name: &'a str,
    folder: PathBuf,
    /// What it changes in the problem, with the seed last.
    set: Vec<Assignment>,
    /// Read at the start, so that editing the file cannot change a sweep under way.
    problem: Result<Problem>,
}

impl Arguments {
    pub fn run(self, matches: &ArgMatches) -> Result<()> {
        let cancel = console::cancel_on_interrupt();
        let dimensions = self.dimensions(matches)?;
        let plan = Plan::new(&dimensions, self.seeds)?;
        let runs = self.runs(&plan);
        Self::check(&runs)?;
        if self.print_commands {
            let commands: Result<Vec<_>> = runs.iter().map(|run| self.command(run)).collect();
            let commands = commands?.join("\n");
            self.write_plan(&plan)?;
            return console::print(commands);
        }

        let gpu = self.adapter.open()?;
        let _lock = Folder::lock(&self.out)?;
        self.write_plan(&plan)?;
        let mut failures = Vec::new();
        for (index, run) in runs.iter().enumerate() {
            let prefix = format!("[{}/{}] {}: ", index + 1, runs.len(), run.name);
            match self.solve(&gpu, run, &prefix, &cancel) {
                Ok(_) if self.quiet => {}
                Ok(ending) => console::note(prefix + &ending),
                Err(Error::Interrupted) => {
                    console::note("The same command carries the sweep on from here.");
                    return Err(Error::Interrupted);
                }
                Err(error) => {
                    console::note(format!("{prefix}failed: {error}"));
                    failures.push((run.name, error));
                }
            }
        }
        report::write(&self.out, None)?;
        let Some((name, first)) = failures.first() else {
            return Ok(());
        };
        let failed = format!(
            "{} of {} runs failed. The first was {name}",
            failures.len(),
            runs.len()
        );
        Err(match first {
            Error::Device(_) => Error::Device(format!("{failed}: {first}")),
            Error::Diverged(_) => Error::Diverged(format!("{failed}: {first}")),
            _ => Error::Input(format!("{failed}: {first}")),
        })
    }

    /// Each `--over` with the `--with`s that follow it.
    fn dimensions(&self, matches: &ArgMatches) -> Result<Vec<Dimension>> {
        let places = |id| matches.indices_of(id).into_iter().flatten();
        let mut dimensions: Vec<_> = self.over.iter().map(|over| vec![over.clone()]).collect();
        for (place, with) in places("with").zip(&self.with) {
            let Some(index) = places("over")
                .filter(|&over| over < place)
                .count()
                .checked_sub(1)
            else {
                let key = &with.0;
                return Err(Error::Input(format!(
                    "--with {key} has nothing to move with. Put it after an --over."
                )));
            };
            dimensions[index].push(with.clone());
        }
        let swept = self.over.iter().chain(&self.with).map(|(key, _)| key);
        let mut keys = swept.chain(self.problem.set.iter().map(|(key, _)| key));
        if keys.any(|key| key == SEED_KEY) {
            return Err(Error::Input(format!(
                "a sweep sets {SEED_KEY} itself. Use --seeds N for the seeds 1 to N."
            )));
        }
        Ok(dimensions)
    }

    fn runs<'a>(&self, plan: &'a Plan) -> Vec<Run<'a>> {
        let mut runs = Vec::new();
        for case in &plan.cases {
            for (seed, name) in (1..).zip(&case.runs) {
                let mut set = case.set.clone();
                set.push((SEED_KEY.to_owned(), u64::to_string(&seed)));
                let folder = self.out.join(name);
                let problem = self.problem.load(&set);
                runs.push(Run {
                    name,
                    folder,
                    set,
                    problem,
                });
            }
        }
        runs
    }

    /// Refuses a sweep with no valid run, or one whose report would take in another's runs.
    fn check(runs: &[Run]) -> Result<()> {
        if runs.iter().all(|run| run.problem.is_err()) {
            return runs[0].problem.clone().map(drop);
        }
        for run in runs {
            // A damaged checkpoint or an invalid value fails only its own run, later.
            if let Ok(saved) = ModelFile::read(&run.folder.join(MODEL))
                && let Ok(problem) = &run.problem
                && let Some(difference) = saved.identity.difference(problem, &run.folder)
            {
                return Err(Error::Input(format!(
                    "{} holds a run of a different problem: {difference}. Delete that folder, or \
                     choose another --out.",
                    run.folder.display()
                )));
            }
        }
        Ok(())
    }

    /// It takes no lock, since every task of a job array may print the commands at once.
    fn write_plan(&self, plan: &Plan) -> Result<()> {
        if !self.out.join(SWEEP_PLAN).exists()
            && let Some(name) = earlier_file(&self.out).or(self
                .out
                .join(SWEEP_TABLE)
                .exists()
                .then_some(SWEEP_TABLE))
        {
            return Err(Error::Input(format!(
                "{} already holds {name}. Choose another folder for the sweep.",
                self.out.display()
            )));
        }
        create_folder(&self.out)?;
        Batch::default()
            .write(SWEEP_PLAN, to_json(plan))
            .commit(&self.out)
    }

    /// Solves one run unless it is finished, and says how it ended.
    fn solve(&self, gpu: &Gpu, run: &Run, prefix: &str, cancel: &Cancel) -> Result<String> {
        if cancel.is_cancelled() {
            return Err(Error::Interrupted);
        }
        let problem = run.problem.clone()?;
        if ModelFile::read(&run.folder.join(MODEL)).is_ok()
            && Record::read_for(&run.folder, problem.clone()).is_ok_and(|it| it.solved().is_some())
        {
            return Ok("finished earlier".to_owned());
        }
        let mut progress = Progress::new(prefix, self.quiet);
        let solution = Solve::new(gpu, &problem)
            .folder(&run.folder, Existing::Resume)
            .track_errors(self.track_errors)
            .cancel(cancel.clone())
            .on_stage(|stage| progress.show(stage))
            .run()?;
        let outcome = solution.outcome();
        let (stages, seconds) = (
            summary::count(outcome.stages, "stage"),
            rounded(outcome.seconds.total),
        );
        Ok(format!("{} after {stages}, {seconds} s", outcome.status))
    }

    /// The shell line that solves one run.
    fn command(&self, run: &Run) -> Result<String> {
        let program = std::env::args_os()
            .next()
            .unwrap_or_else(|| "mvbsde".into());
        let mut words = vec![
            word(program.as_ref())?,
            "solve".to_owned(),
            word(&self.problem.problem)?,
        ];
        for (key, value) in self.problem.set.iter().chain(&run.set) {
            words.extend(match key.as_str() {
                SEED_KEY => ["--seed".to_owned(), value.clone()],
                _ => ["--set".to_owned(), format!("{key}={value}")],
            });
        }
        words.extend([
            "--out".to_owned(),
            word(&run.folder)?,
            "--resume".to_owned(),
        ]);
        words.extend(self.track_errors.then(|| "--track-errors".to_owned()));
        words.extend(
            self.adapter
                .adapter
                .iter()
                .map(|name| format!("--adapter={name}")),
        );

        let line = shlex::try_join(words.iter().map(String::as_str)).ok();
        line.filter(|line| !line.contains(['\n', '\r']))
            .ok_or_else(|| {
                Error::Input(
                    "a command must fit on one line. Take the line break out of its arguments."
                        .into(),
                )
            })
    }
}

/// A path as an argument that cannot be taken for an option.
fn word(path: &Path) -> Result<String> {
    match path.to_str() {
        Some(text) if text.starts_with('-') => Ok(format!("./{text}")),
        Some(text) => Ok(text.to_owned()),
        None => Err(Error::Input(format!(
            "{} is not UTF-8, so it cannot be printed in a command. Rename it.",
            path.display()
        ))),
    }
}

/// Parses `KEY=A,B,C`. A comma inside brackets or double quotes is part of its value.
fn values(text: &str) -> std::result::Result<Values, String> {
    let (key, list) = assignment(text)?;
    let (mut depth, mut is_quoted) = (0, false);
    let is_separator = |c| {
        match c {
            '"' => is_quoted = !is_quoted,
            '(' | '[' | '{' if !is_quoted => depth += 1,
            ')' | ']' | '}' if !is_quoted => depth -= 1,
            _ => {}
        }
        c == ',' && depth == 0 && !is_quoted
    };
    let values: Vec<_> = list
        .split(is_separator)
        .map(|value| value.trim().to_owned())
        .collect();
    if depth != 0 || is_quoted {
        return Err("a bracket or quote has no partner".to_owned());
    }
    if values.iter().any(String::is_empty) {
        return Err(
            "a value is empty. Separate values with single commas, as in d=5,8,10".to_owned(),
        );
    }
    Ok((key, values))
}

#[cfg(test)]
mod tests {
    use super::values;

    #[test]
    fn commas_inside_a_value_do_not_split_it() {
        let (key, found) = values(r#"k=[12,12], [[1,0],[0,1]],max(x,0),"a,(b",-1"#).unwrap();
        assert_eq!(key, "k");
        assert_eq!(
            found,
            ["[12,12]", "[[1,0],[0,1]]", "max(x,0)", r#""a,(b""#, "-1"]
        );
    }

    #[test]
    fn broken_lists_are_refused() {
        for text in ["k", "=1", "k=", "k=1,,2", "k=1,", "k=[1,2", "k=1]", "k=\"a"] {
            assert!(values(text).is_err(), "{text}");
        }
    }
}
