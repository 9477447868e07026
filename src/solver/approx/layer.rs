//! How sharply the solution turns just before the horizon, and the grid that resolves it.

use nalgebra::DMatrix;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::expr::{Id, Input};
use crate::problem::{Model, Settings};
use crate::solver::tuning::layer::*;

/// The grading of the time grid: see `Timeline`.
pub(crate) fn grading(model: &Model, settings: &Settings) -> f64 {
    match settings.grading {
        Some(given) => given,
        None if settings.steps.is_some() || settings.is_dbdp() => 0.0,
        None if model.has_value_that_jumps() => AT_A_JUMP,
        None => for_turns(terminal_rate(model) * model.horizon),
    }
}

/// A Riccati equation's rate is 1 / (time left + 1 / its last rate), which the geometric part of
/// the grid matches if b e^b is that last rate times the horizon.
fn for_turns(turns: f64) -> f64 {
    if turns.is_nan() || turns <= LEAST_TURNS {
        return 0.0;
    }
    let mut candidates = (1..).map(|tenths| f64::from(tenths) / 10.0);
    let found = candidates.find(|&b| b * b.exp() >= turns || b >= AT_A_JUMP);
    found.unwrap_or_default()
}

/// The fastest rate at which the terminal condition, fed back through the drift, moves X: a root
/// mean square over the starts and as far as the noise takes them.
fn terminal_rate(model: &Model) -> f64 {
    if !model.is_coupled() || model.hessian().is_some() || model.x_size() > MOST_COMPONENTS {
        return 0.0;
    }
    let (mut graph, size, noise) = (model.graph.clone(), model.x_size(), model.noise);
    let x: Vec<Input> = (0..size).map(Input::X).collect();
    let mut z = Vec::new();
    for &terminal in &model.terminal {
        let gradient = graph.gradient(terminal, &x);
        for j in 0..noise {
            let column: Vec<Id> = model.diffusion[j..]
                .iter()
                .step_by(noise)
                .copied()
                .collect();
            z.push(graph.dot(&gradient, &column));
        }
    }
    let [drift, terminal, z] = [&model.drift, &model.terminal, &z].map(|ids| graph.compile(ids));
    let read = |input: Input, x: &[f64], y: &[f64], z: &[f64]| match input {
        Input::X(i) => x[i],
        Input::Y(i) => y.get(i).copied().unwrap_or_default(),
        Input::Z(i) => z.get(i).copied().unwrap_or_default(),
        Input::Time => model.horizon,
        _ => 0.0,
    };
    let rate = |here: Vec<f64>| {
        let steered_from = |there: &[f64]| {
            let y = terminal.run(|input| read(input, there, &[], &[]));
            let z = z.run(|input| read(input, there, &y, &[]));
            drift.run(|input| read(input, &here, &y, &z))
        };
        let (base, mut jacobian) = (steered_from(&here), DMatrix::zeros(size, size));
        for (j, mut column) in jacobian.column_iter_mut().enumerate() {
            let (mut there, nudge) = (here.clone(), NUDGE * here[j].abs().max(NUDGE));
            there[j] += nudge;
            let slopes = steered_from(&there)
                .into_iter()
                .zip(&base)
                .map(|(moved, base)| (moved - base) / nudge);
            column
                .iter_mut()
                .zip(slopes)
                .for_each(|(entry, slope)| *entry = slope);
        }
        // The norm of a power nears the spectral radius, whatever the components' units.
        jacobian.pow(POWER).norm().powf(1.0 / f64::from(POWER))
    };
    let rates: Vec<f64> = diffused_starts(model)
        .into_iter()
        .map(rate)
        .filter(|rate| rate.is_finite())
        .collect();
    super::marginal::root_mean_square(&rates)
}

/// A few starts, each moved by the whole horizon's noise and by nothing else.
pub(super) fn diffused_starts(model: &Model) -> Vec<Vec<f64>> {
    let [initial, diffusion] =
        [&model.initial, &model.diffusion].map(|ids| model.graph.compile(ids));
    let (rng, draws) = (&mut ChaCha8Rng::seed_from_u64(0), &model.draws);
    // With a normal draw's variance.
    let shock = |rng: &mut ChaCha8Rng| 3.0_f64.sqrt() * rng.random_range(-1.0..1.0);
    let point = |point: usize| {
        let row = point * (draws.data.len() / draws.data_columns.max(1)) / POINTS;
        let mut here = initial.run(|input| match input {
            Input::Data(column) => draws.data[row * draws.data_columns + column].into(),
            Input::Normal(_) => shock(rng),
            _ => rng.random(),
        });
        let sigma = diffusion.run(|input| match input {
            Input::X(i) => here[i],
            Input::Time => model.horizon,
            _ => 0.0,
        });
        let shocks: Vec<f64> = (0..model.noise).map(|_| shock(rng)).collect();
        for (x, row) in here.iter_mut().zip(sigma.chunks(model.noise)) {
            *x += model.horizon.sqrt() * row.iter().zip(&shocks).map(|(a, b)| a * b).sum::<f64>();
        }
        here
    };
    (0..POINTS).map(point).collect()
}
