//! A population kept whole at every time, for others to be measured against.

use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{Averages, Cloud, Stream};
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::Simulator;

pub(crate) struct Crowd {
    population: Population,
    /// Per block, its records at each node.
    history: Vec<Array>,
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
        let blocks = population.cloud.blocks.iter();
        let history = blocks.map(|it| {
            Array::new(
                &simulator.gpu,
                "crowd",
                (solution.steps + 1) * it.records.quads(),
            )
        });
        Ok(Self {
            history: history.collect::<Result<_>>()?,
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
        self.population.run(
            queue,
            simulator,
            solution,
            (stream, 1),
            |queue, node, cloud| {
                for (block, history) in cloud.blocks.iter().zip(&self.history) {
                    let quads = block.records.quads();
                    queue.copy(&block.records, 0..quads, history, node * quads);
                }
                Ok(())
            },
        )
    }

    /// The crowd at one node, until the next call.
    pub fn at(&self, queue: &mut Queue, node: usize) -> &Cloud {
        let cloud = &self.population.cloud;
        for (block, history) in cloud.blocks.iter().zip(&self.history) {
            let quads = block.records.quads();
            queue.copy(history, node * quads..(node + 1) * quads, &block.records, 0);
        }
        cloud
    }
}
