//! Moments of weighted particles (`shaders/grid_moments.wgsl`).

use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Gpu, Kernel, Pending, Queue, args};
use crate::kernels::code::{component, fill};
use crate::kernels::quads;

/// The particles that one thread sums.
const RUN: usize = 32;

pub(crate) struct WeightedMoments {
    kernel: Kernel,
    /// What follows the weight in a particle's row.
    pub inputs: Vec<Input>,
    count: usize,
    flops: f64,
}

impl WeightedMoments {
    pub fn new(gpu: &Gpu, graph: &Graph, bodies: &[Id]) -> Result<Self> {
        let inputs = Vec::from_iter(graph.inputs(bodies));
        let column = |input| component("row", 1 + inputs.partition_point(|&it| it < input));
        let context = serde_json::json!({
            "run": RUN,
            "quads": quads(bodies.len()),
            "row_quads": quads(inputs.len() + 1),
            "integrands": fill(graph, &[("result", quads(bodies.len()), bodies)], column),
        });
        Ok(Self {
            kernel: gpu.kernel("grid_moments", "grid moments", context)?,
            count: bodies.len(),
            flops: (graph.cost(bodies) + 4 * bodies.len()) as f64,
            inputs,
        })
    }

    /// The floats of a particle's row.
    pub fn width(&self) -> usize {
        4 * quads(self.inputs.len() + 1)
    }

    /// For each of some `clouds` of rows: per body, the weighted sum of it and that of its size.
    pub fn run<'a>(
        &self,
        queue: &mut Queue,
        clouds: &[Vec<f32>],
    ) -> Result<Pending<'a, Vec<Vec<[f64; 2]>>>> {
        let (mut rows, mut ends, run) = (Vec::new(), Vec::new(), RUN * self.width());
        for cloud in clouds {
            rows.extend(cloud);
            rows.resize(rows.len().next_multiple_of(run), 0.0_f32);
            ends.push(rows.len() / run);
        }
        let (gpu, count, runs) = (queue.gpu().clone(), self.count, rows.len() / run);
        let width = 8 * quads(count);
        let particles = Array::with(&gpu, "particles", &rows)?;
        let sums = Array::new(&gpu, "moments", runs * width / 4)?;
        let args = args![particles = &particles, sums = &sums];
        queue.run(&self.kernel, runs, (runs * RUN) as f64 * self.flops, &args)?;
        Ok(queue.fetch_all(&sums).map(move |sums| {
            let mut totals = vec![vec![[0.0; 2]; count]; ends.len()];
            for (run, row) in sums.chunks(width).enumerate() {
                for (k, total) in totals[ends.partition_point(|&end| end <= run)]
                    .iter_mut()
                    .enumerate()
                {
                    total[0] += f64::from(row[k]);
                    total[1] += f64::from(row[width / 2 + k]);
                }
            }
            totals
        }))
    }
}
