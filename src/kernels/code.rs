//! The bodies of the WGSL functions that come from a problem's expressions.

use std::fmt::Write;

use super::{Rows, Slots, milstein};
use crate::expr::{Graph, Id, Input, Op};
use crate::problem::Model;
use crate::problem::boundary::FreeStep;

/// Component `index` of an array of quads.
pub(super) fn component(array: &str, index: usize) -> String {
    format!("{array}[{}].{}", index / 4, ["x", "y", "z", "w"][index % 4])
}

/// Scalar expressions as quads, the last one padded with zeros.
pub(super) fn packed(values: &[String]) -> Vec<String> {
    let quad = |chunk: &[String]| {
        let lanes: Vec<&str> = (0..4)
            .map(|lane| chunk.get(lane).map_or("0.0", String::as_str))
            .collect();
        format!("vec4f({})", lanes.join(", "))
    };
    values.chunks(4).map(quad).collect()
}

/// An array, its quads, and its first values. The rest are 0.
pub(super) type Filling<'a> = (&'a str, usize, &'a [Id]);

/// Statements that fill arrays of quads, each quad as soon as it is known. No input may lie in them.
pub(super) fn fill(graph: &Graph, parts: &[Filling], input: impl FnMut(Input) -> String) -> String {
    let roots: Vec<Id> = parts.iter().flat_map(|part| part.2).copied().collect();
    let code = graph.wgsl(&roots, input);
    let (mut text, mut first) = (String::new(), 0);
    for &(array, quads, ids) in parts {
        for quad in 0..quads {
            let roots = first + ids.len().min(4 * quad)..first + ids.len().min(4 * quad + 4);
            text += code.statements_for(roots.clone());
            let value = packed(&code.values[roots])
                .pop()
                .unwrap_or("vec4f()".into());
            let _ = writeln!(text, "    {array}[{quad}] = {value};");
        }
        first += ids.len();
    }
    text
}

/// The name of an input among a path's own arrays.
pub(super) fn point_input(input: Input, rows: &Rows, moments: &Slots) -> String {
    match input {
        Input::Time => component("my.x", rows.x_size),
        Input::X(i) => component("my.x", i),
        Input::Y(i) => component("my.y", i),
        Input::Z(i) => component("my.z", i),
        Input::Field(i) => component("my.field", i),
        Input::Moment(i) => component("my.moment", moments.columns[i]),
        other => unreachable!("a checked problem's coefficients do not read {other:?}"),
    }
}

/// `count` inputs of one kind.
pub(super) fn inputs(kind: fn(usize) -> Input, count: usize) -> Vec<Input> {
    (0..count).map(kind).collect()
}

/// The nodes of `Free` inputs.
pub(super) fn free(graph: &mut Graph, indices: std::ops::Range<usize>) -> Vec<Id> {
    indices.map(|i| graph.input(Input::Free(i))).collect()
}

/// One step's change of a state row (X, t | Y), as `drift_part * dt + noise_part`.
/// The Brownian increments are the first `Free` inputs.
pub(super) struct Increment {
    pub graph: Graph,
    pub drift_part: Vec<Id>,
    pub noise_part: Vec<Id>,
}

impl Increment {
    /// What the rollout calls the free inputs after the increments: see [`super::Pass`].
    pub const STEP: [&str; 3] = ["dt", "p.tilt", "p.growth"];

    pub fn of(model: &Model, rows: &Rows) -> Self {
        let mut graph = model.graph.clone();
        let increments = free(&mut graph, 0..model.noise);
        let mut drift_part = vec![graph.constant(0.0); 4 * rows.state];
        let mut noise_part = drift_part.clone();
        for (i, row) in model.diffusion.chunks(model.noise).enumerate() {
            drift_part[i] = model.drift[i];
            noise_part[i] = graph.dot(row, &increments);
        }
        drift_part[rows.x_size] = graph.constant(1.0);
        let z = model.z_values(&mut graph);
        for (i, (&driver, z)) in model.driver.iter().zip(z.chunks(model.noise)).enumerate() {
            drift_part[4 * rows.x + i] = graph.neg(driver);
            noise_part[4 * rows.x + i] = graph.dot(z, &increments);
        }
        Self {
            graph,
            drift_part,
            noise_part,
        }
    }

    /// The same step with Milstein's term. After the increments, the free inputs are those of
    /// [`Increment::STEP`], and then Γ's factors.
    pub fn with_gamma(mut self, model: &Model, rows: &Rows) -> Self {
        let (graph, noise) = (&mut self.graph, model.noise);
        let first = noise + Self::STEP.len();
        let (z, inputs) = (model.z_values(graph), free(graph, 0..noise + 1));
        let terms = milstein::terms(graph, &z, &inputs[..noise], inputs[noise]);
        let factors = free(graph, first..first + terms.len());
        let (term, part) = (
            graph.dot(&factors, &terms),
            &mut self.noise_part[4 * rows.x],
        );
        *part = graph.add(*part, term);
        self
    }

    /// The same step, which also adds to the martingale of [`Rows::has_martingale`].
    pub fn with_martingale(mut self, rows: &Rows) -> Self {
        self.noise_part[4 * rows.x + Rows::SPARE] = self.noise_part[4 * rows.x];
        self
    }

    /// The same step, which also moves what [`super::Design::weighted`] describes.
    pub fn weighted(mut self, model: &Model, rows: &Rows) -> Self {
        let (graph, first) = (&mut self.graph, 4 * rows.x);
        let slope = graph.gradient(model.driver[0], &inputs(Input::Z, model.noise));
        let increments = free(graph, 0..model.noise);
        let [dt, share, rate] =
            [0, 1, 2].map(|index| graph.input(Input::Free(model.noise + index)));
        let (mut growth, time) = (graph.dot(&slope, &increments), graph.input(Input::Time));
        if !model.is_coupled() {
            growth = discounted(graph, model.driver[0], growth, (rate, dt));
        }
        let passed = graph.scale(1.0 / model.horizon, time);
        for (entry, weight) in Rows::RATIOS.zip([graph.constant(1.0), passed]) {
            let excess = graph.input(Input::Y(entry));
            let ratio = graph.add(weight, excess);
            self.noise_part[first + entry] = graph.mul(ratio, growth);
        }

        // With no tilt, an undefined slope must not reach the path.
        let zero = graph.constant(0.0);
        let (is_tilted, length) = (graph.less(zero, share), graph.mul(share, dt));
        let shift = |&slope: &Id| {
            let shift = graph.mul(length, slope);
            graph.choose(is_tilted, shift, zero)
        };
        let shifts: Vec<Id> = slope.iter().map(shift).collect();
        let (along, square) = (graph.dot(&shifts, &increments), graph.dot(&shifts, &shifts));
        let half = graph.scale(0.5, square);
        let gain = graph.sub(half, along);
        let log_density = graph.div(gain, dt);
        let spare = &mut self.noise_part[first + Rows::SPARE];
        *spare = graph.choose(is_tilted, log_density, *spare);
        let tilted = increments
            .iter()
            .zip(shifts)
            .map(|(&dw, shift)| (dw, graph.add(dw, shift)));
        let tilted = tilted.collect();
        self.noise_part = graph.replace(&self.noise_part, &tilted);
        self
    }

    pub fn body(&self, rows: &Rows, input: impl FnMut(Input) -> String) -> String {
        fill(
            &self.graph,
            &[
                ("my.drift", rows.state, &self.drift_part),
                ("my.noise", rows.state, &self.noise_part),
            ],
            input,
        )
    }
}

/// A step's `growth` of a likelihood ratio, once that also undoes what the driver's slope in Y does to an error
/// beyond the mean `rate`.
fn discounted(graph: &mut Graph, driver: Id, growth: Id, (rate, dt): (Id, Id)) -> Id {
    let (one, slope) = (
        graph.constant(1.0),
        graph.gradient(driver, &[Input::Y(0)])[0],
    );
    let (mean, lost) = (graph.mul(rate, dt), graph.mul(slope, dt));
    let (mean, own) = (graph.apply(Op::Exp, &[mean]), graph.sub(one, lost));
    let (ratio, discount) = (graph.add(one, growth), graph.div(mean, own));
    let ratio = graph.mul(ratio, discount);
    graph.sub(ratio, one)
}

/// Expressions of a step that may meet a boundary, in a path's arrays, with `moved` for its end, and in `dt`.
pub(super) struct Edge<'a> {
    pub graph: Graph,
    model: &'a Model,
    rows: &'a Rows,
}

impl<'a> Edge<'a> {
    pub fn of(model: &'a Model, rows: &'a Rows) -> Self {
        Self {
            graph: model.graph.clone(),
            model,
            rows,
        }
    }

    /// After the increments, the free inputs are the step's length, its end, and the values after it.
    fn firsts(&self) -> [usize; 3] {
        let dt = self.model.noise + self.model.boundary.draws();
        [dt, dt + 1, dt + 1 + self.rows.x_size]
    }

    pub fn with<T>(&mut self, build: impl FnOnce(&mut Graph, &FreeStep) -> T) -> T {
        let ([dt, end, later], graph) = (self.firsts(), &mut self.graph);
        let (draws, end) = (free(graph, self.model.noise..dt), free(graph, end..later));
        let step = FreeStep {
            end: &end,
            dt: graph.input(Input::Free(dt)),
            diffusion: &self.model.diffusion,
            draws: &draws,
        };
        build(graph, &step)
    }

    pub fn later(&mut self) -> Vec<Id> {
        let first = self.firsts()[2];
        free(&mut self.graph, first..first + self.rows.y_size)
    }

    pub fn body(&self, filling: Filling) -> String {
        let ([dt, end, later], moments) = (self.firsts(), Slots::of(&self.model.law.moments));
        let name = |input: Input| match input {
            Input::Free(i) if i < dt => component("my.dw", i),
            Input::Free(i) if i < end => "dt".into(),
            Input::Free(i) if i < later => component("my.moved", i - end),
            Input::Free(i) => component("my.later", i - later),
            other => point_input(other, self.rows, &moments),
        };
        fill(&self.graph, &[filling], name)
    }
}
