//! The distance between two clouds of points.

use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Extent, Gpu, Pending, Queue, Table};
use crate::kernels::{Moments, Pairs, Place, Slots, Sources, Totals, Weighting};
use crate::problem::{Average, Storage};

/// The maximum mean discrepancy under the kernel exp(-|a - b|²), through the pair kernel.
pub(crate) struct Distance {
    pairs: Pairs,
    reduce: Moments,
}

impl Distance {
    /// A point has these `columns` of a row, in rising order.
    pub fn new(gpu: &Gpu, columns: &[usize]) -> Result<Self> {
        let mut graph = Graph::default();
        let gap = |(k, &column): (usize, &usize)| {
            let factor = graph.input(Input::Moment(k));
            let [own, other] = [Input::X(column), Input::OtherX(column)].map(|input| {
                let value = graph.input(input);
                graph.mul(factor, value)
            });
            graph.sub(own, other)
        };
        let gaps: Vec<Id> = columns.iter().enumerate().map(gap).collect();
        let square = graph.dot(&gaps, &gaps);
        let exponent = graph.neg(square);
        let kernel = [graph.exp(exponent)];
        let place = |input: Input| match input {
            Input::OtherX(column) => Place::Column(0, column),
            Input::Moment(k) => Place::Column(1, k),
            _ => Place::Scalar,
        };
        // So few pairs do not repay the time to compile a tile.
        let mut gpu = gpu.clone();
        gpu.tiles.pair_rows = 1;
        let factors = Slots::of(&vec![
            Average {
                body: square,
                pass: 0
            };
            columns.len()
        ]);
        let last = columns[columns.len() - 1];
        Ok(Self {
            pairs: Pairs::new(&gpu, &graph, &kernel, last, &factors, place, Storage::F32)?,
            reduce: Moments::new(&gpu)?,
        })
    }

    /// In each slice of `points`, between the first half of its rows and the second. Each column is
    /// first multiplied by its entry of `factors`.
    pub fn between<'a>(
        &self,
        queue: &mut Queue,
        points: Table,
        extent: Extent,
        factors: &[f32],
    ) -> Result<Pending<'a, Vec<f64>>> {
        let (gpu, pack) = (&queue.gpu().clone(), &self.pairs.pack);
        let (all, count) = (extent.slices * extent.rows, extent.rows / 2);
        let factors = Array::with(gpu, "validation points", factors)?;
        let features = Array::new(gpu, "validation points", all * pack.quads)?;
        let sums = Array::new(gpu, "pair sums", all)?;
        let totals = Totals::new(gpu, 2 * extent.slices, 1)?;

        pack.run(
            queue,
            extent,
            &[points, factors.rows(0)],
            features.rows(pack.quads).in_slices(extent.rows),
        )?;
        // With the clouds' weights of opposite sign, the double sum is the squared MMD.
        let sources = Sources {
            features: &features,
            first: 0,
            runs: 2,
            run_length: count,
            weights: [1.0 / count as f64, -1.0 / count as f64],
            adding: false,
        };
        self.pairs.run(
            queue,
            points,
            extent,
            factors.rows(0),
            sources,
            sums.rows(1).in_slices(extent.rows),
        )?;
        let halves = Weighting {
            slices: 2 * extent.slices,
            ..Weighting::even(count)
        };
        self.reduce.run(
            queue,
            sums.rows(1).in_slices(count),
            1,
            halves,
            totals.cell(0, 0),
        )?;
        Ok(totals.fetch(queue).map(|means| {
            means
                .chunks(2)
                .map(|halves| (halves[0][0].mean - halves[1][0].mean).max(0.0).sqrt())
                .collect()
        }))
    }
}
