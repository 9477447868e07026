//! The rollout in reverse (`shaders/adjoint.wgsl`).

use super::code::{Change, body, component, free, inputs, point_input};
use super::rollout::SlabCost;
use super::{Design, Pass, Slots};
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Gpu, Kernel, Queue, args};
use crate::problem::Model;

pub(crate) struct Adjoint {
    kernel: Kernel,
    cost: SlabCost,
}

impl Adjoint {
    pub fn new(gpu: &Gpu, model: &Model, design: &Design) -> Result<Self> {
        let rows = &design.rows;
        let Change {
            mut graph,
            trend,
            shock,
        } = Change::of(model, rows);
        // After the increments, the free inputs are the cotangents of the trend, then the shock.
        let (noise, width) = (model.noise, trend.len());
        let first = if design.coupled { 0 } else { 4 * rows.x };
        let outputs = [&trend[first..], &shock[first..]].concat();
        let bars = free(&mut graph, noise..noise + 2 * width);
        let bars = [&bars[first..width], &bars[width + first..]].concat();

        let coupled = usize::from(design.coupled);
        let wanted = [
            (".x", inputs(Input::X, coupled * model.x_size())),
            (".field", inputs(Input::Field, coupled * rows.field_size)),
            (".y", inputs(Input::Y, model.y_size())),
            (".z", inputs(Input::Z, model.z_size())),
        ];
        let all: Vec<Input> = wanted.iter().flat_map(|part| part.1.clone()).collect();
        let slopes = graph.pullback(&outputs, &bars, &all);
        let mut rest = slopes.as_slice();
        let parts = wanted.map(|(path, inputs)| {
            let (these, others) = rest.split_at(inputs.len());
            rest = others;
            (path, these)
        });

        let moments = Slots::of(&model.law.moments);
        let name = |input: Input| match input {
            Input::Free(i) if i < noise => component("at.dw", i),
            Input::Free(i) if i < noise + width => component("bar.trend", i - noise),
            Input::Free(i) => component("bar.shock", i - noise - width),
            other => point_input(other, rows, &moments),
        };
        let mut context = design.context();
        context["pullback"] = body(&graph, "Point", &parts, name).into();
        let field = design.running_field().filter(|_| design.coupled);
        Ok(Self {
            kernel: gpu.kernel("adjoint", "adjoint", context)?,
            cost: SlabCost::of(design.z.iter().chain(field), graph.cost(&slopes)),
        })
    }

    /// Takes the tape's costates back through all its slabs, to the start network at `start_at`.
    pub fn run(&self, queue: &mut Queue, pass: &Pass, start_at: usize) -> Result<()> {
        let tape = pass.tape;
        let slabs = pass.first_slab..pass.first_slab + tape.sizes.slabs;
        let runs = self.cost.split(slabs, tape.paths, &queue.gpu().limits);
        for slabs in runs.iter().rev() {
            let own = args![
                start_at = start_at,
                start_trace_at = tape.paths * tape.sizes.start_trace_at,
                start_delta_at = tape.paths * tape.sizes.start_delta_at,
                records = &tape.records,
                traces = &tape.traces,
                costates = &tape.costates,
                deltas = &tape.deltas,
            ];
            let flops = self.cost.flops * (tape.paths * slabs.len()) as f64;
            let args = [&own[..], &pass.args(slabs)].concat();
            queue.run(&self.kernel, tape.paths, flops, &args)?;
        }
        Ok(())
    }
}
