//! A least-squares pass of one network over labelled rows (`shaders/fit.wgsl`).

use std::ops::Range;

use super::{Adam, Gradient, Net, Product, Shape, Step, Summation, subgroup};
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};

/// Which labels a pass takes: `rows` of those in `among`, evenly spread, or in order if that is all.
#[derive(Debug, Clone)]
struct Selection {
    among: Range<usize>,
    rows: usize,
    /// Passes with consecutive numbers go on where the one before stopped.
    number: usize,
}

pub(crate) struct Fit {
    kernel: Kernel,
    summation: Summation,
    pub shape: Shape,
    /// The most rows of one pass, and the rows of one whose gradient is wanted.
    pub rows: usize,
    pub batch: usize,
    traces: Array,
    deltas: Array,
    /// The last pass's outputs less its labels.
    pub errors: Array,
    /// The copies of the last gradient.
    pub partials: Array,
}

impl Fit {
    pub fn new(
        gpu: &Gpu,
        gradient: &Gradient,
        shape: &Shape,
        rows: usize,
        batch: usize,
    ) -> Result<Self> {
        let activation = gradient.activation;
        let in_subgroups = subgroup::can_hold(&gpu.tiles, shape);
        let context = serde_json::json!({ "share": true, "widest": shape.widest(), "subgroup": in_subgroups, "activation": activation, "net": shape });
        let rows = rows
            .max(batch)
            .min(gpu.limits.array_quads / shape.trace.max(shape.deltas));
        let batch = batch.min(rows);
        let traced = if in_subgroups { 0 } else { rows };
        let traces = Array::new(gpu, "fit's traces", traced * shape.trace)?;
        let deltas = Array::new(gpu, "fit's deltas", traced * shape.deltas)?;
        let product = Product {
            shape,
            rows: batch,
            trace_at: 0,
            delta_at: 0,
        };
        let summation = match in_subgroups {
            true => Summation::Subgroups {
                subgroups: subgroup::count(&gpu.tiles, batch, 1),
                runs: 1,
            },
            false => Summation::Tiles(gradient.job(gpu, &[product], &traces, &deltas)?),
        };
        Ok(Self {
            kernel: gpu.kernel("fit", "fit", context)?,
            partials: Array::new(gpu, "gradients", summation.copies() * shape.quads)?,
            summation,
            shape: shape.clone(),
            rows,
            batch,
            traces,
            deltas,
            errors: Array::new(gpu, "fit's errors", rows * shape.outputs)?,
        })
    }

    /// Fills `errors` for some labels, in order.
    pub fn test(
        &self,
        queue: &mut Queue,
        net: Net,
        labels: &Array,
        among: Range<usize>,
    ) -> Result<()> {
        let selection = Selection {
            rows: among.len(),
            among,
            number: 0,
        };
        self.pass(queue, net, labels, &selection, false)
    }

    /// Fills `errors` for the batch with the given number, and either `partials` or takes a `step`. The loss
    /// is the mean squared error, in units of the network's output scales.
    pub fn differentiate(
        &self,
        queue: &mut Queue,
        net: Net,
        (labels, among): (&Array, Range<usize>),
        number: usize,
        step: Option<(&Adam, &Step)>,
    ) -> Result<()> {
        let selection = Selection {
            among,
            rows: self.batch,
            number,
        };
        self.pass(queue, net, labels, &selection, true)?;
        self.summation.complete(queue, (&self.partials, 0), step)
    }

    fn pass(
        &self,
        queue: &mut Queue,
        net: Net,
        labels: &Array,
        selection: &Selection,
        training: bool,
    ) -> Result<()> {
        let (count, rows) = (selection.among.len(), selection.rows);
        // Near the golden section, and small enough that the shader's product fits 32 bits.
        let wanted = ((0.618 * count as f64) as usize).min((1 << 31) / rows);
        let stride = (1..=wanted).rev().find(|&s| gcd(s, count) == 1);
        let stride = stride.filter(|_| rows < count).unwrap_or(1);
        let args = args![
            count = rows,
            training = training,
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
            errors = (&self.errors, 0..rows * self.shape.outputs),
            partials = &self.partials,
        ];
        let (threads, passes) = match self.summation {
            // No more subgroups than have a copy of the gradient, or a row.
            Summation::Subgroups { subgroups, .. } => (
                subgroup::SIZE * subgroups.min(rows.div_ceil(subgroup::SIZE)),
                if training { 3.0 } else { 1.0 },
            ),
            Summation::Tiles(_) => (rows, 2.0),
        };
        let flops = passes * rows as f64 * self.shape.flops();
        queue.run(&self.kernel, threads, flops, &args)
    }
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}
