//! The quadrature of one Brownian increment.

/// Evenly spaced scores from -`half` to `half` times `spacing`, with the weights `height` exp(-`decay` score²).
///
/// Three points would do for a smooth value. But points further apart than the nodes leave a density in
/// spikes, and a kink unsmoothed, as a trinomial tree does.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Rule {
    pub half: usize,
    pub spacing: f64,
    pub decay: f64,
    pub height: f64,
}

/// The most cells between two points.
const WIDEST_GAP: f64 = 1.5;
/// By the number of states, the most points on each side.
const MOST_HALVES: [usize; 3] = [24, 4, 2];
/// The outermost score. A step's tail beyond it is made up by the tails of several steps.
const REACH: f64 = 4.5;

impl Rule {
    /// The rule for an increment whose standard deviation is this many cells. Its variance is 1.
    pub fn for_cells(cells: f64, states: usize) -> Self {
        // Three points at ±√3 are Gauss and Hermite's.
        let spacing = |half: usize| (3.65 * half as f64 - 0.65).sqrt().min(REACH) / half as f64;
        let half = (1..MOST_HALVES[states - 1]).find(|&half| spacing(half) * cells <= WIDEST_GAP);
        let half = half.unwrap_or(MOST_HALVES[states - 1]);
        let mut rule = Self {
            half,
            spacing: spacing(half),
            decay: 0.5,
            height: 1.0,
        };
        // Newton's method, in which the variance's slope is that of an exponential family.
        for _ in 0..5 {
            let moment = |power: i32| {
                rule.points()
                    .map(|(z, weight)| weight * z.powi(power))
                    .sum::<f64>()
            };
            let [mass, second, fourth] = [0, 2, 4].map(moment);
            let variance = second / mass;
            rule.height /= mass;
            rule.decay += (variance - 1.0) / (fourth / mass - variance * variance);
        }
        rule
    }

    /// Each score with its weight.
    pub fn points(self) -> impl Iterator<Item = (f64, f64)> {
        let scores = (0..=2 * self.half).map(move |k| (k as f64 - self.half as f64) * self.spacing);
        scores.map(move |z| (z, self.height * (-self.decay * z * z).exp()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rule_has_a_normal_laws_first_moments() {
        for (cells, states) in
            (0..80).flat_map(|k| [1, 2, 3].map(|states| (0.25 * f64::from(k), states)))
        {
            let moment = |power: i32| {
                Rule::for_cells(cells, states)
                    .points()
                    .map(|(z, weight)| weight * z.powi(power))
                    .sum::<f64>()
            };
            assert!((moment(0) - 1.0).abs() < 1e-9 && (moment(2) - 1.0).abs() < 1e-9);
            assert!(
                (moment(4) - 3.0).abs() < 0.1,
                "{cells} cells: {}",
                moment(4)
            );
        }
    }
}
