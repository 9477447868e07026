//! The backward sweep of Markovian iteration (`shaders/targets.wgsl`).

use super::code::{Edge, component, fill, free, inputs, point_input};
use super::rollout::SubstepCost;
use super::{Ansatz, Design, Pass, Slots, Summation, Terminal, quads, subgroup};
use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Gpu, Kernel, Queue, args};
use crate::problem::{Formulation, Model};

pub(crate) struct Targets {
    kernel: Kernel,
    pub cost: SubstepCost,
    in_subgroups: bool,
    substeps_per_step: usize,
}

/// What a sweep trains on.
#[derive(Clone, Copy)]
pub(crate) struct Loss<'a> {
    /// The weight of each path, and the size of Y.
    pub weight: f64,
    pub y_size: f64,
    pub summation: &'a Summation,
    /// Where its copies of the gradient go.
    pub partials: &'a Array,
    pub first_copy: usize,
}

impl Targets {
    /// The weight of Y at t = 0 in the loss, beside 1 for Y over the horizon.
    pub const START_WEIGHT: f64 = 0.25;
    /// The same for each unit of the field's clock. Without it, the short time before the horizon in
    /// which Y moves fastest would hardly count.
    pub const CLOCK_WEIGHT: f64 = 0.2;
    /// In training, the log of the most that a residual grows over the horizon. Any factor leaves
    /// the solution as it is, and a larger one lets a few paths drown out the rest.
    pub const TRAINING_GROWTH: f64 = 3.0;

    /// The weights of Z over the horizon and at t = 0. Where the results read it, as a value's control
    /// does, it needs more of the network than its small share in Y's error would give it.
    pub fn z_weights(model: &Model) -> (f64, f64) {
        if model.reports_z() {
            (4.0, 0.3)
        } else {
            (1.0, 0.0)
        }
    }

    pub fn new(gpu: &Gpu, model: &Model, design: &Design, ansatz: &Ansatz) -> Result<Self> {
        let (mut graph, size, noise) = (ansatz.graph.clone(), model.y_size(), model.noise);
        // After the network's outputs, the free inputs are these four.
        let first = ansatz.outputs();
        let gain = free(&mut graph, first..first + size);
        let covariation = free(&mut graph, first + size..first + 2 * size);
        let dw = free(&mut graph, first + 2 * size..first + 2 * size + noise);
        let dt = graph.input(Input::Free(first + 2 * size + noise));
        let moments = Slots::of(&model.law.moments);
        let plain_dw = if ansatz.tilt.is_empty() {
            "my.dw"
        } else {
            "my.untilted"
        };
        let name = |input: Input| match input {
            Input::Free(i) if i < first => component("my.outputs", i),
            Input::Free(i) if i < first + size => component("my.gain", i - first),
            Input::Free(i) if i < first + 2 * size => component("my.covariation", i - first - size),
            Input::Free(i) if i == first + 2 * size + noise => "dt".into(),
            Input::Free(i) => component(plain_dw, i - first - 2 * size),
            other => point_input(other, &design.rows, &moments),
        };

        let rates = [&model.drift[..], &model.driver].concat();
        let gains = graph.pushforward(&rates, &inputs(Input::Y, size), &gain);
        let (of_drift, of_driver) = gains.split_at(model.x_size());
        let steers = of_drift.iter().any(|&id| !graph.is_zero(id));

        // A Hessian goes with the noise in X, as Z does with W.
        let mut shocks = dw.clone();
        if let Some(states) = model.hessian() {
            let rows = states
                .iter()
                .map(|state| &model.diffusion[state * noise..][..noise]);
            shocks = rows.map(|row| graph.dot(row, &dw)).collect();
            shocks.resize(design.rows.first_common, graph.constant(0.0));
            shocks.extend(&dw[design.rows.first_common..]);
        }
        let mut bars = gain.clone();
        for &row in &covariation {
            bars.extend(shocks.iter().map(|&shock| graph.mul(row, shock)));
        }
        let milstein = ansatz.milstein(&mut graph, &dw, dt);
        bars.extend(&covariation[..milstein.len()]);
        let solution: Vec<Id> = [&ansatz.continuation[..], &ansatz.z, &milstein].concat();
        let pullback = graph.pullback(&solution, &bars, &inputs(Input::Free, first));

        let mut context = ansatz.context(model, design);
        context["steers"] = steers.into();
        let of_y = |array, values| fill(&graph, &[(array, design.rows.y, values)], name);
        context["continuation"] = of_y("my.found", &ansatz.continuation).into();
        context["bounded"] = model
            .boundary
            .stops_y()
            .then(|| of_y("my.within", &ansatz.y))
            .into();
        context["survivors"] = survivors(model, design).into();
        context["start_weight"] = Self::START_WEIGHT.into();
        context["z_weight"] = Self::z_weights(model).0.into();
        context["z_start_weight"] = Self::z_weights(model).1.into();
        context["clock_weight"] = Self::CLOCK_WEIGHT.into();
        context["clock_lead"] = design.timeline.lead().into();
        let changes = [
            (
                "my.moved",
                usize::from(steers) * design.rows.x,
                &of_drift[..usize::from(steers) * of_drift.len()],
            ),
            ("my.gain", design.rows.y, of_driver),
        ];
        context["linearised"] = fill(&graph, &changes, |input| {
            name(input).replace("my.gain", "my.plain")
        })
        .into();
        context["pullback"] =
            fill(&graph, &[("my.outputs_bar", quads(first), &pullback)], name).into();
        let shape = design.z.as_ref().expect("an ansatz has a network");
        let passes = vec![shape; 2 + usize::from(steers) + usize::from(model.boundary.stops_y())];
        let flops = graph.cost(&[gains, pullback, rates].concat()) + ansatz.flops();
        let kernel = gpu.kernel("targets", "targets", context)?;
        Ok(Self {
            cost: SubstepCost::of(&kernel, design, &passes, flops),
            kernel,
            in_subgroups: design.in_subgroups,
            substeps_per_step: design.substeps_per_step(),
        })
    }

    /// Takes the tape's costates back to where its tilt begins, and fills its residuals there.
    /// With a `loss`, it also writes that loss's gradient.
    pub fn run(&self, queue: &mut Queue, pass: &Pass, loss: Option<Loss>) -> Result<()> {
        let (tape, tiles, limits) = (pass.tape, queue.gpu().tiles, queue.gpu().limits);
        let first = pass.course.tilted_from.unwrap_or(0) * self.substeps_per_step;
        let substeps = first..tape.sizes.substeps;
        let threads = match loss.map(|loss| loss.summation) {
            Some(Summation::Subgroups { subgroups, .. }) => subgroup::SIZE * subgroups,
            None if self.in_subgroups => {
                subgroup::SIZE * subgroup::count(&tiles, tape.paths, substeps.len())
            }
            _ => tape.paths,
        };
        let weight = loss.map_or(0.0, |loss| loss.weight);
        let growth = match loss {
            Some(_) => Self::TRAINING_GROWTH / (pass.steps as f64 * pass.dt),
            None => 2.0 / pass.dt,
        };
        let largest = loss
            .zip(pass.course.reach)
            .map(|(loss, reach)| reach * loss.y_size);
        let runs = self.cost.split(substeps, tape.paths, threads, &limits);
        for (index, substeps) in runs.iter().rev().enumerate() {
            let own = args![
                first_copy =
                    loss.map_or(0, |loss| loss.first_copy) + index * threads / subgroup::SIZE,
                training = loss.is_some(),
                fine_weight = weight,
                coarse_weight = weight * Terminal::COARSE_SHARE,
                growth = growth,
                largest_residual = largest.unwrap_or(f32::MAX.into()),
                records = &tape.records,
                costates = &tape.costates,
                residuals = &tape.residuals,
                traces = &tape.traces,
                deltas = &tape.deltas,
                partials = loss.map(|loss| loss.partials),
            ];
            let flops = self.cost.flops * (tape.paths * substeps.len()) as f64;
            queue.run(
                &self.kernel,
                threads,
                flops,
                &[&own[..], &pass.args(substeps)].concat(),
            )?;
        }
        Ok(())
    }
}

/// The body of the shader's `survivors`, if Y is a costate and there are walls.
fn survivors(model: &Model, design: &Design) -> Option<String> {
    model
        .boundary
        .walls()
        .next()
        .filter(|_| model.formulation() == Some(Formulation::Costate))?;
    let mut edge = Edge::of(model, &design.rows);
    let (pushes, later) = (
        edge.with(|graph, step| model.boundary.pushes(graph, step)),
        edge.later(),
    );
    let zero = edge.graph.constant(0.0);
    let left = pushes
        .into_iter()
        .zip(later)
        .map(|(push, later)| edge.graph.choose(push, zero, later));
    let left: Vec<Id> = left.collect();
    Some(edge.body(("my.found", design.rows.y, &left)))
}
