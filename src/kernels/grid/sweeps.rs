//! A grid's backward and forward sweeps (`shaders/grid_backward.wgsl`, `grid_forward.wgsl`).
//!
//! A step is a pass for the drift and then one for each column of the noise. The forward passes are the
//! transposes of the backward ones, so the mean of a function under the masses is exactly its value
//! stepped back. A law that is narrower than a cell therefore still has the right moments.

use super::axis::{End, Walls};
use super::code::context;
use super::equations::Equations;
use super::mesh::Mesh;
use super::rule::Rule;
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Arg, Array, Gpu, Kernel, Queue, args};
use crate::kernels::quads;

/// The most evaluations of one node's step.
const TRIES: usize = 24;
/// The share of an axis's nodes over which a value goes on beyond an open end.
const OVERHANG: f64 = 0.06;
/// The unit of a mass on the device.
const UNIT: f64 = 1.0 / (1_u64 << 61) as f64;
/// Stands for a wall that the grid does not reach.
const NO_WALL: f64 = 1e37;

const AXIS_ARGS: [[&str; 7]; 3] = [
    [
        "count0", "centre0", "scale0", "pitch0", "phase0", "low0", "high0",
    ],
    [
        "count1", "centre1", "scale1", "pitch1", "phase1", "low1", "high1",
    ],
    [
        "count2", "centre2", "scale2", "pitch2", "phase2", "low2", "high2",
    ],
];

/// One step of time, with the mean field at its start.
#[derive(Debug, Clone)]
pub(crate) struct Step<'a> {
    pub times: [f64; 2],
    /// For each column of the noise.
    pub rules: &'a [Rule],
    pub moments: &'a [f32],
    /// A row for each node.
    pub fields: &'a [f32],
}

/// Where the search for a node's record begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Guess {
    /// At its record one step later, except in the last step.
    Later,
    /// At the record that it has.
    Own,
    /// The controls of that record are kept, which gives the cost of following them.
    Kept,
}

/// The masses after one step.
#[derive(Debug, Clone, Default)]
pub(crate) struct Moved {
    pub masses: Vec<f32>,
    /// Those that met a barrier, and the mean share of the step after which they did.
    pub exited: Vec<f32>,
    pub share: f64,
}

struct Pass {
    /// A particle system has none.
    backward: Option<Kernel>,
    forward: Kernel,
    /// The columns of the noise that it takes.
    columns: std::ops::Range<usize>,
    /// The nodes of one interpolation, and the arithmetic of the equations.
    stencil: usize,
    flops: usize,
}

pub(crate) struct Sweeps {
    /// The drift's, then the noise's.
    passes: Vec<Pass>,
    record_quads: usize,
    values: std::ops::Range<usize>,
    law_sizes: [usize; 2],
    discount: f64,
    horizon: f64,
    has_barrier: bool,
    is_levelled: bool,
    usual_start: Vec<f64>,
}

impl Sweeps {
    pub fn new(gpu: &Gpu, equations: &Equations) -> Result<Self> {
        let (form, count) = (&equations.form, equations.columns.len());
        let split = if equations.is_joint { 0 } else { count };
        let noises = (0..split).map(|column| (false, column..column + 1));
        let pass = |(has_drift, columns): (bool, std::ops::Range<usize>)| {
            let context = |is_forward| {
                context(
                    equations,
                    has_drift,
                    &equations.columns[columns.clone()],
                    is_forward,
                )
            };
            let ((forward, mut flops), name) =
                (context(true), if has_drift { "drift" } else { "noise" });
            let backward = (!form.rates.is_empty()).then(|| {
                let backward;
                (backward, flops) = context(false);
                gpu.kernel("grid_backward", &format!("grid {name} back"), backward)
            });
            let stencil = 1 << (2 * forward["axes"].as_array().map_or(0, Vec::len));
            Ok(Pass {
                backward: backward.transpose()?,
                forward: gpu.kernel("grid_forward", &format!("grid {name}"), forward)?,
                columns,
                stencil,
                flops,
            })
        };
        Ok(Self {
            passes: [(true, split..count)]
                .into_iter()
                .chain(noises)
                .map(pass)
                .collect::<Result<_>>()?,
            record_quads: equations.record_quads(),
            values: form.values(),
            law_sizes: equations.law_sizes(0),
            discount: form.choice.as_ref().map_or(0.0, |choice| choice.discount),
            horizon: form.horizon,
            usual_start: form.graph.compile(&form.initial).run(|input| match input {
                Input::Data(column) => form.draws.data[column].into(),
                _ => 0.5,
            }),
            is_levelled: equations.is_levelled(),
            has_barrier: equations.exits.barrier.is_some(),
        })
    }

    /// The most steps of one call, on a mesh of so many nodes.
    pub fn window(&self, gpu: &Gpu, nodes: usize) -> usize {
        let widest = self.record_quads.max(quads(self.law_sizes[1])).max(1);
        (gpu.limits.array_quads.min(1 << 20) / (widest * (nodes + 1)))
            .saturating_sub(2)
            .max(1)
    }

    /// The nodes that one node's step reads or writes, which is a measure of its time.
    pub fn reads(&self, rules: &[Rule]) -> usize {
        self.passes
            .iter()
            .map(|pass| pass.stencil * pass.points(rules))
            .sum()
    }

    /// Fills in the `records` of each of some consecutive steps. They end on those of the time after.
    pub fn backward(
        &self,
        queue: &mut Queue,
        mesh: &Mesh,
        steps: &[Step],
        records: &mut [f32],
        guess: Guess,
    ) -> Result<()> {
        let (gpu, nodes, width) = (queue.gpu().clone(), mesh.count(), 4 * self.record_quads);
        let shared = self.shared(&gpu, mesh, steps)?;
        let last = records[steps.len() * nodes * width..].chunks(width);
        let mut tables: Vec<f32> = last
            .flat_map(|record| &record[self.values.clone()])
            .copied()
            .collect();
        let (slice, mut turn) = (tables.len(), 0);
        tables.resize(2 * slice, 0.0);
        let tables = Array::with(&gpu, "grid's values", &tables)?;
        let on_device = Array::with(&gpu, "grid's records", records)?;
        for (index, step) in steps.iter().enumerate().rev() {
            for pass in self.passes.iter().rev() {
                let own = args![
                    read_at = turn * slice,
                    write_at = (1 - turn) * slice,
                    guess =
                        index + usize::from(guess == Guess::Later && step.times[1] < self.horizon),
                    tries = if guess == Guess::Kept { 1 } else { TRIES },
                    exits_at = 0_usize,
                    clears = false,
                    tables = &tables,
                    records = &on_device,
                ];
                let kernel = pass
                    .backward
                    .as_ref()
                    .expect("there are values to step back");
                shared.run(queue, (pass, kernel), (index, step), &own)?;
                turn = 1 - turn;
            }
        }
        records.copy_from_slice(&queue.read_all(&on_device)?);
        for column in self.values.clone().filter(|_| self.is_levelled) {
            let mut later =
                f64::from(records[(steps.len() * nodes + shared.middle) * width + column]);
            for (step, records) in steps.iter().zip(records.chunks_mut(nodes * width)).rev() {
                let taken = later * self.discount(step);
                later = taken + f64::from(records[shared.middle * width + column]);
                records[column..]
                    .iter_mut()
                    .step_by(width)
                    .for_each(|value| *value += taken as f32);
            }
        }
        Ok(())
    }

    /// Moves `masses` through some consecutive steps, under their `records`.
    pub fn forward(
        &self,
        queue: &mut Queue,
        mesh: &Mesh,
        steps: &[Step],
        records: &[f32],
        masses: &[f32],
    ) -> Result<Vec<Moved>> {
        let (gpu, nodes) = (queue.gpu().clone(), mesh.count());
        let shared = self.shared(&gpu, mesh, steps)?;
        // Two slices of scratch and the start are followed by each step's masses and exits.
        let (slice, each) = (nodes + 1, 1 + usize::from(self.has_barrier));
        let after = |step: usize| (3 + step * each) * slice;
        let mut words = vec![0_i64; after(steps.len())];
        for (word, &mass) in words[2 * slice..].iter_mut().zip(masses) {
            *word = (f64::from(mass) / UNIT) as i64;
        }
        let words = Array::with(&gpu, "grid's masses", &words)?;
        let records = Array::with(&gpu, "grid's records", records)?;
        let mut read_at = 2 * slice;
        for (index, step) in steps.iter().enumerate() {
            for (number, pass) in self.passes.iter().enumerate() {
                let is_last = number + 1 == self.passes.len();
                let write_at = if is_last {
                    after(index)
                } else {
                    number % 2 * slice
                };
                let own = args![
                    read_at = read_at,
                    write_at = write_at,
                    guess = 0_usize,
                    tries = 0_usize,
                    exits_at = after(index) + slice,
                    clears = number > 0,
                    masses = &words,
                    records = &records,
                ];
                shared.run(queue, (pass, &pass.forward), (index, step), &own)?;
                read_at = write_at;
            }
        }
        let words: Vec<i64> = bytemuck::pod_collect_to_vec(&queue.read_all(&words)?);
        let moved = |step: usize| {
            let masses = |first: usize| {
                words[first..][..slice]
                    .iter()
                    .map(|&it| (it as f64 * UNIT) as f32)
            };
            let mut exited = Vec::from_iter((1..each).flat_map(|_| masses(after(step) + slice)));
            let share = exited.pop().unwrap_or(0.0) / exited.iter().sum::<f32>();
            Moved {
                masses: masses(after(step)).take(nodes).collect(),
                share: if share.is_nan() {
                    1.0
                } else {
                    share.clamp(0.0, 1.0).into()
                },
                exited,
            }
        };
        Ok((0..steps.len()).map(moved).collect())
    }

    fn discount(&self, step: &Step) -> f64 {
        (-self.discount * (step.times[1] - step.times[0])).exp()
    }

    fn shared(&self, gpu: &Gpu, mesh: &Mesh, steps: &[Step]) -> Result<Shared> {
        let (mut gaps, mut axes) = (Vec::<f32>::new(), Vec::new());
        for (i, axis) in mesh.axes.iter().enumerate() {
            let (span, count) = (axis.span, axis.count());
            for gap in 0..=count {
                let (around, node) = (axis.neighbours(gap, Walls::Mirror), gap.min(count - 1));
                gaps.extend(around.places.map(|place| (place - span.centre) as f32));
                gaps.extend(
                    around
                        .nodes
                        .map(|node| f32::from_bits((node * mesh.stride(i)) as u32)),
                );
                gaps.extend(
                    [axis.nodes[node] - span.centre, axis.widths[node], 0.0, 0.0]
                        .map(|it| it as f32),
                );
            }
            let wall = |side: usize| match span.ends[side] {
                End::Open => [-NO_WALL, NO_WALL][side],
                _ => span.limits[side] - span.centre,
            };
            let reals = [
                span.centre,
                1.0 / span.width,
                1.0 / axis.rise,
                1.0 - axis.first / axis.rise,
                wall(0),
                wall(1),
            ];
            axes.extend(
                AXIS_ARGS[i]
                    .into_iter()
                    .zip([Arg::from(count)].into_iter().chain(reals.map(Arg::from))),
            );
        }
        let (mut rows, mut fields) = (Vec::new(), Vec::new());
        let padded = |table: &mut Vec<f32>, row: &[f32]| {
            table.extend(row);
            table.resize(table.len().next_multiple_of(4), 0.0);
        };
        for step @ Step {
            times: [start, end],
            moments,
            fields: own,
            ..
        } in steps
        {
            rows.extend([*start, end - start, *end, self.discount(step)].map(|it| it as f32));
            padded(&mut rows, moments);
            own.chunks(self.law_sizes[1].max(1))
                .for_each(|row| padded(&mut fields, row));
        }
        Ok(Shared {
            nodes: mesh.count(),
            middle: mesh.nearest(&self.usual_start),
            overhang: if mesh.axes.iter().all(|axis| axis.core.is_none()) {
                OVERHANG
            } else {
                0.0
            },
            axes,
            gaps: Array::with(gpu, "grid's nodes", &gaps)?,
            steps: Array::with(gpu, "grid's steps", &rows)?,
            fields: Array::with(gpu, "grid's pair terms", &fields)?,
        })
    }
}

impl Pass {
    /// Columns that are taken together share the rule of the one that moves furthest.
    fn rule(&self, rules: &[Rule]) -> Option<Rule> {
        rules[self.columns.clone()]
            .iter()
            .copied()
            .max_by_key(|rule| rule.half)
    }

    fn points(&self, rules: &[Rule]) -> usize {
        self.rule(rules)
            .map_or(1, |rule| self.columns.len() * (2 * rule.half + 1))
    }
}

/// What every pass over some steps reads.
struct Shared {
    nodes: usize,
    middle: usize,
    overhang: f64,
    axes: Vec<(&'static str, Arg<'static>)>,
    gaps: Array,
    steps: Array,
    fields: Array,
}

impl Shared {
    fn run(
        &self,
        queue: &mut Queue,
        (pass, kernel): (&Pass, &Kernel),
        (index, step): (usize, &Step),
        own: &[(&str, Arg)],
    ) -> Result<()> {
        let rule = pass.rule(step.rules).unwrap_or_default();
        let shared = args![
            step = index,
            middle = self.middle,
            overhang = self.overhang,
            half = rule.half,
            spacing = rule.spacing,
            decay = rule.decay,
            height = rule.height,
            gaps = &self.gaps,
            steps = &self.steps,
            fields = &self.fields,
        ];
        let flops = pass.flops + pass.points(step.rules) * (100 + 8 * pass.stencil);
        queue.run(
            kernel,
            self.nodes,
            (self.nodes * flops) as f64,
            &[own, &shared, &self.axes].concat(),
        )
    }
}
