//! Validation paths: a small population that no network is trained on, simulated with the same noise after every
//! stage. What changes in it from stage to stage is the solution, not the sample.

use nalgebra::DMatrix;

use super::distance::Distance;
use crate::Result;
use crate::gpu::{Array, Extent, Pending, Queue};
use crate::kernels::{Averages, Cloud, MeanVariance, Rows};
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::scales;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::estimate::{COMPARED_PATHS, VALIDATION_PATHS};
use crate::solver::tuning::scenarios::VALIDATED;

/// The law is compared at the start, the middle and the end of the horizon.
const TIMES: usize = 3;

pub(crate) struct Validation {
    population: Population,
    distance: Distance,
    columns: Vec<usize>,
}

/// What the validation paths show.
pub(crate) struct ValidationStatistics {
    /// Per node.
    pub marginals: Vec<Marginal>,
    /// Per segment, the mean and variance of the residuals.
    pub residuals: Vec<Vec<MeanVariance>>,
    /// Times x particles rows of (X, Y).
    pub points: Vec<f32>,
    /// The largest MMD between the laws of (X, Y) now and in the stage before.
    pub distance: Option<f64>,
}

/// The columns of a record that hold X and Y.
pub(crate) fn columns(rows: &Rows) -> Vec<usize> {
    (0..rows.x_size).chain(rows.y_columns()).collect()
}

impl Validation {
    pub fn new(
        simulator: &Simulator,
        averages: &[Averages; 2],
        steps: usize,
        segments: usize,
    ) -> Result<Self> {
        let rows = &simulator.design.rows;
        let needs = Needs {
            particles: VALIDATION_PATHS.max(VALIDATED * simulator.design.members),
            z: true,
            residuals: true,
            ..Needs::default()
        };
        let columns = columns(rows);
        Ok(Self {
            population: Population::new(simulator, averages, steps, segments, needs)?,
            distance: Distance::new(&simulator.gpu, &columns)?,
            columns,
        })
    }

    /// `earlier` are the points of the stage before, or none.
    pub fn simulate(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        earlier: &[f32],
    ) -> Result<Pending<'_, ValidationStatistics>> {
        let (nodes, width) = (
            [0, solution.steps / 2, solution.steps],
            simulator.design.rows.record,
        );
        let (compared, mut records) = (self.beside_room(simulator, earlier)?, Vec::new());
        let visit = |queue: &mut Queue, cloud: &Cloud| {
            for (time, &node) in nodes
                .iter()
                .enumerate()
                .filter(|(_, node)| cloud.nodes.contains(node))
            {
                let cloud = cloud.at(node);
                let mut row = 2 * time * COMPARED_PATHS;
                for (block, count) in cloud.first(COMPARED_PATHS) {
                    queue.copy(
                        &block.records,
                        block.records().span(count, width),
                        &compared,
                        row * width,
                    );
                    row += count;
                }
                records.extend(cloud.first(VALIDATION_PATHS).map(|(block, count)| {
                    queue.fetch(&block.records, block.records().span(count, width))
                }));
            }
            Ok(())
        };
        let noise = (simulator.stream(Purpose::Validation, 0), 1);
        self.population
            .run(queue, simulator, solution, noise, visit)?;

        let extent = Extent {
            rows: 2 * COMPARED_PATHS,
            slices: TIMES,
        };
        let distances = (!earlier.is_empty()).then(|| {
            self.distance.between(
                queue,
                compared.rows(width).in_slices(extent.rows),
                extent,
                &self.factors(simulator, earlier),
            )
        });
        let distances = Pending::if_any(distances.transpose()?);
        let marginals = self.population.marginals(queue);
        let residuals =
            Pending::if_any(self.population.residuals.as_ref().map(|it| it.fetch(queue)));
        Ok(Pending::new(move |queue| {
            let records = Pending::all(records).wait(queue)?.concat();
            let points = records
                .chunks(4 * width)
                .flat_map(|record| self.columns.iter().map(|&column| record[column]));
            Ok(ValidationStatistics {
                marginals: marginals.wait(queue)?,
                residuals: residuals.wait(queue)?.unwrap_or_default(),
                points: points.collect(),
                distance: distances
                    .wait(queue)?
                    .map(|all| all.into_iter().fold(0.0, f64::max)),
            })
        }))
    }

    /// For each time, room for the present records and then the earlier points in the same form.
    fn beside_room(&self, simulator: &Simulator, earlier: &[f32]) -> Result<Array> {
        let (width, size) = (4 * simulator.design.rows.record, self.columns.len());
        let mut rows = vec![0.0_f32; TIMES * 2 * COMPARED_PATHS * width];
        for (rows, points) in rows
            .chunks_mut(2 * COMPARED_PATHS * width)
            .zip(earlier.chunks(VALIDATION_PATHS * size))
        {
            for (row, point) in rows
                .chunks_mut(width)
                .skip(COMPARED_PATHS)
                .zip(points.chunks(size))
            {
                self.columns
                    .iter()
                    .zip(point)
                    .for_each(|(&column, &value)| row[column] = value);
            }
        }
        Array::with(&simulator.gpu, "validation points", &rows)
    }

    /// Each component of X is measured in its standard deviation over all times, and Y in its size.
    fn factors(&self, simulator: &Simulator, points: &[f32]) -> Vec<f32> {
        let (size, x_size) = (self.columns.len(), simulator.design.rows.x_size);
        let points = DMatrix::from_iterator(
            size,
            points.len() / size,
            points.iter().map(|&it| f64::from(it)),
        );
        let y = points.rows(x_size, size - x_size);
        let y_size = y.norm() / (y.len() as f64).sqrt();
        let factor = |i: usize| {
            let spread = MeanVariance {
                mean: points.row(i).mean(),
                variance: points.row(i).variance(),
            };
            let unit = if i < x_size {
                scales::input(&spread).size
            } else {
                y_size
            };
            if unit > 1e-30 {
                (1.0 / (unit * (2.0 * size as f64).sqrt())) as f32
            } else {
                0.0
            }
        };
        (0..size).map(factor).collect()
    }
}
