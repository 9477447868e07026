//! The mean and the noise of numbers that are measured batch by batch.

use nalgebra::DVector;

use super::tuning::estimate::LOOK_AGAIN;

/// Some batches' sums of numbers and of their squares.
pub(crate) struct Tally {
    sums: [DVector<f64>; 2],
    pub count: f64,
}

impl Tally {
    pub fn new(size: usize) -> Self {
        Self {
            sums: [(); 2].map(|()| DVector::zeros(size)),
            count: 0.0,
        }
    }

    pub fn add(&mut self, numbers: &DVector<f64>) {
        self.sums[0] += numbers;
        self.sums[1] += numbers.component_mul(numbers);
        self.count += 1.0;
    }

    pub fn mean(&self) -> DVector<f64> {
        &self.sums[0] / self.count
    }

    /// The standard deviation of one batch.
    pub fn noise(&self) -> DVector<f64> {
        let excess = &self.sums[1] - self.sums[0].component_mul(&self.mean());
        excess.map(|excess| (excess.abs() / (self.count - 1.0)).sqrt())
    }
}

/// How many batches to have at the next look, if `count` of them leave a variance that is `excess` times
/// what is allowed. None if they will do, or are the `most` already.
pub(crate) fn batches_for(count: usize, excess: f64, most: usize) -> Option<usize> {
    batches_within(count, excess, most, LOOK_AGAIN.1)
}

/// The same, if they may grow `growth`-fold.
pub(crate) fn batches_within(count: usize, excess: f64, most: usize, growth: f64) -> Option<usize> {
    let factor = excess.clamp(LOOK_AGAIN.0, growth);
    (excess > 1.0 && count < most).then(|| most.min((count as f64 * factor).ceil() as usize))
}
