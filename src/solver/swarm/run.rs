//! One population on its way through a time grid.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;

use super::equations::Kernels;
use super::plan::Plan;
use crate::Result;
use crate::gpu::{Array, Pending, Queue};
use crate::kernels::{Between, Block, Cloud, Deal, Grid, Map, Modes, Noise, Stream, Totals, quads};
use crate::solver::approx::solution::{RUNNING, TERMINAL};
use crate::solver::output::points::Policy;
use crate::solver::plan::memory;
use crate::solver::records::Simulation;
use crate::solver::tuning::batching::BLOCK;
use crate::solver::tuning::sample::*;

pub(crate) struct Swarm {
    pub(super) plan: Plan,
    /// The next node to visit. Beyond the last, the run has ended.
    pub node: usize,
    pub(super) cloud: Cloud,
    noise: Noise,
    modes: Vec<Modes>,
    shocks: Array,
    moments: [Totals; 2],
    /// Per reported time, and then for a terminal cost: the columns' totals, and a sample of their rows.
    pub(super) totals: [Totals; 2],
    pub(super) samples: [Array; 2],
    pub(super) between: Option<Between>,
    kept: usize,
}

impl Kernels {
    /// A whole run, which waits for the device only when its statistics are wanted.
    pub fn simulate<'a>(
        &'a self,
        queue: &mut Queue,
        plan: &Plan,
        policy: Option<&dyn Policy>,
        stage: usize,
    ) -> Result<Pending<'a, Simulation>> {
        let mut swarm = Swarm::new(queue, self, plan)?;
        while !swarm.has_ended() {
            swarm.visit(queue, self, policy)?;
        }
        Ok(swarm.simulation(queue, self, stage))
    }
}

impl Swarm {
    /// Its particles at t = 0.
    pub fn new(queue: &mut Queue, kernels: &Kernels, plan: &Plan) -> Result<Self> {
        let (gpu, (record_quads, sum_quads)) = (&kernels.gpu, kernels.widths());
        memory::check_population(
            (&gpu.name(), &gpu.limits),
            2 * (record_quads + sum_quads) + kernels.rows.noise,
            plan.particles,
        )?;
        let shock_quads = kernels.rows.noise.max(kernels.random.draw_quads);
        let widest = kernels
            .scratch_quads()
            .max(sum_quads)
            .max(shock_quads)
            .max(quads(kernels.model.draws.data_columns));
        let whole = 2 * plan.members.0;
        let most = ((gpu.limits.array_quads / widest).min(BLOCK) / whole).max(1) * whole;
        let block = |first: usize| -> Result<Block> {
            let particles = most.min(plan.particles - first);
            let (records, sums) = (
                Array::new(gpu, "particles", particles * record_quads)?,
                Array::new(gpu, "pair sums", particles * sum_quads)?,
            );
            Ok(Block {
                particles,
                records,
                record_quads,
                sums,
                sum_quads,
                slicing: Default::default(),
            })
        };
        let blocks: Vec<Block> = (0..plan.particles)
            .step_by(most)
            .map(block)
            .collect::<Result<_>>()?;
        let (largest, times, width) = (
            blocks[0].particles,
            plan.steps / plan.stride + 1,
            kernels.observe.quads,
        );
        let noise = kernels
            .random
            .noise(gpu, largest << u32::from(plan.is_independent), 1)?;
        let kept =
            SAMPLE_PATHS.min((SAMPLE_VALUES / (4 * width * times)).max(LEAST_SAMPLE_PATHS) & !1);
        let kept = usize::from(plan.keeps_paths) * kept.min(largest);
        let moments = |law: usize| Totals::new(gpu, 1, kernels.averages[law].moments.quads);
        let swarm = Self {
            plan: *plan,
            node: 0,
            modes: blocks
                .iter()
                .map(|_| kernels.random.modes(gpu, &noise, plan.steps))
                .collect::<Result<_>>()?,
            cloud: Cloud::new(
                gpu,
                blocks,
                1,
                kernels.scratch_quads(),
                kernels.averages[RUNNING].storage,
            )?,
            noise,
            shocks: Array::new(gpu, "increments", largest * shock_quads)?,
            moments: [moments(RUNNING)?, moments(TERMINAL)?],
            totals: [Totals::new(gpu, times, width)?, Totals::new(gpu, 1, 1)?],
            samples: [
                Array::new(gpu, "sampled paths", times * kept * width)?,
                Array::new(gpu, "sampled paths", kept)?,
            ],
            between: kernels
                .scenarios
                .as_ref()
                .map(|_| Between::new(gpu, largest, width, times))
                .transpose()?,
            kept,
        };
        swarm.start(queue, kernels)?;
        Ok(swarm)
    }

    pub fn has_ended(&self) -> bool {
        self.node > self.plan.steps
    }

    /// The random numbers of a block.
    fn stream(&self, block: usize) -> Stream {
        self.plan.stream.at(block * 2 * self.noise.pairs)
    }

    fn deal(&self, quads: usize, normal_quads: usize) -> Deal {
        Deal {
            quads,
            normal_quads,
            is_paired: !self.plan.is_independent,
            common: 0..0,
            members: self.plan.members.0,
            scale: 1.0,
        }
    }

    fn start(&self, queue: &mut Queue, kernels: &Kernels) -> Result<()> {
        let (random, draws) = (&kernels.random, &kernels.model.draws);
        let (stream, width) = (self.plan.stream, quads(draws.data_columns));
        let rng = &mut ChaCha8Rng::seed_from_u64(
            stream.seed ^ (stream.stage as u64) << 32 ^ u64::from(stream.purpose) << 56,
        );
        // The rows of the data are dealt like cards, so that each is taken about equally often.
        let (mut pack, mut dealt): (Vec<&[f32]>, _) =
            (draws.data.chunks(draws.data_columns.max(1)).collect(), 0);
        for (index, block) in self.cloud.blocks.iter().enumerate() {
            match self.plan.is_independent {
                true => random.draw_independent_starts(queue, &self.noise, self.stream(index))?,
                false => {
                    random.stratify(queue, &self.noise, &self.modes[index], self.stream(index))?
                }
            }
            let deal = self.deal(random.draw_quads, random.normal_quads);
            kernels.shocks.run(
                queue,
                &self.noise.draws,
                &deal,
                block.particles,
                &self.shocks,
            )?;
            let mut data = vec![0.0_f32; 4 * width * block.particles];
            for row in data.chunks_mut(4 * width.max(1)) {
                if dealt % pack.len() == 0 {
                    pack.shuffle(rng);
                }
                row[..draws.data_columns].copy_from_slice(pack[dealt % pack.len()]);
                dealt += 1;
            }
            let data = Array::with(&kernels.gpu, "rows of the initial law's data", &data)?;
            kernels.start.run(
                queue,
                block.particles,
                &[self.shocks.rows(deal.quads), data.rows(width)],
                block.records(),
            )?;
        }
        Ok(())
    }

    /// Measures the present node, and steps on to the next.
    pub fn visit(
        &mut self,
        queue: &mut Queue,
        kernels: &Kernels,
        policy: Option<&dyn Policy>,
    ) -> Result<()> {
        let (plan, node) = (self.plan, self.node);
        // Rounded first, so that the steps add up to each time exactly.
        let time = |node: usize| {
            f64::from(kernels.timeline.path_time(node as f64 / plan.steps as f64) as f32)
        };
        if let Some(policy) = policy {
            self.steer(queue, kernels, policy, time(node) as f32)?;
        }
        if node < plan.steps || kernels.observes_averages {
            self.measure(queue, kernels, RUNNING)?;
        }
        if node.is_multiple_of(plan.stride) {
            self.observe(queue, kernels, RUNNING, node / plan.stride)?;
        }
        if node < plan.steps {
            self.step(queue, kernels, time(node + 1) - time(node))?;
        } else if kernels.terminal_cost.is_some() {
            self.measure(queue, kernels, TERMINAL)?;
            self.observe(queue, kernels, TERMINAL, 0)?;
        }
        self.node += 1;
        Ok(())
    }

    fn steer(
        &self,
        queue: &mut Queue,
        kernels: &Kernels,
        policy: &dyn Policy,
        time: f32,
    ) -> Result<()> {
        if kernels.scenarios.is_some() {
            self.measure(queue, kernels, RUNNING)?;
        }
        for block in &self.cloud.blocks {
            if kernels.scenarios.is_some() {
                Map::copying(&kernels.gpu, 0, kernels.rows.field_columns().len())?.run(
                    queue,
                    block.particles,
                    &[block.sums()],
                    block.records().skip_quads(kernels.rows.state),
                )?;
            }
            policy.steer(queue, time, &block.records)?;
        }
        Ok(())
    }

    fn measure(&self, queue: &mut Queue, kernels: &Kernels, law: usize) -> Result<()> {
        let Some(scenarios) = &kernels.scenarios else {
            return kernels.averages[law].measure(
                queue,
                &self.cloud,
                None,
                self.plan.particles,
                &self.moments[law],
                0,
            );
        };
        let mut blocks = self.cloud.blocks.iter();
        blocks.try_for_each(|block| {
            scenarios[law].run(
                queue,
                block.records(),
                (block.particles, self.plan.members.1),
                block.sums(),
            )
        })
    }

    fn observe(&self, queue: &mut Queue, kernels: &Kernels, law: usize, row: usize) -> Result<()> {
        let map = kernels
            .terminal_cost
            .as_ref()
            .filter(|_| law == TERMINAL)
            .unwrap_or(&kernels.observe);
        let (values, kept) = (self.cloud.scratch.rows(map.quads), self.kept * map.quads);
        for (index, block) in self.cloud.blocks.iter().enumerate() {
            let (tables, weighting) = (
                [
                    block.records(),
                    block.sums(),
                    self.moments[law].means().repeat(0),
                ],
                self.cloud.weighting(index),
            );
            map.run(queue, block.particles, &tables, values)?;
            kernels.reduce.run(
                queue,
                values,
                map.quads,
                weighting,
                self.totals[law].cell(row, 0),
            )?;
            if let Some(between) = self.between.as_ref().filter(|_| law == RUNNING) {
                between.add(queue, values, weighting, self.plan.members.1, row)?;
            }
            if index == 0 {
                queue.copy(values.array, 0..kept, &self.samples[law], row * kept);
            }
        }
        Ok(())
    }

    /// Draws a block's increments over a step of length 1.
    pub(super) fn draw(
        &self,
        queue: &mut Queue,
        kernels: &Kernels,
        block: usize,
        node: usize,
    ) -> Result<()> {
        let (stream, grid) = (
            self.stream(block),
            Grid {
                dt: 1.0,
                grains: self.plan.grains,
            },
        );
        match self.plan.is_independent {
            true => {
                kernels
                    .random
                    .draw_increments(queue, &self.noise, stream, node..node + 1, grid)
            }
            false => kernels.random.draw_steps(
                queue,
                (&self.noise, &self.modes[block]),
                stream,
                node..node + 1,
                grid,
            ),
        }
    }

    fn step(&self, queue: &mut Queue, kernels: &Kernels, dt: f64) -> Result<()> {
        let rows = &kernels.rows;
        let deal = Deal {
            common: rows.first_common..rows.end_common,
            scale: dt.sqrt(),
            ..self.deal(rows.noise, rows.noise)
        };
        for (index, block) in self.cloud.blocks.iter().enumerate() {
            self.draw(queue, kernels, index, self.node)?;
            kernels.shocks.run(
                queue,
                &self.noise.increments,
                &deal,
                block.particles,
                &self.shocks,
            )?;
            let tables = [
                block.records(),
                block.sums(),
                self.moments[RUNNING].means().repeat(0),
                self.shocks.rows(rows.noise),
            ];
            kernels.step.run_with(
                queue,
                block.particles,
                &tables,
                dt,
                self.cloud.scratch.rows(block.record_quads),
            )?;
            queue.copy(
                &self.cloud.scratch,
                0..block.records.quads(),
                &block.records,
                0,
            );
        }
        Ok(())
    }
}
