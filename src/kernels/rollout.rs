//! Euler-Maruyama steps of (X, Y) (`shaders/rollout.wgsl`).

use std::ops::Range;

use super::code::{Change, body, component, point_input};
use super::{Design, Keep, Noise, Shape, Slots, Tape, team};
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Arg, Array, Gpu, Kernel, Limits, Queue, args};
use crate::problem::Model;

/// What a rollout and its adjoint have in common.
#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub tape: &'a Tape,
    /// The slab that the tape and the noise start with.
    pub first_slab: usize,
    pub dt: f64,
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
    pub(super) fn args(&self, slabs: &Range<usize>) -> [(&'static str, Arg<'a>); 14] {
        args![
            count = self.tape.paths,
            first_slab = slabs.start,
            end_slab = slabs.end,
            tape_slab = self.first_slab,
            dt = self.dt,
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

/// The work of one path in one slab.
#[derive(Clone, Copy)]
pub(super) struct SlabCost {
    pub flops: f64,
    loops: usize,
}

impl SlabCost {
    pub fn of(networks: &[&Shape], teamed: bool, other_flops: usize) -> Self {
        let loops = |shape: &&Shape| if teamed { team::SIZE } else { shape.loops() };
        let flops = networks.iter().map(|shape| shape.flops());
        Self {
            flops: 1.0 + other_flops as f64 + flops.sum::<f64>(),
            loops: 1 + networks.iter().map(loops).sum::<usize>(),
        }
    }

    /// Cuts slabs into runs that each fit one dispatch of `threads` threads.
    pub fn split(
        &self,
        slabs: Range<usize>,
        paths: usize,
        threads: usize,
        limits: &Limits,
    ) -> Vec<Range<usize>> {
        let by_flops = (limits.flops / (self.flops * paths as f64)) as usize;
        let by_loops = limits.loops / (self.loops * paths.div_ceil(threads));
        let most = by_flops.min(by_loops).max(1);
        let starts = slabs.clone().step_by(most);
        starts.map(|at| at..slabs.end.min(at + most)).collect()
    }
}

pub(crate) struct Rollout {
    kernel: Kernel,
    teamed: bool,
    cost: SlabCost,
}

impl Rollout {
    pub fn new(gpu: &Gpu, model: &Model, design: &Design) -> Result<Self> {
        let change = Change::of(model, &design.rows);
        let moments = Slots::of(&model.law.moments);
        let parts = [(".trend", &change.trend[..]), (".shock", &change.shock)];
        let name = |input: Input| match input {
            Input::Free(i) => component("at.dw", i),
            other => point_input(other, &design.rows, &moments),
        };
        let mut context = design.context();
        context["change"] = body(&change.graph, "Change", &parts, name).into();
        let flops = change.graph.cost(&[parts[0].1, parts[1].1].concat());
        let networks: Vec<&Shape> = design.z.iter().chain(design.running_field()).collect();
        context["team"] = design.teamed.into();
        Ok(Self {
            teamed: design.teamed,
            kernel: gpu.kernel("rollout", "rollout", context)?,
            cost: SlabCost::of(&networks, design.teamed, flops),
        })
    }

    /// The arithmetic of one path in one slab.
    pub fn flops(&self) -> f64 {
        self.cost.flops
    }

    /// Takes the tape's states through `slabs`, or only records them there unless `advancing`.
    pub fn run(
        &self,
        queue: &mut Queue,
        pass: &Pass,
        slabs: Range<usize>,
        advancing: bool,
    ) -> Result<()> {
        let tape = pass.tape;
        let (tiles, limits) = (queue.gpu().tiles, queue.gpu().limits);
        let teams = self
            .teamed
            .then(|| team::count(&tiles, tape.paths, slabs.len()));
        let threads = teams.map_or(tape.paths, |teams| team::SIZE * teams);
        for slabs in self.cost.split(slabs, tape.paths, threads, &limits) {
            let own = args![
                recorded_slabs = tape.sizes.recorded_slabs,
                record_quads = tape.sizes.record_quads,
                tracing = tape.keep == Keep::Everything,
                advancing = advancing,
                states = &tape.states,
                records = &tape.records,
                traces = &tape.traces,
            ];
            let flops = self.cost.flops * (tape.paths * slabs.len()) as f64;
            let args = [&own[..], &pass.args(&slabs)].concat();
            queue.run(&self.kernel, threads, flops, &args)?;
        }
        Ok(())
    }
}
