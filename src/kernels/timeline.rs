//! Where the time grid's nodes lie (`shaders/lib/substeps.wgsl`).

use std::sync::Arc;

use serde_json::{Value, json};

use crate::problem::calendar::{Calendar, INSTANT};

/// A calendar with no dates and at most this many periods is resolved by any grid.
const FEW_PERIODS: usize = 4;
/// The steps that a long period is cut into for each horizon of its length: when even, and when graded.
const LEAST_STEPS: [usize; 2] = [4, 8];

/// A map from a share of the grid's steps to a time.
///
/// With a `grading` b, the time left is T (softplus(2bv - b) - softplus(-b)) / b, where v is the share
/// of the steps left. Steps are then even at first, and shrink geometrically to e^-b of that.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Timeline {
    pub horizon: f64,
    /// 0 for even steps.
    pub grading: f64,
    /// If there are any, they take the place of that formula: each two have the same share of the steps between them.
    pub knots: Arc<[f64]>,
}

impl Timeline {
    /// About the finest even grids' step, as a share of the horizon.
    const EVEN_LEAD: f64 = 0.01;
    /// Paths are this share of the horizon later than their nodes. A step from a date then has the rates that follow it,
    /// and an instant still holds.
    const DELAY: f64 = 0.25 * INSTANT;

    /// One with no knots.
    pub fn graded(horizon: f64, grading: f64) -> Self {
        Self {
            horizon,
            grading,
            knots: Arc::default(),
        }
    }

    /// One whose every grid holds the calendar's dates and resolves its periods, and which has so many `steps` if they are given.
    pub fn of(calendar: &Calendar, grading: f64, steps: Option<usize>) -> Self {
        let plain = Self::graded(calendar.horizon(), grading);
        if calendar.dates.is_empty() && calendar.knots.len() <= FEW_PERIODS + 1 {
            return plain;
        }
        let least = LEAST_STEPS[usize::from(grading > 0.0)] as f64;
        let mut marks = calendar.knots.clone();
        marks.extend(
            plain
                .times(LEAST_STEPS[1])
                .into_iter()
                .filter(|it| grading > 0.0 && !calendar.knots.contains(it)),
        );
        marks.sort_by(f64::total_cmp);
        let wanted = |pair: &[f64]| {
            let periods = (pair[1] - pair[0]) / calendar.period_at(0.5 * (pair[0] + pair[1]));
            periods.max(least * (plain.share(pair[1]) - plain.share(pair[0])))
        };
        let wanted = Vec::from_iter(marks.windows(2).map(wanted));
        let steps = steps.map(|given| given.max(calendar.knots.len() - 1));
        Self {
            knots: calendar.divide(&marks, &wanted, steps).into(),
            ..plain
        }
    }

    /// A grid holds the knots if its steps are a multiple of this.
    pub fn least_steps(&self) -> usize {
        self.knots.len().max(2) - 1
    }

    /// The time that a path has at this share of the steps.
    pub fn path_time(&self, share: f64) -> f64 {
        let is_delayed = !self.knots.is_empty() && share > 0.0 && share < 1.0;
        self.time(share) + f64::from(is_delayed) * Self::DELAY * self.horizon
    }

    /// What `shaders/lib/substeps.wgsl` reads. A *piece* is a run of even knots: the number of its first, its time and their gap.
    pub fn context(&self) -> Value {
        let mut pieces: Vec<(usize, f64, f64)> = (0..)
            .zip(self.knots.windows(2))
            .map(|(k, it)| (k, it[0], it[1] - it[0]))
            .collect();
        pieces.dedup_by(|next, last| (next.2 / last.2 - 1.0).abs() < 1e-9);
        match self.grading > 0.0 || !pieces.is_empty() {
            true => json!({
                "horizon": self.horizon,
                "grading": self.grading,
                "pieces": pieces,
                "least_steps": self.least_steps(),
                "delay": Self::DELAY * self.horizon,
            }),
            false => Value::Null,
        }
    }

    /// The knot before a share of the steps, and how far on from it that lies.
    fn place(&self, share: f64) -> (usize, f64) {
        let place = share * self.least_steps() as f64;
        let knot = ((place + 1e-9) as usize).min(self.least_steps() - 1);
        (knot, place - knot as f64)
    }

    pub fn time(&self, share: f64) -> f64 {
        if !self.knots.is_empty() {
            return match self.place(share) {
                (knot, on) if on < 1e-9 => self.knots[knot],
                (knot, on) => (1.0 - on) * self.knots[knot] + on * self.knots[knot + 1],
            };
        }
        let (b, softplus) = (self.grading, |x: f64| x.exp().ln_1p());
        if b == 0.0 || share == 0.0 {
            return self.horizon * share;
        }
        self.horizon * (1.0 - (softplus(b - 2.0 * b * share) - softplus(-b)) / b)
    }

    /// The inverse of [`Timeline::time`].
    pub fn share(&self, time: f64) -> f64 {
        let (b, done) = (self.grading, (time / self.horizon).clamp(0.0, 1.0));
        if !self.knots.is_empty() {
            let knot = self
                .knots
                .partition_point(|&it| it <= time)
                .clamp(1, self.least_steps())
                - 1;
            let on = (time - self.knots[knot]) / (self.knots[knot + 1] - self.knots[knot]);
            return (knot as f64 + on.clamp(0.0, 1.0)) / self.least_steps() as f64;
        }
        if b == 0.0 {
            return done;
        }
        let raised = b * (1.0 - done) + (-b).exp().ln_1p();
        ((b - raised.exp_m1().ln()) / (2.0 * b)).clamp(0.0, 1.0)
    }

    /// A step's length there, over that of an even step.
    pub fn pace(&self, share: f64) -> f64 {
        if !self.knots.is_empty() {
            let knot = self.place(share).0;
            return (self.knots[knot + 1] - self.knots[knot]) * self.least_steps() as f64
                / self.horizon;
        }
        2.0 / (1.0 + (self.grading * (2.0 * share - 1.0)).exp())
    }

    /// The time of each node of a grid.
    pub fn times(&self, steps: usize) -> Vec<f64> {
        let time = |node: usize| match self.grading {
            0.0 if self.knots.is_empty() => self.horizon * node as f64 / steps as f64,
            _ => self.time(node as f64 / steps as f64),
        };
        (0..=steps).map(time).collect()
    }

    /// A decoupling field reads the log of the time to this share beyond the horizon, which is
    /// as short a time as the grid can resolve.
    pub fn lead(&self) -> f64 {
        Self::EVEN_LEAD * (-self.grading).exp()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn share_inverts_time_and_pace_is_its_slope() {
        let dated = Calendar {
            dates: vec![0.3, 0.31],
            knots: vec![0.0, 0.3, 0.31, 2.5],
            refusal: None,
        };
        let lines = [0.0, 0.5, 3.0, 7.0]
            .map(|it| [Timeline::graded(2.5, it), Timeline::of(&dated, it, None)]);
        for line in lines.into_iter().flatten() {
            let times = line.times(3 * line.least_steps());
            assert!(line.knots.is_empty() || dated.dates.iter().all(|date| times.contains(date)));
            assert_eq!([line.time(0.0), line.time(1.0)], [0.0, 2.5]);
            for share in [0.01, 0.31, 0.77, 0.999] {
                assert!((line.share(line.time(share)) - share).abs() < 1e-9);
                let slope = (line.time(share + 1e-6) - line.time(share - 1e-6)) / 2e-6;
                assert!((slope / 2.5 - line.pace(share)).abs() < 1e-7);
            }
        }
    }
}
