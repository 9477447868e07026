//! A population's means and variances at one time, and what follows from a run of them.

use crate::kernels::MeanVariance;
use crate::problem::{Model, Variable};
use crate::solver::tuning::rates::MOST_EMPHASIS;

#[derive(Debug, Clone, Default)]
pub(crate) struct Marginal {
    /// X, then t.
    pub point: Vec<MeanVariance>,
    pub y: Vec<MeanVariance>,
    /// Empty unless the population recorded Z.
    pub z: Vec<MeanVariance>,
}

impl Marginal {
    pub fn time(&self) -> f64 {
        self.point[self.point.len() - 1].mean
    }

    pub fn x(&self) -> &[MeanVariance] {
        &self.point[..self.point.len() - 1]
    }
}

/// One quantity over some times together.
pub(crate) fn pooled(
    marginals: &[Marginal],
    of: impl Fn(&Marginal) -> MeanVariance,
) -> MeanVariance {
    mixture(marginals.iter().map(&of))
}

/// The mean and variance of an even mixture of these parts.
pub(crate) fn mixture(parts: impl ExactSizeIterator<Item = MeanVariance> + Clone) -> MeanVariance {
    let count = parts.len() as f64;
    let mean = parts.clone().map(|it| it.mean).sum::<f64>() / count;
    let square = |it: MeanVariance| it.std().powi(2) + (it.mean - mean).powi(2);
    MeanVariance {
        mean,
        variance: parts.map(square).sum::<f64>() / count,
    }
}

/// The root mean square of each component of Y over the horizon.
pub(crate) fn y_sizes(marginals: &[Marginal]) -> Vec<f64> {
    let times: Vec<f64> = marginals.iter().map(Marginal::time).collect();
    let size = |i: usize| over_time(&times, |node| marginals[node].y[i].mean_square()).sqrt();
    (0..marginals[0].y.len()).map(size).collect()
}

/// The mean of a number over some nodes, each weighted by the length of the steps beside it.
pub(crate) fn over_time(times: &[f64], at: impl Fn(usize) -> f64) -> f64 {
    let length = |node: usize| {
        let (from, to) = (node.saturating_sub(1), (node + 1).min(times.len() - 1));
        ((times[to] - times[from]) / (to - from) as f64).max(f64::MIN_POSITIVE)
    };
    let nodes = 0..times.len();
    let total: f64 = nodes.clone().map(length).sum();
    nodes.map(|node| length(node) / total * at(node)).sum()
}

pub(crate) fn root_mean_square(values: &[f64]) -> f64 {
    (values.iter().map(|v| v * v).sum::<f64>() / values.len().max(1) as f64).sqrt()
}

/// The [`crate::kernels::Tape::emphasis`] that counts each backward variable against its own size, as the verdict does.
pub(crate) fn emphasis(model: &Model, marginals: &[Marginal]) -> Vec<f32> {
    if model.backward.len() < 2 {
        return Vec::new();
    }
    let sizes = y_sizes(marginals);
    let size = |it: &Variable| root_mean_square(&sizes[it.range.clone()]);
    let largest = model.backward.iter().map(size).fold(0.0, f64::max);
    let of_variable = |it: &Variable| {
        let weight = match model.vanishes(it) {
            true => 1.0,
            false => (largest / size(it)).powi(2).min(MOST_EMPHASIS),
        };
        vec![weight as f32 - 1.0; it.range.len()]
    };
    model.backward.iter().flat_map(of_variable).collect()
}
