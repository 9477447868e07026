//! The loop around the stages: rounds of them, until an error estimate ends it.

mod deviation;
mod finish;
mod refitting;
mod results;
mod round_end;

use std::sync::Arc;

use super::approx::marginal::{self, root_mean_square};
use super::beginning::{self, Attempt};
use super::law::kernels::LawKernels;
use super::newton::Answer;
use super::output::checkpoint::Saved;
use super::output::stage_record;
use super::plan::stopping::may_reformulate;
use super::records::Checkpoint;
use super::rescale::rescale;
use super::simulate::health;
use super::simulate::simulator::Simulator;
use super::stage::{Turn, Workspace};
use super::state::{Progress, State};
use super::tuning::rounds::{SETBACKS, Y_SIZE_GROWTH};
use super::tuning::stiffness::CAUTION;
use crate::gpu::{Cancel, Gpu, Queue};
use crate::problem::{Model, Settings, Storage};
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

    /// Runs one stage, and at the end of a round decides how to go on.
    fn advance(&mut self) -> Result<()> {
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
                // The stage may have ended among wider networks than the state's.
                self.compile_for(&self.state.clone())?;
                if matches!(error, Error::Diverged(_)) && self.may_recover(&self.state.progress) {
                    let progress = &mut self.state.progress;
                    progress.setbacks += 1;
                    progress.round.rate = self
                        .given
                        .learning_rate
                        .unwrap_or(progress.round.rate / CAUTION);
                    return self.advance();
                }
                let next = attempt.after_failed_stage(&self.given);
                match next.filter(|_| matches!(error, Error::Diverged(_))) {
                    Some(next) => (next, Some(error)),
                    None => {
                        let may_change = may_reformulate(&self.simulator.model, &self.given);
                        self.state.progress.wants_value =
                            may_change && matches!(error, Error::Diverged(_));
                        return Err(error);
                    }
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
        progress.follow_on_from(before);
        progress.has_lost_newton = before.has_lost_newton || has_failed && before.newton.is_some();
        self.settings = progress.settings(&self.given);
        (self.simulator, self.state) = (simulator, state);
        if has_failed { self.advance() } else { Ok(()) }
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
        let turn = Turn {
            number: state.progress.stages.len() + 1,
            count: 1,
            frozen: None,
        };
        let outcome = workspace.run(&mut self.queue, simulator, settings, state, turn)?;
        let statistics = &outcome.statistics;
        let record = stage_record::record(simulator, settings, state, statistics, &outcome.laws);
        state.validation_points.clone_from(&statistics.points);
        let progress = &mut state.progress;
        let size = root_mean_square(&marginal::y_sizes(&statistics.marginals));
        if let Some(reach) = state.solution.course.reach {
            health::check_loss(
                &simulator.model,
                record.loss,
                reach * progress.y_size,
                record.stage,
            )?;
            progress.y_size = size.clamp(progress.y_size, Y_SIZE_GROWTH * progress.y_size);
        }
        if !settings.is_markovian() {
            progress.emphasis = marginal::emphasis(&simulator.model, &statistics.marginals);
        }
        progress.stages.push(record);
        progress.round_stages += 1;
        progress.end_warm_up_if_done(&simulator.model, settings, size);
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
}
