//! A least-squares pass of one network over labelled rows (`shaders/fit.wgsl`).

use std::ops::Range;

use super::{Net, Product, Shape};
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};
use crate::problem::Activation;

/// Which labels a pass takes: `rows` of those in `among`, evenly spread, or in order if that is all.
#[derive(Debug, Clone)]
pub(crate) struct Selection {
    pub among: Range<usize>,
    pub rows: usize,
    /// Passes with consecutive numbers go on where the one before stopped.
    pub number: usize,
}

pub(crate) struct Fit {
    kernel: Kernel,
    pub shape: Shape,
    /// The most rows of one pass.
    pub rows: usize,
    pub traces: Array,
    pub deltas: Array,
    /// The last pass's outputs less its labels.
    pub errors: Array,
}

impl Fit {
    pub fn new(gpu: &Gpu, activation: Activation, shape: &Shape, rows: usize) -> Result<Self> {
        let context = serde_json::json!({ "share": true, "activation": activation, "net": shape });
        let rows = rows.min(gpu.limits.array_quads / shape.trace.max(shape.deltas));
        Ok(Self {
            kernel: gpu.kernel("fit", "fit", context)?,
            shape: shape.clone(),
            rows,
            traces: Array::new(gpu, "fit's traces", rows * shape.trace)?,
            deltas: Array::new(gpu, "fit's deltas", rows * shape.deltas)?,
            errors: Array::new(gpu, "fit's errors", rows * shape.outputs)?,
        })
    }

    /// The weight gradient of a pass over `rows` rows.
    pub fn product(&self, rows: usize) -> Product<'_> {
        Product {
            shape: &self.shape,
            rows,
            trace_at: 0,
            delta_at: 0,
        }
    }

    /// The loss is the mean squared error, in units of the network's output scales.
    pub fn run(
        &self,
        queue: &mut Queue,
        net: Net,
        labels: &Array,
        selection: &Selection,
    ) -> Result<()> {
        let (count, rows) = (selection.among.len(), selection.rows);
        // Near the golden section, and small enough that the shader's product fits 32 bits.
        let wanted = ((0.618 * count as f64) as usize).min((1 << 31) / rows);
        let stride = (1..=wanted).rev().find(|&s| gcd(s, count) == 1);
        let stride = stride.filter(|_| rows < count).unwrap_or(1);
        let args = args![
            first_label = selection.among.start,
            label_count = count,
            offset = selection.number * rows % count * stride % count,
            stride = stride,
            net_at = net.at,
            weight = 1.0 / rows as f64,
            weights = net.weights,
            labels = labels,
            traces = (&self.traces, 0..rows * self.shape.trace),
            deltas = (&self.deltas, 0..rows * self.shape.deltas),
            errors = &self.errors,
        ];
        let flops = 2.0 * rows as f64 * self.shape.flops();
        queue.run(&self.kernel, rows, flops, &args)
    }
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}
