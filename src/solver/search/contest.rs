//! The costs of policies on the same fresh noise, with exact averages in place of learned ones.

use nalgebra::DVector;

use crate::Result;
use crate::expr::Input;
use crate::gpu::{Array, Pending, Queue};
use crate::kernels::{Averages, Block, Cloud, Map, MeanVariance, Place, Slicing, Totals};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, TERMINAL};
use crate::solver::law::crowd::Crowd;
use crate::solver::law::empirical::by_law;
use crate::solver::records::Exploitability;
use crate::solver::simulate::cost::quadrature;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tally::batches_for;
use crate::solver::tuning::search::*;

/// How a population fared under a policy.
#[derive(Debug, Clone)]
pub(crate) struct Play {
    /// Infinite if it blew up.
    pub cost: f64,
    /// Each component of X at the horizon.
    pub end: Vec<MeanVariance>,
}

impl Play {
    /// The root of the total variance at the horizon.
    pub fn spread(&self) -> f64 {
        self.end
            .iter()
            .map(|it| it.std().powi(2))
            .sum::<f64>()
            .sqrt()
    }

    /// Between the two populations' means at the horizon.
    pub fn distance(&self, other: &Self) -> f64 {
        let gaps = self
            .end
            .iter()
            .zip(&other.end)
            .map(|(a, b)| (a.mean - b.mean).powi(2));
        gaps.sum::<f64>().sqrt()
    }
}

pub(crate) struct Contest<'a> {
    simulator: &'a Simulator,
    averages: &'a [Averages; 2],
    population: Population,
    /// The population's records with room for every copy's pair sums: by level, as plain rows, and the fine copies alone.
    views: [Cloud; 3],
    /// Unless the whole population deviates, the crowd that it plays against.
    crowd: Option<Crowd>,
    /// Per law: its cost, the moments that this reads, and its mean at each node, extrapolated and on the fine copies.
    laws: [(Map, Totals, [Totals; 2]); 2],
}

impl<'a> Contest<'a> {
    pub fn new(
        simulator: &'a Simulator,
        averages: &'a [Averages; 2],
        grid: &DeviceSolution,
        particles: usize,
    ) -> Result<Self> {
        let (gpu, model, levels) = (&simulator.gpu, &simulator.model, simulator.design.levels);
        let cost = model.cost.expect("a contest needs an objective");
        let needs = Needs {
            particles,
            z: model.reads_z(&[cost.running]),
            breaks_ties: model.law_jumps(),
            ..Needs::default()
        };
        let population = Population::new(simulator, averages, grid.steps, grid.segments, needs)?;
        let sum_quads = averages[RUNNING]
            .sums
            .quads
            .max(averages[TERMINAL].sums.quads)
            .max(simulator.design.scenario_terminal);
        let mut blocks = [Vec::new(), Vec::new()];
        for (index, block) in population.cloud.blocks.iter().enumerate() {
            let rows = levels * block.particles;
            let (sums, rows) = match model.common {
                Some(_) => (population.terminal_averages(index), 0),
                None => (
                    Array::new(gpu, "pair sums", population.window * rows * sum_quads)?,
                    rows,
                ),
            };
            for (blocks, copies) in blocks.iter_mut().zip([1, levels]) {
                let (records, sums) = (block.records.clone(), sums.clone());
                blocks.push(Block {
                    particles: copies * block.particles,
                    records,
                    sums,
                    sum_quads,
                    slicing: Slicing {
                        sums: rows,
                        ..block.slicing
                    },
                    ..*block
                });
            }
        }
        let ([by_level, plain], storage) = (blocks, averages[RUNNING].storage);
        let law = |law: usize, root, nodes: usize| -> Result<_> {
            let (mut graph, fields) = (model.graph.clone(), model.laws()[law].field_values());
            let exact = graph.substitute(&[root], |_, input| match input {
                Input::Field(k) => fields.get(k).copied(),
                _ => None,
            });
            let map = Map::new(gpu, "cost", &graph, &exact, |input| match input {
                Input::Field(k) if law == TERMINAL => Place::Column(1, k),
                other => averages[law].place(other),
            })?;
            Ok((
                map,
                Totals::new(gpu, nodes, averages[law].moments.quads)?,
                [Totals::new(gpu, nodes, 1)?, Totals::new(gpu, nodes, 1)?],
            ))
        };
        let crowd = model
            .has_crowd()
            .then(|| Crowd::new(simulator, averages, grid, RIVALS));
        Ok(Self {
            simulator,
            averages,
            views: [
                Cloud::new(gpu, by_level.clone(), levels, population.window, storage)?,
                Cloud::new(gpu, plain, 1, 0, storage)?,
                Cloud::new(gpu, by_level, 1, population.window, storage)?,
            ],
            population,
            crowd: crowd.transpose()?,
            laws: [
                law(RUNNING, cost.running, grid.steps + 1)?,
                law(TERMINAL, cost.terminal, 1)?,
            ],
        })
    }

    /// Draws the batch's crowd, which follows `solution`.
    pub fn gather(&self, queue: &mut Queue, solution: &DeviceSolution, batch: usize) -> Result<()> {
        let stream = self.simulator.stream(Purpose::Crowd, batch);
        self.crowd
            .iter()
            .try_for_each(|crowd| crowd.simulate(queue, self.simulator, solution, stream))
    }

    pub fn play<'b>(
        &self,
        queue: &mut Queue,
        policy: &DeviceSolution,
        batch: usize,
    ) -> Result<Pending<'b, Play>> {
        let (simulator, steps) = (self.simulator, policy.steps);
        let noise = (simulator.stream(Purpose::Contest, batch), 1);
        self.population
            .run(queue, simulator, policy, noise, |queue, own| {
                let sources = self
                    .crowd
                    .as_ref()
                    .map_or(own.clone(), |crowd| crowd.during(own.nodes.clone()));
                let [by_level, plain, fine] = self
                    .views
                    .each_ref()
                    .map(|view| by_law(&view.standing_at(own.nodes.clone()), steps));
                for ((law, sources), ((by_level, plain), fine)) in
                    by_law(&sources, steps).zip(by_level.zip(plain).zip(fine))
                {
                    let (averages, (map, moments, costs)) = (&self.averages[law], &self.laws[law]);
                    averages.measure(
                        queue,
                        &sources,
                        Some(&plain.1),
                        plain.1.particles(),
                        moments,
                        0,
                    )?;
                    for (view, costs) in [by_level.1, fine.1].iter().zip(costs) {
                        averages.average(
                            queue,
                            map,
                            view,
                            moments.means().repeat(0),
                            costs.cell(view.nodes.start, 0),
                        )?;
                    }
                }
                Ok(())
            })?;

        let mut weights = quadrature(&simulator.design.timeline, steps);
        weights.push(1.0);
        let [extrapolated, fine] = [0, 1]
            .map(|view| Pending::all(self.laws.each_ref().map(|law| law.2[view].fetch(queue))));
        let marginals = self.population.marginals(queue);
        Ok(Pending::new(move |queue| {
            let total = |laws: Vec<Vec<Vec<MeanVariance>>>| {
                let terms = laws.iter().flatten().zip(&weights);
                terms.fold((0.0, 0.0), |(mean, size): (f64, f64), (row, weight)| {
                    (
                        mean + weight * row[0].mean,
                        size + weight * row[0].mean_square().sqrt(),
                    )
                })
            };
            // A policy that only the coarse copy cannot follow would seem to gain what that copy loses.
            let ((extrapolated, _), (fine, size)) =
                (total(extrapolated.wait(queue)?), total(fine.wait(queue)?));
            let is_resolved = (extrapolated - fine).abs() <= MOST_EXTRAPOLATION * size;
            let cost = if is_resolved {
                extrapolated
            } else {
                extrapolated.max(fine)
            };
            Ok(Play {
                cost: if cost.is_finite() {
                    cost
                } else {
                    f64::INFINITY
                },
                end: marginals.wait(queue)?[steps].x().to_vec(),
            })
        }))
    }

    /// What `rival` saves over `own`, measured until its standard error is `wanted`, on batches from `first`.
    pub fn gain(
        &self,
        queue: &mut Queue,
        [own, rival]: [&DeviceSolution; 2],
        wanted: f64,
        first: usize,
    ) -> Result<Exploitability> {
        let (mut gains, mut count) = (Vec::new(), BATCHES.0);
        loop {
            let mut plays = Vec::new();
            for batch in first + gains.len()..first + count {
                self.gather(queue, own, batch)?;
                plays.extend([
                    self.play(queue, own, batch)?,
                    self.play(queue, rival, batch)?,
                ]);
            }
            gains.extend(
                Pending::all(plays)
                    .wait(queue)?
                    .chunks(2)
                    .map(|both| both[0].cost - both[1].cost),
            );
            let all = DVector::from_column_slice(&gains);
            let (mean, standard_error) = (all.mean(), (all.variance() / (count - 1) as f64).sqrt());
            let allowed = wanted.max(NOISE_IN_LARGE_GAIN * mean).max(-mean / 3.0);
            match batches_for(count, (standard_error / allowed).powi(2), BATCHES.1)
                .filter(|_| mean.is_finite())
            {
                Some(more) => count = more,
                None => {
                    return Ok(Exploitability {
                        mean,
                        standard_error,
                    });
                }
            }
        }
    }
}
