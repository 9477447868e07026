//! The statistics of the errors that shooting finds: their size at each start, and the noise in that.

use nalgebra::{DMatrix, DVector};

use crate::problem::Model;
use crate::solver::tuning::estimate::*;

/// Errors of Y at t = 0, batch by batch, with a column per antithetic pair.
#[derive(Default)]
pub(crate) struct Samples {
    pub batches: Vec<DMatrix<f64>>,
    /// Per batch and component, the paths' mean square, extrapolated as the scheme does.
    pub squares: Vec<Vec<f64>>,
    /// The same for the fine copies alone.
    pub fine_squares: Vec<Vec<f64>>,
}

/// Per component, an error's mean square over starts.
pub(crate) struct Size {
    /// With sampling noise taken out, and what it could hide put back.
    pub squares: Vec<f64>,
    /// The latter alone.
    pub allowances: Vec<f64>,
}

impl Size {
    pub fn allowance(&self) -> f64 {
        self.allowances.iter().sum()
    }

    /// The same with each component's error times its factor.
    pub fn scaled(mut self, factors: &[f64]) -> Self {
        for list in [&mut self.squares, &mut self.allowances] {
            list.iter_mut()
                .zip(factors)
                .for_each(|(it, by)| *it *= by * by);
        }
        self
    }

    /// The root mean square over components that sampling noise cannot explain.
    pub fn clear(&self) -> f64 {
        self.beyond(CLEAR_OF_NOISE)
    }

    /// The same, if noise is taken to explain this many of its `variances`.
    pub fn beyond(&self, variances: f64) -> f64 {
        let excess = self.squares.iter().sum::<f64>() - variances * self.allowance();
        (excess.max(0.0) / self.squares.len() as f64).sqrt()
    }
}

impl Samples {
    /// The difference, pair by pair, over the batches that both have.
    pub fn less(&self, other: &Self) -> Self {
        let batches = self.batches.iter().zip(&other.batches);
        Self {
            batches: batches.map(|(own, other)| own - other).collect(),
            ..Self::default()
        }
    }

    /// The same with every error less by its component of `by`.
    pub fn lowered(&self, by: &DVector<f64>) -> Self {
        let lower = |batch: &DMatrix<f64>| {
            DMatrix::from_fn(batch.nrows(), batch.ncols(), |i, j| batch[(i, j)] - by[i])
        };
        Self {
            batches: self.batches.iter().map(lower).collect(),
            ..Self::default()
        }
    }

    /// Per component, the error that the mean over all paths stands for, and the variance of that.
    pub fn shared(&self, feedback: &DMatrix<f64>) -> Vec<(f64, f64)> {
        let answered: Vec<DMatrix<f64>> =
            self.batches.iter().map(|batch| feedback * batch).collect();
        let means = feedback * DVector::from_vec(self.means());
        means
            .iter()
            .enumerate()
            .map(|(i, &mean)| (mean, debiased(&answered, i, 1).1))
            .collect()
    }

    pub fn mean_square(&self, component: usize) -> f64 {
        let squares = self.squares.iter().map(|batch| batch[component]);
        squares.sum::<f64>() / self.squares.len() as f64
    }

    pub fn fine_mean_square(&self, component: usize) -> f64 {
        let squares = self.fine_squares.iter().map(|batch| batch[component]);
        squares.sum::<f64>() / self.fine_squares.len() as f64
    }

    /// Per component, the mean over all paths.
    pub fn means(&self) -> Vec<f64> {
        let mean = |i: usize| {
            self.batches
                .iter()
                .map(|batch| batch.row(i).mean())
                .sum::<f64>()
        };
        (0..self.batches[0].nrows())
            .map(|i| mean(i) / self.batches.len() as f64)
            .collect()
    }

    /// An error that all starts share moves the mean field, which answers it. `feedback` turns
    /// that part into the error it stands for.
    pub fn size(&self, model: &Model, feedback: &DMatrix<f64>) -> Size {
        // The starts share their common noise, so only their mean is one independent sample.
        let over_starts = |batch: &DMatrix<f64>| {
            let width = batch.ncols() / STARTS;
            let mean = |i: usize, j: usize| {
                (0..STARTS)
                    .map(|start| batch[(i, start * width + j)])
                    .sum::<f64>()
                    / STARTS as f64
            };
            if model.common.is_some() {
                DMatrix::from_fn(batch.nrows(), width, mean)
            } else {
                batch.clone()
            }
        };
        let independent: Vec<DMatrix<f64>> = self.batches.iter().map(over_starts).collect();
        let answered: Vec<DMatrix<f64>> = independent.iter().map(|b| feedback * b).collect();
        let component = |i: usize| {
            let (shared, noise) = debiased(&answered, i, 1);
            if !model.has_random_start() {
                return (shared.max(0.0) + noise, noise);
            }
            let (each, each_noise) = debiased(&self.batches, i, STARTS);
            let apart = each - debiased(&independent, i, 1).0;
            let allowance = noise + each_noise / (STARTS as f64).sqrt();
            (shared.max(0.0) + apart.max(0.0) + allowance, allowance)
        };
        let (squares, allowances): (Vec<f64>, Vec<f64>) =
            (0..feedback.nrows()).map(component).unzip();
        Size {
            squares,
            allowances,
        }
    }
}

/// An unbiased estimate of the mean over `groups` of each one's squared mean, and the variance of
/// such a mean. A NaN in the samples shows in the second.
fn debiased(batches: &[DMatrix<f64>], component: usize, groups: usize) -> (f64, f64) {
    let width = batches[0].ncols() / groups;
    let count = (width * batches.len()) as f64;
    let (mut square, mut noise) = (0.0, 0.0);
    for group in 0..groups {
        let (mut sum, mut squares) = (0.0, 0.0);
        for batch in batches {
            for value in batch.row(component).columns(group * width, width).iter() {
                (sum, squares) = (sum + value, squares + value * value);
            }
        }
        square += (sum / count).powi(2);
        noise += (squares - sum * sum / count).abs() / (count * (count - 1.0).max(1.0));
    }
    ((square - noise) / groups as f64, noise / groups as f64)
}

/// The paths on the solve's own grid that each measurement may take. Noise that is left counts as error.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget(pub usize);

impl Budget {
    pub const UNLIMITED: Self = Self(usize::MAX);

    /// The most batches, if one costs as much as `paths` paths.
    pub fn batches(self, paths: usize) -> usize {
        (self.0 / paths).clamp(LEAST_LATER_BATCHES, MOST_BATCHES)
    }
}
