//! Euler-Maruyama steps of (X, Y) (`shaders/rollout.wgsl`, or `feedback.wgsl` under an ansatz).

use std::ops::Range;

use super::code::{Edge, Increment, component, fill, free, point_input};
use super::{
    Ansatz, Course, Design, Gradient, Keep, Noise, Shape, Slots, Summation, Tape, subgroup,
};
use crate::Result;
use crate::expr::{Graph, Input};
use crate::gpu::{Arg, Array, Gpu, Kernel, Limits, Queue, Shader, args};
use crate::problem::Model;

/// The most loops in one substep in which a team moves a row or a part of one.
const TEAM_MOVES: usize = 16;
/// A lone thread's loops of loads and stores: in a substep, and around all of a path's.
const LONE_MOVES: (usize, usize) = (1, 4);

/// What a rollout and its adjoint have in common.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub tape: &'a Tape,
    /// The substep that the tape and the noise start with.
    pub first_substep: usize,
    pub dt: f64,
    /// The steps of the horizon.
    pub steps: usize,
    pub course: Course,
    /// A shot's share of the tilt (see [`Design::weighted`]).
    pub tilt: f64,
    /// The mean rate at which an error in Y grows along it.
    pub growth: f64,
    /// The paths that share their common noise.
    pub members: usize,
    pub noise: &'a Noise,
    /// The path of `noise` that drives the tape's first.
    pub noise_path: usize,
    /// One row of moments per half step.
    pub moments: &'a Array,
    pub weights: &'a Array,
    /// Where the Z network and the field network lie in `weights`.
    pub z_at: usize,
    pub field_at: usize,
}

impl<'a> Pass<'a> {
    pub(super) fn args(&self, substeps: &Range<usize>) -> [(&'static str, Arg<'a>); 20] {
        args![
            count = self.tape.paths,
            first_substep = substeps.start,
            end_substep = substeps.end,
            tape_substep = self.first_substep,
            dt = self.dt,
            steps = self.steps,
            share = self.course.share,
            reach = self.course.reach.unwrap_or(0.0),
            first_tilted = 2 * self.course.tilted_from.unwrap_or(self.steps),
            exploring = self.course.exploring,
            members = self.members,
            noise_path = self.noise_path,
            noise_pairs = self.noise.pairs,
            z_at = self.z_at,
            field_at = self.field_at,
            field_trace_at = self.tape.paths * self.tape.sizes.field_trace_at,
            weights = self.weights,
            moments = self.moments,
            increments = &self.noise.increments,
            given = &self.tape.given,
        ]
    }
}

/// The work of one path in one substep.
#[derive(Clone, Copy)]
pub(crate) struct SubstepCost {
    pub flops: f64,
    loops: usize,
}

impl SubstepCost {
    pub fn of(kernel: &Kernel, design: &Design, networks: &[&Shape], other_flops: usize) -> Self {
        let in_teams = kernel.shader.team > 1;
        let loops = |shape: &&Shape| match (design.in_subgroups, in_teams) {
            (true, _) => subgroup::SIZE,
            (_, true) => shape.team_loops(),
            _ => shape.loops(),
        };
        let moving = match in_teams {
            true => TEAM_MOVES * (2 + design.rows.record / 8),
            // Each network that no subgroup holds also leaves a trace and deltas.
            false => {
                (LONE_MOVES.0 + usize::from(!design.in_subgroups) * 2 * networks.len())
                    * Shader::TURNS
            }
        };
        let flops = networks.iter().map(|shape| shape.flops());
        Self {
            flops: 1.0 + other_flops as f64 + flops.sum::<f64>(),
            loops: 1 + moving + networks.iter().map(loops).sum::<usize>(),
        }
    }

    /// How the gradient of a tape is summed, if it is one of `parts` in a batch.
    pub fn summation(
        &self,
        gpu: &Gpu,
        design: &Design,
        gradient: &Gradient,
        tape: &Tape,
        parts: usize,
    ) -> Result<Summation> {
        let (paths, substeps) = (tape.paths, tape.sizes.substeps);
        if !design.in_subgroups {
            let job = gradient.job(gpu, &tape.products(design), &tape.traces, &tape.deltas)?;
            return Ok(Summation::Tiles(job.one_of(parts, &gpu.limits)));
        }
        // Many parts must not make too many copies, nor few subgroups loop too long over one substep.
        let most = (gpu.tiles.threads / parts).max(paths.div_ceil(8192)).max(2);
        let subgroups = subgroup::count(&gpu.tiles, paths, substeps).min(most);
        let runs = self
            .split(0..substeps, paths, subgroup::SIZE * subgroups, &gpu.limits)
            .len();
        Ok(Summation::Subgroups { subgroups, runs })
    }

    /// Cuts substeps into runs that each fit one dispatch of `threads` threads.
    pub fn split(
        &self,
        substeps: Range<usize>,
        paths: usize,
        threads: usize,
        limits: &Limits,
    ) -> Vec<Range<usize>> {
        let by_flops = (limits.flops / limits.load(self.flops * paths as f64, threads)) as usize;
        let per_path = limits.loops / paths.div_ceil(threads);
        let by_loops = per_path.saturating_sub(LONE_MOVES.1 * Shader::TURNS) / self.loops;
        let most = by_flops.min(by_loops).max(1);
        let starts = substeps.clone().step_by(most);
        starts.map(|at| at..substeps.end.min(at + most)).collect()
    }
}

pub(crate) struct Rollout {
    kernel: Kernel,
    in_subgroups: bool,
    cost: SubstepCost,
}

impl Rollout {
    pub fn new(gpu: &Gpu, model: &Model, design: &Design) -> Result<Self> {
        if let Some(ansatz) = &design.ansatz {
            return Self::with_feedback(gpu, model, design, ansatz);
        }
        let mut change = Increment::of(model, &design.rows);
        if design.gamma() > 0 {
            change = change.with_gamma(model, &design.rows);
        }
        if design.rows.has_martingale {
            change = change.with_martingale(&design.rows);
        }
        if design.weighted {
            change = change.weighted(model, &design.rows);
        }
        let moments = Slots::of(&model.law.moments);
        let of_step = model.noise + Increment::STEP.len();
        let first_gamma = design.factored().map_or(0, |it| it.size - it.gamma);
        let name = |input: Input| match input {
            Input::Free(i) if i < model.noise => component("my.dw", i),
            Input::Free(i) if i < of_step => Increment::STEP[i - model.noise].into(),
            Input::Free(i) => component("my.factors", first_gamma + i - of_step),
            other => point_input(other, &design.rows, &moments),
        };
        let mut context = design.context();
        context["change"] = change.body(&design.rows, name).into();
        let mut z_flops = 0;
        if let Some(shape) = design.factored() {
            let mut graph = Graph::default();
            let factors = free(&mut graph, 0..shape.size);
            let z = design.z_of(&mut graph, &factors);
            let name = |input: Input| match input {
                Input::Free(i) => component("my.factors", i),
                other => point_input(other, &design.rows, &moments),
            };
            context["spread"] = fill(&graph, &[("my.z", design.rows.z, &z)], name).into();
            z_flops = graph.cost(&z);
        }
        let flops = z_flops
            + change
                .graph
                .cost(&[&change.drift_part[..], &change.noise_part].concat());
        let networks: Vec<&Shape> = design.z.iter().chain(design.running_field()).collect();
        context["subgroup"] = design.in_subgroups.into();
        let kernel = gpu.kernel("rollout", "rollout", context)?;
        Ok(Self {
            in_subgroups: design.in_subgroups,
            cost: SubstepCost::of(&kernel, design, &networks, flops),
            kernel,
        })
    }

    fn with_feedback(gpu: &Gpu, model: &Model, design: &Design, ansatz: &Ansatz) -> Result<Self> {
        let (mut graph, moments) = (ansatz.graph.clone(), Slots::of(&model.law.moments));
        // After the network's outputs, the free inputs are the step's length and its increment of W.
        let (mut z, outputs) = (ansatz.closed_z(&mut graph), ansatz.outputs());
        let step = free(&mut graph, outputs..outputs + 1 + model.noise);
        z.extend(ansatz.milstein(&mut graph, &step[1..], step[0]));
        let name = |input: Input| match input {
            Input::Free(i) if i < outputs => component("my.outputs", i),
            Input::Free(i) if i == outputs => "dt".into(),
            Input::Free(i) => component("my.dw", i - outputs - 1),
            other => point_input(other, &design.rows, &moments),
        };
        let mut context = ansatz.context(model, design);
        context["solution"] = fill(
            &graph,
            &[
                ("my.y", design.rows.y, &ansatz.y),
                ("my.z", design.rows.z, &z),
            ],
            name,
        )
        .into();
        let mut edge = Edge::of(model, &design.rows);
        let confined = edge.with(|graph, step| model.boundary.confine(graph, step));
        context["confine"] = model
            .boundary
            .confines_x()
            .then(|| edge.body(("my.confined", design.rows.x, &confined)))
            .into();
        let networks: Vec<&Shape> = design.z.iter().chain(design.running_field()).collect();
        let rates = [&model.drift[..], &model.diffusion, &model.driver].concat();
        let flops = graph.cost(&rates)
            + 2 * (model.x_size() + model.z_size())
            + ansatz.flops()
            + edge.graph.cost(&confined);
        let kernel = gpu.kernel("feedback", "feedback", context)?;
        Ok(Self {
            in_subgroups: design.in_subgroups,
            cost: SubstepCost::of(&kernel, design, &networks, flops),
            kernel,
        })
    }

    /// The arithmetic of one path in one substep.
    pub fn flops(&self) -> f64 {
        self.cost.flops
    }

    /// Takes the tape's states through `substeps`. From `first_still` on it only records them.
    pub fn run(
        &self,
        queue: &mut Queue,
        pass: &Pass,
        substeps: Range<usize>,
        first_still: usize,
    ) -> Result<()> {
        let tape = pass.tape;
        let (tiles, limits) = (queue.gpu().tiles, queue.gpu().limits);
        let subgroups = self
            .in_subgroups
            .then(|| subgroup::count(&tiles, tape.paths, substeps.len()));
        let threads = subgroups.map_or(tape.paths, |subgroups| subgroup::SIZE * subgroups);
        for substeps in self.cost.split(substeps, tape.paths, threads, &limits) {
            let own = args![
                recorded_phases = tape.sizes.recorded_phases,
                record_quads = tape.sizes.record_quads,
                tracing = tape.keep == Keep::Everything,
                first_still = first_still,
                tilt = pass.tilt,
                growth = pass.growth,
                states = &tape.states,
                records = &tape.records,
                traces = &tape.traces,
            ];
            let flops = self.cost.flops * (tape.paths * substeps.len()) as f64;
            let args = [&own[..], &pass.args(&substeps)].concat();
            queue.run(&self.kernel, threads, flops, &args)?;
        }
        Ok(())
    }
}
