//! Fictitious play: stages in rounds, until an audit ends it.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::architecture::Architecture;
use super::checkpoint::{self, Saved, State};
use super::engine::{Engine, Purpose};
use super::newton::{self, Answer};
use super::plan::{self, Round};
use super::stage::{Outcome, Workspace};
use super::verdict::{self, Decision};
use super::{
    Checkpoint, PointValues, Stage, Survey, Verdict, audit, beginning, decoupling, evaluate,
    memory, scales, survey,
};
use crate::gpu::{Cancel, Gpu, Queue};
use crate::problem::{Exact, MeanField, Method, Model, Schedule, Scheme, Settings};
use crate::{Error, Result};

pub(crate) struct Solver {
    engine: Engine,
    queue: Queue,
    settings: Settings,
    state: State,
    workspace: Option<Workspace>,
}

impl Solver {
    pub fn new(gpu: &Gpu, model: &Model, settings: &Settings, cancel: Cancel) -> Result<Self> {
        let architecture = Architecture::first(model, settings);
        Self::begin(gpu, settings, cancel, |queue| {
            beginning::afresh(queue, model, settings, &architecture, 0, true)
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
        Self::begin(gpu, settings, cancel, |_| {
            beginning::resumed(gpu, model, settings, &saved)
        })
    }

    /// Begins with the networks of a related problem's checkpoint.
    pub fn start_from(
        gpu: &Gpu,
        model: &Model,
        settings: &Settings,
        cancel: Cancel,
        checkpoint: &Checkpoint,
    ) -> Result<Self> {
        let saved = Saved::open(checkpoint)?;
        Self::begin(gpu, settings, cancel, |queue| {
            beginning::related(queue, model, settings, &saved)
        })
    }

    fn begin(
        gpu: &Gpu,
        settings: &Settings,
        cancel: Cancel,
        how: impl FnOnce(&mut Queue) -> Result<(Engine, State)>,
    ) -> Result<Self> {
        let mut queue = Queue::new(gpu, cancel)?;
        let (engine, state) = how(&mut queue)?;
        Ok(Self {
            engine,
            queue,
            settings: settings.clone(),
            state,
            workspace: None,
        })
    }

    /// Runs one stage, and at the end of a round decides how to go on. After an error the state
    /// is still that of the last finished stage.
    pub fn next_stage(&mut self) -> Result<()> {
        let mut state = self.state.clone();
        let error = match self.play(&mut state) {
            Ok(()) => {
                self.state = state;
                return Ok(());
            }
            Err(error) => error,
        };
        self.workspace = None;
        let before = &self.state.progress;
        // After Newton steps, plain stages get their turn before any caution is added.
        let retries = before.retries + usize::from(before.newton.is_none());
        let may_retry = before.newton.is_some() || beginning::may_retry(&self.settings, retries);
        if !matches!(error, Error::Diverged(_)) || !may_retry {
            return Err(error);
        }
        let (model, architecture) = (&self.engine.model, &before.architecture);
        let again = beginning::afresh(
            &mut self.queue,
            model,
            &self.settings,
            architecture,
            retries,
            false,
        );
        // If even the pilot now blows up, the first error says more.
        let (engine, mut state) = again.map_err(|again| match again {
            Error::Diverged(_) => error,
            other => other,
        })?;
        state.progress.round_number += before.stages.last().map_or(0, |stage| stage.round);
        state.progress.stages.clone_from(&before.stages);
        (self.engine, self.state) = (engine, state);
        self.next_stage()
    }

    fn play(&mut self, state: &mut State) -> Result<()> {
        let (engine, settings) = (&self.engine, &self.settings);
        let (round, index) = (&state.progress.round, state.progress.round_stages);
        let particles = round.particles_in(settings, index);
        let workspace = match self.workspace.take().filter(|it| it.particles == particles) {
            Some(workspace) => workspace,
            None => Workspace::new(engine, settings, round, particles)?,
        };
        let outcome = workspace.run(&mut self.queue, engine, settings, state)?;
        let progress = &mut state.progress;
        if let Some(newton) = progress.newton.take() {
            let stages = progress.stages.len();
            let record = &mut progress.stages[stages - 1];
            let answer = Answer {
                round: &progress.round,
                round_stages: progress.round_stages,
                stages,
                spreads: &outcome.testimony.spreads,
            };
            progress.newton = newton.step(&mut self.queue, engine, &mut state.solution, answer)?;
            if let Some(newton) = &progress.newton {
                record.y0_mean = newton.aim().to_vec();
            }
        } else if engine.has_mean_field() && !progress.round.holds_mean_field(&engine.model, index)
        {
            progress.damping.observe(engine, &outcome.testimony.spreads);
        }
        if progress.round_stages < progress.round.stages {
            // Late in a round, a new scale would undo what the falling rate is there to settle.
            if 2 * progress.round_stages <= progress.round.stages {
                rescale(engine, state, &outcome, false);
            }
            self.workspace = Some(workspace);
            return Ok(());
        }
        drop(workspace);
        let decision = match progress.round.warm_up {
            true => {
                let round = progress.round.after_warm_up(&engine.model, settings);
                Decision::GoOn(round, progress.architecture.clone())
            }
            false => self.judge(state, &outcome)?,
        };
        match decision {
            Decision::GoOn(round, architecture) => {
                rescale(&self.engine, state, &outcome, true);
                self.begin_round(state, round, architecture)
            }
            Decision::Stop(verdict) => self.finish(state, verdict),
        }
    }

    fn judge(&mut self, state: &mut State, outcome: &Outcome) -> Result<Decision> {
        let (engine, settings, progress) = (&self.engine, &self.settings, &mut state.progress);
        let stage = progress.stages.len();
        let audit = audit::audit(
            &mut self.queue,
            engine,
            &state.solution,
            &outcome.testimony.spreads,
            plan::resolution(settings),
            progress.round.audited(settings),
            stage,
        )?;
        let error = audit.over(0..engine.model.y_size());
        progress.stages[stage - 1].error_estimate = Some(error.initial);
        if progress.newton.is_some() {
            newton::check_round(error.initial / audit.y_size)?;
        }
        Ok(verdict::decide(engine, settings, progress, &audit))
    }

    fn begin_round(
        &mut self,
        state: &mut State,
        round: Round,
        architecture: Architecture,
    ) -> Result<()> {
        let State {
            solution, progress, ..
        } = state;
        let (gpu, model) = (&self.engine.gpu, &self.engine.model);
        memory::check(gpu, model, &self.engine.design, &round)?;
        progress.work += verdict::work(&self.engine, &self.settings, &progress.round);
        *solution = solution.refined(round.steps, round.segments);
        if architecture != progress.architecture {
            self.engine =
                beginning::engine(gpu, model, &self.settings, &architecture, round.segments)?;
            let seed = self.engine.seed.wrapping_add(progress.stages.len() as u64);
            solution.widen(&self.engine.design, &mut ChaCha8Rng::seed_from_u64(seed));
        }
        progress.damping.forget_movement();
        (progress.round, progress.architecture) = (round, architecture);
        progress.round_number += 1;
        progress.round_stages = 0;
        Ok(())
    }

    fn finish(&mut self, state: &mut State, verdict: Verdict) -> Result<()> {
        let (engine, queue, stage) = (&self.engine, &mut self.queue, state.progress.stages.len());
        if engine.design.direct {
            decoupling::fit_fields(queue, engine, &mut state.solution, stage)?;
        }
        let shape = state.progress.architecture.value_shape(&engine.model);
        decoupling::fit_value(queue, engine, &mut state.solution, &shape, stage)?;
        state.progress.verdict = Some(verdict);
        Ok(())
    }

    /// `Some` once the solve has ended.
    pub fn verdict(&self) -> Option<&Verdict> {
        self.state.progress.verdict.as_ref()
    }

    pub fn stages(&self) -> &[Stage] {
        &self.state.progress.stages
    }

    pub fn checkpoint(&self) -> Checkpoint {
        checkpoint::save(&self.engine, &self.state)
    }

    /// Every setting, with the present round's value where the user gave none.
    pub fn settings(&self) -> Settings {
        let (given, progress) = (&self.settings, &self.state.progress);
        let round = &progress.round;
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
            hidden: Some(progress.architecture.largest(&self.engine.design)),
            activation: Some(progress.architecture.activation),
            learning_rate: Some(round.rate),
            schedule: given.schedule.clone().or(Some(Schedule::Cosine)),
            damping: given.damping.or(Some(progress.damping.weight)),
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
        let (engine, solution) = (&self.engine, &self.state.solution);
        let particles = particles.unwrap_or(plan::survey_size(&engine.model, &self.settings));
        memory::check_survey(&engine.gpu, &engine.design, particles)?;
        let mut stream = engine.stream(Purpose::Survey, 0);
        stream.seed = seed.unwrap_or(stream.seed);
        let steps = plan::reported_steps(&self.settings, solution.steps);
        let solution = solution.refined(steps, solution.segments.len());
        let stage = self.stages().len();
        survey::survey(
            &mut self.queue,
            engine,
            &solution,
            particles,
            stream,
            exact,
            stage,
        )
    }

    /// The solution at the times `t` and the rows of `x`.
    pub fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        evaluate::evaluate(&mut self.queue, &self.engine, &self.state.solution, t, x)
    }
}

fn rescale(engine: &Engine, state: &mut State, outcome: &Outcome, settled: bool) {
    let labels = outcome.laws.each_ref().map(|law| &law.labels[..]);
    scales::follow(
        engine,
        &mut state.solution,
        &outcome.testimony.spreads,
        labels,
        settled,
    );
}
