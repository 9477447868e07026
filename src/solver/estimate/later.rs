//! The error in the mean and spread of Y over time, from its residuals on fresh paths.

use nalgebra::{DMatrix, DVector};

use super::samples::Budget;
use super::shooting::{Extra, InverseJacobians, Shooting, Shot, extrapolate, repeats_on};
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tally::batches_for;
use crate::solver::tuning::estimate::*;

/// Per component of Y, the largest error of its mean or spread at the times looked at.
#[derive(Debug, Clone)]
pub(super) struct Later {
    pub training: Vec<f64>,
    /// What a finer grid changes.
    pub time_step: Vec<f64>,
}

/// What is known of the paths beforehand.
pub(super) struct Known<'a> {
    pub inverse_jacobians: &'a InverseJacobians,
    /// Per component, Y's spread in the middle of the last segment.
    pub bridged_spreads: Vec<f64>,
    /// Per component, the noise at which sampling stops.
    pub wanted: Vec<f64>,
    pub budget: Budget,
}

/// A method that shoots is held to its targets at both ends of each segment, and a decoupling field
/// at several times. `solutions` is the solution with its grains, and any finer one.
pub(super) fn measure(
    queue: &mut Queue,
    simulator: &Simulator,
    solutions: &[(&DeviceSolution, usize)],
    known: &Known,
    stage: usize,
) -> Result<Later> {
    let wanted = &known.wanted;
    let (stream, steps) = (
        simulator.stream(Purpose::Later, stage),
        solutions[0].0.steps,
    );
    let mut later = Later {
        training: vec![0.0; wanted.len()],
        time_step: vec![0.0; wanted.len()],
    };
    let mut nodes: Vec<usize> = match simulator.design.ansatz {
        Some(_) => LATER_TIMES
            .map(|share| (share * steps as f64) as usize)
            .into(),
        None => vec![0],
    };
    if simulator.model.has_random_start() {
        nodes.insert(0, 0);
    }
    nodes.dedup();
    let pairs = repeats_on(simulator, 1);
    let shooting = |(solution, _): &(&DeviceSolution, usize)| {
        Shooting::new(simulator, solution.steps / solution.segments, 2 * pairs)
    };
    let shootings: Vec<Shooting> = solutions.iter().map(shooting).collect::<Result<_>>()?;
    let grids: usize = solutions.iter().map(|(_, grains)| grains).sum();
    let most = known.budget.batches(nodes.len() * grids * STARTS * pairs);
    // Per node that is not yet known: the batches to come, and per solution a column per
    // batch, with a row per segment, component and statistic.
    let mut open: Vec<_> = nodes
        .into_iter()
        .map(|node| {
            (
                node,
                0..LEAST_LATER_BATCHES,
                vec![Vec::new(); solutions.len()],
            )
        })
        .collect();
    while !open.is_empty() {
        let mut shots = Vec::new();
        for (node, batches, _) in &open {
            for number in batches.clone() {
                for (shooting, &(solution, grains)) in shootings.iter().zip(solutions) {
                    let held = (node * solution.steps / steps, Extra::Values);
                    shots.push(shooting.shoot_afresh(
                        queue,
                        simulator,
                        solution,
                        ((stream, grains), number + 1),
                        held,
                    )?);
                }
            }
        }
        let mut shots = shots.into_iter();
        for (node, batches, mut found) in std::mem::take(&mut open) {
            for (index, shot) in shots
                .by_ref()
                .take(batches.len() * solutions.len())
                .enumerate()
            {
                found[index % solutions.len()].extend(errors(
                    simulator,
                    shot.wait(queue)?,
                    known,
                    node,
                ));
            }
            let count = batches.end;
            let table = |all: &Vec<f64>| DMatrix::from_column_slice(all.len() / count, count, all);
            let (own, finer) = (table(&found[0]), table(&found[solutions.len() - 1]));
            let (gap, component) = (finer - &own, |row: usize| row / 2 % wanted.len());
            let excess = |table: &DMatrix<f64>| {
                let rows = table.row_iter().enumerate().map(|(index, row)| {
                    let allowed =
                        wanted[component(index)].max(LARGE_ERROR_NOISE * row.mean().abs());
                    row.variance() / (count - 1) as f64 / (allowed * allowed)
                });
                rows.fold(0.0, f64::max)
            };
            if let Some(more) = batches_for(count, excess(&own).max(excess(&gap)), most) {
                open.push((node, count..more, found));
                continue;
            }
            for (table, largest) in [(own, &mut later.training), (gap, &mut later.time_step)] {
                for (index, row) in table.row_iter().enumerate() {
                    largest[component(index)] = worse(largest[component(index)], row.mean().abs());
                }
            }
        }
    }
    Ok(later)
}

/// The larger of two errors. `max` would hide a NaN.
pub(crate) fn worse(a: f64, b: f64) -> f64 {
    if a.is_nan() || b.is_nan() {
        f64::INFINITY
    } else {
        a.max(b)
    }
}

/// Per place held to a target and component, by how much Y's mean and spread exceed the true ones.
fn errors(
    simulator: &Simulator,
    Shot {
        residuals,
        first_y,
        held_y,
        ..
    }: Shot,
    known: &Known,
    node: usize,
) -> Vec<f64> {
    let (size, mut all) = (simulator.model.y_size(), Vec::new());
    let is_field = simulator.design.ansatz.is_some();
    let at_starts = if is_field {
        residuals.clone()
    } else {
        known.inverse_jacobians.errors(residuals.clone())
    };
    let places = residuals.iter().zip(&at_starts).zip(&held_y).enumerate();
    for (segment, ((residuals, errors), last)) in places {
        // These targets hold the noise of the paths ahead, which is no part of Y.
        let ahead = Moments::of(simulator, first_y.get(segment).unwrap_or(last), errors);
        for i in 0..size {
            let spread = ahead.variance[i]
                .max(ahead.scatter[i].abs())
                .sqrt()
                .max(1e-300);
            let mut excess = ahead.covariance[i] / spread;
            if simulator.model.common.is_some() && node > 0 {
                // What a scenario's summary leaves out of Y is missing from its spread, and shows only as scatter.
                let variance = ahead.variance[i].max(0.0);
                excess -= (variance + ahead.scatter[i].max(0.0)).sqrt() - variance.sqrt();
            }
            // Without its likelihood ratios that bias is not Y's error, which `start` has measured with them.
            let is_measured = simulator.design.weighted && segment == 0;
            all.extend([f64::from(!is_measured) * ahead.bias[i], excess]);
        }
        // The last segment is reported as a bridge, whose error is largest about halfway.
        let is_bridged = segment + 1 == held_y.len();
        let left = residuals * if is_bridged { 0.5 } else { 1.0 };
        let landed = Moments::of(simulator, &(last - residuals), &left);
        for i in (0..size).filter(|_| !is_field) {
            let variance =
                landed.variance[i].max(f64::from(is_bridged) * known.bridged_spreads[i].powi(2));
            let with_residuals = variance + 2.0 * landed.covariance[i] + landed.scatter[i];
            all.extend([
                landed.bias[i],
                with_residuals.max(0.0).sqrt() - variance.sqrt(),
            ]);
        }
    }
    all
}

/// Per component: the errors' mean and variance, the values' variance, and their covariance.
struct Moments {
    bias: DVector<f64>,
    scatter: DVector<f64>,
    variance: DVector<f64>,
    covariance: DVector<f64>,
}

impl Moments {
    fn of(simulator: &Simulator, values: &DMatrix<f64>, errors: &DMatrix<f64>) -> Self {
        let mean = |values: &DMatrix<f64>| extrapolate(simulator, values).column_mean();
        let centred = |values: &DMatrix<f64>| {
            let centre = mean(values);
            DMatrix::from_fn(values.nrows(), values.ncols(), |i, j| {
                values[(i, j)] - centre[i]
            })
        };
        let (bias, errors, values) = (mean(errors), centred(errors), centred(values));
        let moment = |a: &DMatrix<f64>, b: &DMatrix<f64>| mean(&a.component_mul(b));
        Self {
            bias,
            scatter: moment(&errors, &errors),
            variance: moment(&values, &values),
            covariance: moment(&values, &errors),
        }
    }
}
