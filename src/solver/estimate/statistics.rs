//! The errors of the reported means, spreads and cost: each source of error is put into the solution
//! in turn, and a population is simulated again under the same noise.

use std::ops::Range;

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use super::headline::{Headline, Parts, Subject};
use super::later::worse;
use super::samples::Budget;
use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::kernels::Averages;
use crate::problem::Model;
use crate::solver::approx::marginal::over_time;
use crate::solver::approx::solution::Solution;
use crate::solver::records::{Series, Simulation};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::simulate::statistics::{Request, is_reported, simulate};
use crate::solver::tally::{Tally, batches_for};
use crate::solver::tuning::estimate::*;

/// Per time: each component's mean and standard deviation, variable by variable, then the cost.
type Numbers = DVector<f64>;

/// A round's reported numbers, for the next round to be held against.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    /// The steps of its grid, the batches that it is the mean of, and its numbers.
    steps: usize,
    batches: usize,
    numbers: Vec<f64>,
    /// Their estimated errors, by variable and then the cost's, if the round had an estimate.
    foreseen: Vec<f64>,
}

/// One solution on the reported grid, and the same with one source of error changed.
pub(super) struct Variants {
    pub own: Solution,
    /// Under the moments of its own grid and of a finer one. The second has twice the steps.
    pub grids: [Solution; 2],
    pub fresh_moments: Option<Solution>,
    pub shifted_terms: Option<Solution>,
    pub nudged: Option<Solution>,
}

pub(crate) struct Sampler<'a> {
    pub simulator: &'a Simulator,
    pub averages: &'a [Averages; 2],
    pub stage: usize,
}

/// At most `MOST_COMPARED_TIMES` nodes of a grid, with both ends.
fn compared_nodes(steps: usize) -> impl Iterator<Item = usize> + Clone {
    let count = steps.min(MOST_COMPARED_TIMES);
    (0..=count).map(move |index| index * steps / count)
}

impl<'a> Sampler<'a> {
    /// Those of one batch. A shot's grids differ smoothly on every path, so fewer show by how much.
    fn particles(&self) -> usize {
        if self.simulator.design.ansatz.is_some() {
            COMPARED_PARTICLES
        } else {
            COMPARED_SHOTS
        }
    }

    /// A simulation's numbers at the compared nodes of a grid of `steps`, which divides its own.
    fn numbers(&self, simulation: &Simulation, steps: usize) -> Numbers {
        let (stride, mut all) = ((simulation.times.len() - 1) / steps, Vec::new());
        let is_reported =
            |node: &usize| is_reported(&self.simulator.model, simulation.times[stride * node]);
        for node in compared_nodes(steps).filter(is_reported) {
            for series in &simulation.variables {
                all.extend(series.numbers(stride * node));
            }
            all.extend(simulation.cost.map(|cost| cost.mean));
        }
        Numbers::from_vec(all)
    }

    /// Batches of one number follow the same Brownian motions in every round, if their steps times
    /// their `grains` agree.
    fn batch(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        grains: usize,
        number: usize,
    ) -> Result<Pending<'a, Simulation>> {
        let request = Request {
            particles: self.particles(),
            noise: (self.simulator.stream(Purpose::Statistics, number), grains),
            keeps_paths: number == 0 && self.simulator.model.cost.is_some(),
            exact: None,
            stage: self.stage,
        };
        simulate(queue, self.simulator, self.averages, solution, request)
    }

    /// A small population with its paths.
    pub fn paths(&self, queue: &mut Queue, solution: &Solution) -> Result<Simulation> {
        let request = Request {
            particles: COMPARED_SHOTS,
            noise: (self.simulator.stream(Purpose::Statistics, 0), 1),
            keeps_paths: true,
            exact: None,
            stage: self.stage,
        };
        simulate(queue, self.simulator, self.averages, solution, request)?.wait(queue)
    }

    /// `solution` is on the reported grid, and the next round's will have `next_steps`.
    pub fn snapshot(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        next_steps: usize,
        (batches, foreseen): (usize, Vec<f64>),
    ) -> Result<Snapshot> {
        let (steps, mut sum) = (solution.steps, None);
        let all =
            (0..batches).map(|number| self.batch(queue, solution, 2 * next_steps / steps, number));
        for simulation in all.collect::<Result<Vec<_>>>()? {
            let simulation = simulation.wait(queue)?;
            let numbers = self.numbers(&simulation, steps) / batches as f64;
            sum = Some(sum.map_or(numbers.clone(), |sum| sum + numbers));
        }
        let numbers = sum.map_or(Vec::new(), |sum| sum.as_slice().to_vec());
        Ok(Snapshot {
            steps,
            batches,
            numbers,
            foreseen,
        })
    }

    /// Each variable's headline, then the cost's, and the batches that they took. Their `sampling` is
    /// that of one particle. `gain` turns the gap between two grids into the coarser one's error.
    pub(super) fn headlines(
        &self,
        queue: &mut Queue,
        variants: &Variants,
        earlier: Option<&Snapshot>,
        (tolerance, gain, budget): (f64, f64, Budget),
    ) -> Result<(Vec<Headline>, usize)> {
        let steps = variants.own.steps;
        let earlier = earlier.filter(|earlier| steps.is_multiple_of(earlier.steps));
        let least = earlier
            .map_or(0, |earlier| earlier.batches)
            .max(LEAST_COMPARED_BATCHES);
        // Per batch: the solution on both grids, and as it stands if that is wanted and differs.
        let compare = |queue: &mut Queue, batches: Range<usize>| -> Result<Vec<_>> {
            let each = batches.map(|number| {
                let is_wanted = number == 0 || earlier.is_some_and(|it| number < it.batches);
                let own = (is_wanted && variants.grids[0] != variants.own)
                    .then(|| self.batch(queue, &variants.own, 2, number));
                Ok((
                    Pending::if_any(own.transpose()?),
                    self.batch(queue, &variants.grids[0], 2, number)?,
                    self.batch(queue, &variants.grids[1], 1, number)?,
                ))
            });
            let each: Vec<_> = each.collect::<Result<_>>()?;
            each.into_iter()
                .map(|(own, coarse, fine)| {
                    Ok((own.wait(queue)?, coarse.wait(queue)?, fine.wait(queue)?))
                })
                .collect()
        };
        let [moments, misfit, training] = [
            &variants.fresh_moments,
            &variants.shifted_terms,
            &variants.nudged,
        ]
        .map(|variant| {
            variant
                .as_ref()
                .map(|it| self.batch(queue, it, 2, 0))
                .transpose()
        });
        let mut batches = compare(queue, 0..least)?;

        let first = batches[0].0.as_ref().unwrap_or(&batches[0].1);
        let (mut headlines, owners) = subjects(first, &self.simulator.model);
        let size_of = |index: usize| headlines[owners[index % owners.len()]].size;
        let own = self.numbers(first, steps);
        let mut gap_to = |variant: Option<Pending<Simulation>>| -> Result<Numbers> {
            let found = Pending::if_any(variant).wait(queue)?;
            Ok(found.map_or(Numbers::zeros(own.len()), |it| {
                self.numbers(&it, steps) - &own
            }))
        };
        let (moments, misfit, training) = (gap_to(moments?)?, gap_to(misfit?)?, gap_to(training?)?);
        let moved = earlier.map(|earlier| {
            let now = batches[..earlier.batches].iter().map(|(own, coarse, _)| {
                self.numbers(own.as_ref().unwrap_or(coarse), earlier.steps)
            });
            now.fold(
                -Numbers::from_column_slice(&earlier.numbers),
                |moved, now| moved + now / earlier.batches as f64,
            )
        });

        let (mut level, mut grid_gap) = (Tally::new(own.len()), Tally::new(own.len()));
        let row = self.simulator.rollout.flops() * self.simulator.design.substeps_per_step() as f64;
        let affordable = MOST_COMPARING_WORK / (row * (3 * steps * self.particles()) as f64);
        let most = (affordable as usize).min(budget.batches(3 * self.particles()));
        loop {
            for (_, coarse, fine) in &batches {
                let coarse = self.numbers(coarse, steps);
                level.add(&coarse);
                grid_gap.add(&(self.numbers(fine, steps) - coarse));
            }
            let (mean, noise) = (grid_gap.mean(), grid_gap.noise() / grid_gap.count.sqrt());
            let largest = |numbers: &Numbers| {
                let relative = numbers
                    .iter()
                    .enumerate()
                    .map(|(index, value)| gain * value.abs() / size_of(index));
                relative.fold(0.0, f64::max)
            };
            let (allowed, count) = (
                (NOISE_SHARE * tolerance).max(LARGE_ERROR_NOISE * largest(&mean)),
                level.count as usize,
            );
            match batches_for(count, (largest(&noise) / allowed).powi(2), most) {
                Some(more) => batches = compare(queue, count..more)?,
                None => break,
            }
        }

        let (time_step, noise) = (
            grid_gap.mean() * gain,
            level.noise() * SAMPLING_DEVIATIONS * (1.0 - 1.0 / level.count),
        );
        for (index, _) in own.iter().enumerate() {
            let headline = &mut headlines[owners[index % owners.len()]];
            let parts = Parts {
                time_step: time_step[index].abs(),
                training: training[index].abs(),
                moments: moments[index].abs(),
                misfit: misfit[index].abs(),
                change: 0.0,
                sampling: noise[index] * (self.particles() as f64).sqrt(),
            };
            headline.parts = headline.parts.zip(parts, worse);
            if index < owners.len() {
                headline.at_start = headline.at_start.zip(parts, worse);
            }
        }
        for (index, moved) in moved.iter().flatten().enumerate() {
            let owner = owners[index % owners.len()];
            let foreseen = earlier
                .and_then(|earlier| earlier.foreseen.get(owner))
                .unwrap_or(&0.0);
            let unforeseen = (moved.abs() - foreseen).max(LEAST_UNFORESEEN * moved.abs());
            let parts = &mut headlines[owner].parts;
            parts.change = worse(parts.change, STILL_TO_COME * unforeseen);
        }
        Ok((headlines, level.count as usize))
    }
}

/// A variable's root mean square over the population, the horizon and its components.
pub(crate) fn size_of(series: &Series, times: &[f64]) -> f64 {
    let squares = |node: usize| {
        series.mean[node]
            .iter()
            .chain(&series.std[node])
            .map(|v| v * v)
            .sum()
    };
    (over_time(times, squares) / series.size as f64).sqrt()
}

/// The headlines with their sizes and no errors yet, and the one that each number of a time belongs to.
pub(crate) fn subjects(simulation: &Simulation, model: &Model) -> (Vec<Headline>, Vec<usize>) {
    let (mut sized, mut owners) = (Vec::new(), Vec::new());
    for series in &simulation.variables {
        let size = size_of(series, &simulation.times);
        owners.extend(std::iter::repeat_n(sized.len(), series.numbers(0).count()));
        sized.push((Subject::Statistics(series.name.clone()), size));
    }
    // A part of Y that its equation makes 0 has no size of its own.
    let backward = &mut sized[model.forward.len()..][..model.backward.len()];
    let largest = backward.iter().map(|(_, size)| *size).fold(0.0, f64::max);
    for ((_, size), variable) in backward.iter_mut().zip(&model.backward) {
        *size = if model.vanishes(variable) {
            largest
        } else {
            *size
        };
    }
    if let Some(cost) = simulation.cost {
        owners.push(sized.len());
        sized.push((Subject::Cost, cost.size));
    }
    let headline = |(subject, size)| Headline {
        subject,
        size,
        parts: Parts::default(),
        at_start: Parts::default(),
    };
    (sized.into_iter().map(headline).collect(), owners)
}
