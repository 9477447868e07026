//! A population, streamed through time in *windows* of as many nodes as a bounded memory holds.

use std::cell::Cell;
use std::ops::Range;

use super::simulator::{Purpose, Simulator};
use crate::Result;
use crate::gpu::{Array, Pending, Queue};
use crate::kernels::{
    Averages, Block, Cloud, Grid, Keep, MeanVariance, Modes, Moments, Noise, Origin, Random, Rows,
    Slicing, Stream, Tape, Totals, Wave,
};
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::tuning::batching::{BLOCK, INSTANT, window_quads};

/// What a population is wanted for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Needs {
    pub particles: usize,
    /// If given, a larger population runs in *waves* of at most this many, one after another on the same
    /// arrays. Each has its share of the labels, and is the source of their pair sums.
    pub wave: Option<usize>,
    /// How many of them get their pair sums.
    pub labelled: usize,
    /// Whether records hold Z even if the law does not read it.
    pub z: bool,
    /// Whether to measure the residuals at the ends of segments.
    pub residuals: bool,
    /// Whether Y ends on the terminal condition, as it does under a decoupling field. A shot is then
    /// *bridged*: its residual is taken from it evenly over the last segment. That takes a second pass,
    /// unless one window holds the horizon.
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
    pub particles: usize,
    /// The nodes in a window.
    pub window: usize,
    tapes: Vec<Tape>,
    rows: Rows,
    /// The share of a step that particles take before they are first recorded.
    pub lead: Option<f64>,
    ends_on_terminal: bool,
    reduce: Moments,
    /// The blocks take turns with the noise, and each has its own modes.
    noise: Noise,
    modes: Vec<Modes>,
    /// What `noise` was drawn for, if it holds a whole wave's. Passes on common noise then draw it once.
    drawn: Cell<Option<(Stream, Grid)>>,
    /// Per node, the mean and variance of each column of the records.
    marginals: Totals,
    /// Per segment, the mean and variance of the fine copies' residuals.
    pub residuals: Option<Totals>,
    /// Per segment, the banked states.
    pub banks: Vec<Array>,
}

impl Needs {
    fn keep(&self, simulator: &Simulator) -> Keep {
        Keep::Node {
            with_z: self.z || simulator.model.reads_z(&simulator.model.law.bodies()),
            with_ends: self.residuals || self.ends_on_terminal || simulator.design.ansatz.is_some(),
        }
    }

    /// The most particles whose every node fits one window.
    pub fn most_in_one_window(&self, simulator: &Simulator, steps: usize) -> usize {
        window_quads(&simulator.gpu.tiles)
            / Tape::sizes(&simulator.design, steps + 1, self.keep(simulator)).widest()
    }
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
        // Blocks and waves hold whole antithetic pairs, of paths and of scenarios.
        let in_pairs = |most: usize| (most / (2 * members)).max(1) * 2 * members;
        let all = needs.particles.next_multiple_of(members);
        let resident = needs.wave.map_or(all, |wave| all.min(in_pairs(wave)));
        let keep = needs.keep(simulator);
        let sizes = Tape::sizes(design, 1, keep);
        let sum_quads = averages[0].sums.quads.max(averages[1].sums.quads);
        let scratch_quads = averages[0].scratch_quads().max(averages[1].scratch_quads());
        let scratch_quads = scratch_quads.max(needs.scratch_quads);
        let is_nested = averages.iter().any(|averages| averages.is_nested());
        let widest = (design.levels * sum_quads.max(scratch_quads)).max(sizes.widest());
        let widest = widest.max(simulator.random.quads_per_path(1));
        let most = in_pairs((gpu.limits.array_quads / widest).min(BLOCK));
        let window = (window_quads(&gpu.tiles)
            / (resident * sizes.recorded_phases * sizes.record_quads))
            .min(gpu.limits.array_quads / (resident.min(most) * widest))
            .min(Random::most_steps(&gpu.limits))
            .clamp(1, steps + 1);

        let (mut tapes, mut blocks) = (Vec::new(), Vec::new());
        for first in (0..resident).step_by(most) {
            let particles = most.min(resident - first);
            let tape = Tape::new(gpu, design, particles, window, keep)?;
            let summed = if is_nested {
                design.levels * particles
            } else {
                particles.min(needs.labelled.saturating_sub(first))
            };
            blocks.push(Block {
                particles,
                records: tape.records.clone(),
                record_quads: sizes.record_quads,
                sums: Array::new(gpu, "pair sums", window * summed * sum_quads)?,
                sum_quads,
                slicing: Slicing {
                    first: 0,
                    records: sizes.recorded_phases * particles,
                    sums: summed,
                },
            });
            tapes.push(tape);
        }
        let banked = needs.banked.min(tapes[0].paths) * design.rows.state;
        let bank = |segment: usize| Array::new(gpu, "banked states", segment.min(1) * banked);
        let noise = simulator.random.noise(gpu, tapes[0].paths, window)?;
        let modes = tapes
            .iter()
            .map(|_| simulator.random.modes(gpu, &noise, steps));
        let residuals = || Totals::new(gpu, segments, design.rows.y);
        Ok(Self {
            cloud: Cloud::new(
                gpu,
                blocks,
                design.levels,
                window * scratch_quads,
                averages[0].storage,
            )?,
            particles: all,
            window,
            modes: modes.collect::<Result<_>>()?,
            noise,
            drawn: Cell::default(),
            rows: design.rows,
            lead: needs.breaks_ties.then_some(INSTANT),
            ends_on_terminal: needs.ends_on_terminal || design.ansatz.is_some(),
            reduce: Moments::new(gpu)?,
            marginals: Totals::new(gpu, steps + 1, sizes.record_quads)?,
            residuals: needs.residuals.then(residuals).transpose()?,
            banks: (0..segments).map(bank).collect::<Result<_>>()?,
            tapes,
        })
    }

    /// Simulates fresh particles, and shows them to `visit`, window by window and wave by wave.
    pub fn run(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        (stream, grains): (Stream, usize),
        mut visit: impl FnMut(&mut Queue, &Cloud) -> Result<()>,
    ) -> Result<()> {
        let last = solution.steps_of(solution.segments - 1);
        let first_bridged = match simulator.design.ansatz {
            Some(_) => last.end,
            None => last.start + 1,
        };
        for first in (0..self.particles).step_by(self.cloud.particles()) {
            let flight = self.flight(simulator, solution, first, (stream.at(first), grains));
            if self.ends_on_terminal && first_bridged / self.window < last.end / self.window {
                flight.run(queue, |_, _| Ok(()))?;
            }
            flight.run(queue, |queue, cloud| {
                let bridged = cloud.nodes.start.max(first_bridged)..cloud.nodes.end;
                if self.ends_on_terminal && !bridged.is_empty() {
                    let (part, place) = (
                        cloud.during(bridged.clone()),
                        (bridged.start - last.start, last.len()),
                    );
                    for (block, tape) in part.blocks.iter().zip(&flight.tapes) {
                        simulator.bridge.run(
                            queue,
                            [&tape.states, &tape.residuals],
                            (block.records(), part.extent(part.rows_of(block))),
                            place,
                        )?;
                    }
                }
                self.measure_marginals(queue, cloud)?;
                visit(queue, cloud)
            })?;
        }
        Ok(())
    }

    /// The wave that begins with the particle `first`. The last may fill only some of the arrays.
    fn flight<'a>(
        &'a self,
        simulator: &'a Simulator,
        solution: &'a DeviceSolution,
        first: usize,
        noise: (Stream, usize),
    ) -> Flight<'a> {
        let (mut cloud, mut tapes) = (self.cloud.clone(), Vec::new());
        cloud.blocks.clear();
        for ((block, particles), tape) in self.cloud.first(self.particles - first).zip(&self.tapes)
        {
            let slicing = Slicing {
                records: tape.sizes.recorded_phases * particles,
                ..block.slicing
            };
            cloud.blocks.push(Block {
                particles,
                slicing,
                ..block.clone()
            });
            tapes.push(tape.shortened(particles));
        }
        cloud.wave = Wave {
            first,
            end: first + cloud.particles(),
            all: self.particles,
        };
        Flight {
            population: self,
            simulator,
            solution,
            noise,
            cloud,
            tapes,
        }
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
        let flight = self.flight(simulator, solution, 0, (stream, 1));
        self.drawn.set(None);
        flight.start(queue)?;
        for (index, tape) in flight.tapes.iter().enumerate() {
            simulator.advance_through(
                queue,
                solution,
                &simulator.pass(solution, tape, &self.noise, 0),
                0..0,
                true,
            )?;
            flight.finish(queue, index, solution.segments - 1)?;
        }
        self.measure_marginals(queue, &flight.cloud)
    }

    /// A block's averages within its scenarios at the horizon, once a run has reached it.
    pub fn terminal_averages(&self, block: usize) -> Array {
        self.tapes[block].terminal_given.clone()
    }

    /// Per node, the mean and variance of each column of the last run's records.
    pub fn columns<'a>(&self, queue: &mut Queue) -> Pending<'a, Vec<Vec<MeanVariance>>> {
        self.marginals.fetch(queue)
    }

    /// The last run's marginal at each node.
    pub fn marginals<'a>(&self, queue: &mut Queue) -> Pending<'a, Vec<Marginal>> {
        let rows = self.rows;
        let marginal = move |row: Vec<MeanVariance>| Marginal {
            point: row[..=rows.x_size].to_vec(),
            y: row[rows.y_columns()].to_vec(),
            z: row.get(rows.z_columns()).unwrap_or_default().to_vec(),
        };
        self.columns(queue)
            .map(move |columns| columns.into_iter().map(marginal).collect())
    }

    fn measure_marginals(&self, queue: &mut Queue, cloud: &Cloud) -> Result<()> {
        for (index, block) in cloud.blocks.iter().enumerate() {
            let (weighting, cell) = (
                cloud.wave.of(cloud.weighting(index)),
                self.marginals.cell(cloud.nodes.start, 0),
            );
            self.reduce
                .run(queue, block.records(), block.record_quads, weighting, cell)?;
        }
        Ok(())
    }
}

/// One wave on its way through the horizon.
struct Flight<'a> {
    population: &'a Population,
    simulator: &'a Simulator,
    solution: &'a DeviceSolution,
    /// Its random numbers, and their grains.
    noise: (Stream, usize),
    cloud: Cloud,
    tapes: Vec<Tape>,
}

impl Flight<'_> {
    fn run(
        &self,
        queue: &mut Queue,
        mut visit: impl FnMut(&mut Queue, &Cloud) -> Result<()>,
    ) -> Result<()> {
        let (window, nodes) = (self.population.window, self.solution.steps + 1);
        let (drawn, wanted) = (&self.population.drawn, Some((self.noise.0, self.grid())));
        if drawn.get() != wanted {
            drawn.set(None);
        }
        self.start(queue)?;
        for first in (0..nodes).step_by(window) {
            let nodes = first..nodes.min(first + window);
            (0..self.tapes.len()).try_for_each(|block| self.advance(queue, block, &nodes))?;
            visit(queue, &self.cloud.standing_at(nodes))?;
        }
        let is_whole = self.tapes.len() == 1 && window >= nodes && self.population.lead.is_none();
        drawn.set(wanted.filter(|_| is_whole));
        Ok(())
    }

    fn has_noise(&self) -> bool {
        self.population.drawn.get().is_some()
    }

    fn grid(&self) -> Grid {
        Grid {
            dt: self.solution.dt,
            grains: self.noise.1,
        }
    }

    fn stream(&self, block: usize) -> Stream {
        self.noise
            .0
            .at(self.noise.0.first + block * self.tapes[0].paths)
    }

    fn start(&self, queue: &mut Queue) -> Result<()> {
        let Self {
            population,
            simulator,
            solution,
            ..
        } = *self;
        let noise = &population.noise;
        for (block, tape) in self.tapes.iter().enumerate() {
            let stream = self.stream(block);
            if !self.has_noise() {
                simulator
                    .random
                    .stratify(queue, noise, &population.modes[block], stream)?;
            }
            simulator.start(
                queue,
                solution,
                tape,
                Origin::Drawn {
                    noise,
                    first: 0,
                    repeats: 1,
                },
                0,
            )?;
            if let Some(lead) = population.lead {
                // From one point all particles tie, but only for an instant, which must not set a whole step's mean field.
                let mut pass = simulator.pass(solution, tape, noise, 0);
                pass.dt *= lead;
                let stream = Stream {
                    purpose: Purpose::Ties as u32,
                    ..stream
                };
                simulator.random.draw_increments(
                    queue,
                    noise,
                    stream,
                    0..1,
                    Grid {
                        dt: pass.dt,
                        grains: 1,
                    },
                )?;
                simulator.advance_through(queue, solution, &pass, 0..1, false)?;
            }
        }
        Ok(())
    }

    /// Records a block at some nodes, and takes it through the steps that begin there.
    fn advance(&self, queue: &mut Queue, block: usize, nodes: &Range<usize>) -> Result<()> {
        let Self {
            population,
            simulator,
            solution,
            ..
        } = *self;
        let (tape, end) = (&self.tapes[block], nodes.end.min(solution.steps));
        if !self.has_noise() {
            let (noise, steps) = (
                (&population.noise, &population.modes[block]),
                nodes.start..end,
            );
            simulator
                .random
                .draw_steps(queue, noise, self.stream(block), steps, self.grid())?;
        }
        let pass = simulator.pass(solution, tape, &population.noise, nodes.start);
        for segment in solution.segment_of(nodes.start)..=solution.segment_of(nodes.end - 1) {
            let own = solution.steps_of(segment);
            let steps = own.start.max(nodes.start)..own.end.min(end);
            if steps.start == own.start && segment > 0 {
                simulator.start(queue, solution, tape, Origin::Here, segment)?;
                if block == 0 && self.cloud.wave.is_first() {
                    let bank = &population.banks[segment];
                    queue.copy(&tape.states, 0..bank.quads(), bank, 0);
                }
            }
            let looks = steps.end == solution.steps && nodes.end > end;
            simulator.advance_through(queue, solution, &pass, steps.clone(), looks)?;
            if steps.end == own.end && !steps.is_empty() {
                self.finish(queue, block, segment)?;
            }
        }
        Ok(())
    }

    /// Finds a block's residuals at the end of a segment, if they are wanted.
    fn finish(&self, queue: &mut Queue, block: usize, segment: usize) -> Result<()> {
        let (population, tape) = (self.population, &self.tapes[block]);
        if population.residuals.is_some()
            || population.ends_on_terminal && segment + 1 == self.solution.segments
        {
            self.simulator
                .finish(queue, self.solution, tape, segment, 0.0)?;
        }
        let Some(residuals) = &population.residuals else {
            return Ok(());
        };
        let weighting = self.cloud.wave.of(self.cloud.fine_weighting(block));
        population.reduce.run(
            queue,
            tape.residuals.rows(residuals.quads),
            residuals.quads,
            weighting,
            residuals.cell(segment, 0),
        )
    }
}
