//! Small copies of a particle system, which show what its time step and its size cost.

use std::collections::VecDeque;

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::kernels::Stream;
use crate::solver::estimate::headline::{Headline, Parts};
use crate::solver::estimate::later::worse;
use crate::solver::estimate::statistics::subjects;
use crate::solver::records::Simulation;
use crate::solver::swarm::{Kernels, Plan};
use crate::solver::tally::Tally;
use crate::solver::tuning::estimate::{LARGE_ERROR_NOISE, SAMPLING_DEVIATIONS};
use crate::solver::tuning::swarm::*;

/// Each list has an entry per reported number: time by time, the variables' means and spreads.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Findings {
    /// The particles of one replica, and the replicas.
    pub size: usize,
    pub count: usize,
    level: Vec<f64>,
    /// What extrapolation to a step of 0 adds to a number, and the error that is left after that.
    correction: Vec<f64>,
    time_step: Vec<f64>,
    /// The part of that error that is only the replicas' noise.
    noise: Vec<f64>,
    /// The standard deviation of one replica.
    scatter: Vec<f64>,
    /// What halving a scenario changes.
    halving: Vec<f64>,
}

fn numbers(simulation: &Simulation) -> DVector<f64> {
    let at = |node| {
        simulation
            .variables
            .iter()
            .flat_map(move |series| series.numbers(node))
    };
    DVector::from_vec((0..simulation.times.len()).flat_map(at).copied().collect())
}

/// Runs replicas of `plan` on its grid and on finer ones under the same noise, while `goes_on` holds for
/// their count and the relative noise in what they find. Also gives one of them.
pub(super) fn run(
    queue: &mut Queue,
    kernels: &Kernels,
    (plan, is_euler): (&Plan, bool),
    stage: usize,
    goes_on: impl Fn(usize, f64) -> bool,
) -> Result<(Findings, Simulation)> {
    let finest = if is_euler { 2 } else { 4 };
    let is_shared = kernels.model.common.is_some();
    // A replica's runs: on each grid, and with half of each scenario.
    let grids = [1, 2, 4].into_iter().filter(|&it| it <= finest);
    let grids = Vec::from_iter(
        grids
            .map(|factor| (factor, plan.members))
            .chain(is_shared.then_some((1, (plan.members.0, plan.members.0 / 2)))),
    );
    let run = |queue: &mut Queue, replica: usize, (factor, members): (usize, (usize, usize))| {
        let stream = Stream {
            stage: replica,
            ..plan.stream
        };
        let plan = Plan {
            steps: factor * plan.steps,
            stride: factor * plan.stride,
            grains: finest / factor,
            stream,
            members,
            ..*plan
        };
        kernels.simulate(queue, &plan, None, stage)
    };
    let begin = |queue: &mut Queue, replica: usize, skipped: usize| -> Result<_> {
        let runs = grids[skipped..].iter().map(|&it| run(queue, replica, it));
        Ok(Pending::all(runs.collect::<Result<Vec<_>>>()?))
    };
    // The cheapest run goes alone, since it may blow up.
    let first = run(queue, 0, grids[0])?.wait(queue)?;
    let finer = begin(queue, 0, 1)?.wait(queue)?;
    let mut done = VecDeque::from([[vec![first.clone()], finer].concat()]);
    let (headlines, owners) = subjects(&first, &kernels.model);
    let largest = |values: &DVector<f64>| {
        let relative = |(index, value): (usize, &f64)| {
            headlines[owners[index % owners.len()]].relative(value.abs())
        };
        values.iter().enumerate().map(relative).fold(0.0, worse)
    };
    let [mut level, mut correction, mut error, mut halving] =
        [(); 4].map(|()| Tally::new(numbers(&first).len()));
    for count in 1.. {
        if done.is_empty() {
            // On a wide device a wait costs more than a replica too many.
            let together = if count < REPLICAS.0 {
                REPLICAS.0 - 1
            } else if kernels.gpu.tiles.teams {
                count / 2
            } else {
                1
            };
            let begun = (count - 1..count - 1 + together).map(|replica| begin(queue, replica, 0));
            done.extend(Pending::all(begun.collect::<Result<Vec<_>>>()?).wait(queue)?);
        }
        let runs = Vec::from_iter(done.pop_front().iter().flatten().map(numbers));
        let (own, rough) = (&runs[0], 2.0 * &runs[1] - &runs[0]);
        let best = if is_euler {
            own.clone()
        } else {
            2.0 * &runs[2] - &runs[1]
        };
        level.add(own);
        correction.add(&(&best - own));
        error.add(&(best - rough));
        halving.add(&(&runs[if is_shared { runs.len() - 1 } else { 0 }] - own));

        let noise = |tally: &Tally| tally.noise() / tally.count.sqrt();
        let blur = largest(&noise(&error)).max(largest(&noise(&correction)));
        let is_plain = blur <= LARGE_ERROR_NOISE * largest(&error.mean());
        if count >= REPLICAS.1 || count >= REPLICAS.0 && (is_plain || !goes_on(count, blur)) {
            break;
        }
    }
    let list = |values: DVector<f64>| values.as_slice().to_vec();
    let findings = Findings {
        size: plan.particles,
        count: level.count as usize,
        level: list(level.mean()),
        correction: list(correction.mean()),
        time_step: list(error.mean()),
        noise: list(correction.noise().sup(&error.noise()) / level.count.sqrt()),
        scatter: list(level.noise()),
        halving: list(halving.mean()),
    };
    Ok((findings, first))
}

impl Findings {
    /// The errors of a population of `particles`. `simulation` is that population, or a replica that only
    /// gives the variables' sizes.
    pub fn headlines(
        &self,
        kernels: &Kernels,
        simulation: &Simulation,
        particles: usize,
    ) -> Vec<Headline> {
        let (model, ratio) = (&kernels.model, particles as f64 / self.size as f64);
        let (mut headlines, owners) = subjects(simulation, model);
        let order = if model.has_bandwidth() {
            BANDWIDTH_ORDER
        } else {
            1.0
        };
        let is_larger = model.has_mean_field() && simulation.particles > self.size;
        let share = if is_larger {
            1.0 / (ratio.powf(order) - 1.0)
        } else {
            0.0
        };
        for (index, own) in numbers(simulation).iter().enumerate() {
            let parts = Parts {
                time_step: self.time_step[index].hypot(self.noise[index]),
                moments: (share * (own - self.level[index])).hypot(self.halving[index]),
                sampling: SAMPLING_DEVIATIONS * self.scatter[index] / ratio.sqrt(),
                ..Parts::default()
            };
            let headline = &mut headlines[owners[index % owners.len()]];
            headline.parts = headline.parts.zip(parts, worse);
            if index < owners.len() {
                headline.at_start = headline.at_start.zip(parts, worse);
            }
        }
        headlines
    }

    /// Whether the time step's error stands clear of the noise anywhere, so that a finer grid would lessen it.
    pub fn sees_time_step(&self) -> bool {
        let mut pairs = self.time_step.iter().zip(&self.noise);
        pairs.any(|(error, noise)| error.abs() * LARGE_ERROR_NOISE > *noise)
    }

    pub fn correct(&self, simulation: &mut Simulation) {
        let mut corrections = self.correction.iter();
        for node in 0..simulation.times.len() {
            for series in &mut simulation.variables {
                let tables = [(&mut series.mean, f64::MIN), (&mut series.std, 0.0)].into_iter();
                for (table, least) in
                    tables.chain(series.common_std.iter_mut().map(|table| (table, 0.0)))
                {
                    for (value, correction) in table[node].iter_mut().zip(&mut corrections) {
                        *value = (*value + correction).max(least);
                    }
                }
            }
        }
    }
}
