//! Where the time grid's nodes lie (`shaders/lib/substeps.wgsl`).

use serde::Serialize;

use crate::problem::Settings;
use crate::problem::calendar::Calendar;

/// A map from a share of the grid's steps to a time.
///
/// With a `grading` b, the time left is T (softplus(2bv - b) - softplus(-b)) / b, where v is the share
/// of the steps left. Steps are then even at first, and shrink geometrically to e^-b of that.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Timeline {
    pub horizon: f64,
    /// 0 for even steps.
    pub grading: f64,
}

impl Timeline {
    /// About the finest even grids' step, as a share of the horizon.
    const EVEN_LEAD: f64 = 0.01;

    pub fn of(horizon: f64, settings: &Settings) -> Self {
        let grading = settings.grading.unwrap_or(0.0);
        Self { horizon, grading }
    }

    /// The times of so many `steps`, moved to hold the calendar's dates.
    pub fn around(self, calendar: &Calendar, steps: usize) -> Vec<f64> {
        match calendar.dates.is_empty() {
            true => self.times(steps),
            false => calendar.divide(&self.times(steps), &vec![1.0; steps], Some(steps)),
        }
    }

    pub fn time(self, share: f64) -> f64 {
        let (b, softplus) = (self.grading, |x: f64| x.exp().ln_1p());
        if b == 0.0 || share == 0.0 {
            return self.horizon * share;
        }
        self.horizon * (1.0 - (softplus(b - 2.0 * b * share) - softplus(-b)) / b)
    }

    /// The inverse of [`Timeline::time`].
    pub fn share(self, time: f64) -> f64 {
        let (b, done) = (self.grading, (time / self.horizon).clamp(0.0, 1.0));
        if b == 0.0 {
            return done;
        }
        let raised = b * (1.0 - done) + (-b).exp().ln_1p();
        ((b - raised.exp_m1().ln()) / (2.0 * b)).clamp(0.0, 1.0)
    }

    /// A step's length there, over that of an even step.
    pub fn pace(self, share: f64) -> f64 {
        2.0 / (1.0 + (self.grading * (2.0 * share - 1.0)).exp())
    }

    /// The time of each node of a grid.
    pub fn times(self, steps: usize) -> Vec<f64> {
        let time = |node: usize| match self.grading {
            0.0 => self.horizon * node as f64 / steps as f64,
            _ => self.time(node as f64 / steps as f64),
        };
        (0..=steps).map(time).collect()
    }

    /// A decoupling field reads the log of the time to this share beyond the horizon, which is
    /// as short a time as the grid can resolve.
    pub fn lead(self) -> f64 {
        Self::EVEN_LEAD * (-self.grading).exp()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn share_inverts_time_and_pace_is_its_slope() {
        for grading in [0.0, 0.5, 3.0, 7.0] {
            let line = Timeline {
                horizon: 2.5,
                grading,
            };
            assert_eq!([line.time(0.0), line.time(1.0)], [0.0, 2.5]);
            for share in [0.01, 0.3, 0.77, 0.999] {
                assert!((line.share(line.time(share)) - share).abs() < 1e-9);
                let slope = (line.time(share + 1e-6) - line.time(share - 1e-6)) / 2e-6;
                assert!((slope / 2.5 - line.pace(share)).abs() < 1e-7);
            }
        }
    }
}
