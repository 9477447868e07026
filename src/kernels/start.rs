//! The first state of each path (`shaders/start.wgsl`).

use super::code::{component, fill};
use super::random::draw_quads;
use super::{Design, Keep, Net, Noise, Tape, quads};
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};
use crate::problem::Model;

/// Where the paths' X comes from. Path i takes start number `(first + i) / repeats`.
#[derive(Clone, Copy)]
pub(crate) enum Origin<'a> {
    /// The initial law.
    Drawn {
        noise: &'a Noise,
        first: usize,
        repeats: usize,
    },
    /// The first `starts` of the initial law, round and round.
    Cycled { noise: &'a Noise, starts: usize },
    /// A table of states, read round and round, with two paths from each.
    Bank { states: &'a Array, first: usize },
    /// The tape's own states: only Y starts anew.
    Here,
}

pub(crate) struct Start {
    kernel: Kernel,
    data: Array,
    data_rows: usize,
    levels: usize,
    state_quads: usize,
    flops: f64,
}

impl Start {
    pub fn new(gpu: &Gpu, model: &Model, design: &Design) -> Result<Self> {
        let draws = &model.draws;
        let (normals, uniforms) = draw_quads(draws);
        let columns = quads(draws.data_columns);
        let mut context = design.context();
        context["normals"] = normals.into();
        context["uniforms"] = uniforms.into();
        context["columns"] = columns.into();

        let name = |input: Input| match input {
            Input::Normal(i) => component("my.normal", i),
            Input::Uniform(i) => component("my.uniforms", i),
            Input::Data(i) => component("my.data", i),
            other => unreachable!("a checked initial law does not read {other:?}"),
        };
        context["initial"] = fill(
            &model.graph,
            &[("my.x", design.rows.x, &model.initial)],
            name,
        )
        .into();

        let data_rows = draws.data.len() / draws.data_columns.max(1);
        let mut data = vec![0.0_f32; 4 * columns * data_rows];
        for (index, &value) in draws.data.iter().enumerate() {
            data[4 * columns * (index / draws.data_columns) + index % draws.data_columns] = value;
        }
        Ok(Self {
            kernel: gpu.kernel("start", "start", context)?,
            data: Array::with(gpu, "rows of the initial law's data", &data)?,
            data_rows,
            levels: design.levels,
            state_quads: design.rows.state,
            flops: design.start.flops() + model.graph.cost(&model.initial) as f64,
        })
    }

    pub fn run(&self, queue: &mut Queue, tape: &Tape, origin: Origin, net: Net) -> Result<()> {
        let (source, first, repeats, draws, bank) = match origin {
            Origin::Drawn {
                noise,
                first,
                repeats,
            } => (0_u32, first, repeats, Some(&noise.draws), None),
            Origin::Bank { states, first } => (1, first, 2, None, Some(states)),
            Origin::Cycled { noise, .. } => (0, 0, 1, Some(&noise.draws), None),
            Origin::Here => (2, 0, 1, None, None),
        };
        let threads = tape.paths * if source == 2 { self.levels } else { 1 };
        let bank_rows = bank.map(|bank| bank.quads() / self.state_quads);
        let trace_at = tape.paths * tape.sizes.start_trace_at;
        let args = args![
            paths = tape.paths,
            source = source,
            first_path = bank_rows.map_or(first, |rows| first % (repeats * rows)),
            repeats = repeats,
            cycle = if let Origin::Cycled { starts, .. } = origin {
                starts
            } else {
                u32::MAX as usize
            },
            bank_rows = bank_rows.unwrap_or(1),
            data_rows = self.data_rows.max(1),
            net_at = net.at,
            tracing = tape.keep == Keep::Everything,
            trace_at = trace_at,
            weights = net.weights,
            draws = draws,
            data = &self.data,
            bank = bank,
            states = &tape.states,
            traces = (&tape.traces, trace_at..tape.traces.quads()),
        ];
        queue.run(&self.kernel, threads, threads as f64 * self.flops, &args)
    }
}
