//! A model's compiled kernels, and the three things that every use of paths does with them.

use std::ops::Range;

use super::solution::{RUNNING, Resident, TERMINAL};
use crate::Result;
use crate::gpu::{Gpu, Queue};
use crate::kernels::{
    Adam, Adjoint, Averages, Blend, Design, Direct, Goal, Gradient, Map, Moments, Noise, Origin,
    Pass, Random, Rollout, Start, Stream, Tape, Terminal,
};
use crate::problem::{Law, Model, Storage};

/// What random numbers are for. Each purpose has streams of its own.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Purpose {
    Pilot = 0,
    Population = 1,
    Training = 2,
    Witness = 3,
    Probe = 4,
    Audit = 5,
    Decoupling = 6,
    Survey = 7,
}

/// The kernels of the running or the terminal law.
pub(crate) struct LawKernels {
    pub averages: Averages,
    /// From a particle's record and sums to its row of labels, (X, t | pair terms).
    pub label: Option<Map>,
    pub direct: Option<Direct>,
}

pub(crate) struct Engine {
    pub gpu: Gpu,
    pub model: Model,
    pub design: Design,
    pub storage: Storage,
    pub seed: u64,
    pub random: Random,
    start: Start,
    pub rollout: Rollout,
    pub adjoint: Adjoint,
    terminal: Terminal,
    junction: Option<Terminal>,
    pub gradient: Gradient,
    pub adam: Adam,
    pub moments: Moments,
    pub blend: Blend,
    pub laws: [LawKernels; 2],
}

impl Engine {
    pub fn new(
        gpu: &Gpu,
        model: &Model,
        design: Design,
        storage: Storage,
        seed: u64,
    ) -> Result<Self> {
        let design = design.on(&gpu.tiles);
        let law = |law: &Law| -> Result<LawKernels> {
            let averages = Averages::new(gpu, &model.graph, law, design.rows, storage)?;
            let fields = law.field_values();
            let has_fields = !fields.is_empty();
            let label = has_fields.then(|| {
                let mut graph = model.graph.clone();
                let row = [design.rows.point(&mut graph), fields].concat();
                Map::new(gpu, "labels", &graph, &row, |input| averages.place(input))
            });
            let direct = (has_fields && design.direct)
                .then(|| Direct::new(gpu, &model.graph, law, &averages, &design));
            Ok(LawKernels {
                label: label.transpose()?,
                direct: direct.transpose()?,
                averages,
            })
        };
        let junction = || Terminal::new(gpu, model, &design, Goal::NextStart);
        let busiest = design.z.iter().chain(&design.field).next();
        Ok(Self {
            gpu: gpu.clone(),
            model: model.clone(),
            storage,
            seed,
            random: Random::new(gpu, &design, &model.draws)?,
            start: Start::new(gpu, model, &design)?,
            rollout: Rollout::new(gpu, model, &design)?,
            adjoint: Adjoint::new(gpu, model, &design)?,
            terminal: Terminal::new(gpu, model, &design, Goal::Terminal)?,
            junction: design.restarts.then(junction).transpose()?,
            gradient: Gradient::new(gpu, design.activation, busiest.unwrap_or(&design.start)),
            adam: Adam::new(gpu)?,
            moments: Moments::new(gpu)?,
            blend: Blend::new(gpu)?,
            laws: [law(&model.law)?, law(&model.terminal_law)?],
            design,
        })
    }

    pub fn stream(&self, purpose: Purpose, stage: usize) -> Stream {
        Stream {
            seed: self.seed,
            purpose: purpose as u32,
            stage,
            first: 0,
        }
    }

    /// Whether anything depends on the population.
    pub fn has_mean_field(&self) -> bool {
        let mut laws = self.laws.iter();
        laws.any(|law| law.averages.moments.quads > 0 || law.label.is_some())
    }

    /// Sets the tape's paths at the start of a segment.
    pub fn start(
        &self,
        queue: &mut Queue,
        solution: &Resident,
        tape: &Tape,
        origin: Origin,
        segment: usize,
    ) -> Result<()> {
        self.start.run(queue, tape, origin, solution.start(segment))
    }

    /// The arguments for a rollout from `step`, where both the tape and the noise begin.
    pub fn pass<'a>(
        &self,
        solution: &'a Resident,
        tape: &'a Tape,
        noise: &'a Noise,
        step: usize,
    ) -> Pass<'a> {
        Pass {
            tape,
            first_slab: step * self.design.slabs_per_step(),
            dt: solution.dt,
            noise,
            noise_path: 0,
            moments: &solution.moments[RUNNING],
            weights: &solution.weights.values,
            z_at: solution.z(solution.segment_of(step)).at,
            field_at: solution.fields[RUNNING].start,
        }
    }

    /// Takes the pass's paths through all the steps of its tape.
    pub fn advance(&self, queue: &mut Queue, solution: &Resident, pass: &Pass) -> Result<()> {
        let slabs = pass.first_slab..pass.first_slab + pass.tape.sizes.slabs;
        self.roll(queue, solution, pass, slabs, true)
    }

    /// Records the pass's paths where they stand.
    pub fn look(&self, queue: &mut Queue, solution: &Resident, pass: &Pass) -> Result<()> {
        let slabs = pass.first_slab..pass.first_slab + self.design.levels;
        self.roll(queue, solution, pass, slabs, false)
    }

    fn roll(
        &self,
        queue: &mut Queue,
        solution: &Resident,
        pass: &Pass,
        slabs: Range<usize>,
        advancing: bool,
    ) -> Result<()> {
        let Some(direct) = &self.laws[RUNNING].direct else {
            return self.rollout.run(queue, pass, slabs, advancing);
        };
        let (tape, rows) = (pass.tape, &self.design.rows);
        let per_step = self.design.slabs_per_step();
        for slab in slabs {
            // The fine copy's first half, the coarse copy, the fine copy's second half.
            let phase = slab % per_step;
            let tick = 2 * (slab / per_step) + phase / 2;
            let states = tape.states.rows(rows.state).skip(phase % 2 * tape.paths);
            let moments = pass.moments.rows(rows.moment).repeat(tick);
            let given = tape.given.rows(direct.given_quads());
            let given = given.skip((slab - pass.first_slab) * tape.paths);
            let sample = &solution.samples[RUNNING];
            direct.run(queue, (states, tape.paths), moments, sample, tick, given)?;
            self.rollout.run(queue, pass, slab..slab + 1, advancing)?;
        }
        Ok(())
    }

    /// At the end of a segment: fills the tape's misses, and its costates for a loss of `weight`
    /// times each squared miss.
    pub fn finish(
        &self,
        queue: &mut Queue,
        solution: &Resident,
        tape: &Tape,
        segment: usize,
        weight: f64,
    ) -> Result<()> {
        let moments = &solution.moments[TERMINAL];
        let is_last = segment + 1 == solution.segments;
        if let Some(junction) = self.junction.as_ref().filter(|_| !is_last) {
            return junction.run(queue, tape, weight, moments, solution.start(segment + 1));
        }
        if let Some(direct) = &self.laws[TERMINAL].direct {
            let states = tape.states.rows(self.design.rows.state);
            let states = (states, self.design.levels * tape.paths);
            let given = tape.terminal_given.rows(direct.given_quads());
            let sample = &solution.samples[TERMINAL];
            direct.run(queue, states, moments.rows(0), sample, 0, given)?;
        }
        let net = solution.net(solution.fields[TERMINAL].start);
        self.terminal.run(queue, tape, weight, moments, net)
    }
}
