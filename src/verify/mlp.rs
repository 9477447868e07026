//! The twin of `lib/mlp.wgsl`: a forward pass only, since gradients come from finite differences.

use super::{Numbers, gap};
use crate::kernels::Shape;
use crate::problem::Activation;

#[derive(Clone)]
pub(super) struct Mlp {
    pub shape: Shape,
    activation: Activation,
    values: Vec<f64>,
}

fn activate(activation: Activation, u: f64) -> f64 {
    match activation {
        Activation::Relu => u.max(0.0),
        Activation::Tanh => u.tanh(),
        Activation::Silu => u / (1.0 + (-u).exp()),
        Activation::Ramp => {
            let rise = ((u + 2.0) / 4.0).clamp(0.0, 1.0);
            u * rise * rise * (3.0 - 2.0 * rise)
        }
    }
}

impl Mlp {
    /// A network in which no weight, shift or scale is 0 or 1.
    pub fn random(shape: &Shape, activation: Activation, numbers: &mut Numbers) -> Self {
        let mut values = vec![0.0; 4 * shape.quads];
        let mut draw = |index: usize, low, high| values[index] = numbers.between(low, high).into();
        let inputs = (0..shape.sizes[0]).map(|i| shape.input_scaling(i));
        let outputs = (0..shape.heads * shape.size).map(|i| shape.output_scaling(i));
        for (shift, scale) in inputs.chain(outputs) {
            draw(shift, -0.3, 0.3);
            draw(scale, 0.4, 0.9);
        }
        for index in shape.radius_scaling().into_iter().filter(|_| shape.radial) {
            draw(index, 0.1, 0.3);
        }
        for layer in 0..shape.all_layers().count() {
            let bound = (2.0 / shape.fan_in(layer).1 as f32).sqrt();
            for index in groups(shape, layer).concat() {
                draw(index, -bound, bound);
            }
        }
        Self {
            shape: shape.clone(),
            activation,
            values,
        }
    }

    /// The weights as the device holds them.
    pub fn singles(&self) -> Vec<f32> {
        self.values.iter().map(|&value| value as f32).collect()
    }

    pub fn output_size(&self, output: usize) -> f64 {
        self.values[self.shape.output_scaling(output).1]
    }

    /// The largest scaled input.
    pub fn remoteness(&self, point: &[f64]) -> f64 {
        self.scaled(point)
            .into_iter()
            .map(f64::abs)
            .fold(0.0, f64::max)
    }

    fn scaled(&self, point: &[f64]) -> Vec<f64> {
        let scaled = |(i, x): (usize, &f64)| {
            let (shift, scale) = self.shape.input_scaling(i);
            (x - self.values[shift]) * self.values[scale]
        };
        point.iter().enumerate().map(scaled).collect()
    }

    /// The first head plus `gap` times the second, if there is one.
    pub fn at(&self, point: &[f64], gap: f64) -> Vec<f64> {
        let (shape, values) = (&self.shape, &self.values);
        let mut inputs = self.scaled(point);
        if let [x @ .., t] = &inputs[..]
            && shape.radial
        {
            let [a, b, c] = shape.radius_scaling().map(|index| values[index]);
            inputs.push((x.iter().map(|x| x * x).sum::<f64>() - a - b * t) * c);
        }
        let outputs_of = |layer: usize, activated: Vec<f64>| -> Vec<f64> {
            let read = [activated, inputs.clone()].concat();
            let unit = |output: usize| {
                let terms = read[..shape.fan_in(layer).1].iter().enumerate();
                let terms = terms.map(|(input, x)| x * values[shape.weight(layer, input, output)]);
                values[shape.bias(layer, output)] + terms.sum::<f64>()
            };
            (0..shape.units(layer)).map(unit).collect()
        };
        let mut units = Vec::new();
        for layer in 0..shape.layers.len() {
            let mut activated: Vec<f64> = units
                .iter()
                .map(|&u| activate(self.activation, u))
                .collect();
            if shape.is_gated() && layer + 1 == shape.layers.len() {
                let gates = outputs_of(layer + 1, Vec::new());
                activated
                    .iter_mut()
                    .zip(gates)
                    .for_each(|(unit, gate)| *unit *= 1.0 + gate);
            }
            units = outputs_of(layer, activated);
        }
        let output = |i: usize| {
            let (shift, scale) = shape.output_scaling(i);
            values[shift] + values[scale] * units[i]
        };
        let merged = |i: usize| match shape.heads {
            1 => output(i),
            _ => output(i) + gap * output(shape.size + i),
        };
        (0..shape.size).map(merged).collect()
    }

    /// Holds a gradient against central differences of `loss`, along one random direction in each
    /// layer's weights and one in its biases. Scales and padding must have no gradient at all.
    pub fn gradient_error(&self, found: &[f64], loss: impl Fn(&Self) -> f64) -> f64 {
        const STEP: f64 = 1e-6;
        let mut numbers = Numbers::new(7);
        let mut untrained = found[..self.values.len()].to_vec();
        let mut worst: f64 = 0.0;
        for group in
            (0..self.shape.all_layers().count()).flat_map(|layer| groups(&self.shape, layer))
        {
            let (mut up, mut down) = (self.clone(), self.clone());
            let (mut derivative, mut squares) = (0.0, 0.0);
            for index in group {
                // No entry is near 0, so a single wrong derivative shows.
                let entry = f64::from(numbers.between(0.5, 1.0).copysign(numbers.normal()));
                up.values[index] += STEP * entry;
                down.values[index] -= STEP * entry;
                derivative += found[index] * entry;
                squares += found[index].powi(2);
                untrained[index] = 0.0;
            }
            let wanted = (loss(&up) - loss(&down)) / (2.0 * STEP);
            worst = worst.max(gap(derivative, wanted, squares.sqrt()));
        }
        let is_clean = untrained.iter().all(|&derivative| derivative == 0.0);
        if is_clean { worst } else { f64::INFINITY }
    }
}

/// The indices of a layer's weights, and of its biases.
fn groups(shape: &Shape, layer: usize) -> [Vec<usize>; 2] {
    let outputs = 0..shape.units(layer);
    let row = |output| (0..shape.fan_in(layer).1).map(move |i| shape.weight(layer, i, output));
    [
        outputs.clone().flat_map(row).collect(),
        outputs.map(|output| shape.bias(layer, output)).collect(),
    ]
}

/// Adds up the partial copies of a gradient of `quads` quads.
pub(super) fn sum_of_copies(partials: &[f32], quads: usize) -> Vec<f64> {
    let sum = |index: usize| {
        let copies = partials[index..].iter().step_by(4 * quads);
        copies.copied().map(f64::from).sum()
    };
    (0..4 * quads).map(sum).collect()
}
