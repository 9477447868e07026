//! The error in a decoupling field's Z, where the results read it.
//!
//! If Z is δ too large, a path's residual gains ∫ δ dW. So its covariation with W over a short
//! window gives δ's mean there, and with Z's deviation as a weight, the error of Z's spread.

use nalgebra::{DMatrix, DVector};

use super::later::worse;
use super::request::Budget;
use super::shooting::{Shooting, extrapolate};
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::simulate::statistics::is_reported;
use crate::solver::tuning::estimate::*;

/// Per entry of Z, the largest error of its mean or spread at the times looked at. Empty if no result
/// reads Z, or the network gives a Hessian in its place. Sampling stops at a noise of `wanted`.
pub(super) fn measure(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &DeviceSolution,
    (wanted, budget): (f64, Budget),
    stage: usize,
) -> Result<Vec<f64>> {
    let (model, design, steps) = (&simulator.model, &simulator.design, solution.steps);
    if design.ansatz.is_none() || !model.reports_z() {
        return Ok(Vec::new());
    }
    let times = design.timeline.times(steps);
    let mut nodes = Z_TIMES
        .map(|share| (share * steps as f64) as usize)
        .to_vec();
    nodes.retain(|&node| is_reported(model, times[node]));
    nodes.dedup();
    let stream = simulator.stream(Purpose::Later, stage);
    let mut shooting = Shooting::new(simulator, steps, 2)?;
    let (most, mut largest) = (
        budget.batches(nodes.len() * STARTS),
        vec![0.0; model.z_size()],
    );
    for node in nodes {
        let end = (node + (Z_WINDOW * steps as f64).ceil() as usize).min(steps);
        shooting.tilted_from = node;
        let mut all = Vec::new();
        for count in 1..=most {
            let (residuals, z, moves) =
                shooting.residuals_and_window(queue, simulator, solution, stream, count, end)?;
            all.extend(errors(
                simulator,
                &residuals,
                &z,
                &(moves / (times[end] - times[node])),
            ));
            let table = DMatrix::from_column_slice(all.len() / count, count, &all);
            let is_known = table.row_iter().all(|row| {
                let noise = (row.variance() / (count - 1) as f64).sqrt();
                noise <= wanted.max(LARGE_ERROR_NOISE * row.mean().abs()) || noise.is_nan()
            });
            if count == most || (count >= LEAST_LATER_BATCHES && is_known) {
                if std::env::var("DBG").is_ok() {
                    eprintln!(
                        "DBG     z node {node} n {count} wanted {wanted:.5} {:?}",
                        table
                            .row_iter()
                            .map(|row| (
                                row.mean() as f32,
                                (row.variance() / (count - 1) as f64).sqrt() as f32
                            ))
                            .collect::<Vec<_>>()
                    );
                } //DBG
                for (index, row) in table.row_iter().enumerate() {
                    largest[index / 2] = worse(largest[index / 2], row.mean().abs());
                }
                break;
            }
        }
    }
    Ok(largest)
}

/// Per entry of Z, by how much its mean and spread exceed the true ones. `rates` are the Brownian
/// motions' moves over the window, per unit of time.
fn errors(
    simulator: &Simulator,
    residuals: &DMatrix<f64>,
    z: &DMatrix<f64>,
    rates: &DMatrix<f64>,
) -> Vec<f64> {
    let mean =
        |values: &DMatrix<f64>| -> DVector<f64> { extrapolate(simulator, values).column_mean() };
    let (noise, paths) = rates.shape();
    let (centre, bias) = (mean(z), mean(residuals));
    let table = |entry: &dyn Fn(usize, usize) -> f64| DMatrix::from_fn(z.nrows(), z.ncols(), entry);
    let deviations = table(&|k, path| z[(k, path)] - centre[k]);
    let errors = table(&|k, path| {
        (residuals[(k / noise, path)] - bias[k / noise]) * rates[(k % noise, path % paths)]
    });
    let (shift, variance) = (mean(&errors), mean(&deviations.component_mul(&deviations)));
    let covariance = mean(&errors.component_mul(&deviations));
    let of_entry = |k: usize| {
        let spread = variance[k].abs().sqrt();
        let varies = spread > SPREAD_IN_MEAN * centre[k].abs();
        [shift[k], if varies { covariance[k] / spread } else { 0.0 }]
    };
    (0..z.nrows()).flat_map(of_entry).collect()
}
