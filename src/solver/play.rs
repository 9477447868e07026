//! Fictitious play, stage by stage.

use std::collections::BTreeMap;

use super::architecture::Architecture;
use super::bsde::{Trainer, Training};
use super::checkpoint::{self, Progress, Saved};
use super::damping::Damping;
use super::engine::{Engine, Purpose};
use super::mean_field::{Census, Summary};
use super::plan::{self, Round};
use super::population::Needs;
use super::regression::Descent;
use super::solution::{RUNNING, Solution, TERMINAL};
use super::stiffness::Stiffness;
use super::witness::{Testimony, Witness};
use super::{
    Checkpoint, PointValues, Stage, Survey, Verdict, audit, dbdp, decoupling, deep_bsde, evaluate,
    health, memory, pilot, scales, survey, verdict,
};
use crate::gpu::{Cancel, Gpu, Queue};
use crate::kernels::Spread;
use crate::problem::{Exact, MeanField, Method, Model, Schedule, Scheme, Settings, Storage};
use crate::{Error, Result};

/// How often a solve that blows up begins again on a finer grid.
const RETRIES: usize = 2;
/// The most states banked at the start of a segment.
const BANKED: usize = 8192;

pub(crate) struct Solver {
    engine: Engine,
    queue: Queue,
    settings: Settings,
    solution: Solution,
    progress: Progress,
    /// The witness's points after the last stage.
    witnessed: Vec<f32>,
    /// The present round's arrays, which hold nothing from one stage to the next.
    workspace: Option<Workspace>,
}

struct Workspace {
    census: Option<Census>,
    trainer: Trainer,
    witness: Witness,
}

/// What the host reads after a stage.
struct Outcome {
    testimony: Testimony,
    laws: [Summary; 2],
    distance: Option<f64>,
    damping: f64,
}

fn engine(
    gpu: &Gpu,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    restarts: bool,
) -> Result<Engine> {
    plan::check(model, settings)?;
    let design = architecture.design(model, settings, restarts);
    let storage = settings.storage.unwrap_or(Storage::F32);
    Engine::new(gpu, model, design, storage, settings.seed.unwrap_or(0))
}

impl Solver {
    pub fn new(gpu: &Gpu, model: &Model, settings: &Settings, cancel: Cancel) -> Result<Self> {
        Self::with(
            gpu,
            model,
            settings,
            cancel,
            &Architecture::first(model, settings),
        )
    }

    fn with(
        gpu: &Gpu,
        model: &Model,
        settings: &Settings,
        cancel: Cancel,
        architecture: &Architecture,
    ) -> Result<Self> {
        let mut queue = Queue::new(gpu, cancel)?;
        let (engine, solution, progress) = begin(&mut queue, model, settings, architecture, 0)?;
        Ok(Self {
            engine,
            queue,
            settings: settings.clone(),
            solution,
            progress,
            witnessed: Vec::new(),
            workspace: None,
        })
    }

    /// Goes on from a checkpoint of the same problem and settings.
    pub fn resume(
        gpu: &Gpu,
        model: &Model,
        settings: &Settings,
        cancel: Cancel,
        checkpoint: &Checkpoint,
    ) -> Result<Self> {
        let saved = Saved::open(checkpoint)?;
        let progress = saved.progress().clone();
        let settings = settings.clone();
        let restarts = progress.round.segments > 1 || plan::is_dbdp(&settings);
        let engine = engine(gpu, model, &settings, &progress.architecture, restarts)?;
        Ok(Self {
            solution: saved.solution(&engine)?,
            witnessed: saved.witnessed(),
            queue: Queue::new(gpu, cancel)?,
            engine,
            settings,
            progress,
            workspace: None,
        })
    }

    /// Begins a solve with the networks of a related problem, in place of the warm-up round.
    pub fn start_from(
        gpu: &Gpu,
        model: &Model,
        settings: &Settings,
        cancel: Cancel,
        checkpoint: &Checkpoint,
    ) -> Result<Self> {
        let saved = Saved::open(checkpoint)?;
        let source = saved.progress();
        let mut architecture = match settings.hidden {
            Some(_) => Architecture::first(model, settings),
            None => source.architecture.clone(),
        };
        architecture.activation = settings
            .activation
            .unwrap_or(source.architecture.activation);
        let mut solver = Self::with(gpu, model, settings, cancel, &architecture)?;
        if solver.progress.round.warm_up {
            solver.begin_round(solver.progress.round.after_warm_up(model, settings))?;
            solver.progress.round_number = 1;
        }
        let count = solver.solution.segments.len();
        for (index, segment) in solver.solution.segments.iter_mut().enumerate() {
            let nearest = index * source.round.segments / count;
            segment.start = saved.network(&format!("start.{nearest}"), &segment.start.shape)?;
            let name = format!("z.{nearest}");
            if let Some(z) = segment.z.as_mut().filter(|_| saved.has_network(&name)) {
                *z = saved.network(&name, &z.shape)?;
            }
        }
        // A related problem may well have other pair terms, or none.
        for (law, name) in solver
            .solution
            .laws
            .iter_mut()
            .zip(["field", "terminal_field"])
        {
            if let Some(network) = &mut law.network
                && let Ok(related) = saved.network(name, &network.shape)
            {
                *network = related;
            }
        }
        pilot::refresh(&mut solver.queue, &solver.engine, &mut solver.solution)?;
        Ok(solver)
    }

    /// Runs one stage, and at the end of a round decides how to go on. After an error the state
    /// is still that of the last finished stage.
    pub fn next_stage(&mut self) -> Result<()> {
        let before = (
            self.solution.clone(),
            self.progress.clone(),
            self.witnessed.clone(),
        );
        let Err(error) = self.stage_and_decide() else {
            return Ok(());
        };
        (self.solution, self.progress, self.witnessed) = before;
        self.workspace = None;
        let retries = self.progress.retries + 1;
        if !matches!(error, Error::Diverged(_)) || !may_retry(&self.settings, retries) {
            return Err(error);
        }
        let model = self.engine.model.clone();
        let stages = self.progress.stages.clone();
        (self.engine, self.solution, self.progress) = begin(
            &mut self.queue,
            &model,
            &self.settings,
            &self.progress.architecture,
            retries,
        )?;
        self.progress.round_number += stages.last().map_or(0, |stage| stage.round);
        self.progress.stages = stages;
        self.next_stage()
    }

    fn stage_and_decide(&mut self) -> Result<()> {
        let outcome = self.stage()?;
        self.record(&outcome);
        let (engine, progress) = (&self.engine, &mut self.progress);
        let spreads = &outcome.testimony.spreads;
        progress.round_stages += 1;
        if engine.has_mean_field() {
            progress.damping.observe(engine, spreads);
        }
        let is_over = progress.round_stages >= progress.round.stages;
        if is_over && !progress.round.warm_up {
            self.workspace = None;
            return self.judge(&outcome);
        }
        // Late in a round, a new scale would undo what the falling rate is there to settle.
        if is_over || 2 * progress.round_stages <= progress.round.stages {
            self.rescale(&outcome, is_over);
        }
        if is_over {
            let next = self
                .progress
                .round
                .after_warm_up(&self.engine.model, &self.settings);
            self.begin_round(next)?;
        }
        Ok(())
    }

    /// One pass of the paper's Algorithm 1. The host reads nothing until all of it is recorded.
    fn stage(&mut self) -> Result<Outcome> {
        let workspace = match self.workspace.take() {
            Some(workspace) => workspace,
            None => self.workspace()?,
        };
        let (engine, queue, settings) = (&self.engine, &mut self.queue, &self.settings);
        let (round, within) = (&self.progress.round, self.progress.round_stages);
        let number = self.progress.stages.len() + 1;
        let rate =
            |done: f64| round.rate_at(settings, (within as f64 + done) / round.stages as f64);
        let descent = |updates: &mut usize, count: usize| {
            *updates += count;
            Descent {
                updates: *updates - count..*updates,
                rate: &rate,
            }
        };
        let damping = damping(settings, &self.progress);
        let resident = self.solution.upload(&engine.gpu)?;

        if let Some(census) = &workspace.census {
            // Simulate the forward equations, and measure the law.
            let noise = (engine.stream(Purpose::Population, number), 1);
            let replaced = ((1.0 - damping) * self.solution.sample_size as f64).ceil() as usize;
            let window = number * replaced..(number + 1) * replaced;
            census.take(queue, engine, &resident, noise, window)?;
            // Fit the mean field to it.
            census.adopt_moments(queue, engine, &resident, damping)?;
            for (law, state) in self.solution.laws.iter_mut().enumerate() {
                if let Some(network) = state.network.as_mut().filter(|_| !engine.design.direct) {
                    let descent = descent(&mut network.updates, round.fit_iterations);
                    census.fit(queue, engine, &resident, law, damping, &descent)?;
                }
            }
        }
        // Solve the FBSDE under that mean field.
        let census = workspace.census.as_ref();
        let training = Training {
            engine,
            trainer: &workspace.trainer,
            solution: &resident,
            banks: census.map_or(&[], |census| &census.population.banks),
            stream: engine.stream(Purpose::Training, number),
            y_size: self.progress.y_size,
        };
        let mut updates = self.solution.segments[0].start.updates;
        let descent = descent(&mut updates, round.iterations);
        match settings.method {
            Some(Method::Dbdp) => dbdp::train(queue, &training, &descent)?,
            Some(Method::DeepBsde) | None => deep_bsde::train(queue, &training, &descent)?,
        }
        workspace.witness.watch(queue, engine, &resident)?;

        let model = &engine.model;
        let mut laws = [Summary::default(), Summary::default()];
        if let Some(census) = census {
            health::check_paths(model, &census.population.spreads(queue)?, number)?;
            laws = [
                census.summary(queue, engine, RUNNING)?,
                census.summary(queue, engine, TERMINAL)?,
            ];
            health::check_laws(model, &laws, number)?;
        }
        let testimony = workspace.witness.testimony(queue, engine)?;
        health::check_paths(model, &testimony.spreads, number)?;
        health::check_misses(model, &testimony.misses[resident.segments - 1], number)?;
        let distance = (!self.witnessed.is_empty()).then(|| {
            workspace
                .witness
                .distance(queue, engine, &testimony, &self.witnessed)
        });
        let distance = distance.transpose()?;
        self.solution.download(queue, &resident)?;
        for segment in &mut self.solution.segments {
            segment.start.updates = updates;
        }
        self.witnessed.clone_from(&testimony.points);
        self.workspace = Some(workspace);
        Ok(Outcome {
            testimony,
            laws,
            distance,
            damping,
        })
    }

    fn workspace(&self) -> Result<Workspace> {
        let (engine, round) = (&self.engine, &self.progress.round);
        let needs = Needs {
            particles: round.particles,
            labelled: if engine.design.direct {
                0
            } else {
                round.labelled
            },
            banked: BANKED,
            ..Needs::default()
        };
        let fit_batch = plan::fit_batch(&self.settings);
        let census = (engine.has_mean_field() || round.segments > 1)
            .then(|| Census::new(engine, round.steps, round.segments, needs, fit_batch));
        Ok(Workspace {
            census: census.transpose()?,
            trainer: Trainer::new(engine, round.steps / round.segments, round.batch)?,
            witness: Witness::new(engine, round.steps, round.segments)?,
        })
    }

    fn record(&mut self, outcome: &Outcome) {
        let (design, progress) = (&self.engine.design, &mut self.progress);
        let (round, within) = (&progress.round, progress.round_stages);
        let mut lipschitz = BTreeMap::<String, f64>::new();
        for (name, network) in self.solution.networks() {
            let kind = name.split('.').next().unwrap_or(&name);
            if network.updates > 0 || kind == "z" {
                let bound = lipschitz.entry(kind.to_owned()).or_default();
                *bound = bound.max(network.lipschitz(design.activation));
            }
        }
        let Testimony {
            spreads, misses, ..
        } = &outcome.testimony;
        let y0 = &spreads[0][4 * design.rows.x..][..self.engine.model.y_size()];
        let done = progress.stages.len();
        let earlier = progress.stages.last().map_or(0, |stage| stage.iterations);
        let sweeps = if plan::is_dbdp(&self.settings) {
            round.segments
        } else {
            1
        };
        progress.stages.push(Stage {
            stage: done + 1,
            round: progress.round_number,
            round_end: done - within + round.stages,
            steps: round.steps,
            particles: round.particles,
            batch: round.batch,
            iterations: earlier + round.iterations * sweeps,
            learning_rate: round.rate_at(&self.settings, within as f64 / round.stages as f64),
            damping: outcome.damping,
            loss: misses.iter().flatten().map(Spread::mean_square).sum(),
            fit_error: outcome.laws[RUNNING].fit_error,
            terminal_fit_error: outcome.laws[TERMINAL].fit_error,
            law_distance: outcome.distance,
            lipschitz,
            y0_mean: y0.iter().map(|y| y.mean).collect(),
            error_estimate: None,
        });
    }

    fn rescale(&mut self, outcome: &Outcome, settled: bool) {
        let (engine, spreads) = (&self.engine, &outcome.testimony.spreads);
        let labels = outcome.laws.each_ref().map(|law| &law.labels[..]);
        scales::follow(engine, &mut self.solution, spreads, labels, settled);
    }

    /// Audits the round, and either ends the solve or begins the next round.
    fn judge(&mut self, outcome: &Outcome) -> Result<()> {
        let (engine, queue, progress) = (&self.engine, &mut self.queue, &mut self.progress);
        let (number, tolerance) = (progress.stages.len(), plan::tolerance(&self.settings));
        let spreads = &outcome.testimony.spreads;
        let (solution, particles) = (&self.solution, progress.round.audit_size(&self.settings));
        let audit = audit::audit(
            queue, engine, solution, spreads, tolerance, particles, number,
        )?;
        let error = audit.over(0..engine.model.y_size());
        progress.stages[number - 1].error_estimate = Some(error.initial);
        match verdict::decide(engine, &self.settings, progress, &audit) {
            verdict::Decision::GoOn(round) => {
                self.rescale(outcome, true);
                self.begin_round(round)
            }
            verdict::Decision::Stop(verdict) => {
                if engine.design.direct {
                    decoupling::fit_fields(queue, engine, &mut self.solution, number)?;
                }
                let shape = progress.architecture.value_shape(&engine.model);
                decoupling::fit_value(queue, engine, &mut self.solution, &shape, number)?;
                progress.verdict = Some(verdict);
                Ok(())
            }
        }
    }

    fn begin_round(&mut self, round: Round) -> Result<()> {
        let engine = &self.engine;
        memory::check(&engine.gpu, &engine.model, &engine.design, &round)?;
        self.workspace = None;
        self.solution = self.solution.refined(round.steps, round.segments);
        self.progress.work += verdict::work(engine, &self.progress.round);
        self.progress.damping.forget_movement();
        self.progress.round = round;
        self.progress.round_number += 1;
        self.progress.round_stages = 0;
        Ok(())
    }

    /// `Some` once the solve has ended.
    pub fn verdict(&self) -> Option<&Verdict> {
        self.progress.verdict.as_ref()
    }

    pub fn stages(&self) -> &[Stage] {
        &self.progress.stages
    }

    pub fn checkpoint(&self) -> Checkpoint {
        checkpoint::save(
            &self.engine,
            &self.solution,
            &self.progress,
            &self.witnessed,
        )
    }

    /// Every setting, with the present round's value where the user gave none.
    pub fn settings(&self) -> Settings {
        let (given, progress, round) = (&self.settings, &self.progress, &self.progress.round);
        let last = progress.stages.last();
        Settings {
            method: given.method.or(Some(Method::DeepBsde)),
            mean_field: given.mean_field.or(Some(MeanField::Learned)),
            tolerance: Some(plan::tolerance(given)),
            scheme: given.scheme.or(Some(Scheme::Richardson)),
            steps: Some(round.steps),
            particles: Some(round.particles),
            labelled: Some(round.labelled),
            stages: Some(progress.stages.len() - progress.round_stages + round.stages),
            iterations: Some(round.iterations),
            fit_iterations: Some(round.fit_iterations),
            batch: Some(round.batch),
            hidden: Some(progress.architecture.z.clone()),
            activation: Some(progress.architecture.activation),
            learning_rate: Some(round.rate),
            schedule: given.schedule.clone().or(Some(Schedule::Cosine)),
            damping: given
                .damping
                .or(Some(last.map_or(0.0, |stage| stage.damping))),
            storage: Some(self.engine.storage),
            seed: Some(self.engine.seed),
        }
    }

    /// The statistics of a fresh population, and its distance from `exact` if that is given.
    pub fn survey(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        exact: Option<&Exact>,
    ) -> Result<Survey> {
        let engine = &self.engine;
        let particles = particles.unwrap_or(plan::survey_size(&engine.model, &self.settings));
        memory::check_survey(&engine.gpu, &engine.design, particles)?;
        let mut stream = engine.stream(Purpose::Survey, 0);
        stream.seed = seed.unwrap_or(stream.seed);
        let (sample, stage) = ((particles, stream), self.progress.stages.len());
        survey::survey(
            &mut self.queue,
            engine,
            &self.solution,
            sample,
            exact,
            stage,
        )
    }

    /// The solution at the times `t` and the rows of `x`.
    pub fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        evaluate::evaluate(&mut self.queue, &self.engine, &self.solution, t, x)
    }
}

fn may_retry(settings: &Settings, retries: usize) -> bool {
    retries <= RETRIES && settings.steps.is_none() && settings.stages.is_none()
}

fn damping(settings: &Settings, progress: &Progress) -> f64 {
    let round = &progress.round;
    // Once the mean field has settled, damping averages its sampling noise over stages.
    let is_late = !round.warm_up && 4 * progress.round_stages >= 3 * round.stages.max(8);
    let adapted = progress.damping.weight.max(if is_late { 0.5 } else { 0.0 });
    settings.damping.unwrap_or(adapted)
}

/// Runs the pilot, on a grid made finer for each earlier attempt that blew up.
fn begin(
    queue: &mut Queue,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    retries: usize,
) -> Result<(Engine, Solution, Progress)> {
    let gpu = queue.gpu().clone();
    let sample_size = plan::sample_size(settings);
    let mut engine = engine(&gpu, model, settings, architecture, plan::is_dbdp(settings))?;
    let (mut guess, found) = pilot::first_guess(queue, &engine, sample_size)?;
    let caution = 4.0_f64.powi(retries as i32);
    let stiffness = Stiffness {
        turns: found.turns.max(2.0) * caution,
        growth: found.growth.max(2.0 * retries as f64) * caution.sqrt(),
    };
    let mut round = Round::first(model, settings, stiffness);
    round.rate = settings
        .learning_rate
        .unwrap_or(round.rate / caution.sqrt());
    if round.segments > 1 && !engine.design.restarts {
        engine = self::engine(&gpu, model, settings, architecture, true)?;
        guess = pilot::first_guess(queue, &engine, sample_size)?.0;
    }
    memory::check(&gpu, model, &engine.design, &round)?;
    if round.warm_up {
        memory::check(
            &gpu,
            model,
            &engine.design,
            &round.after_warm_up(model, settings),
        )?;
    }
    let (solution, y_size) = match pilot::prepare(queue, &engine, &guess, &round) {
        Err(Error::Diverged(_)) if may_retry(settings, retries + 1) => {
            return begin(queue, model, settings, architecture, retries + 1);
        }
        prepared => prepared?,
    };
    let progress = Progress {
        round,
        round_number: 1,
        round_stages: 0,
        stages: Vec::new(),
        damping: Damping::default(),
        y_size,
        retries,
        work: 0.0,
        architecture: architecture.clone(),
        verdict: None,
    };
    Ok((engine, solution, progress))
}
