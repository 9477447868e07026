//! Interval arithmetic: bounds on an expression over a box of its inputs.
//!
//! The bounds hold wherever the expression is defined, up to rounding. They may be too wide, above
//! all where an input occurs twice.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::Op;

/// The numbers from `low` to `high`, either of which may be infinite.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

impl Interval {
    pub const ALL: Self = Self::new(f64::NEG_INFINITY, f64::INFINITY);

    pub const fn new(low: f64, high: f64) -> Self {
        Self { low, high }
    }

    pub const fn point(value: f64) -> Self {
        Self::new(value, value)
    }

    pub fn width(self) -> f64 {
        self.high - self.low
    }

    pub fn contains(self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }

    /// The least interval that holds both.
    pub fn hull(self, other: Self) -> Self {
        Self::new(self.low.min(other.low), self.high.max(other.high))
    }

    /// The hull of some values. A NaN comes from 0 · ∞ or the like, where the others give the limits.
    fn around(values: impl IntoIterator<Item = f64>) -> Self {
        let defined = values.into_iter().filter(|value| !value.is_nan());
        (defined.map(Self::point).reduce(Self::hull)).unwrap_or(Self::ALL)
    }

    fn size(self) -> Self {
        let ends = Self::around([self.low.abs(), self.high.abs()]);
        Self::new(if self.contains(0.0) { 0.0 } else { ends.low }, ends.high)
    }

    fn not_negative(self) -> Self {
        Self::new(self.low.max(0.0), self.high.max(0.0))
    }

    /// Whether it holds `phase` plus a multiple of `period`.
    fn meets(self, phase: f64, period: f64) -> bool {
        ((self.high - phase) / period).floor() >= ((self.low - phase) / period).ceil()
    }

    fn truth(always: bool, never: bool) -> Self {
        Self::new(f64::from(always), f64::from(!never))
    }
}

impl Op {
    /// Bounds on its value. `is_square` says that the first two operands are one node.
    pub(super) fn bounds(self, [a, b, c]: [Interval; 3], is_square: bool) -> Interval {
        let value = |x: f64, y: f64| (self.row().value)([x, y, 0.0]);
        let corners = |a: Interval, b: Interval| {
            let pairs = [a.low, a.high].map(|x| [value(x, b.low), value(x, b.high)]);
            Interval::around(pairs.into_iter().flatten())
        };
        let wave = |crest: f64| {
            let ends = corners(a, b);
            Interval::new(
                if a.meets(crest + PI, TAU) {
                    -1.0
                } else {
                    ends.low
                },
                if a.meets(crest, TAU) { 1.0 } else { ends.high },
            )
        };
        let is_same = a.width() == 0.0 && a == b;
        let is_apart = a.high < b.low || b.high < a.low;
        match self {
            Op::Mul if is_square => corners(a.size(), a.size()),
            Op::Div if b.low < 0.0 && b.high >= 0.0 => Interval::ALL,
            Op::Pow if a.low < 0.0 && (b.width() > 0.0 || b.low.fract() == 0.0) => Interval::ALL,
            Op::Pow | Op::Log | Op::Sqrt => corners(a.not_negative(), b),
            Op::Abs | Op::Cosh => corners(a.size(), b),
            Op::Sin => wave(FRAC_PI_2),
            Op::Cos => wave(0.0),
            Op::Tan if a.meets(FRAC_PI_2, PI) => Interval::ALL,
            Op::Equal => Interval::truth(is_same, is_apart),
            Op::Unequal => Interval::truth(is_apart, is_same),
            Op::Where if !a.contains(0.0) => b,
            Op::Where if a.width() == 0.0 => c,
            Op::Where => b.hull(c),
            // Each of these is monotone in each operand.
            Op::Add | Op::Sub | Op::Mul | Op::Div | Op::Min | Op::Max => corners(a, b),
            Op::Less | Op::AtMost | Op::Sign | Op::Floor | Op::Through => corners(a, b),
            Op::Tan | Op::Atan | Op::Sinh | Op::Tanh | Op::Exp | Op::Erf => corners(a, b),
            Op::Sigmoid | Op::Softplus => corners(a, b),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_operator_stays_within_its_bounds() {
        let mut rng = ChaCha8Rng::seed_from_u64(3);
        for &op in Op::ALL.iter().cycle().take(400 * Op::ALL.len()) {
            // Whole ends make operands equal, 0 or single points now and then.
            let ranges = [0; 3].map(|_| {
                Interval::around([0; 2].map(|_| f64::from(rng.random_range(-8..=8)) / 2.0))
            });
            let point =
                ranges.map(|it| it.low + it.width() * f64::from(rng.random_range(0..=7)) / 7.0);
            let (value, bounds) = ((op.row().value)(point), op.bounds(ranges, false));
            let slack = 1e-12 * value.abs();
            let is_within = Interval::new(bounds.low - slack, bounds.high + slack).contains(value);
            assert!(
                is_within || !value.is_finite(),
                "{op:?} of {point:?} in {ranges:?}: {value} and {bounds:?}"
            );
        }
    }
}
