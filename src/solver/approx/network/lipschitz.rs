//! An upper bound on a network's derivative in x.

use super::Network;
use crate::problem::Activation;
use crate::solver::tuning::networks::BOUNDED_WITHIN;

impl Network {
    /// An upper bound on the Lipschitz constant in x, which is every input but the last. For a
    /// radial network it holds within twice the population's typical distance from its centre, and for
    /// a gated one within [`BOUNDED_WITHIN`] of each input's scale.
    pub fn lipschitz(&self, activation: Activation) -> f64 {
        let shape = &self.shape;
        let last = shape.layers.len() - 1;
        let x_size = shape.sizes[0] - 1;
        // The norm of a layer's weights from its hidden inputs, or from x.
        let norm = |layer: usize, from_x: bool| {
            let hidden = shape.fan_in(layer).0;
            let row = |output: usize| -> Vec<f64> {
                let stored =
                    |input, output| f64::from(self.values[shape.weight(layer, input, output)]);
                let scaled = |input, output| stored(input, output) * self.output_scale(output).size;
                let weight = |input: usize| match self.gap_of(output) {
                    _ if layer != last => stored(input, output),
                    Some(gap) => scaled(input, output) - scaled(input, gap),
                    None => scaled(input, output),
                };
                let factor = |input: usize| f64::from(self.values[shape.input_scaling(input).1]);
                if from_x {
                    (0..x_size)
                        .map(|i| weight(hidden + i) * factor(i))
                        .collect()
                } else {
                    (0..hidden).map(weight).collect()
                }
            };
            let rows = if layer != last {
                shape.units(layer)
            } else {
                shape.size
            };
            let bound = spectral_bound((0..rows).map(row).collect());
            if from_x && shape.radial {
                bound + self.derivative_through_radius(layer)
            } else {
                bound
            }
        };
        let derivative = match activation {
            Activation::Relu | Activation::Tanh => 1.0,
            Activation::Silu => 1.1,
            Activation::Ramp => 1.21,
        };
        if last == 0 {
            return norm(0, true);
        }
        let mut units = (1..last).fold(derivative * norm(0, true), |bound, layer| {
            bound * derivative * norm(layer, false)
        });
        if shape.is_gated() {
            let within = vec![BOUNDED_WITHIN; shape.sizes[0]];
            // No activation is larger than its argument.
            let hidden = (0..last).fold(within.clone(), |read, layer| {
                self.largest_outputs(layer, &read)
            });
            let [hidden, gate] = [hidden, self.largest_outputs(last + 1, &within)]
                .map(|all| all.into_iter().fold(0.0, f64::max));
            units = units * (1.0 + gate) + hidden * norm(last + 1, true);
        }
        units * norm(last, false) + norm(last, true)
    }

    /// Bounds on the sizes of a layer's outputs, from those on its inputs.
    fn largest_outputs(&self, layer: usize, read: &[f64]) -> Vec<f64> {
        let (shape, size) = (&self.shape, |index: usize| {
            f64::from(self.values[index].abs())
        });
        let unit = |output: usize| {
            let terms = read
                .iter()
                .enumerate()
                .map(|(input, x)| x * size(shape.weight(layer, input, output)));
            size(shape.bias(layer, output)) + terms.sum::<f64>()
        };
        (0..shape.units(layer)).map(unit).collect()
    }

    fn derivative_through_radius(&self, layer: usize) -> f64 {
        let (shape, value) = (&self.shape, |index: usize| f64::from(self.values[index]));
        let weights = shape.radius_weights(layer).into_iter().enumerate();
        let squares = weights.map(|(output, index)| match layer + 1 < shape.layers.len() {
            true => value(index).powi(2),
            false => (value(index) * self.output_scale(output).size).powi(2),
        });
        let (norm, x_size) = (squares.sum::<f64>().sqrt(), shape.sizes[0] - 1);
        if norm == 0.0 {
            return 0.0;
        }
        let factor = (0..x_size)
            .map(|input| value(shape.input_scaling(input).1))
            .fold(0.0, f64::max);
        norm * value(shape.radius_scaling()[2]) * 4.0 * (x_size as f64).sqrt() * factor
    }
}

/// An upper bound on the largest singular value: the 8th root of the sum of their 8th powers.
fn spectral_bound(rows: Vec<Vec<f64>>) -> f64 {
    let gram = |rows: Vec<Vec<f64>>| -> Vec<Vec<f64>> {
        let dot = |a: &[f64], b: &[f64]| -> f64 { a.iter().zip(b).map(|(a, b)| a * b).sum() };
        let row = |a: &Vec<f64>| rows.iter().map(|b| dot(a, b)).collect();
        rows.iter().map(row).collect()
    };
    let columns = rows[0].len();
    let transposed = |rows: &[Vec<f64>]| -> Vec<Vec<f64>> {
        let column = |j: usize| rows.iter().map(|row| row[j]).collect();
        (0..columns).map(column).collect()
    };
    let fewer = if columns < rows.len() {
        transposed(&rows)
    } else {
        rows
    };
    let squares = gram(gram(fewer)).into_iter().flatten().map(|v| v * v);
    squares.sum::<f64>().powf(0.125)
}
