//! Exploitability: the search for a better policy, and what it would save.
//!
//! Stages of fictitious play are run again from several starts. In a game they answer a frozen crowd.
//! For a planner the whole population deviates. `contest` then compares costs on the same noise.

mod contest;
mod starts;

use std::sync::Arc;

use contest::{Contest, Play};

use super::approx::marginal::{self, root_mean_square};
use super::approx::solution::Solution;
use super::law::crowd::Crowd;
use super::law::damping::Damping;
use super::law::kernels::LawKernels;
use super::pilot;
use super::plan::round::Round;
use super::records::{Exploitability, OtherSolution};
use super::rescale::rescale;
use super::simulate::simulator::{Purpose, Simulator};
use super::stage::{Turn, Workspace};
use super::state::State;
use super::tuning::search::*;
use crate::gpu::{Pending, Queue};
use crate::kernels::Course;
use crate::problem::Settings;
use crate::{Error, Result};

pub(crate) struct Search<'a> {
    pub simulator: &'a Simulator,
    pub laws: &'a Arc<LawKernels>,
    /// The solve's settings, of which only the method and the scheme bind the search.
    pub settings: &'a Settings,
    pub state: &'a State,
    /// The standard error that gains are measured to, and the gain below which two costs tie.
    pub precision: f64,
    pub tie: f64,
    /// Whether the solution is final. Before that, only far starts are worth trying.
    pub is_final: bool,
}

pub(crate) struct Findings {
    pub exploitability: Exploitability,
    /// The policy that gains it, if any does.
    pub best: Option<State>,
    pub other: Option<OtherSolution>,
}

impl Search<'_> {
    pub fn run(&self, queue: &mut Queue) -> Result<Findings> {
        let (simulator, averages) = (self.simulator, &self.laws.averages);
        let (gpu, model) = (&simulator.gpu, &simulator.model);
        let mut own = self.settled(queue, self.state.solution.clone())?;
        // Every rival descends from this, so in a game they all face a crowd that keeps to it.
        own.crowd = model.has_scenario_crowd().then(|| Arc::new(own.clone()));
        let on_device = own.upload(gpu)?;
        let crowd = model
            .has_crowd()
            .then(|| Crowd::new(simulator, averages, &on_device, CROWD));
        let crowd = crowd.transpose()?;
        if let Some(crowd) = &crowd {
            crowd.simulate(
                queue,
                simulator,
                &on_device,
                simulator.stream(Purpose::Crowd, BATCHES.1 + 1),
            )?;
        }

        let seed = simulator
            .seed
            .wrapping_add(self.state.progress.stages.len() as u64);
        let mut starts = Vec::from_iter(self.is_final.then(|| (own.clone(), ITERATIONS)));
        let mut untrained = None;
        if model.may_have_local_optima() {
            let scouts = Contest::new(simulator, averages, &on_device, SCOUTS)?;
            let (pushes, cheapest) = starts::find(queue, simulator, &scouts, &own, seed)?;
            untrained = cheapest
                .filter(|_| self.is_final)
                .map(|push| starts::open_loop(simulator, &own, &push));
            for push in pushes {
                starts.push((
                    starts::trainable(queue, simulator, &own, &push, seed)?,
                    FAR_ITERATIONS,
                ));
            }
        }

        // Rivals are ranked on one batch, and the gain is measured on others, so that luck wins nothing.
        let contest = Contest::new(simulator, averages, &on_device, RIVALS)?;

        contest.gather(queue, &on_device, 0)?;
        let home = contest.play(queue, &on_device, 0)?;
        let mut trained = Vec::new();
        for (start, iterations) in &starts {
            if let Some(rival) = self.train(queue, start.clone(), *iterations, crowd.as_ref())? {
                trained.push(
                    contest
                        .play(queue, &rival.solution.upload(gpu)?, 0)?
                        .map(|played| (rival, played)),
                );
            }
        }
        let (home, mut rivals) = (home.wait(queue)?, Pending::all(trained).wait(queue)?);
        rivals.retain(|(_, played)| played.cost.is_finite());
        rivals.sort_by(|a, b| a.1.cost.total_cmp(&b.1.cost));
        let mut findings = Findings {
            exploitability: Exploitability::default(),
            best: None,
            other: None,
        };
        if let Some((best, _)) = rivals.first() {
            let gain = contest.gain(
                queue,
                [&on_device, &best.solution.upload(gpu)?],
                self.precision,
                1,
            )?;
            // An agent can always keep its policy, which gains nothing.
            findings.exploitability.mean = gain.mean.clamp(0.0, f64::MAX).max(0.0);
            findings.exploitability.standard_error =
                gain.standard_error.min(f64::MAX) * f64::from(gain.mean.is_finite());
            findings.best = Some(best.clone()).filter(|_| gain.mean > 0.0);
            findings
                .best
                .iter_mut()
                .for_each(|best| best.solution.crowd = None);
        }
        // Training leads back to a saddle as readily as to a minimum, so a push also competes as it stands.
        if let Some(rival) = untrained {
            let gain = contest.gain(queue, [&on_device, &rival.upload(gpu)?], self.precision, 1)?;
            if gain.mean > findings.exploitability.mean + self.tie {
                findings
                    .best
                    .take_if(|_| findings.exploitability.mean <= self.tie);
                findings.exploitability.mean = gain.mean.min(f64::MAX);
                findings.exploitability.standard_error = gain.standard_error.min(f64::MAX);
            }
        }
        if !self.is_final || own.crowd.is_some() || findings.exploitability.mean > self.tie {
            return Ok(findings);
        }
        findings.other = match (&crowd, starts.get(1)) {
            (Some(_), Some((start, _))) => {
                self.other_equilibrium(queue, &contest, (&own, &home), start)?
            }
            (Some(_), None) => None,
            (None, _) => {
                let mut ties = rivals.iter().map(|(_, played)| played);
                ties.find(|it| is_apart(it, &home) && it.cost <= home.cost + self.tie)
                    .map(described)
            }
        };
        Ok(findings)
    }

    /// Lets the crowd follow a far start. Where it settles is taken for an equilibrium, if it stays
    /// there through a second round and the solution's own policy gains nothing against it.
    fn other_equilibrium(
        &self,
        queue: &mut Queue,
        contest: &Contest,
        (own, home): (&Solution, &Play),
        start: &Solution,
    ) -> Result<Option<OtherSolution>> {
        let gpu = &self.simulator.gpu;
        let mut settle = |start: Solution, iterations: usize| -> Result<Option<(Solution, Play)>> {
            let Some(trained) = self.train(queue, start, iterations, None)? else {
                return Ok(None);
            };
            let on_device = trained.solution.upload(gpu)?;
            contest.gather(queue, &on_device, 0)?;
            let played = contest.play(queue, &on_device, 0)?.wait(queue)?;
            Ok((played.cost.is_finite() && is_apart(&played, home))
                .then_some((trained.solution, played)))
        };
        let Some((first, before)) = settle(start.clone(), FAR_ITERATIONS)? else {
            return Ok(None);
        };
        let Some((_, after)) =
            settle(first, ITERATIONS)?.filter(|(_, after)| !is_apart(after, &before))
        else {
            return Ok(None);
        };
        let by_own_policy = contest.play(queue, &own.upload(gpu)?, 0)?.wait(queue)?;
        Ok((by_own_policy.cost >= after.cost - self.tie).then(|| described(&after)))
    }

    /// The solution under the mean field of a large population that follows it.
    fn settled(&self, queue: &mut Queue, mut solution: Solution) -> Result<Solution> {
        solution.course = Course {
            share: 1.0,
            ..self.state.progress.round.course_in(self.settings, 0)
        };
        for _ in 0..SETTLING_PASSES * usize::from(solution.is_sampled()) {
            pilot::adopt_moments(queue, self.simulator, self.laws, &mut solution, SETTLING)?;
        }
        Ok(solution)
    }

    /// A short round from `start`. `None` if it blows up.
    fn train(
        &self,
        queue: &mut Queue,
        start: Solution,
        iterations: usize,
        frozen: Option<&Crowd>,
    ) -> Result<Option<State>> {
        match self.stages(queue, start, iterations, frozen) {
            Err(Error::Diverged(_)) => Ok(None),
            trained => trained.map(Some),
        }
    }

    fn stages(
        &self,
        queue: &mut Queue,
        start: Solution,
        iterations: usize,
        frozen: Option<&Crowd>,
    ) -> Result<State> {
        let (simulator, given) = (self.simulator, self.settings);
        let settings = &Settings {
            method: given.method,
            mean_field: given.mean_field,
            scheme: given.scheme,
            ..Settings::default()
        };
        let mut state = State {
            solution: start,
            validation_points: Vec::new(),
            ..self.state.clone()
        };
        let progress = &mut state.progress;
        progress.round = Round::of_search(
            &simulator.model,
            settings,
            &progress.round,
            iterations,
            frozen.is_some(),
        );
        progress.round_stages = 0;
        if frozen.is_some() {
            progress.damping = Damping::default();
        }
        let round = &progress.round;
        let workspace = Workspace::new(simulator, self.laws, settings, round, round.particles)?;
        // The second half changes no scale, so the host need not see its stages.
        for index in 0..=STAGES / 2 {
            let is_early = index < STAGES / 2;
            let turn = Turn {
                number: state.progress.stages.len() + 1 + index,
                count: if is_early { 1 } else { STAGES - index },
                frozen,
            };
            let outcome = workspace.run(queue, simulator, settings, &mut state, turn)?;
            let size = root_mean_square(&marginal::y_sizes(&outcome.statistics.marginals));
            state.progress.y_size = state.progress.y_size.max(size);
            state.progress.round_stages += 1;
            if is_early {
                rescale(simulator, &mut state, &outcome, false);
            }
        }
        if frozen.is_none() {
            state.solution = self.settled(queue, state.solution)?;
        }
        Ok(state)
    }
}

fn is_apart(one: &Play, other: &Play) -> bool {
    let size = root_mean_square(&other.end.iter().map(|it| it.mean).collect::<Vec<f64>>());
    one.distance(other) > (APART * one.spread().max(other.spread())).max(APART_IN_MEAN * size)
}

fn described(play: &Play) -> OtherSolution {
    OtherSolution {
        cost: play.cost,
        terminal_mean: play.end.iter().map(|it| it.mean).collect(),
    }
}
