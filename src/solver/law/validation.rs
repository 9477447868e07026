//! Validation paths: a small population that no network is trained on, simulated with the same noise after every
//! stage. What changes in it from stage to stage is the solution, not the sample.

use super::distance::Distance;
use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{Averages, Cloud, MeanVariance};
use crate::solver::approx::marginal::{self, Marginal, root_mean_square};
use crate::solver::approx::scales;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::estimate::VALIDATION_PATHS;
use crate::solver::tuning::scenarios::VALIDATED;

/// The law is compared at the start, the middle and the end of the horizon.
const TIMES: usize = 3;

pub(crate) struct Validation {
    population: Population,
    distance: Distance,
    /// Times x particles rows of records.
    records: Array,
}

/// What the validation paths show.
pub(crate) struct ValidationStatistics {
    /// Per node.
    pub marginals: Vec<Marginal>,
    /// Per segment, the mean and variance of the residuals.
    pub residuals: Vec<Vec<MeanVariance>>,
    /// Times x particles rows of (X, Y).
    pub points: Vec<f32>,
}

impl Validation {
    pub fn new(
        simulator: &Simulator,
        averages: &[Averages; 2],
        steps: usize,
        segments: usize,
    ) -> Result<Self> {
        let (gpu, model) = (&simulator.gpu, &simulator.model);
        let needs = Needs {
            particles: VALIDATION_PATHS.max(VALIDATED * simulator.design.members),
            z: true,
            residuals: true,
            ..Needs::default()
        };
        let quads = TIMES * VALIDATION_PATHS * simulator.design.rows.record;
        Ok(Self {
            population: Population::new(simulator, averages, steps, segments, needs)?,
            distance: Distance::new(gpu, model.x_size() + model.y_size())?,
            records: Array::new(gpu, "validation records", quads)?,
        })
    }

    /// Records the simulation, which [`Validation::statistics`] reads.
    pub fn simulate(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
    ) -> Result<()> {
        let nodes = [0, solution.steps / 2, solution.steps];
        let width = simulator.design.rows.record;
        let visit = |queue: &mut Queue, node: usize, cloud: &Cloud| {
            for time in (0..TIMES).filter(|&time| nodes[time] == node) {
                let mut row = time * VALIDATION_PATHS;
                for (block, count) in cloud.first(VALIDATION_PATHS) {
                    queue.copy(&block.records, 0..count * width, &self.records, row * width);
                    row += count;
                }
            }
            Ok(())
        };
        let noise = (simulator.stream(Purpose::Validation, 0), 1);
        self.population
            .run(queue, simulator, solution, noise, visit)
    }

    pub fn statistics(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
    ) -> Result<ValidationStatistics> {
        let rows = &simulator.design.rows;
        let records = queue.read_all(&self.records)?;
        let points = records.chunks(4 * rows.record).flat_map(|record| {
            let y = &record[rows.y_columns()];
            record[..rows.x_size].iter().chain(y).copied()
        });
        let residuals = self.population.residuals.as_ref();
        Ok(ValidationStatistics {
            marginals: self.population.marginals(queue)?,
            residuals: residuals.map_or(Ok(Vec::new()), |residuals| residuals.read(queue))?,
            points: points.collect(),
        })
    }

    /// The largest MMD between the laws of (X, Y) now and `earlier`. Each component is measured
    /// in its standard deviation over the horizon, and Y's in no less than a share of Y's size.
    pub fn distance(
        &self,
        queue: &mut Queue,
        now: &ValidationStatistics,
        earlier: &[f32],
    ) -> Result<f64> {
        let x = scales::inputs(&now.marginals);
        let mut sizes: Vec<f64> = x[..x.len() - 1].iter().map(|x| x.size).collect();
        let y_size = root_mean_square(&marginal::y_sizes(&now.marginals));
        sizes.resize(sizes.len() + now.marginals[0].y.len(), y_size);
        let bandwidth = (2.0 * sizes.len() as f64).sqrt();
        let scaled = |points: &[f32]| -> Vec<f32> {
            let scale = |(&value, &size): (&f32, &f64)| match size > 0.0 {
                true => (f64::from(value) / (size * bandwidth)) as f32,
                false => 0.0,
            };
            points.iter().zip(sizes.iter().cycle()).map(scale).collect()
        };
        let length = VALIDATION_PATHS * sizes.len();
        let mut largest: f64 = 0.0;
        for (now, earlier) in now.points.chunks(length).zip(earlier.chunks(length)) {
            let (now, earlier) = (scaled(now), scaled(earlier));
            largest = largest.max(self.distance.between(queue, &now, &earlier)?);
        }
        Ok(largest)
    }
}
