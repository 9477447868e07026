//! One solve from start to end: fresh, resumed or warm-started, with or without a folder.

use std::path::PathBuf;
use std::time::Instant;

use super::folder::{Folder, MODEL};
use super::history::History;
use super::model_file::ModelFile;
use super::outcome::{Outcome, Population, Seconds, named_errors};
use super::record::{Record, expect_run, read_history, read_outcome};
use super::slices;
use super::solution::Solution;
use super::writer::Writer;
use crate::gpu::Gpu;
use crate::problem::{Formulation, Problem};
use crate::solver::{Beginning, Cancel, Checkpoint, Engine, Stage, begin, certify, take_over};
use crate::{Error, Result};

/// The population on which errors are tracked after each stage.
const TRACKED_PARTICLES: usize = 4096;

/// What to do with a run that a folder already holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// Leave it alone, and return an error.
    #[default]
    Refuse,
    /// Carry it on from its last stage, to the same bits as if it had never stopped. It must be a
    /// run of the same problem. A finished run is opened as it is.
    Resume,
    /// Replace it, once the first new stage is done.
    Replace,
}

/// A solve and its options. Nothing happens until [`Solve::run`].
///
/// ```
/// use mvbsde::{Cancel, Error, Gpu, Problem, Solve};
///
/// let gpu = Gpu::new()?;
/// let problem = Problem::example("sine")?.set("d", "2")?;
/// # let problem = problem.set("solver.iterations", "5")?;
/// let cancel = Cancel::default();
/// let stopped = Solve::new(&gpu, &problem)
///     .cancel(cancel.clone())
///     .on_stage(|stage| {
///         println!("stage {}: loss {}", stage.stage, stage.loss);
///         cancel.cancel();
///     })
///     .run();
/// assert!(matches!(stopped, Err(Error::Interrupted)));
/// # Ok::<(), Error>(())
/// ```
#[must_use = "a solve starts only with `run`"]
pub struct Solve<'a> {
    gpu: &'a Gpu,
    problem: &'a Problem,
    folder: Option<(PathBuf, Existing)>,
    start_from: Option<PathBuf>,
    track_errors: bool,
    cancel: Cancel,
    on_stage: Box<dyn FnMut(&Stage) + 'a>,
}

impl<'a> Solve<'a> {
    /// A solve that writes no files and reports no progress.
    pub fn new(gpu: &'a Gpu, problem: &'a Problem) -> Self {
        Self {
            gpu,
            problem,
            folder: None,
            start_from: None,
            track_errors: false,
            cancel: Cancel::default(),
            on_stage: Box::new(|_| {}),
        }
    }

    /// Keeps the run in this folder, with a checkpoint each second and when it is stopped.
    pub fn folder(mut self, path: impl Into<PathBuf>, existing: Existing) -> Self {
        self.folder = Some((path.into(), existing));
        self
    }

    /// Starts from the networks in the folder of a related problem, which has the same sizes.
    pub fn start_from(mut self, path: impl Into<PathBuf>) -> Self {
        self.start_from = Some(path.into());
        self
    }

    /// Measures the errors against the problem's `exact` after each stage, for `stages.csv`.
    /// The time that this takes is left out of the reported seconds.
    pub fn track_errors(mut self, track: bool) -> Self {
        self.track_errors = track;
        self
    }

    /// Makes the solve, and later work on its solution, stop once `cancel` is set.
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// Calls `callback` after each stage. The first is saved by then, and the rest within about a second.
    pub fn on_stage(mut self, callback: impl FnMut(&Stage) + 'a) -> Self {
        self.on_stage = Box::new(callback);
        self
    }

    /// Solves the problem. A solution that misses its tolerance is no error: see
    /// [`Outcome::status`].
    ///
    /// # Errors
    /// [`Error::Diverged`] if the equations blow up, [`Error::Interrupted`] once cancelled,
    /// [`Error::Device`] if the GPU fails, and [`Error::Input`] if a folder cannot be used.
    pub fn run(mut self) -> Result<Solution> {
        match self.folder.take() {
            Some((path, existing)) => self.run_in(&Folder::lock(&path)?, existing),
            None => self.solve(None, History::default(), None),
        }
    }

    /// Solves in a folder that the caller has locked.
    pub(crate) fn run_in(self, folder: &Folder, existing: Existing) -> Result<Solution> {
        let path = folder.path();
        folder.expect_no_sweep()?;
        match existing {
            Existing::Refuse => folder.expect_no_run(
                "Add --resume to carry it on or --force to replace it, or choose another folder.",
            )?,
            Existing::Replace => {}
            Existing::Resume if path.join(MODEL).exists() => return self.resume(folder),
            // One that diverged in its first stage never had a checkpoint, so it has none to lose.
            Existing::Resume if read_outcome(path)?.is_some_and(|found| found.stages == 0) => {}
            Existing::Resume => folder.expect_no_run(
                "It has no model.safetensors to resume from. Use --force to solve it afresh.",
            )?,
        }
        let writer = Writer::new(folder, self.problem)?;
        self.solve(Some(writer), History::default(), None)
    }

    fn resume(self, folder: &Folder) -> Result<Solution> {
        let path = folder.path();
        let saved = ModelFile::read(&path.join(MODEL))?;
        saved.identity.expect_same(self.problem, path)?;
        if read_outcome(path)?.is_some_and(|found| found.has_solution()) {
            let solution = Solution::open(self.gpu, path, self.cancel)?;
            if Record::read_for(path, solution.problem().clone()).is_err() {
                solution.save_in(folder)?;
            }
            return Ok(solution);
        }
        // The caller may have given problem.json, whose filled-in settings would no longer adapt.
        let problem = &saved.identity.to_problem(path)?;
        let solve = Solve { problem, ..self };
        let writer = Writer::resume(folder, problem, saved.identity);
        solve.solve(
            Some(writer),
            read_history(path).unwrap_or_default(),
            Some(&saved.checkpoint),
        )
    }

    fn solve(
        mut self,
        mut writer: Option<Writer>,
        mut history: History,
        resumed: Option<&Checkpoint>,
    ) -> Result<Solution> {
        if resumed.is_none() {
            self.problem.expect_solvable()?;
        }
        let mut problem = self.problem.clone();
        let settings = serde_json::json!(problem.settings());
        let mut outcome = Outcome::diverged(problem.name(), self.gpu.name(), settings);
        let mut clock = Clock::start(self.gpu, history.seconds());

        let mut gpu = self.gpu.metered();
        let (mut saved, mut refusal) = (resumed.cloned(), None);
        outcome.handed_over = writer.as_ref().and_then(Writer::handed_over);
        let finished = loop {
            let mut hands_over = false;
            let ended = self
                .start(
                    &gpu,
                    &mut problem,
                    saved.as_ref(),
                    outcome.handed_over.is_some(),
                )
                .and_then(|mut solver| {
                    let records = (&mut history, &mut outcome, &mut clock);
                    let ended = self.carry_on(&mut solver, &mut problem, records, &mut writer);
                    if matches!(ended, Err(Error::Device(_))) && !solver.stages().is_empty() {
                        saved = Some(solver.checkpoint());
                    }
                    hands_over = solver.hands_over();
                    if let Some(writer) = writer.as_mut().filter(|_| ended.is_err()) {
                        writer.catch_up(&solver, &history)?;
                    }
                    ended.map(|()| solver)
                });
            match (ended, gpu.in_smaller_pieces()) {
                (Err(why), _) if hands_over => {
                    writer
                        .iter_mut()
                        .for_each(|writer| writer.hand_over(why.to_string()));
                    (outcome.handed_over, saved) = (Some(why.to_string()), None);
                }
                (Err(error), Some(smaller)) => (gpu, refusal) = (smaller, refusal.or(Some(error))),
                // What cannot be divided no longer fits a piece, and the refusal names its key.
                (Err(error @ Error::Input(_)), None) => break Err(refusal.unwrap_or(error)),
                (ended, _) => break ended,
            }
        };
        outcome.stages = history.rows.len();
        (outcome.seconds, outcome.work) = (clock.seconds(), Some(gpu.work()));

        match finished {
            Ok(solver) => {
                if let Some(writer) = writer {
                    writer.save_end(Some(&solver), &history, &outcome)?;
                }
                Ok(Solution::new(problem, solver, history, outcome))
            }
            Err(Error::Diverged(mut why)) => {
                outcome.advice = Some(why.clone());
                if let Some(Err(also)) = writer.map(|it| it.save_end(None, &history, &outcome)) {
                    why += &format!("\nAlso, {also}");
                }
                Err(Error::Diverged(why))
            }
            Err(error) => Err(error),
        }
    }

    /// Runs the stages that are left, and fills in the results.
    fn carry_on(
        &mut self,
        solver: &mut Engine,
        problem: &mut Problem,
        (history, outcome, clock): (&mut History, &mut Outcome, &mut Clock),
        writer: &mut Option<Writer>,
    ) -> Result<()> {
        writer
            .iter_mut()
            .for_each(|writer| writer.reformulate(problem));
        history.align(solver.stages());
        outcome.settings = serde_json::json!(solver.settings());
        while solver.verdict().is_none() {
            if solver.wants_value() {
                writer
                    .iter_mut()
                    .try_for_each(|writer| writer.catch_up(solver, history))?;
                *problem = problem.in_formulation(Formulation::Value)?;
                solver.reformulate(problem.model(), self.cancel.clone())?;
                writer
                    .iter_mut()
                    .for_each(|writer| writer.reformulate(problem));
            }
            match solver.next_stage() {
                Err(Error::Diverged(_)) if solver.wants_value() => continue,
                stage => stage?,
            }
            self.record_stage(problem, solver, history, clock, writer.as_mut())?;
            outcome.settings = serde_json::json!(solver.settings());
        }
        let simulation = solver.simulate(None, None, problem.exact())?;
        outcome.slices = slices::cut(problem, solver, &simulation)?;
        let mut verdict = solver.verdict().expect("the stages have ended").clone();
        if solver.rests_on_paths() {
            let steps = solver
                .settings()
                .steps
                .unwrap_or(1)
                .max(simulation.times.len());
            certify::review(&mut verdict, problem.model(), &simulation, 2 * steps);
        }
        outcome.population = Population::from_simulation(problem.model(), simulation)?;
        outcome.set_verdict(problem.model(), &verdict);
        Ok(())
    }

    /// `problem` takes the value formulation if the related run had to.
    fn start(
        &self,
        gpu: &Gpu,
        problem: &mut Problem,
        resumed: Option<&Checkpoint>,
        has_handed_over: bool,
    ) -> Result<Engine> {
        let mut related = None;
        if let (None, Some(folder)) = (resumed, &self.start_from) {
            expect_run(folder)?;
            let file = ModelFile::read(&folder.join(MODEL))?;
            let is_value = |formulation| formulation == Some(Formulation::Value);
            if is_value(file.identity.formulation) {
                *problem = problem.in_formulation(Formulation::Value)?;
            }
            // A costate's networks and a value's cannot stand in for one another.
            let is_alike =
                is_value(file.identity.formulation) == is_value(problem.model().formulation());
            related = is_alike.then_some(file.checkpoint);
        }
        let beginning = resumed
            .map(Beginning::Resumed)
            .or(related.as_ref().map(Beginning::Related));
        match has_handed_over {
            true => take_over(
                gpu,
                problem.model(),
                problem.settings(),
                self.cancel.clone(),
                beginning.unwrap_or(Beginning::Afresh),
            ),
            false => begin(
                gpu,
                problem,
                self.cancel.clone(),
                beginning.unwrap_or(Beginning::Afresh),
            ),
        }
    }

    fn record_stage(
        &mut self,
        problem: &Problem,
        solver: &mut Engine,
        history: &mut History,
        clock: &mut Clock,
        writer: Option<&mut Writer>,
    ) -> Result<()> {
        let stage = solver.stages().last().expect("a stage has ended").clone();
        let seconds = clock.seconds();

        let (model, exact) = (problem.model(), problem.exact());
        let errors = if self.track_errors && exact.is_some() {
            let simulation = clock.paused(|| solver.simulate(Some(TRACKED_PARTICLES), None, exact));
            simulation.map(|simulation| named_errors(model, &simulation))
        } else {
            Ok(Default::default())
        };
        history.push(&stage, seconds, &errors.clone().unwrap_or_default());

        // The stage is done, so it is kept even if the tracking was interrupted.
        if let Some(writer) = writer {
            writer.save_stage(solver, history)?;
        }
        (self.on_stage)(&stage);
        // Tracking only watches: a sample that blows up leaves its cells empty and the solve alone.
        match errors {
            Ok(_) | Err(Error::Diverged(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// The wall time and compile time of one solve.
struct Clock<'a> {
    gpu: &'a Gpu,
    started: Instant,
    /// What turns the stopwatch's and the GPU's readings into this solve's times.
    offset: Seconds,
}

impl<'a> Clock<'a> {
    fn start(gpu: &'a Gpu, earlier: Seconds) -> Self {
        let offset = Seconds {
            total: earlier.total,
            compile: earlier.compile - gpu.compile_seconds(),
        };
        let started = Instant::now();
        Self {
            gpu,
            started,
            offset,
        }
    }

    fn seconds(&self) -> Seconds {
        Seconds {
            total: self.offset.total + self.started.elapsed().as_secs_f64(),
            compile: self.offset.compile + self.gpu.compile_seconds(),
        }
    }

    fn paused<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let before = self.seconds();
        let result = work();
        let after = self.seconds();
        self.offset.total -= after.total - before.total;
        self.offset.compile -= after.compile - before.compile;
        result
    }
}
