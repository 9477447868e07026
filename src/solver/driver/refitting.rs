//! Refits Y at a random start and the pair terms, once a round has left those short of the tolerance.

use super::Solver;
use crate::gpu::Gpu;
use crate::kernels::Stream;
use crate::problem::MeanField;
use crate::solver::approx::marginal::{self, root_mean_square};
use crate::solver::approx::regression::Regression;
use crate::solver::estimate::ErrorEstimate;
use crate::solver::estimate::estimator::{Estimator, Shots};
use crate::solver::estimate::request::Trust;
use crate::solver::estimate::samples::Budget;
use crate::solver::estimate::steepness::Steepness;
use crate::solver::output::decoupling;
use crate::solver::plan::accuracy;
use crate::solver::plan::refits::{self, Call};
use crate::solver::refit::{refit_fields, refit_start, streams};
use crate::solver::simulate::simulator::Simulator;
use crate::solver::stage::Outcome;
use crate::solver::state::State;
use crate::solver::tuning::refit::{BATCH, ROUGH_SHARE, WIDE_FROM};
use crate::{Error, Result};

pub(super) enum Refit {
    None,
    /// One is called for, but the other errors are too large for it to end the solve.
    Later,
    Done(Box<State>),
}

impl Solver {
    /// The round's estimate or, if a refit does better, that one's with its state. The fits that may
    /// follow are compiled meanwhile.
    pub(super) fn best_estimate(
        &mut self,
        state: &mut State,
        outcome: &Outcome,
        steepness: &Steepness,
        trust: Trust,
    ) -> Result<(ErrorEstimate, Refit)> {
        let Simulator {
            gpu, model, design, ..
        } = &self.simulator;
        let (gpu, model, design) = (gpu.clone(), model.clone(), design.clone());
        let (architecture, solution) =
            (state.progress.architecture.clone(), state.solution.clone());
        let may_refit = refits::are_allowed(&model, &self.settings);
        let compile = |gpu: &Gpu| {
            if may_refit {
                Regression::new(gpu, &design, &design.start, BATCH)?;
            }
            decoupling::compile(gpu, (&model, &design), &architecture, &solution)
        };
        gpu.compiling_ahead(compile, || {
            let refitted = may_refit.then(|| self.best_of_refits(state, outcome, steepness, trust));
            match refitted.transpose()?.flatten() {
                Some(best) => Ok(best),
                None => Ok((
                    self.estimate(state, outcome, steepness, trust)?,
                    Refit::None,
                )),
            }
        })
    }

    /// `None` if the first refit blows up before any estimate is made. A further round goes on from the state
    /// as it was, since a wide network would slow every step.
    fn best_of_refits(
        &mut self,
        state: &mut State,
        outcome: &Outcome,
        steepness: &Steepness,
        trust: Trust,
    ) -> Result<Option<(ErrorEstimate, Refit)>> {
        let tolerance = accuracy::tolerance(&self.settings);
        // A whole estimate costs more than a first refit, so a glance may stand in for it.
        let mut best = None;
        if self.glance(state, outcome)? <= tolerance {
            best = Some((
                self.estimate(state, outcome, steepness, trust)?,
                Refit::None,
            ));
        }
        let (mut refitted, mut streams) = (
            state.clone(),
            streams(&self.simulator, state.progress.stages.len()),
        );
        for iterations in refits::iterations(state.progress.standing(trust, false).round_number) {
            let call = best
                .as_ref()
                .map_or(Call::StartAndFields, |(estimate, refit)| {
                    refits::call(
                        estimate.worst_at_start(),
                        tolerance,
                        matches!(refit, Refit::None),
                    )
                });
            if let (Call::Later, Some((_, refit @ Refit::None))) = (call, &mut best) {
                *refit = Refit::Later;
            }
            if matches!(call, Call::None | Call::Later) {
                break;
            }
            let found = self
                .refit(
                    &mut refitted,
                    outcome,
                    (&mut streams, iterations),
                    call == Call::StartAndFields,
                )
                .and_then(|()| self.estimate(&mut refitted, outcome, steepness, trust));
            let error = |estimate: &ErrorEstimate| estimate.worst_at_start().relative_error();
            match found {
                Ok(found)
                    if best
                        .as_ref()
                        .is_none_or(|(best, _)| error(&found) < error(best)) =>
                {
                    state.progress.stages.clone_from(&refitted.progress.stages);
                    best = Some((found, Refit::Done(Box::new(refitted.clone()))));
                }
                Ok(_) | Err(Error::Diverged(_)) => break,
                Err(error) => return Err(error),
            }
        }
        self.compile_for(state)?;
        Ok(best)
    }

    /// Training's relative error in Y at t = 0, as far as one batch of paths shows it.
    fn glance(&mut self, state: &State, outcome: &Outcome) -> Result<f64> {
        let (simulator, queue) = (&self.simulator, &mut self.queue);
        let y_sizes = marginal::y_sizes(&outcome.statistics.marginals);
        let (y_size, stage) = (root_mean_square(&y_sizes), state.progress.stages.len());
        let estimator = Estimator::new(
            queue,
            simulator,
            &self.laws,
            &state.solution,
            (y_sizes, stage),
            Shots::PLAIN,
        )?;
        let on_device = state.solution.upload(&simulator.gpu)?;
        let [samples, _] = estimator.until(
            queue,
            &[(&on_device, 1)],
            (f64::INFINITY, Budget::UNLIMITED),
        )?;
        Ok(estimator.size_once_corrected(&samples).clear() / y_size)
    }

    fn refit(
        &mut self,
        state: &mut State,
        outcome: &Outcome,
        (streams, iterations): (&mut impl FnMut() -> Stream, usize),
        with_fields: bool,
    ) -> Result<()> {
        if iterations >= WIDE_FROM {
            let wide = state
                .progress
                .architecture
                .with_widest_start(&self.settings);
            self.take_architecture(state, wide)?;
        }
        let settings = &self.settings;
        // Few sources would widen a kernel estimate.
        let is_fixed = self.simulator.model.has_bandwidth()
            || settings
                .fit_iterations
                .or(settings.labelled)
                .or(settings.particles)
                .is_some();
        if with_fields && !is_fixed && settings.mean_field != Some(MeanField::Direct) {
            refit_fields(
                &mut self.queue,
                &self.simulator,
                &self.laws,
                &mut state.solution,
                (streams(), iterations),
            )?;
        }
        let y_sizes = marginal::y_sizes(&outcome.statistics.marginals);
        let rough = iterations / ROUGH_SHARE;
        [rough, iterations - rough]
            .into_iter()
            .try_for_each(|steps| {
                refit_start(
                    &mut self.queue,
                    &self.simulator,
                    &mut state.solution,
                    y_sizes.clone(),
                    (streams(), steps),
                )
            })
    }
}
