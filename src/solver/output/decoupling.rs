//! Fits Y as a function of (x, t) to the paths of a finished solve, and what else it has no plain network for.

use std::f64::consts::PI;
use std::ops::Range;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::labels::{Labels, Sampled};
use crate::Result;
use crate::gpu::{Array, Gpu, Queue};
use crate::kernels::{Averages, Design, Rows, Shape};
use crate::problem::Model;
use crate::solver::approx::architecture::Architecture;
use crate::solver::approx::network::{Network, Scale};
use crate::solver::approx::regression::{Descent, Regression};
use crate::solver::approx::scales;
use crate::solver::approx::solution::{Solution, StandIn};
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::law::kernels::LawKernels;
use crate::solver::plan::round::schedule::widened;
use crate::solver::simulate::population::Needs;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::final_fit::*;
use crate::solver::tuning::rates::LIGHT_WEIGHT_DECAY;
use crate::solver::tuning::sizes::FULL_BATCHES;

fn wave(done: f64) -> f64 {
    WAVE.0 + WAVE.1 * (PI * done).cos()
}

/// The columns of a record that a fit is to give.
fn columns_of(kind: StandIn, rows: &Rows) -> Range<usize> {
    match kind {
        StandIn::Value | StandIn::Start => rows.y_columns(),
        StandIn::Z => rows.z_columns(),
        StandIn::Field => rows.field_columns(),
    }
}

/// Which fits a solution ends with. Its stand-ins are parts of one network, but a `value` that
/// [`super::evaluate`] reads shares its units with none.
struct Fits {
    value_shape: Shape,
    /// Each one's name, columns and shape.
    stand_ins: Vec<(String, Range<usize>, Shape)>,
    is_y_alone: bool,
    /// The runs of columns that each plain network gives.
    groups: Vec<Vec<Range<usize>>>,
}

impl Fits {
    fn of(
        model: &Model,
        design: &Design,
        architecture: &Architecture,
        solution: &Solution,
    ) -> Self {
        let value_shape = architecture.value_shape(model);
        let finished = Solution {
            value: Some(Network::zero(&value_shape)),
            ..solution.clone()
        };
        let stand_in = |(name, kind)| {
            let shape = architecture.stand_in_shape(model, design, kind)?;
            Some((name, columns_of(kind, &design.rows), shape))
        };
        let wanted = finished.wanted_stand_ins().into_iter();
        let stand_ins: Vec<_> = wanted.filter_map(stand_in).collect();
        let is_y_alone = !solution.is_markovian && !value_shape.reduced;
        let mut groups = vec![vec![design.rows.y_columns()]];
        groups.extend(is_y_alone.then(Vec::new));
        for (_, columns, _) in &stand_ins {
            if !groups.iter().flatten().any(|it| it == columns) {
                let last = groups.last_mut().expect("Y has a group");
                last.push(columns.clone());
            }
        }
        groups.retain(|group| !group.is_empty());
        Self {
            value_shape,
            stand_ins,
            is_y_alone,
            groups,
        }
    }
}

/// The plain network for some runs of columns, each of which begins a quad of its outputs.
fn plain_shape(model: &Model, architecture: &Architecture, runs: &[Range<usize>]) -> Shape {
    let outputs = runs
        .iter()
        .fold(0, |end: usize, run| end.next_multiple_of(4) + run.len());
    Shape::new(model.x_size() + 1, &architecture.value, outputs, 1)
}

fn regression(gpu: &Gpu, design: &Design, shape: &Shape, batch: usize) -> Result<Regression> {
    let mut briefly = gpu.clone();
    briefly.tiles.subgroup_quads = gpu.tiles.subgroup_quads.min(SUBGROUP_QUADS);
    Regression::new(&briefly, design, shape, batch)
}

/// Compiles the regressions of [`fit_value`].
pub(crate) fn compile(
    gpu: &Gpu,
    (model, design): (&Model, &Design),
    architecture: &Architecture,
    solution: &Solution,
) -> Result<()> {
    let fits = Fits::of(model, design, architecture, solution);
    let plain = fits.groups.iter();
    let plain = plain.map(|runs| plain_shape(model, architecture, runs));
    plain
        .chain(fits.value_shape.reduced.then(|| fits.value_shape.clone()))
        .try_for_each(|shape| regression(gpu, design, &shape, STAND_INS.0).map(drop))
}

/// Gives the solution its `value` network and its `extent`, and its `stand_ins`. The `effort` is for the first.
pub(crate) fn fit_value(
    queue: &mut Queue,
    simulator: &Simulator,
    averages: &[Averages; 2],
    solution: &mut Solution,
    architecture: &Architecture,
    (stage, effort): (usize, Effort),
) -> Result<()> {
    let Simulator { model, design, .. } = simulator;
    let y = design.rows.y_columns();
    let Fits {
        value_shape,
        stand_ins,
        is_y_alone,
        groups,
    } = Fits::of(model, design, architecture, solution);
    let sampled = Sampled::new(
        queue,
        simulator,
        averages,
        solution,
        (groups, stage),
        effort.labels,
    )?;
    solution.extent = sampled.extent();
    let mut fit = |shape: &Shape, labels: &Array, outputs: &[Scale], budget| {
        let mut network = Network::zero(shape);
        let inputs = scales::inputs_of(design, Some(shape), &sampled.marginals);
        network.initialise(
            &inputs,
            outputs,
            &mut ChaCha8Rng::seed_from_u64(!simulator.seed),
        );
        trained(
            queue,
            simulator,
            solution,
            (network, labels),
            budget,
            effort.rate,
        )
    };
    let mut fits: Vec<(&Labels, Network)> = Vec::new();
    for labels in &sampled.groups {
        let outputs = sampled.scales(labels);
        let shape = plain_shape(model, architecture, &labels.runs);
        let budget = if is_y_alone && fits.is_empty() {
            (VALUE.0, effort.steps * VALUE.1)
        } else {
            STAND_INS
        };
        fits.push((labels, fit(&shape, &labels.array, &outputs, budget)?));
    }
    let plain = |columns: &Range<usize>, shape: &Shape| {
        let part = |(labels, network): &(&Labels, Network)| {
            Some(network.part(labels.output_of(columns)?, shape))
        };
        fits.iter().find_map(part).expect("it has a group")
    };
    let value = match &sampled.reduced {
        Some(labels) => fit(
            &value_shape,
            labels,
            &sampled.scales(&sampled.groups[0])[..y.len()],
            (REDUCED_VALUE.0, effort.steps * REDUCED_VALUE.1),
        )?,
        None => plain(&y, &value_shape),
    };
    solution.value = Some(value);
    solution.stand_ins.extend(
        stand_ins
            .into_iter()
            .map(|(name, columns, shape)| (name, plain(&columns, &shape))),
    );
    Ok(())
}

/// A network after a `budget` of a batch and its steps.
fn trained(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &Solution,
    (mut network, labels): (Network, &Array),
    budget: (usize, usize),
    rate: f64,
) -> Result<Network> {
    let (gpu, design) = (&simulator.gpu, &simulator.design);
    let (batch, steps) = widened(budget, FULL_BATCHES * simulator.full_batch);
    let descent = Descent {
        updates: network.count_updates(steps),
        rate: &|done| rate * wave(done),
        weight_decay: LIGHT_WEIGHT_DECAY,
    };
    let regression = regression(gpu, design, &network.shape, batch)?;

    let mut holder = Solution {
        value: Some(network),
        ..solution.clone()
    };
    let (on_device, rows) = (
        holder.upload(gpu)?,
        labels.quads() / regression.label_quads(),
    );
    regression.train(
        queue,
        (&on_device, on_device.value.clone()),
        (labels, 0..rows),
        &descent,
    )?;
    holder.download(queue, &on_device)?;
    Ok(holder.value.expect("it was put there"))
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
        VALUE.0,
    )?;
    let on_device = solution.upload(&simulator.gpu)?;
    let noise = (simulator.stream(Purpose::Decoupling, stage), 1);
    empirical.simulate(queue, simulator, &on_device, noise, 0..0)?;
    empirical.fit(
        queue,
        (solution, &on_device),
        0.0,
        (VALUE.1, &|done| RATE * wave(done)),
    )?;
    solution.download(queue, &on_device)
}
