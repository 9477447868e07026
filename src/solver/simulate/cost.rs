//! The expected cost of a game or control problem, with its standard error.

use nalgebra::DVector;

use crate::kernels::Timeline;
use crate::solver::records::{ExpectedCost, Series};

/// Each node's weight in an integral over time: Simpson's rule where the steps are even in number,
/// and otherwise the trapezoid rule.
pub(crate) fn quadrature(timeline: &Timeline, steps: usize) -> Vec<f64> {
    if !timeline.knots.is_empty() {
        return between_knots(timeline, steps);
    }
    let weight = |node: usize| {
        let dt = timeline.horizon / steps as f64 * timeline.pace(node as f64 / steps as f64);
        match (node.is_multiple_of(steps), steps.is_multiple_of(2)) {
            (true, true) => dt / 3.0,
            (false, true) => dt * (2 + 2 * (node % 2)) as f64 / 3.0,
            (true, false) => dt / 2.0,
            (false, false) => dt,
        }
    };
    (0..=steps).map(weight).collect()
}

/// The trapezoid rule. The integrand may jump at a knot, so a step that ends on one does not read it there.
fn between_knots(timeline: &Timeline, steps: usize) -> Vec<f64> {
    let (each, mut weights) = (
        (steps / timeline.least_steps()).max(1),
        vec![0.0; steps + 1],
    );
    for (step, times) in timeline.times(steps).windows(2).enumerate() {
        let (other, share) = match (step + 1).is_multiple_of(each) {
            true if each == 1 => (step, 0.0),
            true => (step - 1, -0.5),
            false => (step + 1, 0.5),
        };
        weights[step] += (1.0 - share) * (times[1] - times[0]);
        weights[other] += share * (times[1] - times[0]);
    }
    weights
}

/// From the running cost at each node and the terminal cost, as a population of `particles` and a
/// sample of its paths give them. Each run of `related` paths is independent of the others.
pub(crate) fn expected(
    running: &Series,
    terminal: &Series,
    timeline: &Timeline,
    (particles, related): (usize, usize),
) -> ExpectedCost {
    let steps = running.mean.len() - 1;
    let weights = quadrature(timeline, steps);
    let weight = |node: usize| weights[node];
    let means = running.mean.iter().enumerate();
    let mean = means.map(|(node, row)| weight(node) * row[0]).sum::<f64>() + terminal.mean[0][0];
    let path_cost = |(path, &end): (&[f32], &f32)| {
        let parts = path
            .iter()
            .enumerate()
            .map(|(node, &cost)| weight(node) * f64::from(cost));
        parts.sum::<f64>() + f64::from(end)
    };
    let paths = running.paths.chunks(steps + 1).zip(&terminal.paths);
    let costs: Vec<f64> = paths.map(path_cost).collect();
    // The runs are stratified, which only lessens the error.
    let pairs = costs
        .chunks(related)
        .map(|pair| pair.iter().sum::<f64>() / pair.len() as f64);
    let pairs = DVector::from_iterator(costs.len().div_ceil(related), pairs);
    ExpectedCost {
        mean,
        standard_error: (pairs.variance() / particles.div_ceil(related) as f64).sqrt(),
        size: costs.iter().map(|cost| cost.abs()).sum::<f64>() / costs.len() as f64,
    }
}
