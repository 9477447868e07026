//! Weight gradients as a split-sum matrix product (`shaders/gradient.wgsl`, or `descend.wgsl` under teams).

use super::{Adam, Design, Shape, Step};
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Limits, Queue, args};
use crate::problem::Activation;

/// One network's rows of traces and deltas.
#[derive(Clone, Copy)]
pub(crate) struct Product<'a> {
    pub shape: &'a Shape,
    pub rows: usize,
    pub trace_at: usize,
    pub delta_at: usize,
}

/// How a gradient is summed over rows, into copies that Adam adds up.
pub(crate) enum Summation {
    /// Within the kernel that finds the deltas: each subgroup makes a copy in each of its dispatches.
    Subgroups { subgroups: usize, runs: usize },
    /// By a kernel of its own, from stored traces and deltas.
    Tiles(Job),
}

impl Summation {
    pub fn copies(&self) -> usize {
        match self {
            Self::Subgroups { subgroups, runs } => subgroups * runs,
            Self::Tiles(job) => job.splits,
        }
    }

    /// Once the deltas are found: sees that `partials` has their gradient, from copy `first_copy` on. If
    /// they are a batch's last, it may instead take a step on the whole batch's.
    pub fn complete(
        &self,
        queue: &mut Queue,
        (partials, first_copy): (&Array, usize),
        step: Option<(&Adam, &Step)>,
    ) -> Result<()> {
        match self {
            Self::Tiles(job) if job.can_step => {
                return job.run(queue, (partials, first_copy), step.map(|it| it.1));
            }
            Self::Tiles(job) => job.run(queue, (partials, first_copy), None)?,
            Self::Subgroups { .. } => {}
        }
        step.map_or(Ok(()), |(adam, step)| adam.step(queue, step, partials))
    }
}

/// The tiles that cover some networks, which lie one after another in the weights.
pub(crate) struct Job {
    kernel: Kernel,
    tiles: Array,
    traces: Array,
    deltas: Array,
    count: usize,
    flops: f64,
    /// Whether each workgroup sums all the rows of its tile, and so can take Adam's step too.
    can_step: bool,
    /// With fewer splits, a thread would loop too long.
    fewest_splits: usize,
    /// The partial copies of the gradient that one run writes.
    pub splits: usize,
    /// The networks' weights together.
    pub quads: usize,
}

impl Job {
    /// The same job as one of `parts`, whose copies must together fit one array and Adam's loop.
    pub fn one_of(mut self, parts: usize, limits: &Limits) -> Self {
        let room = (limits.array_quads / self.quads).min(limits.loops) / parts;
        self.splits = self.splits.min(room & !15).max(self.fewest_splits);
        self
    }

    fn run(
        &self,
        queue: &mut Queue,
        (partials, first_split): (&Array, usize),
        step: Option<&Step>,
    ) -> Result<()> {
        let own = args![
            stepping = step.is_some(),
            tile_count = self.count,
            splits = self.splits,
            first_split = first_split,
            weight_quads = self.quads,
            tiles = &self.tiles,
            traces = &self.traces,
            deltas = &self.deltas,
            partials = partials,
        ];
        let args = [&own[..], &Step::args(step)].concat();
        queue.run(&self.kernel, self.count * self.splits, self.flops, &args)
    }
}

/// A shape of tile. Its kernel is compiled with its first job, since subgroups need none.
pub(crate) struct Gradient {
    pub(super) activation: Activation,
    ins: usize,
    outs: usize,
}

impl Gradient {
    /// The tile that covers the network with the most rows at the least cost.
    pub fn new(gpu: &Gpu, design: &Design) -> Self {
        let busiest = design.z.iter().chain(&design.field).next();
        let (shape, activation) = (busiest.unwrap_or(&design.start), design.activation);
        let cost = |&(ins, outs): &(usize, usize)| -> usize {
            // A load costs about as much as one and a half blocks, and an activation as one.
            let per_tile = 5 * ins + 3 * outs + 2 * ins * outs;
            let layers = shape.layers.iter();
            let tiles = layers.map(|l| l.inputs.div_ceil(ins) * l.outputs.div_ceil(outs));
            per_tile * tiles.sum::<usize>()
        };
        let (ins, outs) = (1..=4)
            .flat_map(|ins| (1..=8).map(move |outs| (ins, outs)))
            .filter(|(ins, outs)| !gpu.tiles.teams && ins * outs <= gpu.tiles.gradient_blocks)
            .min_by_key(cost)
            .unwrap_or((1, 1));
        Self {
            activation,
            ins,
            outs,
        }
    }

    pub fn job(
        &self,
        gpu: &Gpu,
        products: &[Product],
        traces: &Array,
        deltas: &Array,
    ) -> Result<Job> {
        let mut fields: Vec<usize> = Vec::new();
        let mut quads = 0;
        for product in products {
            let shape = product.shape;
            for layer in shape.all_layers() {
                // Gated units are stored as the last layer reads them.
                let is_gated = shape.is_gated() && layer.number + 1 == shape.layers.len();
                let activated = usize::from(!is_gated) * layer.activated;
                for k in (0..layer.inputs).step_by(self.ins) {
                    for c in (0..layer.outputs).step_by(self.outs) {
                        fields.extend([
                            product.trace_at + layer.trace + k,
                            shape.trace,
                            product.delta_at + layer.deltas + c,
                            shape.deltas,
                            product.rows,
                            self.ins.min(layer.inputs - k),
                            self.outs.min(layer.outputs - c),
                            activated.saturating_sub(k),
                            quads + layer.blocks + 4 * (k * layer.outputs + c),
                            4 * layer.outputs,
                            quads + layer.biases + c,
                            usize::from(k == 0),
                        ]);
                    }
                }
            }
            quads += shape.quads;
        }
        let fields: Vec<u32> = fields.into_iter().map(|field| field as u32).collect();

        let rows = products.iter().map(|p| p.rows).max().unwrap_or(1);
        // Adam adds the copies up one by one, so there must not be too many.
        let room = (gpu.limits.array_quads / (4 * quads)).min(gpu.limits.loops / 64);
        let splits = rows.div_ceil(gpu.tiles.gradient_rows).min(room);
        let fewest_splits = rows.div_ceil(gpu.limits.loops).next_multiple_of(16);
        let flops = products.iter().map(|p| p.rows as f64 * p.shape.flops());
        let Self {
            activation,
            ins,
            outs,
        } = self;
        let mut context = serde_json::json!({ "ins": ins, "outs": outs, "activation": activation });
        let (name, splits, fewest_splits) = if gpu.tiles.teams {
            // A block and its bias.
            context["reduces"] = 5.into();
            ("descend", 1, 1)
        } else {
            (
                "gradient",
                splits.next_multiple_of(16).max(fewest_splits),
                fewest_splits,
            )
        };
        Ok(Job {
            kernel: gpu.kernel(name, name, context)?,
            can_step: gpu.tiles.teams,
            tiles: Array::with(gpu, "gradient tiles", &fields)?,
            traces: traces.clone(),
            deltas: deltas.clone(),
            count: fields.len() / 12,
            flops: flops.sum(),
            fewest_splits,
            splits,
            quads,
        })
    }
}
