//! The statistics of a population whose run has ended.

use super::equations::Kernels;
use super::run::Swarm;
use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::solver::approx::solution::{RUNNING, TERMINAL};
use crate::solver::records::Simulation;
use crate::solver::simulate::columns::Columns;
use crate::solver::simulate::cost;

impl Swarm {
    pub fn simulation<'a>(
        &self,
        queue: &mut Queue,
        kernels: &'a Kernels,
        stage: usize,
    ) -> Pending<'a, Simulation> {
        let (model, timeline, plan) = (&kernels.model, &kernels.timeline, self.plan);
        let [running, terminal] = [RUNNING, TERMINAL].map(|law| {
            let (statistics, samples) = (
                self.totals[law].fetch(queue),
                queue.fetch_all(&self.samples[law]),
            );
            let between = Pending::if_any(
                self.between
                    .as_ref()
                    .filter(|_| law == RUNNING)
                    .map(|it| it.totals.fetch(queue)),
            );
            Pending::new(move |queue| {
                let (statistics, samples) = (statistics.wait(queue)?, samples.wait(queue)?);
                let each = samples.len() / statistics.len();
                let samples = (0..statistics.len())
                    .map(|time| samples[time * each..][..each].to_vec())
                    .collect();
                Ok(Columns {
                    samples,
                    between: between.wait(queue)?,
                    statistics,
                })
            })
        });
        Pending::new(move |queue| {
            let (running, terminal, mut first) = (running.wait(queue)?, terminal.wait(queue)?, 0);
            let mut series = |(name, size): (&str, usize)| {
                first += size;
                running.series(name, first - size..first, (model, timeline), stage)
            };
            let variables = model
                .variables()
                .into_iter()
                .map(&mut series)
                .collect::<Result<_>>()?;
            let cost = model.cost.map(|_| {
                let terminal =
                    terminal.series("objective.terminal", 0..1, (model, timeline), stage)?;
                Ok(cost::expected(
                    &series(("objective.running", 1))?,
                    &terminal,
                    timeline,
                    (plan.particles, 1),
                ))
            });
            Ok(Simulation {
                particles: plan.particles,
                members: model.common.is_some().then_some(plan.members.0),
                times: timeline.times(plan.steps / plan.stride),
                variables,
                cost: cost.transpose()?,
                errors: Vec::new(),
            })
        })
    }
}
