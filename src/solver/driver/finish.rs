//! The final fits, and the verdict on the Y that they give at any point.

use nalgebra::DMatrix;

use super::Solver;
use super::results::reported_course;
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::marginal::{self, Marginal, root_mean_square};
use crate::solver::approx::scales;
use crate::solver::approx::solution::RUNNING;
use crate::solver::estimate::headline::{PATH_ALLOWANCE, Parts, Subject};
use crate::solver::estimate::later::worse;
use crate::solver::estimate::path::{self, Sources};
use crate::solver::estimate::shooting::{Shooting, Shot};
use crate::solver::estimate::statistics::{Sampler, subjects};
use crate::solver::output::decoupling;
use crate::solver::output::evaluate::{Evaluator, evaluate};
use crate::solver::plan::round::Round;
use crate::solver::plan::round::growth::Shortfall;
use crate::solver::plan::{accuracy, advice};
use crate::solver::records::Verdict;
use crate::solver::simulate::simulator::Purpose;
use crate::solver::state::State;
use crate::solver::tuning::estimate::{NOISE_SHARE, NUDGE};
use crate::solver::tuning::final_fit::{EFFORTS, WIDE_EFFORT, WIDE_LAYERS};
use crate::solver::tuning::stopping::{AIM, MOST_ROUNDS};

impl Solver {
    pub(super) fn finish(
        &mut self,
        state: &mut State,
        verdict: Verdict,
        marginals: &[Marginal],
    ) -> Result<()> {
        let stage = state.progress.stages.len();
        if self.simulator.design.direct {
            decoupling::fit_fields(
                &mut self.queue,
                &self.simulator,
                &self.laws,
                &mut state.solution,
                stage,
            )?;
        }
        state.solution.course = reported_course(&state.solution);
        let architecture = &state.progress.architecture;
        let may_widen = self.settings.hidden.is_none() && architecture.invariants.is_none();
        let is_wide = may_widen && architecture.value.len() >= WIDE_LAYERS.len();
        let narrow = EFFORTS
            .into_iter()
            .filter(|_| !is_wide)
            .map(|effort| (effort, None));
        for (effort, layers) in narrow.chain(may_widen.then_some((WIDE_EFFORT, Some(WIDE_LAYERS))))
        {
            let (solution, architecture) = (&mut state.solution, &mut state.progress.architecture);
            if let Some(layers) = layers {
                architecture.value = layers.into();
            }
            decoupling::fit_value(
                &mut self.queue,
                &self.simulator,
                &self.laws.averages,
                solution,
                architecture,
                (stage, effort),
            )?;
            let mut judged = verdict.clone();
            if !state.solution.is_markovian {
                self.judge_fit(state, &mut judged, marginals)?;
            }
            let is_done = judged.converged || !verdict.converged;
            state.progress.verdict = Some(judged);
            if is_done {
                break;
            }
        }
        Ok(())
    }

    /// A further round, if the final fit has missed the tolerance and quieter shots are affordable.
    pub(super) fn round_for_fit(&self, State { progress, .. }: &State) -> Option<Round> {
        let verdict = progress
            .verdict
            .as_ref()
            .filter(|it| !it.converged && self.settings.stages.is_none())?;
        // A shot's noise is in part the time step's, and the fit keeps what of it goes with the state.
        let error = verdict.largest_error.as_ref()?.relative;
        let errors = Parts {
            training: error,
            time_step: error,
            ..Parts::default()
        };
        let next = progress.round.after(
            &self.simulator.model,
            &self.settings,
            Shortfall::of(errors, AIM * verdict.tolerance),
        );
        let work = [&progress.round, &next].map(|it| self.costs().of(&self.settings, it));
        let is_affordable = progress.work + work[0] + work[1]
            <= accuracy::most_work(&self.settings, self.simulator.gpu.limits.patience);
        (is_affordable
            && next.iterations * next.steps > progress.round.iterations * progress.round.steps
            && progress.round_number < MOST_ROUNDS)
            .then_some(next)
    }

    /// Holds Y and the controls, as `eval` gives them, against fresh shots.
    fn judge_fit(
        &mut self,
        state: &State,
        verdict: &mut Verdict,
        marginals: &[Marginal],
    ) -> Result<()> {
        let sizes = marginal::y_sizes(marginals);
        let of_y = self.errors_of_fit(state, &sizes, verdict.tolerance)?;
        let (simulator, model) = (&self.simulator, &self.simulator.model);
        let sampler = Sampler {
            simulator,
            averages: &self.laws.averages,
            stage: state.progress.stages.len(),
        };
        let headlines = subjects(&sampler.paths(&mut self.queue, &state.solution)?, model).0;
        let sources = Sources {
            marginals,
            solution: &state.solution,
            of_y: &of_y,
            scatter: &vec![0.0; sizes.len()],
        };
        let backward = model
            .backward
            .iter()
            .map(|it| (&it.name, root_mean_square(&of_y[it.range.clone()])));
        let observed = model.observed.iter().map(|it| {
            (
                &it.name,
                model
                    .controls()
                    .find(|own| own.name == it.name)
                    .map_or(0.0, |it| path::of_control(model, it, &sources)),
            )
        });
        let estimates = verdict
            .estimates
            .iter_mut()
            .chain(&mut verdict.others[model.forward.len()..]);
        let mut errors = Vec::new();
        for (((name, error), estimate), headline) in backward
            .chain(observed)
            .zip(estimates)
            .zip(&headlines[model.forward.len()..])
        {
            let Some(path) = &mut estimate.path else {
                continue;
            };
            *path = worse(
                *path,
                error.hypot(estimate.time_step).hypot(estimate.mean_field),
            )
            .min(f64::MAX);
            errors.push((
                Subject::Path(name.clone()).to_string(),
                *path,
                headline.relative(*path) / PATH_ALLOWANCE,
            ));
        }
        errors.retain(|_| verdict.converged);
        for (number, error, relative) in errors {
            verdict.hold(&number, relative, || advice::on_final_fit(&number, error));
        }
        Ok(())
    }

    /// Per component. The truth at a shot's point is its Y there, less the error that its residuals stand for.
    fn errors_of_fit(&mut self, state: &State, sizes: &[f64], tolerance: f64) -> Result<Vec<f64>> {
        let (simulator, solution, queue) = (&self.simulator, &state.solution, &mut self.queue);
        let (stream, length) = (
            simulator.stream(Purpose::Later, state.progress.stages.len()),
            solution.steps / solution.segments.len(),
        );
        let sizes = scales::floored(sizes.to_vec(), 1.0);
        let [nudges, wanted] = [NUDGE, NOISE_SHARE * tolerance]
            .map(|share| Vec::from_iter(sizes.iter().map(|it| share * it)));
        let jacobians = Shooting::new(simulator, length, 2)?
            .linearise(queue, simulator, solution, stream, &nudges)?
            .wait(queue)?
            .1;
        let evaluator = Evaluator::new(simulator, &self.laws.averages[RUNNING], solution)?;
        let errors = |queue: &mut Queue, step: usize, shots: [Shot; 2]| {
            let (x, time) = (
                &shots[0].first_x[0],
                simulator
                    .design
                    .timeline
                    .path_time(step as f64 / solution.steps as f64),
            );
            let fitted = evaluate(
                queue,
                &evaluator,
                &vec![time as f32; x.ncols()],
                x.map(|it| it as f32).as_slice(),
            )?
            .y;
            let gap = DMatrix::from_vec(sizes.len(), x.ncols(), fitted).map(f64::from)
                - &shots[0].first_y[0];
            let (segment, done) = (step / length, (step % length) as f64 / length as f64);
            Ok(shots.map(|Shot { residuals, .. }| {
                let (own, errors) = (residuals[segment].clone(), jacobians.errors(residuals));
                let at_end = errors
                    .get(segment + 1)
                    .iter()
                    .fold(own, |sum, &later| sum + later);
                &gap + (1.0 - done) * &errors[segment] + done * at_end
            }))
        };
        let budget = state.progress.round.estimate_budget(&self.settings);
        path::of_y(
            queue,
            simulator,
            &solution.upload(&simulator.gpu)?,
            (stream, &wanted, budget),
            errors,
        )
    }
}
