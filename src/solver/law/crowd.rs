//! A population kept whole at every time, for others to be measured against.

use std::ops::Range;

use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{Averages, Block, Cloud, Stream};
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::Simulator;

pub(crate) struct Crowd {
    population: Population,
    /// The population at every node.
    history: Cloud,
}

impl Crowd {
    pub fn new(
        simulator: &Simulator,
        averages: &[Averages; 2],
        solution: &DeviceSolution,
        particles: usize,
    ) -> Result<Self> {
        let needs = Needs {
            particles,
            breaks_ties: simulator.model.law_jumps(),
            ..Needs::default()
        };
        let population = Population::new(
            simulator,
            averages,
            solution.steps,
            solution.segments,
            needs,
        )?;
        let (gpu, cloud, nodes) = (&simulator.gpu, &population.cloud, solution.steps + 1);
        let whole = |array: &Array| array.quads() / population.window * nodes;
        let block = |block: &Block| {
            Ok(Block {
                records: Array::new(gpu, "crowd", whole(&block.records))?,
                sums: Array::new(gpu, "crowd", whole(&block.sums))?,
                ..*block
            })
        };
        let blocks = cloud.blocks.iter().map(block).collect::<Result<_>>()?;
        let scratch_quads = whole(&cloud.scratch) / cloud.rows_of(&cloud.blocks[0]);
        let history = Cloud::new(
            gpu,
            blocks,
            cloud.levels,
            scratch_quads,
            averages[0].storage,
        )?;
        Ok(Self {
            history: history.standing_at(0..nodes),
            population,
        })
    }

    pub fn simulate(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        stream: Stream,
    ) -> Result<()> {
        self.population
            .run(queue, simulator, solution, (stream, 1), |queue, cloud| {
                for (block, kept) in cloud.blocks.iter().zip(&self.history.blocks) {
                    let (pitch, nodes) = (block.records().pitch, &cloud.nodes);
                    queue.copy(
                        &block.records,
                        0..nodes.len() * pitch,
                        &kept.records,
                        nodes.start * pitch,
                    );
                }
                Ok(())
            })
    }

    pub fn during(&self, nodes: Range<usize>) -> Cloud {
        self.history.during(nodes)
    }
}
