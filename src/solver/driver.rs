//! The loop around the stages: rounds of them, until an error estimate ends it.

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::approx::architecture::Architecture;
use super::approx::scales;
use super::approx::solution::RUNNING;
use super::law::kernels::LawKernels;
use super::newton::{self, Answer};
use super::output::checkpoint::{self, Saved};
use super::output::{decoupling, evaluate, simulation, stage_record};
use super::plan::round::Round;
use super::plan::stopping::{self, Decision};
use super::plan::work::Costs;
use super::plan::{memory, sizes};
use super::records::{Checkpoint, PointValues, Simulation, Stage, Verdict};
use super::simulate::population::Needs;
use super::simulate::simulator::{Purpose, Simulator};
use super::stage::{Outcome, Workspace};
use super::state::State;
use super::{beginning, estimate};
use crate::gpu::{Cancel, Gpu, Queue};
use crate::problem::{Exact, MeanField, Method, Model, Schedule, Scheme, Settings, Storage};
use crate::{Error, Result};

pub(crate) struct Solver {
    simulator: Simulator,
    laws: Arc<LawKernels>,
    queue: Queue,
    settings: Settings,
    state: State,
    workspace: Option<Workspace>,
}

impl Solver {
    pub fn new(gpu: &Gpu, model: &Model, settings: &Settings, cancel: Cancel) -> Result<Self> {
        let architecture = Architecture::first(model, settings);
        Self::begin(gpu, model, settings, cancel, |queue, laws| {
            beginning::afresh(queue, laws, model, settings, &architecture, 0, true)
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
        Self::begin(gpu, model, settings, cancel, |_, laws| {
            beginning::resumed(gpu, laws, model, settings, &saved)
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
        Self::begin(gpu, model, settings, cancel, |queue, laws| {
            beginning::related(queue, laws, model, settings, &saved)
        })
    }

    fn begin(
        gpu: &Gpu,
        model: &Model,
        settings: &Settings,
        cancel: Cancel,
        how: impl FnOnce(&mut Queue, &Arc<LawKernels>) -> Result<(Simulator, State)>,
    ) -> Result<Self> {
        let mut queue = Queue::new(gpu, cancel)?;
        let laws = Arc::new(LawKernels::new(
            gpu,
            model,
            settings.storage.unwrap_or(Storage::F32),
        )?);
        let (simulator, state) = how(&mut queue, &laws)?;
        Ok(Self {
            simulator,
            laws,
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
        let (model, architecture) = (&self.simulator.model, &before.architecture);
        let again = beginning::afresh(
            &mut self.queue,
            &self.laws,
            model,
            &self.settings,
            architecture,
            retries,
            false,
        );
        // If even the pilot now blows up, the first error says more.
        let (simulator, mut state) = again.map_err(|again| match again {
            Error::Diverged(_) => error,
            other => other,
        })?;
        state.progress.round_number += before.stages.last().map_or(0, |stage| stage.round);
        state.progress.stages.clone_from(&before.stages);
        (self.simulator, self.state) = (simulator, state);
        self.next_stage()
    }

    fn play(&mut self, state: &mut State) -> Result<()> {
        let (simulator, settings) = (&self.simulator, &self.settings);
        let (round, index) = (&state.progress.round, state.progress.round_stages);
        let particles = round.particles_in(settings, index);
        let workspace = match self.workspace.take().filter(|it| it.particles == particles) {
            Some(workspace) => workspace,
            None => Workspace::new(simulator, &self.laws, settings, round, particles)?,
        };
        let outcome = workspace.run(&mut self.queue, simulator, settings, state)?;
        let (statistics, earlier) = (&outcome.statistics, &state.validation_points);
        let distance = (!earlier.is_empty()).then(|| {
            workspace
                .validation
                .distance(&mut self.queue, statistics, earlier)
        });
        let record = stage_record::record(
            simulator,
            settings,
            state,
            statistics,
            &outcome.laws,
            distance.transpose()?,
        );
        state.validation_points.clone_from(&statistics.points);
        let progress = &mut state.progress;
        progress.stages.push(record);
        progress.round_stages += 1;
        if let Some(newton) = progress.newton.take() {
            let stages = progress.stages.len();
            let record = &mut progress.stages[stages - 1];
            let answer = Answer {
                round: &progress.round,
                round_stages: progress.round_stages,
                stages,
                marginals: &outcome.statistics.marginals,
            };
            progress.newton = newton.step(
                &mut self.queue,
                simulator,
                &self.laws,
                &mut state.solution,
                answer,
            )?;
            if let Some(newton) = &progress.newton {
                record.y0_mean = newton.aim().to_vec();
            }
        } else if simulator.model.has_mean_field()
            && !progress.round.holds_mean_field(&simulator.model, index)
        {
            progress.damping.observe(&outcome.statistics.marginals);
        }
        if progress.round_stages < progress.round.stages {
            // Late in a round, a new scale would undo what the falling rate is there to settle.
            if 2 * progress.round_stages <= progress.round.stages {
                rescale(simulator, state, &outcome, false);
            }
            self.workspace = Some(workspace);
            return Ok(());
        }
        drop(workspace);
        let decision = match progress.round.warm_up {
            true => {
                let round = progress.round.after_warm_up(&simulator.model, settings);
                Decision::GoOn(round, progress.architecture.clone())
            }
            false => self.judge(state, &outcome)?,
        };
        match decision {
            Decision::GoOn(round, architecture) => {
                rescale(&self.simulator, state, &outcome, true);
                self.begin_round(state, round, architecture)
            }
            Decision::Stop(verdict) => self.finish(state, verdict),
        }
    }

    fn judge(&mut self, state: &mut State, outcome: &Outcome) -> Result<Decision> {
        let (simulator, settings, progress) =
            (&self.simulator, &self.settings, &mut state.progress);
        let stage = progress.stages.len();
        let (particles, labelled) = progress.round.fresh_population(settings);
        let fresh = Needs {
            particles,
            labelled,
            ..Needs::default()
        };
        let estimate = estimate::estimate(
            &mut self.queue,
            (simulator, &self.laws),
            &state.solution,
            &outcome.statistics.marginals,
            sizes::resolution(settings),
            fresh,
            stage,
        )?;
        let error = estimate.over(0..simulator.model.y_size());
        progress.stages[stage - 1].error_estimate = Some(error.initial);
        if progress.newton.is_some() {
            newton::check_round(error.initial / estimate.y_size)?;
        }
        Ok(stopping::decide(
            &simulator.model,
            settings,
            &self.costs(),
            &progress.standing(),
            &estimate,
        ))
    }

    fn costs(&self) -> Costs {
        let (design, averages) = (&self.simulator.design, &self.laws.averages[RUNNING]);
        Costs {
            substeps_per_step: design.substeps_per_step(),
            substep: self.simulator.rollout.flops(),
            pair: averages.pair_flops(),
            is_direct: design.direct,
            is_coupled: design.coupled,
            is_nested: averages.is_nested(),
            has_field: design.field.is_some(),
            has_mean_field: self.simulator.model.has_mean_field(),
        }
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
        let (gpu, model) = (&self.simulator.gpu, &self.simulator.model);
        memory::check(
            (&gpu.name(), &gpu.limits),
            model,
            &self.simulator.design,
            &round,
        )?;
        progress.work += self.costs().of(&self.settings, &progress.round);
        *solution = solution.refined(round.steps, round.segments);
        if architecture != progress.architecture {
            self.simulator = beginning::simulator(
                gpu,
                &self.laws,
                model,
                &self.settings,
                &architecture,
                round.segments,
            )?;
            let seed = self
                .simulator
                .seed
                .wrapping_add(progress.stages.len() as u64);
            solution.widen(&self.simulator.design, &mut ChaCha8Rng::seed_from_u64(seed));
        }
        progress.damping.forget_movement();
        (progress.round, progress.architecture) = (round, architecture);
        progress.round_number += 1;
        progress.round_stages = 0;
        Ok(())
    }

    fn finish(&mut self, state: &mut State, verdict: Verdict) -> Result<()> {
        let (simulator, queue, stage) = (
            &self.simulator,
            &mut self.queue,
            state.progress.stages.len(),
        );
        if simulator.design.direct {
            decoupling::fit_fields(queue, simulator, &self.laws, &mut state.solution, stage)?;
        }
        let shape = state.progress.architecture.value_shape(&simulator.model);
        decoupling::fit_value(
            queue,
            simulator,
            &self.laws.averages,
            &mut state.solution,
            &shape,
            stage,
        )?;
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
        checkpoint::save(&self.simulator, &self.state)
    }

    /// Every setting, with the present round's value where the user gave none.
    pub fn settings(&self) -> Settings {
        let (given, progress) = (&self.settings, &self.state.progress);
        let round = &progress.round;
        Settings {
            method: given.method.or(Some(Method::DeepBsde)),
            mean_field: given.mean_field.or(Some(MeanField::Learned)),
            tolerance: Some(sizes::tolerance(given)),
            scheme: given.scheme.or(Some(Scheme::Richardson)),
            steps: Some(round.steps),
            particles: Some(round.particles),
            labelled: Some(round.labelled),
            stages: Some(progress.stages.len() - progress.round_stages + round.stages),
            iterations: Some(round.iterations),
            fit_iterations: Some(round.fit_iterations),
            batch: Some(round.batch),
            hidden: Some(progress.architecture.largest(&self.simulator.design)),
            activation: Some(progress.architecture.activation),
            learning_rate: Some(round.rate),
            schedule: given.schedule.clone().or(Some(Schedule::Cosine)),
            damping: given.damping.or(Some(progress.damping.weight)),
            storage: Some(self.laws.averages[RUNNING].storage),
            seed: Some(self.simulator.seed),
        }
    }

    /// The statistics of a fresh population, and its distance from `exact` if that is given.
    pub fn simulate(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        exact: Option<&Exact>,
    ) -> Result<Simulation> {
        let (simulator, solution) = (&self.simulator, &self.state.solution);
        let particles =
            particles.unwrap_or(sizes::reported_particles(&simulator.model, &self.settings));
        memory::check_simulation(
            (&simulator.gpu.name(), &simulator.gpu.limits),
            &simulator.design,
            particles,
        )?;
        let mut stream = simulator.stream(Purpose::Simulation, 0);
        stream.seed = seed.unwrap_or(stream.seed);
        let steps = sizes::reported_steps(&self.settings, solution.steps);
        let solution = solution.refined(steps, solution.segments.len());
        let stage = self.stages().len();
        simulation::simulate(
            &mut self.queue,
            (simulator, &self.laws.averages),
            &solution,
            particles,
            stream,
            exact,
            stage,
        )
    }

    /// The solution at the times `t` and the rows of `x`.
    pub fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues> {
        evaluate::evaluate(
            &mut self.queue,
            &self.simulator,
            &self.laws.averages[RUNNING],
            &self.state.solution,
            t,
            x,
        )
    }
}

fn rescale(simulator: &Simulator, state: &mut State, outcome: &Outcome, settled: bool) {
    let labels = outcome.laws.each_ref().map(|law| &law.labels[..]);
    scales::follow(
        &simulator.design,
        &mut state.solution,
        &outcome.statistics.marginals,
        labels,
        settled,
    );
}
