//! Least-squares passes of one network over labelled rows (`shaders/fit.wgsl`, or `regress.wgsl` in subgroups).

use std::ops::Range;

use super::{Adam, Gradient, Net, Product, Shape, Step, Summation, subgroup};
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, Shader, args};

/// A step's entry in the `schedule` of `regress.wgsl`.
const SCHEDULE_QUADS: usize = 3;

/// Which labels a pass takes: `rows` of those in `among`, evenly spread, or in order if that is all.
#[derive(Debug, Clone)]
struct Selection {
    among: Range<usize>,
    rows: usize,
    /// Passes with consecutive numbers go on where the one before stopped.
    number: usize,
}

impl Selection {
    /// The first label's place among them, and the stride to each next one.
    fn walk(&self) -> (usize, usize) {
        let (count, rows) = (self.among.len(), self.rows);
        // Near the golden section, and small enough that the shader's product fits 32 bits.
        let wanted = ((0.618 * count as f64) as usize).min((1 << 31) / rows);
        let stride = (1..=wanted).rev().find(|&s| gcd(s, count) == 1);
        let stride = stride.filter(|_| rows < count).unwrap_or(1);
        (self.number * rows % count * stride % count, stride)
    }
}

pub(crate) struct Fit {
    kernel: Kernel,
    adam: Adam,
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
        let context = serde_json::json!({ "share": true, "widest": shape.widest(), "activation": activation, "net": shape });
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
                subgroups: match batch <= gpu.tiles.subgroup_rows {
                    true => 1,
                    false => subgroup::count(&gpu.tiles, batch, 1),
                },
                runs: 1,
            },
            false => Summation::Tiles(gradient.job(gpu, &[product], &traces, &deltas)?),
        };
        Ok(Self {
            kernel: gpu.kernel(if in_subgroups { "regress" } else { "fit" }, "fit", context)?,
            adam: Adam::new(gpu)?,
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
        self.pass(queue, net, (labels, &selection), false, None)
    }

    /// Fills `errors` for the batch with the given number, and either `partials` or takes a `step`. The loss
    /// is the mean squared error, in units of the network's output scales.
    pub fn differentiate(
        &self,
        queue: &mut Queue,
        net: Net,
        (labels, among): (&Array, Range<usize>),
        number: usize,
        step: Option<&Step>,
    ) -> Result<()> {
        self.pass(
            queue,
            net,
            (labels, &self.batch_of(&among, number)),
            true,
            None,
        )?;
        self.summation.complete(
            queue,
            (&self.partials, 0),
            step.map(|step| (&self.adam, step)),
        )
    }

    /// Takes each of the `steps` on a batch of its own.
    pub fn descend(
        &self,
        queue: &mut Queue,
        net: Net,
        (labels, among): (&Array, Range<usize>),
        steps: &[Step],
    ) -> Result<()> {
        let limits = queue.gpu().limits;
        let by_flops = (limits.flops / self.flops(self.batch)) as usize;
        let at_once = (limits.loops / self.step_loops())
            .min(by_flops)
            .min(limits.array_quads / SCHEDULE_QUADS);
        if at_once == 0 || !matches!(self.summation, Summation::Subgroups { subgroups: 1, .. }) {
            let take = |(number, step)| {
                self.differentiate(queue, net, (labels, among.clone()), number, Some(step))
            };
            return steps.iter().enumerate().try_for_each(take);
        }
        for (first, steps) in (0..).step_by(at_once).zip(steps.chunks(at_once)) {
            let entry = |(number, step): (usize, &Step)| {
                let [rate, weight_decay, square_decay, mean_gain, square_gain] =
                    step.rates().map(|it| (it as f32).to_bits());
                let offset = self.batch_of(&among, number).walk().0 as u32;
                [
                    [offset, 0, 0, 0],
                    [rate, weight_decay, square_decay, 0],
                    [mean_gain, square_gain, 0, 0],
                ]
            };
            let schedule: Vec<[[u32; 4]; SCHEDULE_QUADS]> =
                (first..).zip(steps).map(entry).collect();
            let schedule = Array::with(queue.gpu(), "learning rates", &schedule)?;
            self.pass(
                queue,
                net,
                (labels, &self.batch_of(&among, first)),
                true,
                Some((steps, &schedule)),
            )?;
        }
        Ok(())
    }

    fn batch_of(&self, among: &Range<usize>, number: usize) -> Selection {
        Selection {
            among: among.clone(),
            rows: self.batch,
            number,
        }
    }

    /// The loop iterations of a lone subgroup in one step: for its rows, then for the weights.
    fn step_loops(&self) -> usize {
        let for_rows = self.batch.div_ceil(subgroup::SIZE) * (2 + subgroup::SIZE);
        1 + for_rows + 2 * Shader::TURNS + self.shape.quads.div_ceil(subgroup::SIZE)
    }

    fn flops(&self, rows: usize) -> f64 {
        let passes = match self.summation {
            Summation::Subgroups { .. } => 3.0,
            Summation::Tiles(_) => 2.0,
        };
        passes * rows as f64 * self.shape.flops()
    }

    /// If it is `stepping`, the dispatch itself takes those steps, under their schedule.
    fn pass(
        &self,
        queue: &mut Queue,
        net: Net,
        (labels, selection): (&Array, &Selection),
        training: bool,
        stepping: Option<(&[Step], &Array)>,
    ) -> Result<()> {
        let (rows, (offset, stride)) = (selection.rows, selection.walk());
        let steps = stepping.map_or(&[][..], |it| it.0);
        let own = args![
            count = rows,
            training = training,
            first_label = selection.among.start,
            label_count = selection.among.len(),
            offset = offset,
            stride = stride,
            net_at = net.at,
            weights_at = net.at,
            weight = 1.0 / rows as f64,
            weights = (
                net.weights,
                steps.first().map_or(0..0, |it| it.quads.clone())
            ),
            labels = labels,
            traces = (&self.traces, 0..rows * self.shape.trace),
            deltas = (&self.deltas, 0..rows * self.shape.deltas),
            errors = (&self.errors, 0..rows * self.shape.outputs),
            partials = &self.partials,
            steps = steps.len(),
            schedule = stepping.map(|it| it.1),
        ];
        let threads = match self.summation {
            // No more subgroups than have a copy of the gradient, or a row.
            Summation::Subgroups { subgroups, .. } if training => {
                subgroup::SIZE * subgroups.min(rows.div_ceil(subgroup::SIZE))
            }
            Summation::Subgroups { .. } => {
                subgroup::SIZE * subgroup::count(&queue.gpu().tiles, rows, 1)
            }
            Summation::Tiles(_) => rows,
        };
        // Of two arguments with one name, the first counts.
        let args = [&own[..], &Step::args(steps.first())].concat();
        queue.run(
            &self.kernel,
            threads,
            steps.len().max(1) as f64 * self.flops(rows),
            &args,
        )
    }
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}
