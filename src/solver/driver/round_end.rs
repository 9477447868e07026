//! The end of a round: its estimate, the decision, and the next round or the final fits.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use crate::kernels::Course;
use crate::solver::approx::architecture::Architecture;
use crate::solver::approx::marginal;
use crate::solver::approx::solution::RUNNING;
use crate::solver::beginning::{self, Attempt};
use crate::solver::estimate::estimator::{Estimator, Shots};
use crate::solver::estimate::request::{Request, Trust};
use crate::solver::estimate::start::foresee_time_step;
use crate::solver::estimate::statistics::{Sampler, Snapshot};
use crate::solver::estimate::steepness::Steepness;
use crate::solver::estimate::{self, ErrorEstimate};
use crate::solver::newton::{self, Newton};
use crate::solver::plan::round::Round;
use crate::solver::plan::round::growth::Shortfall;
use crate::solver::plan::stopping::{self, Decision, Standing};
use crate::solver::plan::work::Costs;
use crate::solver::plan::{accuracy, memory, method, sizes};
use crate::solver::rescale::{rescale, steepness_of};
use crate::solver::simulate::population::Needs;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::stage::Outcome;
use crate::solver::state::State;
use crate::solver::tuning::estimate::LEAST_COMPARED_BATCHES;
use crate::solver::tuning::work::VALUE_TRAFFIC;
use crate::{Error, Result};

use super::Solver;
use super::refitting::Refit;

impl Solver {
    pub(super) fn end_round(
        &mut self,
        state: &mut State,
        outcome: &Outcome,
    ) -> Result<Option<Attempt>> {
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
        let (mut refitted, mut corrected) = (Refit::None, None);
        let decision = match progress.round.warm_up {
            true if is_suspect && other.is_some() => return Ok(other),
            true => Decision::GoOn(
                self.first_full_round(state, outcome)?,
                progress.architecture.clone(),
            ),
            false => match self.best_estimate(state, outcome, &steepness, trust) {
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
                    let (mut estimate, better) = estimate?;
                    (refitted, corrected) = (better, estimate.corrected.take());
                    if state.progress.newton.is_some() {
                        newton::check_round(estimate.headlines[0].relative_error())?;
                    }
                    measured = (estimate.batches, estimate.foreseen());
                    let standing = Standing {
                        is_refitted: !matches!(refitted, Refit::None),
                        ..state.progress.standing(trust, other.is_some())
                    };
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
                if state.progress.round.warm_up && self.leave_poor_optimum(state, &round)? {
                    return Ok(None);
                }
                state.progress.earlier = self.snapshot(state, &round, measured)?;
                rescale(&self.simulator, state, outcome, true);
                self.begin_round(state, round, architecture)?;
            }
            Decision::ChangeMethod => return Ok(other),
            Decision::ChangeFormulation => {
                state.progress.work += self.costs().of(&self.settings, &state.progress.round);
                state.progress.wants_value = true;
            }
            Decision::Stop(mut verdict) => {
                let trained = state.clone();
                if let Refit::Done(refitted) = refitted {
                    *state = *refitted;
                    self.compile_for(state)?;
                }
                if let Some(corrected) = corrected {
                    state.solution = corrected;
                }
                if self.is_beaten(state, &mut verdict)? {
                    return Ok(None);
                }
                let has_converged = verdict.converged;
                self.finish(state, verdict, &outcome.statistics.marginals)?;
                if let Some(next) = self.round_for_fit(state).filter(|_| has_converged) {
                    *state = trained;
                    self.compile_for(state)?;
                    rescale(&self.simulator, state, outcome, true);
                    self.begin_round(state, next, state.progress.architecture.clone())?;
                }
            }
        }
        Ok(None)
    }

    /// A shot may end after one full round, if that is on the right grid. A decoupling field takes two anyway.
    fn first_full_round(&mut self, state: &State, outcome: &Outcome) -> Result<Round> {
        let (simulator, settings, round) = (&self.simulator, &self.settings, &state.progress.round);
        let next = round.after_warm_up(&simulator.model, settings);
        if settings.is_markovian() || settings.is_dbdp() || settings.steps.is_some() {
            return Ok(next);
        }
        let y_sizes = marginal::y_sizes(&outcome.statistics.marginals);
        let (y_size, stage) = (
            marginal::root_mean_square(&y_sizes),
            state.progress.stages.len(),
        );
        let estimator = Estimator::new(
            &mut self.queue,
            simulator,
            &self.laws,
            &state.solution,
            (y_sizes, stage),
            Shots::PLAIN,
        )?;
        let gain = if state.progress.newton.is_some() {
            Newton::gain_left()
        } else {
            estimator.gain()
        };
        let next = next.for_gain(&simulator.model, round, gain);
        let errors = foresee_time_step(
            &mut self.queue,
            simulator,
            &estimator,
            &state.solution,
            (y_size, accuracy::tolerance(settings)),
        )?;
        Ok(stopping::on_foreseen_grid(
            &simulator.model,
            settings,
            &self.costs(),
            (round, next),
            errors,
        ))
    }

    pub(super) fn estimate(
        &mut self,
        state: &mut State,
        outcome: &Outcome,
        steepness: &Steepness,
        trust: Trust,
    ) -> Result<ErrorEstimate> {
        let (settings, progress) = (&self.settings, &mut state.progress);
        let ((particles, labelled), stage) = (
            progress
                .round
                .fresh_population(&self.simulator.model, settings),
            progress.stages.len(),
        );
        let request = Request {
            solution: &state.solution,
            marginals: &outcome.statistics.marginals,
            steepness,
            trust,
            may_correct: settings.stages.is_none(),
            earlier: progress.earlier.as_ref(),
            reported_steps: sizes::reported_steps(settings, progress.round.steps),
            tolerance: accuracy::tolerance(settings),
            fresh: Needs {
                particles,
                labelled,
                wave: Some(sizes::wave(&self.simulator.model, settings)),
                ..Needs::default()
            },
            budget: progress.round.estimate_budget(settings),
            stage,
        };
        let estimate = estimate::estimate(&mut self.queue, &self.simulator, &self.laws, &request)?;
        let start = &estimate.headlines[0];
        progress.stages[stage - 1].error_estimate = Some(start.parts.whole());

        Ok(estimate)
    }

    /// What the `next` round's numbers are held against. An error in a decoupling field's Z shows in no
    /// mean residual, so its solve converges only if two rounds agree.
    pub(super) fn snapshot(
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

    pub(super) fn costs(&self) -> Costs {
        let (design, averages) = (&self.simulator.design, &self.laws.averages[RUNNING]);
        Costs {
            patience: self.simulator.gpu.limits.patience,
            substeps_per_step: design.substeps_per_step(),
            substep: self.simulator.rollout.flops()
                + f64::from(design.ansatz.is_some())
                    * VALUE_TRAFFIC
                    * (4 * design.rows.record) as f64,
            pair: averages.pair_flops(),
            scenario_pair: self.simulator.model.scenario_pair_flops(),
            is_direct: design.direct,
            is_coupled: design.coupled || design.ansatz.is_some(),
            is_nested: averages.is_nested(),
            has_field: design.field.is_some(),
            wave: sizes::wave(&self.simulator.model, &self.settings),
            has_mean_field: self.simulator.model.has_mean_field(),
        }
    }

    pub(super) fn begin_round(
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
            (model, &self.settings),
            &self.simulator.design,
            &round,
        )?;
        progress.work += self.costs().of(&self.settings, &progress.round);
        *solution = solution.refined(round.steps, round.segments);
        progress.damping.forget_movement();
        let architecture = Architecture {
            members: round.members,
            ..architecture
        };
        progress.round = round;
        progress.round_number += 1;
        progress.round_stages = 0;
        self.take_architecture(state, architecture)
    }

    /// Widens the networks, and compiles the kernels for them.
    pub(super) fn take_architecture(
        &mut self,
        state: &mut State,
        architecture: Architecture,
    ) -> Result<()> {
        if architecture == state.progress.architecture {
            return Ok(());
        }
        state.progress.architecture = architecture;
        self.compile_for(state)?;
        let seed = self
            .simulator
            .seed
            .wrapping_add(state.progress.stages.len() as u64);
        state
            .solution
            .widen(&self.simulator.design, &mut ChaCha8Rng::seed_from_u64(seed));
        Ok(())
    }

    pub(super) fn compile_for(&mut self, State { progress, .. }: &State) -> Result<()> {
        let Simulator { gpu, model, .. } = &self.simulator;
        let (architecture, segments) = (&progress.architecture, progress.round.segments);
        self.simulator = beginning::simulator(
            gpu,
            &self.laws,
            model,
            &self.settings,
            architecture,
            segments,
        )?;
        Ok(())
    }
}
