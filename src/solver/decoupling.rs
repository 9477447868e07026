//! Fits Y as a function of (x, t) to the paths of a finished solve.

use std::f64::consts::PI;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::engine::{Engine, Purpose};
use super::mean_field::Census;
use super::network::{Network, Scale};
use super::population::{Needs, Population};
use super::regression::{Descent, Regression};
use super::solution::Solution;
use super::{health, scales};
use crate::Result;
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Cloud, Extrapolate, Shape};

const LABELS: usize = 1 << 16;
const ITERATIONS: usize = 600;
const BATCH: usize = 512;

fn rate(done: f64) -> f64 {
    0.02 * (0.501 + 0.499 * (PI * done).cos())
}

/// Gives the solution its `value` network and its `extent`.
pub(super) fn fit_value(
    queue: &mut Queue,
    engine: &Engine,
    solution: &mut Solution,
    shape: &Shape,
    stage: usize,
) -> Result<()> {
    let (gpu, rows) = (&engine.gpu, &engine.design.rows);
    let nodes = solution.steps + 1;
    let particles = (LABELS.min(gpu.limits.array_quads / rows.state) / nodes).max(1);
    let needs = Needs {
        particles,
        ..Needs::default()
    };
    let population = Population::new(engine, solution.steps, solution.segments.len(), needs)?;
    let labels = Array::new(gpu, "labels", particles * nodes * rows.state)?;
    let extrapolate = Extrapolate::new(gpu, rows.state)?;
    let visit = |queue: &mut Queue, node: usize, cloud: &Cloud| {
        let mut results = Table {
            array: &labels,
            at: node * rows.state,
            stride: nodes * rows.state,
        };
        for block in &cloud.blocks {
            extrapolate.run(queue, cloud, block, block.records(), results)?;
            results = results.skip(block.particles);
        }
        Ok(())
    };
    let noise = (engine.stream(Purpose::Decoupling, stage), 1);
    population.run(queue, engine, &solution.upload(gpu)?, noise, visit)?;
    let spreads = population.spreads(queue)?;
    health::check_paths(&engine.model, &spreads, stage)?;

    let output = |i: usize| {
        let spread = scales::pooled(&spreads, 4 * rows.x + i);
        Scale {
            centre: spread.mean,
            size: scales::label_size(&spread),
        }
    };
    let outputs: Vec<Scale> = (0..engine.model.y_size()).map(output).collect();
    let mut network = Network::zero(shape);
    let mut rng = ChaCha8Rng::seed_from_u64(!engine.seed);
    network.initialise(&scales::inputs(engine, &spreads), &outputs, &mut rng);
    network.updates = ITERATIONS;
    solution.value = Some(network);
    let extent = spreads.iter().flat_map(|row| {
        let x = row[..rows.x_size].iter();
        x.clone().map(|x| x.mean).chain(x.map(|x| x.std()))
    });
    solution.extent = extent.map(|value| value as f32).collect();

    let resident = solution.upload(gpu)?;
    let descent = Descent {
        updates: 0..ITERATIONS,
        rate: &rate,
    };
    let (network, labels) = (
        (&resident, resident.value.clone()),
        (&labels, 0..particles * nodes),
    );
    Regression::new(engine, shape, BATCH)?.train(queue, engine, network, labels, &descent)?;
    solution.download(queue, &resident)
}

/// Direct sums train no networks, so the pair terms are fitted once, for evaluation anywhere.
pub(super) fn fit_fields(
    queue: &mut Queue,
    engine: &Engine,
    solution: &mut Solution,
    stage: usize,
) -> Result<()> {
    let needs = Needs {
        particles: 2048,
        labelled: 512,
        ..Needs::default()
    };
    let census = Census::new(
        engine,
        solution.steps,
        solution.segments.len(),
        needs,
        BATCH,
    )?;
    let resident = solution.upload(&engine.gpu)?;
    let noise = (engine.stream(Purpose::Decoupling, stage), 1);
    census.take(queue, engine, &resident, noise, 0..0)?;
    let descent = Descent {
        updates: 0..ITERATIONS,
        rate: &rate,
    };
    for law in 0..solution.laws.len() {
        census.fit(queue, engine, &resident, law, 0.0, &descent)?;
    }
    solution.download(queue, &resident)
}
