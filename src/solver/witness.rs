//! A small population that no network is trained on, simulated with the same noise after every
//! stage. What changes in it from stage to stage is the solution, not the sample.

use super::engine::{Engine, Purpose};
use super::population::{Needs, Population};
use super::scales;
use super::solution::Resident;
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Cloud, Pairs, Place, Slots, Sources, Spread, Totals, Weighting};
use crate::problem::{Average, Storage};

const PARTICLES: usize = 256;
/// The law is compared at the start, the middle and the end of the horizon.
const TIMES: usize = 3;

pub(super) struct Witness {
    population: Population,
    distance: Distance,
    /// Times x particles rows of records.
    records: Array,
}

/// What the witness saw.
pub(super) struct Testimony {
    /// Per node, the spread of each column of a record.
    pub spreads: Vec<Vec<Spread>>,
    /// Per segment, the spread of the misses.
    pub misses: Vec<Vec<Spread>>,
    /// Times x particles rows of (X, Y).
    pub points: Vec<f32>,
}

impl Witness {
    pub fn new(engine: &Engine, steps: usize, segments: usize) -> Result<Self> {
        let (gpu, model) = (&engine.gpu, &engine.model);
        let needs = Needs {
            particles: PARTICLES,
            z: true,
            misses: true,
            ..Needs::default()
        };
        let quads = TIMES * PARTICLES * engine.design.rows.record;
        Ok(Self {
            population: Population::new(engine, steps, segments, needs)?,
            distance: Distance::new(engine, model.x_size() + model.y_size())?,
            records: Array::new(gpu, "witness's records", quads)?,
        })
    }

    /// Records the simulation, which [`Witness::testimony`] reads.
    pub fn watch(&self, queue: &mut Queue, engine: &Engine, solution: &Resident) -> Result<()> {
        let nodes = [0, solution.steps / 2, solution.steps];
        let width = engine.design.rows.record;
        let visit = |queue: &mut Queue, node: usize, cloud: &Cloud| {
            for time in (0..TIMES).filter(|&time| nodes[time] == node) {
                let mut row = time * PARTICLES;
                for (block, count) in cloud.first(PARTICLES) {
                    queue.copy(&block.records, 0..count * width, &self.records, row * width);
                    row += count;
                }
            }
            Ok(())
        };
        let noise = (engine.stream(Purpose::Witness, 0), 1);
        self.population.run(queue, engine, solution, noise, visit)
    }

    pub fn testimony(&self, queue: &mut Queue, engine: &Engine) -> Result<Testimony> {
        let (rows, y_size) = (&engine.design.rows, engine.model.y_size());
        let records = queue.read_all(&self.records)?;
        let points = records.chunks(4 * rows.record).flat_map(|record| {
            let y = &record[4 * rows.x..][..y_size];
            record[..rows.x_size].iter().chain(y).copied()
        });
        let misses = self.population.misses.as_ref();
        Ok(Testimony {
            spreads: self.population.spreads(queue)?,
            misses: misses.map_or(Ok(Vec::new()), |misses| misses.read(queue))?,
            points: points.collect(),
        })
    }

    /// The largest MMD between the laws of (X, Y) now and `earlier`. Each component is measured
    /// in its standard deviation over the horizon, and Y's in no less than a share of Y's size.
    pub fn distance(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        now: &Testimony,
        earlier: &[f32],
    ) -> Result<f64> {
        let x = scales::inputs(engine, &now.spreads);
        let mut sizes: Vec<f64> = x[..x.len() - 1].iter().map(|x| x.size).collect();
        let y_size = scales::root_mean_square(&scales::y_sizes(engine, &now.spreads));
        sizes.resize(sizes.len() + engine.model.y_size(), y_size);
        let bandwidth = (2.0 * sizes.len() as f64).sqrt();
        let scaled = |points: &[f32]| -> Vec<f32> {
            let scale = |(&value, &size): (&f32, &f64)| match size > 0.0 {
                true => (f64::from(value) / (size * bandwidth)) as f32,
                false => 0.0,
            };
            points.iter().zip(sizes.iter().cycle()).map(scale).collect()
        };
        let length = PARTICLES * sizes.len();
        let mut largest: f64 = 0.0;
        for (now, earlier) in now.points.chunks(length).zip(earlier.chunks(length)) {
            let (now, earlier) = (scaled(now), scaled(earlier));
            largest = largest.max(self.distance.between(queue, engine, &now, &earlier)?);
        }
        Ok(largest)
    }
}

/// The maximum mean discrepancy under the kernel exp(-|a - b|²), through the pair kernel.
pub(crate) struct Distance {
    pairs: Pairs,
    size: usize,
}

impl Distance {
    pub fn new(engine: &Engine, size: usize) -> Result<Self> {
        let mut graph = Graph::default();
        let gap = |i: usize| {
            let (own, other) = (graph.input(Input::X(i)), graph.input(Input::OtherX(i)));
            graph.sub(own, other)
        };
        let gaps: Vec<Id> = (0..size).map(gap).collect();
        let square = graph.dot(&gaps, &gaps);
        let exponent = graph.neg(square);
        let kernel = [graph.exp(exponent)];
        let place = |input: Input| match input {
            Input::OtherX(i) => Place::Column(0, i),
            _ => Place::Scalar,
        };
        // So few pairs do not repay the time to compile a tile.
        let mut gpu = engine.gpu.clone();
        gpu.tiles.pair_rows = 1;
        let none = Slots::of(&[] as &[Average]);
        let pairs = Pairs::new(&gpu, &graph, &kernel, size, &none, place, Storage::F32)?;
        Ok(Self { pairs, size })
    }

    /// Between two clouds of as many points each.
    pub fn between(&self, queue: &mut Queue, engine: &Engine, a: &[f32], b: &[f32]) -> Result<f64> {
        let gpu = &engine.gpu;
        let (count, width) = (a.len() / self.size, crate::kernels::quads(self.size + 1));
        let mut rows = vec![0.0_f32; 2 * count * 4 * width];
        let points = a.chunks(self.size).chain(b.chunks(self.size));
        for (row, point) in rows.chunks_mut(4 * width).zip(points) {
            row[..self.size].copy_from_slice(point);
        }
        let points = Array::with(gpu, "witness's points", &rows)?;
        let pack = &self.pairs.pack;
        let features = Array::new(gpu, "witness's points", 2 * count * pack.quads)?;
        let sums = Array::new(gpu, "pair sums", 2 * count)?;
        let total = Totals::new(gpu, 1, 1)?;

        // With the clouds' weights of opposite sign, the double sum is the squared MMD.
        let weights = [1.0 / count as f64, -1.0 / count as f64];
        let points = points.rows(width);
        pack.run(queue, 2 * count, &[points], features.rows(pack.quads))?;
        let sources = Sources {
            features: &features,
            first: 0,
            runs: 2,
            run_length: count,
            weights,
            adding: false,
        };
        let pairs = &self.pairs;
        pairs.run(queue, points, 2 * count, points, sources, sums.rows(1))?;
        let halves = [0, count].map(|first| sums.rows(1).skip(first));
        let mut means = [0.0; 2];
        for (mean, half) in means.iter_mut().zip(halves) {
            let (even, cell) = (Weighting::even(count), total.cell(0, 0));
            engine.moments.run(queue, half, 1, even, cell)?;
            *mean = total.read(queue)?[0][0].mean;
        }
        Ok((means[0] - means[1]).max(0.0).sqrt())
    }
}
