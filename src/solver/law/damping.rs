//! Damping that tightens when stages oscillate, and eases when they creep.

use serde::{Deserialize, Serialize};

use crate::solver::approx::marginal::{self, Marginal, pooled, root_mean_square};
use crate::solver::tuning::damping::*;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Damping {
    /// The weight kept on the previous mean field.
    pub weight: f64,
    /// Where the stages of the present window have left the population.
    positions: Vec<Vec<f64>>,
    /// The mean length of a move in the window before.
    earlier_move: Option<f64>,
}

impl Damping {
    /// A blow-up may have been an oscillation that grew too fast to be caught.
    pub fn after_blow_ups(count: usize) -> Self {
        Self {
            weight: 1.0 - LEFT_BY_BLOW_UP.powi(count as i32),
            ..Self::default()
        }
    }

    /// A new grid moves the population, and that is no oscillation.
    pub fn forget_movement(&mut self) {
        self.positions.clear();
        self.earlier_move = None;
    }

    /// Takes in where a stage has left the population.
    pub fn observe(&mut self, marginals: &[Marginal]) {
        let (position, sizes) = position(marginals);
        self.follow(position, &sizes);
    }

    fn follow(&mut self, position: Vec<f64>, sizes: &[f64]) {
        self.positions.push(position);
        if self.positions.len() <= WINDOW {
            return;
        }
        let distance = |a: &[f64], b: &[f64]| {
            let gaps = a
                .iter()
                .zip(b)
                .zip(sizes)
                .map(|((a, b), size)| (a - b) / size);
            root_mean_square(&gaps.collect::<Vec<f64>>())
        };
        let moves = self.positions.windows(2).map(|p| distance(&p[0], &p[1]));
        let travelled: f64 = moves.sum();
        let mean_move = travelled / WINDOW as f64;
        let straightness = distance(&self.positions[0], &self.positions[WINDOW]) / travelled;
        // Damping itself slows the fall of the moves.
        let slowest = SLOWEST_FALL.0 + SLOWEST_FALL.1 * self.weight;
        let persists = self
            .earlier_move
            .is_some_and(|earlier| mean_move > slowest * earlier);
        if straightness > CREEPING && self.weight > HEAVY {
            // The stages creep one way, so there is nothing to damp.
            self.weight = (2.0 * self.weight - 1.0).max(LEAST_EASED);
        } else if mean_move > NOISE && (straightness < OSCILLATING || persists) {
            self.weight = (0.5 + 0.5 * self.weight).min(STRONGEST);
        }
        self.earlier_move = Some(mean_move);
        self.positions.drain(..WINDOW);
    }
}

/// The mean and standard deviation of X and Y at five times, and each one's size.
fn position(marginals: &[Marginal]) -> (Vec<f64>, Vec<f64>) {
    let (steps, first) = (marginals.len() - 1, &marginals[0]);
    let y_size = root_mean_square(&marginal::y_sizes(marginals));
    let times = || (0..=4).map(|quarter| &marginals[quarter * steps / 4]);
    let x = (0..first.x().len()).flat_map(|i| {
        let size = pooled(marginals, |at| at.point[i]).std();
        times().map(move |at| (at.point[i], size))
    });
    let y = (0..first.y.len()).flat_map(|i| times().map(move |at| (at.y[i], y_size)));
    let entries = x
        .chain(y)
        .flat_map(|(value, size)| [value.mean, value.std()].map(|v| (v, size.max(1e-30))));
    entries.unzip()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The weight after 60 stages of a map that answers x with `gain` times x.
    fn settled_weight(gain: f64, weight: f64) -> f64 {
        let mut damping = Damping {
            weight,
            ..Damping::default()
        };
        let mut x = 1.0;
        for _ in 0..60 {
            x *= damping.weight + (1.0 - damping.weight) * gain;
            damping.follow(vec![x], &[1.0]);
        }
        assert!(x.abs() < 0.01, "gain {gain} left {x}");
        damping.weight
    }

    #[test]
    fn damping_tightens_on_an_oscillation_and_eases_on_a_creep() {
        assert_eq!(settled_weight(0.5, 0.0), 0.0);
        assert!(settled_weight(-4.0, 0.0) > 0.6);
        assert!(settled_weight(0.5, STRONGEST) < 0.7);
    }
}
