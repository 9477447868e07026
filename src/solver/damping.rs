//! Damping that tightens when stages oscillate, and eases when they creep.

use serde::{Deserialize, Serialize};

use super::engine::Engine;
use super::scales;
use crate::kernels::Spread;

/// Moves below this share of the variables' sizes are taken for training noise.
const NOISE: f64 = 0.02;
const STRONGEST: f64 = 0.9;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Damping {
    /// The weight kept on the previous mean field.
    pub weight: f64,
    /// The last stage's means and standard deviations, and how they had moved.
    position: Vec<f64>,
    movement: Vec<f64>,
}

impl Damping {
    /// Takes in where a stage has left the population.
    pub fn observe(&mut self, engine: &Engine, spreads: &[Vec<Spread>]) {
        let (position, sizes) = position(engine, spreads);
        let moved = position.iter().zip(&self.position).zip(&sizes);
        let movement: Vec<f64> = moved
            .map(|((now, before), size)| (now - before) / size)
            .collect();
        let dot = |a: &[f64], b: &[f64]| -> f64 { a.iter().zip(b).map(|(a, b)| a * b).sum() };
        let (now, before) = (
            dot(&movement, &movement),
            dot(&self.movement, &self.movement),
        );
        let largest = movement.iter().fold(0.0, |most: f64, v| most.max(v.abs()));
        if before > 0.0 && largest > NOISE {
            let cosine = dot(&movement, &self.movement) / (now * before).sqrt();
            let ratio = (now / before).sqrt();
            let gain = if cosine < 0.0 && ratio > 0.4 || cosine < 0.7 && ratio > 0.9 {
                0.6
            } else if cosine > 0.9 && ratio < 1.0 {
                1.2
            } else {
                1.0
            };
            self.weight = (1.0 - gain * (1.0 - self.weight)).clamp(0.0, STRONGEST);
        }
        (self.position, self.movement) = (position, movement);
    }
}

/// The mean and standard deviation of X and Y at five times, and each one's size.
fn position(engine: &Engine, spreads: &[Vec<Spread>]) -> (Vec<f64>, Vec<f64>) {
    let (rows, steps) = (&engine.design.rows, spreads.len() - 1);
    let y_size = scales::root_mean_square(&scales::y_sizes(engine, spreads));
    let x = (0..rows.x_size).map(|column| (column, scales::pooled(spreads, column).std()));
    let y = (0..engine.model.y_size()).map(|i| (4 * rows.x + i, y_size));
    let entries = x.chain(y).flat_map(|(column, size)| {
        let nodes = (0..=4).map(move |quarter| spreads[quarter * steps / 4][column]);
        nodes.flat_map(move |spread| [spread.mean, spread.std()].map(|v| (v, size.max(1e-30))))
    });
    entries.unzip()
}
