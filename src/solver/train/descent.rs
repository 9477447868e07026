//! Stochastic gradient descent on one segment's residual, which both BSDE solvers are made of.

use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{
    Adam, Adjoint, Gradient, Grid, Keep, Loss, Noise, Origin, Step, Stream, Summation, Tape,
};
use crate::solver::approx::regression::Descent;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::batching::{MOST_BATCHES_AHEAD, noise_quads};

/// A stage's task for a BSDE solver.
pub(crate) struct Training<'a> {
    pub simulator: &'a Simulator,
    pub trainer: &'a Trainer,
    pub solution: &'a DeviceSolution,
    /// Per segment, states at its start.
    pub banks: &'a [Array],
    pub stream: Stream,
    /// The size of Y, in which the loss is measured.
    pub y_size: f64,
}

/// The kernels and arrays that train on a batch of paths over one segment.
pub(crate) struct Trainer {
    /// A batch too large for one tape runs in parts, one after another on the same arrays.
    parts: Vec<(Tape, Summation)>,
    batch: usize,
    noise: Noise,
    pub partials: Array,
    /// Markovian iteration has its sweep in the simulator.
    adjoint: Option<Adjoint>,
    adam: Adam,
}

impl Trainer {
    /// Sets the [`Tape::emphasis`] that all the parts share.
    pub fn emphasise(&self, queue: &mut Queue, emphasis: &[f32]) -> Result<()> {
        match emphasis {
            [] => Ok(()),
            _ => queue.write(emphasis, &self.parts[0].0.emphasis),
        }
    }

    /// For runs of this many `iterations`.
    pub fn new(
        simulator: &Simulator,
        steps: usize,
        batch: usize,
        iterations: usize,
    ) -> Result<Self> {
        let (gpu, design) = (&simulator.gpu, &simulator.design);
        let per_path = simulator.random.quads_per_path(steps);
        let widest = Tape::sizes(design, steps, Keep::Everything).widest();
        let most = (gpu.limits.array_quads / widest.max(per_path)).min(gpu.tiles.tape_paths);
        let whole = design.members.max(4);
        let batch = batch.next_multiple_of(design.members.max(1));
        let count = batch.div_ceil((most / whole).max(1) * whole);
        // Whole fours keep antithetic paths, and the antithetic starts that they share, in one part.
        let paths = batch.div_ceil(count).next_multiple_of(whole);
        let tape = Tape::new(gpu, design, paths, steps, Keep::Everything)?;
        let adjoint = design
            .ansatz
            .is_none()
            .then(|| Adjoint::new(gpu, &simulator.model, design))
            .transpose()?;
        let costs = adjoint
            .iter()
            .map(|it| it.cost)
            .chain(simulator.targets.iter().map(|it| it.cost));
        let cost = { costs }.next().expect("every method has a backward sweep");
        let gradient = Gradient::new(gpu, design);
        let part = |first: usize| -> Result<(Tape, Summation)> {
            let tape = tape.shortened(batch - first);
            let summation = cost.summation(gpu, design, &gradient, &tape, count)?;
            Ok((tape, summation))
        };
        let parts: Vec<(Tape, Summation)> =
            (0..batch).step_by(paths).map(part).collect::<Result<_>>()?;
        let room = noise_quads(&gpu.tiles).min(gpu.limits.array_quads);
        let (tapes, most_ahead) = (
            iterations.max(1) * parts.len(),
            (room / (per_path * paths)).clamp(1, MOST_BATCHES_AHEAD),
        );
        // Draws of equal size leave the least unused.
        let ahead = tapes.div_ceil(tapes.div_ceil(most_ahead));
        let copies = parts
            .iter()
            .map(|(_, summation)| summation.copies())
            .sum::<usize>();
        let partials = copies * (design.start.quads + design.z.as_ref().map_or(0, |z| z.quads));
        Ok(Self {
            noise: simulator.random.noise(gpu, ahead * paths, steps)?,
            partials: Array::new(gpu, "gradients", partials)?,
            parts,
            batch,
            adjoint,
            adam: Adam::new(gpu)?,
        })
    }

    /// The paths of the last batch, or of its last part.
    pub fn tape(&self) -> &Tape {
        &self.parts[self.parts.len() - 1].0
    }
}

impl Training<'_> {
    /// Trains a segment's two networks, with the next segment's start network held fixed.
    pub fn descend(&self, queue: &mut Queue, segment: usize, descent: &Descent) -> Result<()> {
        let steps = descent.steps(&self.solution.weights, self.solution.segment_quads(segment));
        steps
            .enumerate()
            .try_for_each(|(iteration, step)| self.learn(queue, (segment, iteration), Some(&step)))
    }

    /// Takes a `step` on one batch's loss, or else leaves its gradient in the trainer's `partials`. Iterations
    /// must come in order from 0, since they share draws of noise.
    pub fn learn(
        &self,
        queue: &mut Queue,
        (segment, iteration): (usize, usize),
        step: Option<&Step>,
    ) -> Result<()> {
        let Self {
            simulator,
            trainer,
            solution,
            ..
        } = *self;
        let (noise, steps) = (&trainer.noise, solution.steps_of(segment));
        let stride = trainer.parts[0].0.paths.next_multiple_of(4);
        let weight = 1.0 / (trainer.batch as f64 * self.y_size.powi(2));
        let mut copies = 0;
        for (part, (tape, summation)) in trainer.parts.iter().enumerate() {
            let first = (iteration * trainer.parts.len() + part) * stride;
            let within = first % (2 * noise.pairs);
            if within == 0 {
                let (stream, dt) = (self.stream.at(first), solution.dt);
                let (random, grid) = (&simulator.random, Grid { dt, grains: 1 });
                random.draw_increments(queue, noise, stream, steps.clone(), grid)?;
                if segment == 0 {
                    random.draw_starts(queue, noise, stream)?;
                }
            }
            let origin = match segment {
                0 => Origin::Drawn {
                    noise,
                    first: within,
                    // Antithetic paths from one start cancel most of the noise in the start network's gradient.
                    repeats: if simulator.model.diffuses() && simulator.model.common.is_none() {
                        2
                    } else {
                        1
                    },
                },
                _ => Origin::Bank {
                    states: &self.banks[segment],
                    first,
                },
            };
            let mut pass = simulator.pass(solution, tape, noise, steps.start);
            pass.noise_path = within;
            let is_tilted = simulator
                .design
                .ansatz
                .as_ref()
                .is_some_and(|it| !it.tilt.is_empty());
            pass.course.tilted_from = Some(0);
            pass.course.exploring =
                u32::from(is_tilted) * (1 + (first / 8 + self.stream.stage) as u32 % (1 << 30));

            simulator.start(queue, solution, tape, origin, segment)?;
            simulator.advance(queue, solution, &pass)?;
            simulator.finish(queue, solution, tape, segment, weight)?;
            let (partials, first_copy) = (&trainer.partials, copies);
            if let Some(adjoint) = &trainer.adjoint {
                adjoint.run(
                    queue,
                    &pass,
                    solution.start(segment).at,
                    summation,
                    (partials, first_copy),
                )?;
            } else if let Some(targets) = &simulator.targets {
                let loss = Loss {
                    weight,
                    y_size: self.y_size,
                    summation,
                    partials,
                    first_copy,
                };
                targets.run(queue, &pass, Some(loss))?;
            }
            let step = step.filter(|_| part + 1 == trainer.parts.len());
            summation.complete(
                queue,
                (partials, first_copy),
                step.map(|step| (&trainer.adam, step)),
            )?;
            copies += summation.copies();
        }
        Ok(())
    }
}
