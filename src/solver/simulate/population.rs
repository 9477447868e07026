//! A population, streamed through time: its memory is that of one time step.

use super::simulator::{Purpose, Simulator};
use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{
    Averages, Block, Cloud, Grid, Integrals, Keep, MeanVariance, Moments, Noise, Origin, Rows,
    Stream, Tape, Totals,
};
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::tuning::batching::{BLOCK, INSTANT};

/// What a population is wanted for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Needs {
    pub particles: usize,
    /// How many of them get their pair sums.
    pub labelled: usize,
    /// Whether records hold Z even if the law does not read it.
    pub z: bool,
    /// Whether to measure the residuals at the ends of segments.
    pub residuals: bool,
    /// Whether Y ends on the terminal condition, as it does under a decoupling field. A shot is then
    /// *bridged*: its residual is taken from it evenly over the last segment, which takes a second pass.
    pub ends_on_terminal: bool,
    /// Whether the particles part a little before their first node.
    pub breaks_ties: bool,
    /// Scratch space per row for the caller's own maps.
    pub scratch_quads: usize,
    /// How many particles' states to keep at the start of each segment but the first.
    pub banked: usize,
}

pub(crate) struct Population {
    pub cloud: Cloud,
    tapes: Vec<Tape>,
    rows: Rows,
    /// The share of a step that particles take before they are first recorded.
    pub lead: Option<f64>,
    ends_on_terminal: bool,
    reduce: Moments,
    /// The blocks take turns with the noise, and each has its own integrals.
    noise: Noise,
    integrals: Vec<Integrals>,
    /// Per node, the mean and variance of each column of the records.
    marginals: Totals,
    /// Per segment, the mean and variance of the fine copies' residuals.
    pub residuals: Option<Totals>,
    /// Per segment, the banked states.
    pub banks: Vec<Array>,
}

impl Population {
    /// It has room to measure `averages` on.
    pub fn new(
        simulator: &Simulator,
        averages: &[Averages; 2],
        steps: usize,
        segments: usize,
        needs: Needs,
    ) -> Result<Self> {
        let (gpu, design) = (&simulator.gpu, &simulator.design);
        let members = design.members.max(1);
        let needs = Needs {
            particles: needs.particles.next_multiple_of(members),
            ..needs
        };
        let ends_on_terminal = needs.ends_on_terminal || design.ansatz.is_some();
        let keep = Keep::Node {
            with_z: needs.z || simulator.model.reads_z(&simulator.model.law.bodies()),
            with_ends: needs.residuals || ends_on_terminal,
        };
        let sizes = Tape::sizes(design, 1, keep);

        let sum_quads = averages[0].sums.quads.max(averages[1].sums.quads);
        let scratch_quads = averages[0].scratch_quads().max(averages[1].scratch_quads());
        let scratch_quads = scratch_quads.max(needs.scratch_quads);
        let is_nested = averages.iter().any(|averages| averages.is_nested());
        let widest = (design.levels * sum_quads.max(scratch_quads)).max(sizes.widest());
        let widest = widest.max(simulator.random.quads_per_path(1));
        // Blocks hold whole antithetic pairs, of paths and of scenarios.
        let most =
            ((gpu.limits.array_quads / widest).min(BLOCK) / (2 * members)).max(1) * 2 * members;

        let (mut tapes, mut blocks) = (Vec::new(), Vec::new());
        for first in (0..needs.particles).step_by(most) {
            let particles = most.min(needs.particles - first);
            let tape = Tape::new(gpu, design, particles, 1, keep)?;
            let summed = if is_nested {
                design.levels * particles
            } else {
                particles.min(needs.labelled.saturating_sub(first))
            };
            blocks.push(Block {
                particles,
                records: tape.records.clone(),
                record_quads: sizes.record_quads,
                sums: Array::new(gpu, "pair sums", summed * sum_quads)?,
                sum_quads,
            });
            tapes.push(tape);
        }
        let banked = needs.banked.min(tapes[0].paths) * design.rows.state;
        let bank = |segment: usize| Array::new(gpu, "banked states", segment.min(1) * banked);
        let noise = simulator.random.noise(gpu, tapes[0].paths, 1)?;
        let integrals = tapes
            .iter()
            .map(|_| simulator.random.integrals(gpu, &noise, steps));
        let residuals = || Totals::new(gpu, segments, design.rows.y);
        Ok(Self {
            cloud: Cloud::new(
                gpu,
                blocks,
                design.levels,
                scratch_quads,
                averages[0].storage,
            )?,
            integrals: integrals.collect::<Result<_>>()?,
            noise,
            rows: design.rows,
            lead: needs.breaks_ties.then_some(INSTANT),
            ends_on_terminal,
            reduce: Moments::new(gpu)?,
            marginals: Totals::new(gpu, steps + 1, sizes.record_quads)?,
            residuals: needs.residuals.then(residuals).transpose()?,
            banks: (0..segments).map(bank).collect::<Result<_>>()?,
            tapes,
        })
    }

    /// Simulates fresh particles, and shows them to `visit` at each node of the time grid.
    pub fn run(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        noise: (Stream, usize),
        mut visit: impl FnMut(&mut Queue, usize, &Cloud) -> Result<()>,
    ) -> Result<()> {
        let is_bridged = self.ends_on_terminal && simulator.design.ansatz.is_none();
        if is_bridged {
            self.pass(queue, simulator, solution, noise, |_, _| Ok(()))?;
        }
        let last = solution.steps_of(solution.segments - 1);
        self.pass(queue, simulator, solution, noise, |queue, node| {
            for tape in self
                .tapes
                .iter()
                .filter(|_| is_bridged && last.start < node && node < last.end)
            {
                simulator.correct_records(
                    queue,
                    tape,
                    (node - last.start) as f64 / last.len() as f64,
                )?;
            }
            self.measure_marginals(queue, node)?;
            visit(queue, node, &self.cloud)
        })
    }

    fn pass(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        (stream, grains): (Stream, usize),
        mut visit: impl FnMut(&mut Queue, usize) -> Result<()>,
    ) -> Result<()> {
        let dt = solution.dt;
        self.start(queue, simulator, solution, stream)?;
        for node in 0..=solution.steps {
            let segment = solution.segment_of(node);
            let steps = solution.steps_of(segment);
            for (index, tape) in self.tapes.iter().enumerate() {
                let pass = simulator.pass(solution, tape, &self.noise, node);
                if node == solution.steps {
                    simulator.look(queue, solution, &pass)?;
                    if self.ends_on_terminal {
                        simulator.end_on_terminal(queue, solution, tape)?;
                    }
                    continue;
                }
                if node == steps.start && segment > 0 {
                    simulator.start(queue, solution, tape, Origin::Here, segment)?;
                    if index == 0 {
                        let bank = &self.banks[segment];
                        queue.copy(&tape.states, 0..bank.quads(), bank, 0);
                    }
                }
                let (stream, grid) = (stream.at(index * self.tapes[0].paths), Grid { dt, grains });
                let noise = (&self.noise, &self.integrals[index]);
                simulator
                    .random
                    .draw_step(queue, noise, stream, node, grid)?;
                simulator.advance(queue, solution, &pass)?;
                if node + 1 == steps.end {
                    self.measure_residuals(queue, simulator, solution, index, segment)?;
                }
            }
            visit(queue, node)?;
        }
        Ok(())
    }

    /// Records fresh particles at t = 0 and goes no further. With `residuals`, the last segment's
    /// are then Y less the terminal condition at these particles.
    pub fn record_start(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        stream: Stream,
    ) -> Result<()> {
        self.start(queue, simulator, solution, stream)?;
        for (index, tape) in self.tapes.iter().enumerate() {
            simulator.look(
                queue,
                solution,
                &simulator.pass(solution, tape, &self.noise, 0),
            )?;
            self.measure_residuals(queue, simulator, solution, index, solution.segments - 1)?;
        }
        self.measure_marginals(queue, 0)
    }

    /// A block's averages within its scenarios at the horizon, once a run has reached it.
    pub fn terminal_averages(&self, block: usize) -> Array {
        self.tapes[block].terminal_given.clone()
    }

    /// Per node, the mean and variance of each column of the last run's records.
    pub fn columns(&self, queue: &mut Queue) -> Result<Vec<Vec<MeanVariance>>> {
        self.marginals.read(queue)
    }

    /// The last run's marginal at each node.
    pub fn marginals(&self, queue: &mut Queue) -> Result<Vec<Marginal>> {
        let marginal = |row: Vec<MeanVariance>| Marginal {
            point: row[..=self.rows.x_size].to_vec(),
            y: row[self.rows.y_columns()].to_vec(),
            z: row.get(self.rows.z_columns()).unwrap_or_default().to_vec(),
        };
        Ok(self.columns(queue)?.into_iter().map(marginal).collect())
    }

    fn start(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        stream: Stream,
    ) -> Result<()> {
        for (index, tape) in self.tapes.iter().enumerate() {
            let stream = stream.at(index * self.tapes[0].paths);
            simulator
                .random
                .stratify(queue, &self.noise, &self.integrals[index], stream)?;
            let origin = Origin::Drawn {
                noise: &self.noise,
                first: 0,
                repeats: 1,
            };
            simulator.start(queue, solution, tape, origin, 0)?;
            if let Some(lead) = self.lead {
                // From one point all particles tie, but only for an instant, which must not set a whole step's mean field.
                let mut pass = simulator.pass(solution, tape, &self.noise, 0);
                pass.dt *= lead;
                let stream = Stream {
                    purpose: Purpose::Ties as u32,
                    ..stream
                };
                simulator.random.draw_increments(
                    queue,
                    &self.noise,
                    stream,
                    0..1,
                    Grid {
                        dt: pass.dt,
                        grains: 1,
                    },
                )?;
                simulator.advance(queue, solution, &pass)?;
            }
        }
        Ok(())
    }

    fn measure_marginals(&self, queue: &mut Queue, node: usize) -> Result<()> {
        for (index, block) in self.cloud.blocks.iter().enumerate() {
            let (weighting, cell) = (self.cloud.weighting(index), self.marginals.cell(node, 0));
            let (records, quads) = (block.records(), block.record_quads);
            self.reduce.run(queue, records, quads, weighting, cell)?;
        }
        Ok(())
    }

    fn measure_residuals(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        block: usize,
        segment: usize,
    ) -> Result<()> {
        let Some(residuals) = &self.residuals else {
            return Ok(());
        };
        let tape = &self.tapes[block];
        simulator.finish(queue, solution, tape, segment, 0.0)?;
        let weighting = self.cloud.fine_weighting(block);
        let (source, cell) = (
            tape.residuals.rows(residuals.quads),
            residuals.cell(segment, 0),
        );
        self.reduce
            .run(queue, source, residuals.quads, weighting, cell)
    }
}
