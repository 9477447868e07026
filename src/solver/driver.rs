//! The loop around the stages: rounds of them, until an error estimate ends it.

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::approx::architecture::Architecture;
use super::approx::marginal::{self, root_mean_square};
use super::approx::scales;
use super::approx::solution::{RUNNING, Solution};
use super::beginning::{self, Attempt};
use super::estimate::request::{Request, Trust};
use super::estimate::statistics::{Sampler, Snapshot};
use super::estimate::steepness::{self, Steepness};
use super::estimate::{self, ErrorEstimate};
use super::law::kernels::LawKernels;
use super::newton::{self, Answer};
use super::output::checkpoint::{self, Saved};
use super::output::{decoupling, evaluate, stage_record};
use super::plan::round::{Round, Shortfall};
use super::plan::stopping::{self, Decision};
use super::plan::work::Costs;
use super::plan::{accuracy, memory, method, sizes};
use super::records::{Checkpoint, PointValues, Simulation, Stage, Verdict};
use super::simulate::health;
use super::simulate::population::Needs;
use super::simulate::simulator::{Purpose, Simulator};
use super::simulate::statistics;
use super::stage::{Outcome, Workspace};
use super::state::{Progress, State};
use super::tuning::estimate::LEAST_COMPARED_BATCHES;
use super::tuning::rounds::{REPORTED_REACH, SETBACKS, Y_SIZE_GROWTH};
use super::tuning::stiffness::CAUTION;
use super::tuning::work::VALUE_TRAFFIC;
use crate::gpu::{Cancel, Gpu, Queue};
use crate::kernels::Course;
use crate::problem::{Exact, MeanField, Method, Model, Schedule, Scheme, Settings, Storage};
use crate::{Error, Result};

pub(crate) struct Solver {
    simulator: Simulator,
    laws: Arc<LawKernels>,
    queue: Queue,
    /// The user's settings, and the same with the method and the tolerance that the solve has fixed.
    given: Settings,
    settings: Settings,
    state: State,
    workspace: Option<Workspace>,
}

impl Solver {
    pub fn new(gpu: &Gpu, model: &Model, settings: &Settings, cancel: Cancel) -> Result<Self> {
        Self::begin(gpu, model, settings, cancel, |queue, laws| {
            beginning::afresh(
                queue,
                laws,
                model,
                settings,
                Attempt::first(model, settings),
            )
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
            given: settings.clone(),
            settings: state.progress.settings(settings),
            state,
            workspace: None,
        })
    }

    /// Runs one stage, and at the end of a round decides how to go on. After an error the state
    /// is still that of the last finished stage.
    pub fn next_stage(&mut self) -> Result<()> {
        let mut state = self.state.clone();
        let attempt = Attempt::of(&state.progress, &self.given);
        let (next, failure) = match self.play(&mut state) {
            Ok(None) => {
                self.state = state;
                return Ok(());
            }
            Ok(Some(next)) => {
                self.state.progress.stages = state.progress.stages;
                (next, None)
            }
            Err(error) => {
                self.workspace = None;
                if matches!(error, Error::Diverged(_)) && self.may_recover(&self.state.progress) {
                    let progress = &mut self.state.progress;
                    progress.setbacks += 1;
                    progress.round.rate = self
                        .given
                        .learning_rate
                        .unwrap_or(progress.round.rate / CAUTION);
                    return self.next_stage();
                }
                let next = attempt.after_failed_stage(&self.given);
                match next.filter(|_| matches!(error, Error::Diverged(_))) {
                    Some(next) => (next, Some(error)),
                    None => return Err(error),
                }
            }
        };
        let again = beginning::afresh(
            &mut self.queue,
            &self.laws,
            &self.simulator.model,
            &self.given,
            next,
        );
        let has_failed = failure.is_some();
        // If even the pilot now blows up, the first error says more.
        let (simulator, mut state) = again.map_err(|again| match again {
            Error::Diverged(_) => failure.unwrap_or(again),
            other => other,
        })?;
        let (before, progress) = (&self.state.progress, &mut state.progress);
        progress.abandoned_rounds = before.stages.last().map_or(0, |stage| stage.round);
        progress.round_number += progress.abandoned_rounds;
        progress.stages.clone_from(&before.stages);
        progress.has_lost_newton = before.has_lost_newton || has_failed && before.newton.is_some();
        (progress.tolerance, progress.work) = (before.tolerance, before.work);
        self.settings = progress.settings(&self.given);
        (self.simulator, self.state) = (simulator, state);
        if has_failed {
            self.next_stage()
        } else {
            Ok(())
        }
    }

    /// Whether a blow-up is more likely a rare path's, under a decoupling field that is nearly right.
    fn may_recover(&self, progress: &Progress) -> bool {
        self.settings.is_markovian()
            && self.settings.stages.is_none()
            && !progress.round.warm_up
            && progress.setbacks < SETBACKS
    }

    /// Gives the attempt to begin again with, if the round has shown this one to be the wrong one.
    fn play(&mut self, state: &mut State) -> Result<Option<Attempt>> {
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
        if let Some(reach) = state.solution.course.reach {
            let size = root_mean_square(&marginal::y_sizes(&statistics.marginals));
            health::check_loss(
                &simulator.model,
                record.loss,
                reach * progress.y_size,
                record.stage,
            )?;
            progress.y_size = size.clamp(progress.y_size, Y_SIZE_GROWTH * progress.y_size);
        }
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
            return Ok(None);
        }
        drop(workspace);
        self.end_round(state, &outcome)
    }

    fn end_round(&mut self, state: &mut State, outcome: &Outcome) -> Result<Option<Attempt>> {
        state.solution.course = Course::PLAIN;
        let (model, progress) = (&self.simulator.model, &state.progress);
        let steepness = steepness_of(model, state, outcome);
        let trust = match self.settings.is_markovian() {
            true => Trust::Full,
            false => method::trust_in_shooting(model, steepness.energy),
        };
        let is_suspect = trust == Trust::None;
        // Only Newton steps reach a solution that repels the stages, and they need a shot.
        let other = Attempt::of(progress, &self.given).by_other_method(&self.given);
        let other = other.filter(|_| progress.newton.is_none() || is_suspect);
        let mut measured = (LEAST_COMPARED_BATCHES, Vec::new());
        let decision = match progress.round.warm_up {
            true if is_suspect && other.is_some() => return Ok(other),
            true => Decision::GoOn(
                progress.round.after_warm_up(model, &self.settings),
                progress.architecture.clone(),
            ),
            false => match self.estimate(state, outcome, &steepness, trust) {
                Err(Error::Diverged(_)) if self.may_recover(&state.progress) => {
                    let progress = &mut state.progress;
                    progress.setbacks += 1;
                    let next = progress.round.after(
                        &self.simulator.model,
                        &self.settings,
                        Shortfall::UNCONFIRMED,
                    );
                    Decision::GoOn(next, progress.architecture.clone())
                }
                estimate => {
                    let estimate = estimate?;
                    if state.progress.newton.is_some() {
                        newton::check_round(estimate.headlines[0].relative_error())?;
                    }
                    measured = (estimate.batches, estimate.foreseen());
                    let standing = state.progress.standing(trust, other.is_some());
                    stopping::decide(
                        &self.simulator.model,
                        &self.settings,
                        &self.costs(),
                        &standing,
                        &estimate,
                    )
                }
            },
        };
        match decision {
            Decision::GoOn(round, architecture) => {
                state.progress.earlier = self.snapshot(state, &round, measured)?;
                rescale(&self.simulator, state, outcome, true);
                self.begin_round(state, round, architecture)?;
            }
            Decision::ChangeMethod => return Ok(other),
            Decision::Stop(verdict) => self.finish(state, verdict)?,
        }
        Ok(None)
    }

    fn estimate(
        &mut self,
        state: &mut State,
        outcome: &Outcome,
        steepness: &Steepness,
        trust: Trust,
    ) -> Result<ErrorEstimate> {
        let (settings, progress) = (&self.settings, &mut state.progress);
        let ((particles, labelled), stage) = (
            progress.round.fresh_population(settings),
            progress.stages.len(),
        );
        let request = Request {
            solution: &state.solution,
            marginals: &outcome.statistics.marginals,
            steepness,
            trust,
            earlier: progress.earlier.as_ref(),
            reported_steps: sizes::reported_steps(settings, progress.round.steps),
            tolerance: accuracy::tolerance(settings),
            fresh: Needs {
                particles,
                labelled,
                ..Needs::default()
            },
            stage,
        };
        let estimate = estimate::estimate(&mut self.queue, &self.simulator, &self.laws, &request)?;
        let start = &estimate.headlines[0];
        progress.stages[stage - 1].error_estimate = Some(start.parts.whole());

        Ok(estimate)
    }

    /// What the `next` round's numbers are held against. An error in a decoupling field's Z shows in no
    /// mean residual, so its solve converges only if two rounds agree.
    fn snapshot(
        &mut self,
        state: &State,
        next: &Round,
        measured: (usize, Vec<f64>),
    ) -> Result<Option<Snapshot>> {
        if !self.settings.is_markovian() {
            return Ok(None);
        }
        let [steps, next_steps] = [state.solution.steps, next.steps]
            .map(|steps| sizes::reported_steps(&self.settings, steps));
        let mut solution = state.solution.refined(steps, 1);
        solution.course = state
            .progress
            .round
            .course_in(&self.settings, state.progress.round_stages);
        let sampler = Sampler {
            simulator: &self.simulator,
            averages: &self.laws.averages,
            stage: state.progress.stages.len(),
        };
        sampler
            .snapshot(&mut self.queue, &solution, next_steps, measured)
            .map(Some)
    }

    fn costs(&self) -> Costs {
        let (design, averages) = (&self.simulator.design, &self.laws.averages[RUNNING]);
        Costs {
            substeps_per_step: design.substeps_per_step(),
            substep: self.simulator.rollout.flops()
                + f64::from(design.ansatz.is_some())
                    * VALUE_TRAFFIC
                    * (4 * design.rows.record) as f64,
            pair: averages.pair_flops(),
            is_direct: design.direct,
            is_coupled: design.coupled || design.ansatz.is_some(),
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
        state.solution.course = reported_course(&state.solution);
        decoupling::fit_value(
            queue,
            simulator,
            &self.laws.averages,
            &mut state.solution,
            &state.progress.architecture,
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
            tolerance: Some(accuracy::tolerance(given)),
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
        let particles = particles.or(self.verdict().and_then(|verdict| verdict.particles));
        let particles = particles.unwrap_or(sizes::least_reported_particles(
            &simulator.model,
            &self.settings,
        ));
        memory::check_simulation(
            (&simulator.gpu.name(), &simulator.gpu.limits),
            &simulator.design,
            particles,
        )?;
        let mut stream = simulator.stream(Purpose::Simulation, 0);
        stream.seed = seed.unwrap_or(stream.seed);
        let steps = sizes::reported_steps(&self.settings, solution.steps);
        let mut solution = solution.refined(steps, solution.segments.len());
        solution.course = reported_course(&solution);
        let stage = self.stages().len();
        let request = statistics::Request {
            particles,
            noise: (stream, 1),
            keeps_paths: true,
            exact,
            stage,
        };
        statistics::simulate(
            &mut self.queue,
            simulator,
            &self.laws.averages,
            &solution,
            request,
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

/// The estimate has found no path that leaves the equations' domain, but a larger population may have one.
fn reported_course(solution: &Solution) -> Course {
    Course {
        reach: solution.is_markovian.then_some(REPORTED_REACH),
        ..Course::PLAIN
    }
}

fn steepness_of(model: &Model, state: &State, outcome: &Outcome) -> Steepness {
    let loss = state.progress.stages.last().map_or(0.0, |stage| stage.loss);
    steepness::measure(
        model,
        &outcome.statistics.marginals,
        &state.solution.laws[RUNNING].moments,
        loss,
    )
}

fn rescale(simulator: &Simulator, state: &mut State, outcome: &Outcome, settled: bool) {
    let model = &simulator.model;
    let limits = state
        .solution
        .is_markovian
        .then(|| steepness_of(model, state, outcome).limits(model.horizon));
    let labels = outcome.laws.each_ref().map(|law| &law.labels[..]);
    scales::follow(
        &simulator.design,
        &mut state.solution,
        &outcome.statistics.marginals,
        (&outcome.features, &limits.unwrap_or_default()),
        labels,
        settled,
    );
}
