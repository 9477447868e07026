//! Refits the pair terms to many more labels, and Y at a random start to Newton's correction of it.
//!
//! A step of Deep BSDE pays for whole paths, so it takes few, and the start network is left short of
//! what it could learn. A pair of paths from each of many starts gives Y there, by one Newton step on
//! the shooting problem. A regression on those labels costs one network's pass a row, so it can
//! afford more steps and a wider network.

use std::f64::consts::PI;
use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::approx::marginal::root_mean_square;
use super::approx::network::Network;
use super::approx::regression::{Descent, Regression};
use super::approx::scales;
use super::approx::solution::Solution;
use super::estimate::shooting::{Extra, Shooting, Shot};
use super::law::empirical::EmpiricalMeasure;
use super::law::kernels::LawKernels;
use super::plan::round::schedule::widened;
use super::simulate::population::Needs;
use super::simulate::simulator::{Purpose, Simulator};
use super::tuning::estimate::{NUDGE, STARTS};
use super::tuning::rates::LIGHT_WEIGHT_DECAY;
use super::tuning::refit::*;
use super::tuning::sizes::FIT_BATCH;
use crate::Result;
use crate::gpu::{Array, Pending, Queue};
use crate::kernels::Stream;
use crate::problem::Variable;

fn rate(done: f64) -> f64 {
    RATE * 0.5 * (1.0 + (PI * done).cos())
}

/// The random numbers of the fits that follow a stage. Each has its own.
pub(crate) fn streams(simulator: &Simulator, stage: usize) -> impl FnMut() -> Stream + use<> {
    let mut stream = simulator.stream(Purpose::Refit, stage);
    move || {
        stream.seed = stream.seed.wrapping_add(1 << 48);
        stream
    }
}

/// Trains the pair terms' networks for this many steps, on a fresh population that is all labelled.
pub(crate) fn refit_fields(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    solution: &mut Solution,
    (stream, iterations): (Stream, usize),
) -> Result<()> {
    if solution.laws.iter().all(|law| law.network.is_none()) {
        return Ok(());
    }
    let shapes = solution
        .laws
        .iter()
        .flat_map(|law| &law.network)
        .map(|it| it.shape.point + it.shape.outputs);
    let most =
        simulator.gpu.limits.array_quads / ((solution.steps + 1) * shapes.max().unwrap_or(1));
    let particles = (LABELLED * iterations).min(most);
    let needs = Needs {
        particles,
        labelled: particles,
        wave: Some(SOURCES),
        ..Needs::default()
    };
    let (batch, steps) = widened((FIT_BATCH, iterations), simulator.full_batch);
    let empirical = EmpiricalMeasure::new(
        simulator,
        laws,
        solution.steps,
        solution.segments.len(),
        needs,
        batch,
    )?;
    let on_device = solution.upload(&simulator.gpu)?;
    empirical.simulate(queue, simulator, &on_device, (stream, 1), 0..0)?;
    empirical.fit(queue, (solution, &on_device), 0.0, (steps, &rate))?;
    solution.download(queue, &on_device)
}

/// Trains the first segment's start network for this many steps, on labels from its own paths.
pub(crate) fn refit_start(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &mut Solution,
    y_sizes: Vec<f64>,
    (stream, iterations): (Stream, usize),
) -> Result<()> {
    let (gpu, shape) = (&simulator.gpu, &simulator.design.start);
    let of_variable =
        |it: &Variable| vec![root_mean_square(&y_sizes[it.range.clone()]); it.range.len()];
    let sizes = scales::floored(
        simulator
            .model
            .backward
            .iter()
            .flat_map(of_variable)
            .collect(),
        1.0,
    );
    let count = (LABELS.0 * iterations).min(LABELS.1);
    let labels = labels(queue, simulator, solution, y_sizes, (stream, count))?;
    let labels = Array::with(gpu, "labels", &labels)?;
    let rows = labels.quads() / (shape.point + shape.outputs);

    // The loss is in units of the outputs' sizes, and each variable's error counts against its own
    // size. Adam's averages belong to the other loss.
    let mut trial = solution.clone();
    let own = &mut solution.segments[0].start;
    trial.segments[0].start = Network {
        values: own
            .with_output_sizes(|output| sizes[output % sizes.len()])
            .values,
        ..Network::zero(shape)
    };
    let on_device = trial.upload(gpu)?;
    let (batch, steps) = widened((BATCH, iterations), simulator.full_batch);
    let descent = Descent {
        updates: 0..steps,
        rate: &rate,
        weight_decay: LIGHT_WEIGHT_DECAY,
    };
    let network = (&on_device, 0..shape.quads);
    Regression::new(gpu, &simulator.design, shape, batch)?.train(
        queue,
        network,
        (&labels, 0..rows),
        &descent,
    )?;
    trial.download(queue, &on_device)?;
    let own_size = |output: usize| own.output_scale(output).size;
    own.values = trial.segments[0].start.with_output_sizes(own_size).values;
    Ok(())
}

/// About `count` rows of a start (X, t) and the corrected outputs of the start network there.
fn labels(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &Solution,
    y_sizes: Vec<f64>,
    (stream, count): (Stream, usize),
) -> Result<Vec<f32>> {
    let shape = &simulator.design.start;
    let shooting = Shooting::new(simulator, solution.steps / solution.segments.len(), 2)?;
    let nudges = scales::floored(y_sizes, 1.0).into_iter();
    let nudges: Vec<f64> = nudges.map(|size| NUDGE * size).collect();
    let (_, inverses) = shooting
        .linearise(queue, simulator, solution, stream, &nudges)?
        .wait(queue)?;
    let on_device = solution.upload(&simulator.gpu)?;
    let (width, mut rows) = (shape.point + shape.outputs, Vec::new());
    let count = count.min(simulator.gpu.limits.array_quads / width);
    let shoot = |number| {
        shooting.shoot_afresh(
            queue,
            simulator,
            &on_device,
            ((stream, 1), number),
            (0, Extra::Starts),
        )
    };
    let shots: Vec<Pending<Shot>> = (0..(count / STARTS).max(1))
        .map(shoot)
        .collect::<Result<_>>()?;
    for shot in shots {
        let Shot {
            residuals,
            first_x,
            first_y,
            ..
        } = shot.wait(queue)?;
        let (x, corrected): (_, DMatrix<f64>) =
            (&first_x[0], &first_y[0] - &inverses.errors(residuals)[0]);
        for start in 0..STARTS {
            let of_copy = |level: usize| -> DVector<f64> {
                corrected
                    .columns(2 * (level * STARTS + start), 2)
                    .column_mean()
            };
            let gaps = (1..shape.heads).map(|level| of_copy(level) - of_copy(0));
            let first = rows.len();
            rows.extend(x.column(2 * start).iter().map(|&value| value as f32));
            rows.resize(first + 4 * shape.point, 0.0);
            for head in [of_copy(0)].into_iter().chain(gaps) {
                rows.extend(head.iter().map(|&value| value as f32));
            }
            rows.resize(first + 4 * width, 0.0);
        }
    }
    Ok(rows)
}
