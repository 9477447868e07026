//! The error in a decoupling field's Z, where the results read it.
//!
//! If Z is δ too large, a path's residual gains ∫ δ dW. So its covariation with W over a short
//! window gives δ's mean there, and with Z's deviation as a weight, the error of Z's spread.

use nalgebra::{DMatrix, DVector};

use super::later::worse;
use super::request::Request;
use super::shooting::{Extra, Shooting, extrapolate};
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::marginal::over_time;
use crate::solver::approx::solution::DeviceSolution;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::simulate::statistics::is_reported;
use crate::solver::tally::batches_for;
use crate::solver::tuning::estimate::*;

/// The largest relative error of Z's mean or spread at the times looked at, or 0 if no result reads Z.
///
/// It is relative to Z's size over the horizon. At t = 0, where a value's Z stands for the headline
/// number of its costate, it is relative to the size there if that is smaller.
pub(super) fn measure(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &DeviceSolution,
    request: &Request,
) -> Result<f64> {
    let (model, design, steps) = (&simulator.model, &simulator.design, solution.steps);
    if design.ansatz.is_none() || !model.reports_z() {
        return Ok(0.0);
    }
    let times = design.timeline.times(steps);
    let mut nodes = Z_TIMES
        .map(|share| (share * steps as f64) as usize)
        .to_vec();
    nodes.retain(|&node| is_reported(model, times[node]));
    nodes.dedup();
    let square = |node: usize| {
        let entries = request.marginals[node].z.iter();
        entries.map(|entry| entry.mean_square()).sum::<f64>() / model.z_size() as f64
    };
    let whole = over_time(&times, square).sqrt().max(f64::MIN_POSITIVE);
    let stream = simulator.stream(Purpose::Later, request.stage);
    let (shooting, mut largest) = (Shooting::new(simulator, steps, 2)?, 0.0);
    let end_of = |node: usize| (node + (Z_WINDOW * steps as f64).ceil() as usize).min(steps);
    // Per node that is not yet known: the batches to come, and a column per batch so far.
    let mut open: Vec<_> = nodes
        .iter()
        .map(|&node| (node, 0..LEAST_LATER_BATCHES, Vec::new()))
        .collect();
    while !open.is_empty() {
        let mut shots = Vec::new();
        for &(node, ref batches, _) in &open {
            for number in batches.clone() {
                shots.push(shooting.shoot_afresh(
                    queue,
                    simulator,
                    solution,
                    ((stream, 1), number + 1),
                    (node, Extra::Window(end_of(node))),
                )?);
            }
        }
        let mut shots = shots.into_iter();
        for (node, batches, mut all) in std::mem::take(&mut open) {
            let (size, most) = match node {
                0 => (
                    square(0).sqrt().clamp(LEAST_FIRST_Z * whole, whole),
                    FIRST_Z_BATCHES,
                ),
                _ => (whole, 1),
            };
            for shot in shots.by_ref().take(batches.len()) {
                let shot = shot.wait(queue)?;
                let rates = &shot.moves[0] / (size * (times[end_of(node)] - times[node]));
                all.extend(errors(
                    simulator,
                    &shot.residuals[0],
                    &shot.held_z[0],
                    &rates,
                ));
            }
            let count = batches.end;
            let table = DMatrix::from_column_slice(all.len() / count, count, &all);
            // Of the mean and of the spread, as root mean squares over Z's entries.
            let over_entries = |values: DVector<f64>| {
                let of = |first: usize| values.rows_with_step(first, model.z_size(), 1).norm();
                worse(of(0), of(1)) / (model.z_size() as f64).sqrt()
            };
            let error = over_entries(table.column_mean());
            let noise = over_entries(
                table
                    .column_variance()
                    .map(|v| (v / (count - 1) as f64).abs().sqrt()),
            );
            let allowed = (NOISE_SHARE * request.tolerance).max(LARGE_ERROR_NOISE * error);
            let most = most * request.budget.batches(nodes.len() * most * STARTS);
            match batches_for(count, (noise / allowed).powi(2), most) {
                Some(more) => open.push((node, count..more, all)),
                None => largest = worse(largest, error),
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
