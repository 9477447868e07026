//! Fits Y as a function of (x, t) to the paths of a finished solve, and what else it has no plain network for.

use std::f64::consts::PI;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use crate::Result;
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Averages, Cloud, Extrapolate, Shape};
use crate::solver::approx::architecture::Architecture;
use crate::solver::approx::marginal::pooled;
use crate::solver::approx::network::{Network, Scale};
use crate::solver::approx::regression::{Descent, Regression};
use crate::solver::approx::scales;
use crate::solver::approx::solution::{RUNNING, Solution, StandIn};
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::law::kernels::LawKernels;
use crate::solver::plan::schedule::fewer_steps;
use crate::solver::simulate::health;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::final_fit::*;

fn rate(done: f64) -> f64 {
    RATE * (WAVE.0 + WAVE.1 * (PI * done).cos())
}

/// Gives the solution its `value` network and its `extent`, and its `stand_ins`.
pub(crate) fn fit_value(
    queue: &mut Queue,
    simulator: &Simulator,
    averages: &[Averages; 2],
    solution: &mut Solution,
    architecture: &Architecture,
    stage: usize,
) -> Result<()> {
    let (gpu, model, rows) = (&simulator.gpu, &simulator.model, &simulator.design.rows);
    let wanted = solution.wanted_stand_ins();
    let kinds = [StandIn::Z, StandIn::Field]
        .into_iter()
        .filter(|kind| wanted.iter().any(|it| it.1 == *kind));
    let others: Vec<(StandIn, Shape)> = kinds
        .filter_map(|kind| Some((kind, architecture.stand_in_shape(model, kind)?)))
        .collect();
    let widest = others
        .iter()
        .map(|(_, shape)| rows.x + shape.outputs)
        .fold(rows.state, usize::max);
    let nodes = solution.steps + 1;
    let particles = (LABELS.min(gpu.limits.array_quads / widest) / nodes).max(1);
    let needs = Needs {
        particles,
        z: others.iter().any(|it| it.0 == StandIn::Z),
        ..Needs::default()
    };
    let population = Population::new(
        simulator,
        averages,
        solution.steps,
        solution.segments.len(),
        needs,
    )?;
    let y_labels = Array::new(gpu, "labels", particles * nodes * rows.state)?;
    let other_labels = others
        .iter()
        .map(|(_, shape)| Array::new(gpu, "labels", particles * nodes * (rows.x + shape.outputs)));
    let other_labels: Vec<Array> = other_labels.collect::<Result<_>>()?;
    // From where in a record, how many quads, and to where in a row of which labels.
    let mut parts = vec![(
        0,
        Extrapolate::new(gpu, rows.state)?,
        y_labels.rows(rows.state),
    )];
    for ((kind, shape), labels) in others.iter().zip(&other_labels) {
        let labels = labels.rows(rows.x + shape.outputs);
        let columns = if *kind == StandIn::Z {
            rows.z_columns()
        } else {
            rows.field_columns()
        };
        parts.push((0, Extrapolate::new(gpu, rows.x)?, labels));
        parts.push((
            columns.start / 4,
            Extrapolate::new(gpu, shape.outputs)?,
            labels.skip_quads(rows.x),
        ));
    }
    let visit = |queue: &mut Queue, cloud: &Cloud| {
        for (first, extrapolate, labels) in &parts {
            let mut results = Table {
                stride: nodes * labels.stride,
                pitch: labels.stride,
                ..labels.skip(cloud.nodes.start)
            };
            for block in &cloud.blocks {
                extrapolate.run(
                    queue,
                    cloud,
                    block,
                    block.records().skip_quads(*first),
                    results,
                )?;
                results = results.skip(block.particles);
            }
        }
        Ok(())
    };
    let noise = (simulator.stream(Purpose::Decoupling, stage), 1);
    population.run(queue, simulator, &solution.upload(gpu)?, noise, visit)?;
    let marginals = population.marginals(queue).wait(queue)?;
    health::check_paths(model, &marginals, stage)?;
    let extent = marginals.iter().flat_map(|row| {
        let x = row.x().iter();
        x.clone().map(|x| x.mean).chain(x.map(|x| x.std()))
    });
    solution.extent = extent.map(|value| value as f32).collect();

    let mut fit = |shape: &Shape, labels: &Array, kind: StandIn| -> Result<Network> {
        let output = |i: usize| {
            let labels = match (kind, &solution.laws[RUNNING].network) {
                (StandIn::Field, Some(field)) => return field.output_scale(i),
                (StandIn::Z, _) => pooled(&marginals, |at| at.z[i]),
                _ => pooled(&marginals, |at| at.y[i]),
            };
            Scale {
                centre: labels.mean,
                size: scales::label_size(&labels),
            }
        };
        let outputs: Vec<Scale> = (0..shape.size).map(output).collect();
        let mut network = Network::zero(shape);
        network.initialise(
            &scales::inputs(&marginals),
            &outputs,
            &mut ChaCha8Rng::seed_from_u64(!simulator.seed),
        );
        let batch = BATCH.max(FULL_BATCHES * gpu.tiles.full_batch);
        let descent = Descent {
            updates: network.count_updates(fewer_steps(ITERATIONS, (batch / BATCH) as f64)),
            rate: &rate,
        };
        let mut holder = Solution {
            value: Some(network),
            ..solution.clone()
        };
        let on_device = holder.upload(gpu)?;
        let (network, labels) = (
            (&on_device, on_device.value.clone()),
            (labels, 0..particles * nodes),
        );
        let mut briefly = gpu.clone();
        briefly.tiles.subgroup_quads = gpu.tiles.subgroup_quads.min(SUBGROUP_QUADS);
        Regression::new(&briefly, &simulator.design, shape, batch)?
            .train(queue, network, labels, &descent)?;
        holder.download(queue, &on_device)?;
        Ok(holder.value.expect("it was put there"))
    };
    let value = fit(&architecture.value_shape(model), &y_labels, StandIn::Y)?;
    let mut fits = vec![(StandIn::Y, value.clone())];
    for ((kind, shape), labels) in others.iter().zip(&other_labels) {
        fits.push((*kind, fit(shape, labels, *kind)?));
    }
    for (name, kind) in wanted {
        let heads = if kind == StandIn::Field {
            1
        } else {
            simulator.design.levels
        };
        let network = fits.iter().find(|it| it.0 == kind);
        solution
            .stand_ins
            .extend(network.map(|(_, network)| (name, network.with_heads(heads))));
    }
    solution.value = Some(value);
    Ok(())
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
