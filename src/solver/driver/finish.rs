//! The final fits, and the verdict on the Y that they give at any point.

use super::Solver;
use super::results::reported_course;
use crate::Result;
use crate::solver::approx::marginal::over_time;
use crate::solver::approx::solution::RUNNING;
use crate::solver::estimate::headline::{PATH_ALLOWANCE, Subject};
use crate::solver::estimate::statistics::{Sampler, subjects};
use crate::solver::output::decoupling;
use crate::solver::output::evaluate::{Evaluator, evaluate};
use crate::solver::plan::advice;
use crate::solver::records::{Series, Verdict};
use crate::solver::state::State;
use crate::solver::tuning::final_fit::EFFORTS;

impl Solver {
    pub(super) fn finish(&mut self, state: &mut State, verdict: Verdict) -> Result<()> {
        let stage = state.progress.stages.len();
        if self.simulator.design.direct {
            decoupling::fit_fields(&mut self.queue, &self.simulator, &self.laws, &mut state.solution, stage)?;
        }
        state.solution.course = reported_course(&state.solution);
        for effort in EFFORTS {
            let (solution, architecture) = (&mut state.solution, &state.progress.architecture);
            decoupling::fit_value(&mut self.queue, &self.simulator, &self.laws.averages, solution, architecture, (stage, effort))?;
            let mut judged = verdict.clone();
            if !state.solution.is_markovian {
                self.judge_fit(state, &mut judged)?;
            }
            let is_done = judged.converged || !verdict.converged;
            state.progress.verdict = Some(judged);
            if is_done {
                break;
            }
        }
        Ok(())
    }

    /// Holds Y and the controls, as `eval` gives them, against fresh shots.
    fn judge_fit(&mut self, state: &State, verdict: &mut Verdict) -> Result<()> {
        let (simulator, model) = (&self.simulator, &self.simulator.model);
        let sampler = Sampler { simulator, averages: &self.laws.averages, stage: state.progress.stages.len() };
        let shots = sampler.paths(&mut self.queue, &state.solution)?;
        let (forward, others) = shots.variables.split_at(model.forward.len());
        let (nodes, count) = (shots.times.len(), forward[0].paths.len() / forward[0].size);
        let row = |series: &'_ Series, point: usize| series.paths[point * series.size..][..series.size].to_vec();
        let times = Vec::from_iter((0..count).map(|point| shots.times[point % nodes] as f32));
        let points = Vec::from_iter((0..count).flat_map(|point| forward.iter().flat_map(move |it| row(it, point))));
        let evaluator = Evaluator::new(simulator, &self.laws.averages[RUNNING], &state.solution)?;
        let fitted = evaluate(&mut self.queue, &evaluator, &times, &points)?;

        // Where each variable lies in a row of Y, or of the named quantities.
        let mut places = Vec::from_iter(model.backward.iter().map(|it| (&fitted.y, it.range.start)));
        let mut first: usize = model.mean_field.iter().map(|it| it.values.len()).sum();
        for quantity in &model.observed {
            places.push((&fitted.named, first));
            first += quantity.values.len();
        }
        let (headlines, mut errors) = (subjects(&shots, model).0, Vec::new());
        let estimates = verdict.estimates.iter_mut().chain(&mut verdict.others[forward.len()..]);
        for (((series, (table, first)), estimate), headline) in others.iter().zip(places).zip(estimates).zip(&headlines[forward.len()..]) {
            let Some(path) = &mut estimate.path else { continue };
            let square = |point: usize| {
                let pairs = row(series, point).into_iter().zip(&table[point * (table.len() / count) + first..]);
                pairs.map(|(shot, fit)| f64::from(shot - fit).powi(2)).sum::<f64>()
            };
            let at = |node: usize| (node..count).step_by(nodes).map(square).sum::<f64>();
            let misfit = (over_time(&shots.times, at) / (count / nodes * series.size) as f64).sqrt();
            // The misfit holds the shots' own noise, which the estimate has counted.
            *path = path.max(misfit.hypot(estimate.initial)).min(f64::MAX);
            errors.push((Subject::Path(series.name.clone()).to_string(), *path, headline.relative(*path) / PATH_ALLOWANCE));
        }
        for (number, error, relative) in errors.into_iter().filter(|_| verdict.converged).collect::<Vec<_>>() {
            verdict.hold(&number, relative, || advice::on_final_fit(&number, error));
        }
        Ok(())
    }
}
