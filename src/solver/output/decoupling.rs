//! Fits Y as a function of (x, t) to the paths of a finished solve.

use std::f64::consts::PI;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use crate::Result;
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Averages, Cloud, Extrapolate, Shape};
use crate::solver::approx::marginal::pooled;
use crate::solver::approx::network::{Network, Scale};
use crate::solver::approx::regression::{Descent, Regression};
use crate::solver::approx::scales;
use crate::solver::approx::solution::Solution;
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::law::kernels::LawKernels;
use crate::solver::simulate::health;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::final_fit::*;

fn rate(done: f64) -> f64 {
    RATE * (WAVE.0 + WAVE.1 * (PI * done).cos())
}

/// Gives the solution its `value` network and its `extent`.
pub(crate) fn fit_value(
    queue: &mut Queue,
    simulator: &Simulator,
    averages: &[Averages; 2],
    solution: &mut Solution,
    shape: &Shape,
    stage: usize,
) -> Result<()> {
    let (gpu, rows) = (&simulator.gpu, &simulator.design.rows);
    let nodes = solution.steps + 1;
    let particles = (LABELS.min(gpu.limits.array_quads / rows.state) / nodes).max(1);
    let needs = Needs {
        particles,
        ..Needs::default()
    };
    let population = Population::new(
        simulator,
        averages,
        solution.steps,
        solution.segments.len(),
        needs,
    )?;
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
    let noise = (simulator.stream(Purpose::Decoupling, stage), 1);
    population.run(queue, simulator, &solution.upload(gpu)?, noise, visit)?;
    let marginals = population.marginals(queue)?;
    health::check_paths(&simulator.model, &marginals, stage)?;

    let output = |i: usize| {
        let spread = pooled(&marginals, |at| at.y[i]);
        Scale {
            centre: spread.mean,
            size: scales::label_size(&spread),
        }
    };
    let outputs: Vec<Scale> = (0..simulator.model.y_size()).map(output).collect();
    let mut network = Network::zero(shape);
    let mut rng = ChaCha8Rng::seed_from_u64(!simulator.seed);
    network.initialise(&scales::inputs(&marginals), &outputs, &mut rng);
    network.updates = ITERATIONS;
    solution.value = Some(network);
    let extent = marginals.iter().flat_map(|row| {
        let x = row.x().iter();
        x.clone().map(|x| x.mean).chain(x.map(|x| x.std()))
    });
    solution.extent = extent.map(|value| value as f32).collect();

    let on_device = solution.upload(gpu)?;
    let descent = Descent {
        updates: 0..ITERATIONS,
        rate: &rate,
    };
    let (network, labels) = (
        (&on_device, on_device.value.clone()),
        (&labels, 0..particles * nodes),
    );
    Regression::new(gpu, &simulator.design, shape, BATCH)?
        .train(queue, network, labels, &descent)?;
    solution.download(queue, &on_device)
}

/// Direct sums train no networks, so the pair terms are fitted once, for evaluation anywhere.
pub(crate) fn fit_fields(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    solution: &mut Solution,
    stage: usize,
) -> Result<()> {
    let needs = Needs {
        particles: PARTICLES,
        labelled: LABELLED,
        ..Needs::default()
    };
    let empirical = EmpiricalMeasure::new(
        simulator,
        laws,
        solution.steps,
        solution.segments.len(),
        needs,
        BATCH,
    )?;
    let on_device = solution.upload(&simulator.gpu)?;
    let noise = (simulator.stream(Purpose::Decoupling, stage), 1);
    empirical.simulate(queue, simulator, &on_device, noise, 0..0)?;
    let descent = Descent {
        updates: 0..ITERATIONS,
        rate: &rate,
    };
    for law in 0..solution.laws.len() {
        empirical.fit(queue, &on_device, law, 0.0, &descent)?;
    }
    solution.download(queue, &on_device)
}
