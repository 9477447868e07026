//! The rollout in reverse (`shaders/adjoint.wgsl`).

use super::code::{Increment, component, fill, free, inputs, point_input};
use super::rollout::SubstepCost;
use super::{Design, Pass, Shape, Slots, Summation, milstein, quads, subgroup};
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};
use crate::problem::Model;

pub(crate) struct Adjoint {
    kernel: Kernel,
    pub cost: SubstepCost,
    /// The arithmetic of the weight gradient, per path and substep.
    gradient_flops: f64,
}

/// Fills `my.factors` with the loss's derivatives in them. Z's direction in Milstein's term counts as given.
fn gather(model: &Model, design: &Design, shape: &Shape) -> String {
    let (mut graph, rows) = (model.graph.clone(), &design.rows);
    // The free inputs are the factors, the derivatives in Z, the increments, the derivative in Y, and the step's length.
    let (first_dw, y_bar) = (
        shape.size + rows.z_size,
        shape.size + rows.z_size + model.noise,
    );
    let all = free(&mut graph, 0..y_bar + 2);
    let z = design.z_of(&mut graph, &all[..shape.size]);
    let of_z = inputs(Input::Free, shape.size - shape.gamma);
    let mut derivatives = graph.pullback(&z, &all[shape.size..first_dw], &of_z);
    if shape.gamma > 0 {
        let z = model.z_values(&mut graph);
        let terms = milstein::terms(&mut graph, &z, &all[first_dw..y_bar], all[y_bar + 1]);
        derivatives.extend(terms.into_iter().map(|term| graph.mul(all[y_bar], term)));
    }
    let name = |input: Input| match input {
        Input::Free(i) if i < first_dw => component("my.z_bar", i - shape.size),
        Input::Free(i) if i < y_bar => component("my.dw", i - first_dw),
        Input::Free(i) if i == y_bar => component("my.noise", 4 * rows.x),
        Input::Free(_) => "dt".into(),
        other => point_input(other, rows, &Slots::of(&model.law.moments)),
    };
    fill(
        &graph,
        &[("my.factors", quads(shape.size), &derivatives)],
        name,
    )
}

impl Adjoint {
    pub fn new(gpu: &Gpu, model: &Model, design: &Design) -> Result<Self> {
        let rows = &design.rows;
        let Increment {
            mut graph,
            drift_part,
            noise_part,
        } = Increment::of(model, rows);
        // After the increments, the free inputs are the cotangents of the drift_part, then the noise_part.
        let (noise, width) = (model.noise, drift_part.len());
        let first = if design.coupled { 0 } else { 4 * rows.x };
        let outputs = [&drift_part[first..], &noise_part[first..]].concat();
        let bars = free(&mut graph, noise..noise + 2 * width);
        let bars = [&bars[first..width], &bars[width + first..]].concat();

        let coupled = usize::from(design.coupled);
        let wanted = [
            (
                "my.x_bar",
                coupled * rows.x,
                inputs(Input::X, coupled * model.x_size()),
            ),
            (
                "my.field_bar",
                coupled * rows.field,
                inputs(Input::Field, coupled * rows.field_size),
            ),
            ("my.y_bar", rows.y, inputs(Input::Y, model.y_size())),
            ("my.z_bar", rows.z, inputs(Input::Z, model.z_size())),
        ];
        let all: Vec<Input> = wanted.iter().flat_map(|part| part.2.clone()).collect();
        let derivatives = graph.pullback(&outputs, &bars, &all);
        let mut rest = derivatives.as_slice();
        let parts = wanted.map(|(array, quads, inputs)| {
            (
                array,
                quads,
                rest.split_off(..inputs.len()).unwrap_or_default(),
            )
        });

        let moments = Slots::of(&model.law.moments);
        let name = |input: Input| match input {
            Input::Free(i) if i < noise => component("my.dw", i),
            Input::Free(i) if i < noise + width => component("my.drift", i - noise),
            Input::Free(i) => component("my.noise", i - noise - width),
            other => point_input(other, rows, &moments),
        };
        let mut context = design.context();
        context["pullback"] = fill(&graph, &parts, name).into();
        if let Some(shape) = design.factored() {
            context["gather"] = gather(model, design, shape).into();
        }
        context["subgroup"] = design.in_subgroups.into();
        let field = design.running_field().filter(|_| design.coupled);
        let networks: Vec<&Shape> = design.z.iter().chain(field).collect();
        let kernel = gpu.kernel("adjoint", "adjoint", context)?;
        Ok(Self {
            cost: SubstepCost::of(&kernel, design, &networks, graph.cost(&derivatives)),
            kernel,
            gradient_flops: design.z.as_ref().map_or(0.0, |z| z.flops()),
        })
    }

    /// Takes the tape's costates back through all its substeps, to the start network at `start_at`.
    /// Subgroups write their copies of the gradient to `partials`, from copy `first_copy` on.
    pub fn run(
        &self,
        queue: &mut Queue,
        pass: &Pass,
        start_at: usize,
        summation: &Summation,
        (partials, first_copy): (&Array, usize),
    ) -> Result<()> {
        let tape = pass.tape;
        let (threads, each) = match summation {
            Summation::Subgroups { subgroups, .. } => (
                subgroup::SIZE * subgroups,
                self.cost.flops + self.gradient_flops,
            ),
            Summation::Tiles(_) => (tape.paths, self.cost.flops),
        };
        let substeps = pass.first_substep..pass.first_substep + tape.sizes.substeps;
        let runs = self
            .cost
            .split(substeps, tape.paths, threads, &queue.gpu().limits);
        for (index, substeps) in runs.iter().rev().enumerate() {
            let own = args![
                first_copy = first_copy + index * threads / subgroup::SIZE,
                start_at = start_at,
                start_trace_at = tape.paths * tape.sizes.start_trace_at,
                start_delta_at = tape.paths * tape.sizes.start_delta_at,
                records = &tape.records,
                traces = &tape.traces,
                costates = &tape.costates,
                deltas = &tape.deltas,
                partials = partials,
            ];
            let args = [&own[..], &pass.args(substeps)].concat();
            queue.run(
                &self.kernel,
                threads,
                each * (tape.paths * substeps.len()) as f64,
                &args,
            )?;
        }
        Ok(())
    }
}
