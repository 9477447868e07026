//! A population, streamed through time: its memory is that of one time step.

use super::engine::Engine;
use super::solution::Resident;
use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{
    Block, Cloud, Grid, Keep, Noise, Origin, Spines, Spread, Stream, Tape, Totals,
};

/// The most particles in one block, which bounds the scratch space that all blocks share.
const BLOCK: usize = 1 << 16;

/// What a population is wanted for.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Needs {
    pub particles: usize,
    /// How many of them get their pair sums.
    pub labelled: usize,
    /// Whether records hold Z even if the law does not read it.
    pub z: bool,
    /// Whether to measure the misses at the ends of segments.
    pub misses: bool,
    /// Scratch space per row for the caller's own maps.
    pub scratch_quads: usize,
    /// How many particles' states to keep at the start of each segment but the first.
    pub banked: usize,
}

pub(super) struct Population {
    pub cloud: Cloud,
    tapes: Vec<Tape>,
    /// The blocks take turns with the noise, and each has its own spines.
    noise: Noise,
    spines: Vec<Spines>,
    /// Per node, the spread of each column of the records.
    spreads: Totals,
    /// Per segment, the spread of the fine copies' misses.
    pub misses: Option<Totals>,
    /// Per segment, the banked states.
    pub banks: Vec<Array>,
}

impl Population {
    pub fn new(engine: &Engine, steps: usize, segments: usize, needs: Needs) -> Result<Self> {
        let (gpu, design) = (&engine.gpu, &engine.design);
        let keep = Keep::Node {
            with_z: needs.z || engine.model.reads_z(&engine.model.law.bodies()),
            with_ends: needs.misses,
        };
        let sizes = Tape::sizes(design, 1, keep);
        let averages = engine.laws.each_ref().map(|law| &law.averages);
        let sum_quads = averages[0].sums.quads.max(averages[1].sums.quads);
        let scratch_quads = averages[0].scratch_quads().max(averages[1].scratch_quads());
        let scratch_quads = scratch_quads.max(needs.scratch_quads);
        let is_nested = averages.iter().any(|averages| averages.is_nested());
        let widest = (design.levels * sum_quads.max(scratch_quads)).max(sizes.widest());
        let widest = widest.max(engine.random.quads_per_path(1));
        let most = ((gpu.limits.array_quads / widest).min(BLOCK) & !1).max(2);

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
        let noise = engine.random.noise(gpu, tapes[0].paths, 1)?;
        let spines = tapes
            .iter()
            .map(|_| engine.random.spines(gpu, &noise, steps));
        let misses = || Totals::new(gpu, segments, design.rows.y);
        Ok(Self {
            cloud: Cloud::new(gpu, blocks, design.levels, scratch_quads, engine.storage)?,
            spines: spines.collect::<Result<_>>()?,
            noise,
            spreads: Totals::new(gpu, steps + 1, sizes.record_quads)?,
            misses: needs.misses.then(misses).transpose()?,
            banks: (0..segments).map(bank).collect::<Result<_>>()?,
            tapes,
        })
    }

    /// Simulates fresh particles, and shows them to `visit` at each node of the time grid.
    pub fn run(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        (stream, grains): (Stream, usize),
        mut visit: impl FnMut(&mut Queue, usize, &Cloud) -> Result<()>,
    ) -> Result<()> {
        let dt = solution.dt;
        self.start(queue, engine, solution, stream)?;
        for node in 0..=solution.steps {
            let segment = solution.segment_of(node);
            let steps = solution.steps_of(segment);
            for (index, tape) in self.tapes.iter().enumerate() {
                let pass = engine.pass(solution, tape, &self.noise, node);
                if node == solution.steps {
                    engine.look(queue, solution, &pass)?;
                    continue;
                }
                if node == steps.start && segment > 0 {
                    engine.start(queue, solution, tape, Origin::Here, segment)?;
                    if index == 0 {
                        let bank = &self.banks[segment];
                        queue.copy(&tape.states, 0..bank.quads(), bank, 0);
                    }
                }
                let (stream, grid) = (stream.at(index * self.tapes[0].paths), Grid { dt, grains });
                let noise = (&self.noise, &self.spines[index]);
                engine.random.draw_step(queue, noise, stream, node, grid)?;
                engine.advance(queue, solution, &pass)?;
                if node + 1 == steps.end {
                    self.measure_misses(queue, engine, solution, index, segment)?;
                }
            }
            self.measure_spreads(queue, engine, node)?;
            visit(queue, node, &self.cloud)?;
        }
        Ok(())
    }

    /// Records fresh particles at t = 0 and goes no further. With `misses`, the last segment's
    /// are then Y less the terminal condition at these particles.
    pub fn glimpse(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        stream: Stream,
    ) -> Result<()> {
        self.start(queue, engine, solution, stream)?;
        for (index, tape) in self.tapes.iter().enumerate() {
            engine.look(
                queue,
                solution,
                &engine.pass(solution, tape, &self.noise, 0),
            )?;
            self.measure_misses(queue, engine, solution, index, solution.segments - 1)?;
        }
        self.measure_spreads(queue, engine, 0)
    }

    /// Per node, the spread of each column of the last run's records.
    pub fn spreads(&self, queue: &mut Queue) -> Result<Vec<Vec<Spread>>> {
        self.spreads.read(queue)
    }

    fn start(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        stream: Stream,
    ) -> Result<()> {
        for (index, tape) in self.tapes.iter().enumerate() {
            let stream = stream.at(index * self.tapes[0].paths);
            engine
                .random
                .stratify(queue, &self.noise, &self.spines[index], stream)?;
            let origin = Origin::Drawn {
                noise: &self.noise,
                first: 0,
                repeats: 1,
            };
            engine.start(queue, solution, tape, origin, 0)?;
        }
        Ok(())
    }

    fn measure_spreads(&self, queue: &mut Queue, engine: &Engine, node: usize) -> Result<()> {
        for (index, block) in self.cloud.blocks.iter().enumerate() {
            let (weighting, cell) = (self.cloud.weighting(index), self.spreads.cell(node, 0));
            let (records, quads) = (block.records(), block.record_quads);
            engine.moments.run(queue, records, quads, weighting, cell)?;
        }
        Ok(())
    }

    fn measure_misses(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        block: usize,
        segment: usize,
    ) -> Result<()> {
        let Some(misses) = &self.misses else {
            return Ok(());
        };
        let tape = &self.tapes[block];
        engine.finish(queue, solution, tape, segment, 0.0)?;
        let weighting = self.cloud.fine_weighting(block);
        let (source, cell) = (tape.misses.rows(misses.quads), misses.cell(segment, 0));
        engine
            .moments
            .run(queue, source, misses.quads, weighting, cell)
    }
}
