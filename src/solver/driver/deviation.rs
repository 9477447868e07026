//! When the search for a better policy runs, and carrying on from one.

use super::Solver;
use crate::Result;
use crate::solver::plan::round::Round;
use crate::solver::plan::{accuracy, stopping};
use crate::solver::records::Verdict;
use crate::solver::search::{Findings, Search};
use crate::solver::simulate::simulator::Purpose;
use crate::solver::simulate::statistics::{Request, simulate};
use crate::solver::state::State;
use crate::solver::tuning::estimate::{COMPARED_PARTICLES, LEAST_COMPARED_BATCHES};
use crate::solver::tuning::search::*;

impl Solver {
    /// After the warm-up, moves to a policy that is plainly better, before rounds are spent on the wrong one.
    pub(super) fn leave_poor_optimum(&mut self, state: &mut State, next: &Round) -> Result<bool> {
        if !self.simulator.model.may_have_local_optima() {
            return Ok(false);
        }
        let (findings, size) = self.search(state, EARLY_GAIN, false)?;
        self.adopt(state, findings, EARLY_GAIN * size, next.clone())
    }

    /// Gives the verdict its exploitability, unless the solve carries on from a better policy.
    pub(super) fn is_beaten(&mut self, state: &mut State, verdict: &mut Verdict) -> Result<bool> {
        if self.simulator.model.objective.is_none() {
            return Ok(false);
        }
        let (findings, size) = self.search(state, verdict.tolerance, true)?;
        stopping::judge_deviation(verdict, findings.exploitability, size);
        verdict.other_solution.clone_from(&findings.other);
        let progress = &state.progress;
        let next = progress.round.afresh(&self.simulator.model, &self.settings);
        let costs = self.costs();
        let work = progress.work
            + costs.of(&self.settings, &progress.round)
            + costs.of(&self.settings, &next);
        let may_go_on = self.settings.stages.is_none()
            && progress.adoptions < MOST_ADOPTIONS
            && work <= accuracy::most_work(&self.settings, self.simulator.gpu.limits.patience);
        Ok(may_go_on && self.adopt(state, findings, verdict.tolerance * size, next)?)
    }

    /// Also gives the cost's size, of which `tolerance` is a share.
    fn search(&mut self, state: &State, tolerance: f64, is_final: bool) -> Result<(Findings, f64)> {
        let (simulator, mut solution) = (&self.simulator, state.solution.clone());
        solution.course = super::results::reported_course(&solution);
        let request = Request {
            particles: COMPARED_PARTICLES,
            noise: (simulator.stream(Purpose::Statistics, 0), 1),
            keeps_paths: true,
            exact: None,
            stage: state.progress.stages.len(),
        };
        let simulation = simulate(
            &mut self.queue,
            simulator,
            &self.laws.averages,
            &solution,
            request,
        )?
        .wait(&mut self.queue)?;
        let size = simulation.cost.map_or(0.0, |cost| cost.size);
        let search = Search {
            simulator,
            laws: &self.laws,
            settings: &self.settings,
            state,
            precision: NOISE_SHARE * tolerance * size,
            tie: tolerance * size,
            is_final,
        };
        let findings = search.run(&mut self.queue)?;
        Ok((findings, size))
    }

    /// Begins the round `next` from the best policy found, if that gains more than `least`.
    fn adopt(
        &mut self,
        state: &mut State,
        findings: Findings,
        least: f64,
        next: Round,
    ) -> Result<bool> {
        let Some(best) = findings
            .best
            .filter(|_| findings.exploitability.mean > least)
        else {
            return Ok(false);
        };
        state.solution = best.solution;
        let progress = &mut state.progress;
        progress.y_size = best.progress.y_size;
        progress.adoptions += 1;
        progress.abandoned_rounds = progress.round_number - 1;
        let architecture = progress.architecture.clone();
        state.progress.earlier =
            self.snapshot(state, &next, (LEAST_COMPARED_BATCHES, Vec::new()))?;
        self.begin_round(state, next, architecture)?;
        Ok(true)
    }
}
