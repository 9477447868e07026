//! A particle system's named quantities at given points, found by running its population again.

use super::equations::{Kernels, exactly};
use super::plan::Plan;
use super::run::Swarm;
use crate::Result;
use crate::expr::Id;
use crate::gpu::Queue;
use crate::kernels::{Cloud, Map, Place};
use crate::solver::approx::solution::RUNNING;
use crate::solver::output::points;
use crate::solver::records::PointValues;

impl Kernels {
    /// Between two nodes of the plan's grid, a value is interpolated between those under their laws.
    pub fn evaluate(
        &self,
        queue: &mut Queue,
        plan: &Plan,
        times: &[f32],
        points: &[f32],
    ) -> Result<PointValues> {
        let (model, averages, mut graph) = (
            &self.model,
            &self.averages[RUNNING],
            self.model.graph.clone(),
        );
        let named = model
            .mean_field
            .iter()
            .chain(&model.observed)
            .flat_map(|it| &it.values);
        let named: Vec<Id> = exactly(&mut graph, model, RUNNING, &Vec::from_iter(named.copied()));
        let place = |input| {
            if model.can_read(input) {
                averages.place(input)
            } else {
                Place::Scalar
            }
        };
        let map = Map::new(&self.gpu, "observe", &graph, &named, place)?;
        let mut values = PointValues {
            named: vec![0.0; times.len() * named.len()],
            remoteness: vec![0.0; times.len()],
            outside: vec![false; times.len()],
            ..PointValues::default()
        };

        let mut wanted: Vec<Vec<(usize, f32)>> = vec![Vec::new(); plan.steps + 1];
        for (point, &time) in times.iter().enumerate().filter(|_| !named.is_empty()) {
            let place = self.timeline.share(time.into()) * plan.steps as f64;
            let node = (place as usize).min(plan.steps - 1);
            let share = (place - node as f64) as f32;
            wanted[node].push((point, 1.0 - share));
            wanted[node + 1].push((point, share));
        }
        let (records, width) = (
            points::records(model, times, points, &[]),
            4 * self.rows.record,
        );
        let mut swarm = Swarm::new(queue, self, plan)?;
        let last = wanted.iter().rposition(|points| !points.is_empty());
        for wanted in wanted.iter().take(last.map_or(0, |last| last + 1)) {
            if !wanted.is_empty() {
                let rows = wanted
                    .iter()
                    .flat_map(|&(point, _)| &records[point * width..][..=self.rows.x_size]);
                let targets = Cloud::of_rows(
                    &self.gpu,
                    model,
                    averages,
                    &Vec::from_iter(rows.copied()),
                    map.quads,
                    averages.storage,
                )?;
                let found =
                    targets.observe(queue, averages, Some(&swarm.cloud), (&map, named.len()))?;
                for (&(point, weight), row) in wanted.iter().zip(found.chunks(named.len())) {
                    let totals = values.named[point * named.len()..].iter_mut();
                    totals
                        .zip(row)
                        .for_each(|(total, value)| *total += weight * value);
                }
            }
            swarm.visit(queue, self, None)?;
        }
        Ok(values)
    }
}
