//! The residual at the end of each path, and the adjoint's seed (`shaders/terminal.wgsl`).

use super::code::{component, fill, free, inputs, point_input};
use super::{Design, Net, Slots, Tape, quads};
use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Gpu, Kernel, Queue, args};
use crate::problem::Model;

/// What Y should equal at the end of a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// The problem's terminal condition.
    Terminal,
    /// The next segment's start network.
    NextStart,
}

pub(crate) struct Terminal {
    kernel: Kernel,
    levels: usize,
    flops: f64,
}

impl Terminal {
    /// The weight of the coarse copy's loss beside the fine copy's. Its residuals are the noisier.
    pub const COARSE_SHARE: f64 = 0.5;

    pub fn new(gpu: &Gpu, model: &Model, design: &Design, goal: Goal) -> Result<Self> {
        let mut graph = model.graph.clone();
        let y_size = model.y_size();
        let (values, net, field_size, moments) = match goal {
            Goal::Terminal => (
                model.final_values(&mut graph),
                design.terminal_field.as_ref().filter(|_| !design.direct),
                model.field_size(1),
                Slots::of(&model.terminal_law.moments),
            ),
            Goal::NextStart => {
                let outputs = inputs(Input::Field, y_size).into_iter();
                let values: Vec<Id> = outputs.map(|output| graph.input(output)).collect();
                (values, Some(&design.start), y_size, Slots::of(&[]))
            }
        };
        let bars = free(&mut graph, 0..y_size);
        let wanted = [
            inputs(Input::X, model.x_size()),
            inputs(Input::Field, field_size),
        ];
        let derivatives = graph.pullback(&values, &bars, &wanted.concat());
        let (x_derivatives, field_derivatives) = derivatives.split_at(model.x_size());
        let name = |input: Input| match input {
            Input::Free(i) => component("my.y_bar", i),
            other => point_input(other, &design.rows, &moments),
        };

        let parts = [
            ("my.x_bar", design.rows.x, x_derivatives),
            ("my.field_bar", quads(field_size), field_derivatives),
        ];
        let mut context = design.context();
        context["goal"] = fill(&graph, &[("my.goal", design.rows.y, &values)], name).into();
        context["pullback"] = fill(&graph, &parts, name).into();
        context["net"] = serde_json::json!(net);
        context["fields"] = quads(field_size).into();
        context["field_size"] = field_size.into();
        context["moments"] = moments.quads.into();
        context["given_quads"] = design.given_quads(field_size).into();
        Ok(Self {
            kernel: gpu.kernel("terminal", "terminal", context)?,
            levels: design.levels,
            flops: (graph.cost(&values) + 2 * y_size) as f64 + net.map_or(0.0, |net| net.flops()),
        })
    }

    /// Fills the tape's residuals, and its costates for a loss of `weight` times each squared residual.
    /// `net` is the goal's network, if it has one.
    pub fn run(
        &self,
        queue: &mut Queue,
        tape: &Tape,
        weight: f64,
        moments: &Array,
        net: Net,
        lenient: bool,
    ) -> Result<()> {
        let args = args![
            paths = tape.paths,
            fine_weight = weight,
            coarse_weight = weight * Self::COARSE_SHARE,
            net_at = net.at,
            lenient = lenient,
            weights = net.weights,
            moments = moments,
            given = &tape.terminal_given,
            emphasis = &tape.emphasis,
            states = &tape.states,
            residuals = &tape.residuals,
            costates = &tape.costates,
        ];
        let threads = self.levels * tape.paths;
        queue.run(&self.kernel, threads, threads as f64 * self.flops, &args)
    }
}
