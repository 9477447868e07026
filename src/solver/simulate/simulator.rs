//! The kernels that move a model's paths: start them, advance them, and hold them to their target.

use std::ops::Range;

use super::scenarios::Conditioning;
use crate::Result;
use crate::gpu::{Gpu, Queue};
use crate::kernels::{
    Averages, Bridge, Design, Direct, Goal, Noise, Origin, Pass, Random, Rollout, Start, Stream,
    Tape, Targets, Terminal,
};
use crate::problem::Model;
use crate::solver::approx::solution::{DeviceSolution, RUNNING, TERMINAL};

/// What random numbers are for. Each purpose has streams of its own.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Purpose {
    Pilot = 0,
    Population = 1,
    Training = 2,
    Validation = 3,
    Shooting = 4,
    Estimate = 5,
    Decoupling = 6,
    Simulation = 7,
    Later = 8,
    Statistics = 9,
    Ties = 10,
    Crowd = 11,
    Contest = 12,
    Refit = 13,
    Replicas = 14,
    Further = 15,
}

pub(crate) struct Simulator {
    pub gpu: Gpu,
    pub model: Model,
    pub design: Design,
    pub seed: u64,
    /// The paths that a batch is widened to, so as to fill the device.
    pub full_batch: usize,
    pub random: Random,
    start: Start,
    pub rollout: Rollout,
    terminal: Terminal,
    junction: Option<Terminal>,
    /// The backward sweep of Markovian iteration.
    pub targets: Option<Targets>,
    pub bridge: Bridge,
    /// Per law, the pair terms that paths sum for themselves.
    pub direct: [Option<Direct>; 2],
    conditioning: Option<Conditioning>,
}

impl Simulator {
    pub fn new(
        gpu: &Gpu,
        model: &Model,
        design: Design,
        averages: &[Averages; 2],
        seed: u64,
    ) -> Result<Self> {
        let design = design.on(&gpu.tiles);
        let direct = |index: usize| {
            let law = model.laws()[index];
            let is_summed = design.direct && !law.fields.is_empty();
            is_summed
                .then(|| Direct::new(gpu, &model.graph, law, &averages[index], &design))
                .transpose()
        };
        let junction = || Terminal::new(gpu, model, &design, Goal::NextStart);
        Ok(Self {
            gpu: gpu.clone(),
            model: model.clone(),
            seed,
            full_batch: gpu.tiles.full_batch,
            random: Random::new(gpu, &design.rows, design.levels, &model.draws)?,
            start: Start::new(gpu, model, &design)?,
            rollout: Rollout::new(gpu, model, &design)?,
            terminal: Terminal::new(gpu, model, &design, Goal::Terminal)?,
            junction: design.restarts.then(junction).transpose()?,
            targets: design
                .ansatz
                .as_ref()
                .map(|ansatz| Targets::new(gpu, model, &design, ansatz))
                .transpose()?,
            bridge: Bridge::new(gpu, design.rows)?,
            direct: [direct(RUNNING)?, direct(TERMINAL)?],
            conditioning: model
                .common
                .as_ref()
                .map(|common| Conditioning::new(gpu, model, common, &design))
                .transpose()?,
            design,
        })
    }

    /// The floats that one node of a law's sample takes, for direct sums over `size` particles.
    pub fn sample_floats(&self, law: usize, size: usize) -> usize {
        let features = self.direct[law].as_ref().map_or(0, Direct::feature_quads);
        4 * self.design.levels * size * features
    }

    pub fn stream(&self, purpose: Purpose, stage: usize) -> Stream {
        Stream {
            seed: self.seed,
            purpose: purpose as u32,
            stage,
            first: 0,
        }
    }

    /// Sets the tape's paths at the start of a segment.
    pub fn start(
        &self,
        queue: &mut Queue,
        solution: &DeviceSolution,
        tape: &Tape,
        origin: Origin,
        segment: usize,
    ) -> Result<()> {
        self.start
            .run(queue, tape, origin, solution.start(segment))?;
        if solution.crowd.is_some() {
            queue.copy(
                &tape.states,
                0..tape.states.quads(),
                &tape.shadow(&self.gpu, &self.design)?.states,
                0,
            );
        }
        Ok(())
    }

    /// The arguments for a rollout from `step`, where both the tape and the noise begin.
    pub fn pass<'a>(
        &self,
        solution: &'a DeviceSolution,
        tape: &'a Tape,
        noise: &'a Noise,
        step: usize,
    ) -> Pass<'a> {
        Pass {
            tape,
            first_substep: step * self.design.substeps_per_step(),
            dt: solution.dt,
            steps: solution.steps,
            course: solution.course,
            tilt: 0.0,
            growth: 0.0,
            members: self.design.members,
            noise,
            noise_path: 0,
            moments: &solution.moments[RUNNING],
            weights: &solution.weights.values,
            z_at: solution.z(solution.segment_of(step)).at,
            field_at: solution.fields[RUNNING].start,
        }
    }

    /// Takes the pass's paths through all the steps of its tape.
    pub fn advance(&self, queue: &mut Queue, solution: &DeviceSolution, pass: &Pass) -> Result<()> {
        let substeps = pass.first_substep..pass.first_substep + pass.tape.sizes.substeps;
        let end = substeps.end;
        self.roll(queue, solution, pass, substeps, end)
    }

    /// Takes the pass's paths through some `steps` of one segment. If `looks`, it records them at the end too.
    pub fn advance_through(
        &self,
        queue: &mut Queue,
        solution: &DeviceSolution,
        pass: &Pass,
        steps: Range<usize>,
        looks: bool,
    ) -> Result<()> {
        let pass = Pass {
            z_at: solution.z(solution.segment_of(steps.start)).at,
            ..*pass
        };
        let [first, end] =
            [steps.start, steps.end].map(|step| step * self.design.substeps_per_step());
        self.roll(
            queue,
            solution,
            &pass,
            first..end + usize::from(looks) * self.design.levels,
            end,
        )
    }

    fn roll(
        &self,
        queue: &mut Queue,
        solution: &DeviceSolution,
        pass: &Pass,
        substeps: Range<usize>,
        first_still: usize,
    ) -> Result<()> {
        if let Some(conditioning) = &self.conditioning {
            let kernels = (&self.design, &self.rollout);
            return { substeps }.try_for_each(|substep| {
                conditioning.roll(queue, kernels, solution, pass, (substep, first_still))
            });
        }
        let Some(direct) = &self.direct[RUNNING] else {
            return self.rollout.run(queue, pass, substeps, first_still);
        };
        let (tape, rows) = (pass.tape, &self.design.rows);
        let per_step = self.design.substeps_per_step();
        for substep in substeps {
            // The fine copy's first half, the coarse copy, the fine copy's second half.
            let phase = substep % per_step;
            let half_step = 2 * (substep / per_step) + phase / 2;
            let states = tape.states.rows(rows.state).skip(phase % 2 * tape.paths);
            let moments = pass.moments.rows(rows.moment).repeat(half_step);
            let given = tape.given.rows(direct.given_quads());
            let given = given.skip((substep - pass.first_substep) * tape.paths);
            let sample = &solution.samples[RUNNING];
            direct.run(
                queue,
                (states, tape.paths),
                moments,
                sample,
                half_step,
                given,
            )?;
            self.rollout
                .run(queue, pass, substep..substep + 1, first_still)?;
        }
        Ok(())
    }

    /// At the end of a segment: fills the tape's residuals, and its costates for a loss of `weight`
    /// times each squared residual.
    pub fn finish(
        &self,
        queue: &mut Queue,
        solution: &DeviceSolution,
        tape: &Tape,
        segment: usize,
        weight: f64,
    ) -> Result<()> {
        let moments = &solution.moments[TERMINAL];
        let is_last = segment + 1 == solution.segments;
        if let Some(junction) = self.junction.as_ref().filter(|_| !is_last) {
            return junction.run(
                queue,
                tape,
                weight,
                moments,
                solution.start(segment + 1),
                false,
            );
        }
        if let Some(conditioning) = &self.conditioning {
            conditioning.finish(queue, &self.design, solution, tape)?;
        }
        if let Some(direct) = &self.direct[TERMINAL] {
            let states = tape.states.rows(self.design.rows.state);
            let states = (states, self.design.levels * tape.paths);
            let given = tape.terminal_given.rows(direct.given_quads());
            let sample = &solution.samples[TERMINAL];
            direct.run(queue, states, moments.rows(0), sample, 0, given)?;
        }
        let net = solution.net(solution.fields[TERMINAL].start);
        self.terminal.run(
            queue,
            tape,
            weight,
            moments,
            net,
            solution.course.reach.is_some(),
        )
    }
}
