//! The distance between two clouds of points.

use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Gpu, Queue};
use crate::kernels::{Moments, Pairs, Place, Slots, Sources, Totals, Weighting};
use crate::problem::{Average, Storage};

/// The maximum mean discrepancy under the kernel exp(-|a - b|²), through the pair kernel.
pub(crate) struct Distance {
    pairs: Pairs,
    reduce: Moments,
    size: usize,
}

impl Distance {
    pub fn new(gpu: &Gpu, size: usize) -> Result<Self> {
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
        let mut gpu = gpu.clone();
        gpu.tiles.pair_rows = 1;
        let none = Slots::of(&[] as &[Average]);
        let pairs = Pairs::new(&gpu, &graph, &kernel, size, &none, place, Storage::F32)?;
        Ok(Self {
            pairs,
            reduce: Moments::new(&gpu)?,
            size,
        })
    }

    /// Between two clouds of as many points each.
    pub fn between(&self, queue: &mut Queue, a: &[f32], b: &[f32]) -> Result<f64> {
        let gpu = &queue.gpu().clone();
        let (count, width) = (a.len() / self.size, crate::kernels::quads(self.size + 1));
        let mut rows = vec![0.0_f32; 2 * count * 4 * width];
        let points = a.chunks(self.size).chain(b.chunks(self.size));
        for (row, point) in rows.chunks_mut(4 * width).zip(points) {
            row[..self.size].copy_from_slice(point);
        }
        let points = Array::with(gpu, "validation points", &rows)?;
        let pack = &self.pairs.pack;
        let features = Array::new(gpu, "validation points", 2 * count * pack.quads)?;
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
            self.reduce.run(queue, half, 1, even, cell)?;
            *mean = total.read(queue)?[0][0].mean;
        }
        Ok((means[0] - means[1]).max(0.0).sqrt())
    }
}
