//! A network on the host: its starting weights and its scales.

mod lipschitz;

use std::ops::Range;

use nalgebra::DVector;
use rand::{Rng, RngExt};

use super::marginal::Marginal;
use crate::kernels::Shape;

use crate::solver::tuning::networks::*;

/// A value's centre and size. A size of 0 marks a constant.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Scale {
    pub centre: f64,
    pub size: f64,
}

/// Weights and Adam's two averages, each laid out as [`Shape`] says.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Network {
    pub shape: Shape,
    pub values: Vec<f32>,
    pub mean: Vec<f32>,
    pub square: Vec<f32>,
    /// Optimiser steps taken.
    pub updates: usize,
}

impl Network {
    /// A network that ignores its inputs and gives 0.
    pub fn zero(shape: &Shape) -> Self {
        let zeros = vec![0.0; 4 * shape.quads];
        Self {
            shape: shape.clone(),
            values: zeros.clone(),
            mean: zeros.clone(),
            square: zeros,
            updates: 0,
        }
    }

    /// Draws the hidden layers anew. The last layer is 0, so the outputs are their centres.
    pub fn initialise(&mut self, inputs: &[Scale], outputs: &[Scale], rng: &mut impl Rng) {
        *self = Self::zero(&self.shape);
        self.rescale_inputs(inputs);
        for (output, scale) in outputs.iter().enumerate() {
            let (shift, size) = self.shape.output_scaling(output);
            (self.values[shift], self.values[size]) = (scale.centre as f32, scale.size as f32);
            if let Some(gap) = self.gap_of(output) {
                self.values[self.shape.output_scaling(gap).1] = (GAP_SHARE * scale.size) as f32;
            }
        }
        let (shape, x_size) = (&self.shape, self.shape.sizes[0] - 1);
        for layer in 0..shape.layers.len() - 1 {
            let fan_in = shape.fan_in(layer).1;
            let bound = (3.0 / fan_in as f32).sqrt();
            for output in 0..shape.sizes[layer + 1] {
                self.values[shape.bias(layer, output)] = rng.random_range(-FIRST_BIAS..FIRST_BIAS);
                for input in 0..fan_in {
                    // Among many components of x, t and the radius would be drowned out.
                    let bound = match layer == 0 && x_size >= MANY_COMPONENTS {
                        true if input >= x_size => 1.0,
                        true => CROWDED_INPUT_SHARE * bound,
                        false => bound,
                    };
                    self.values[shape.weight(layer, input, output)] =
                        rng.random_range(-bound..bound);
                }
            }
        }
        for gate in &shape.gates {
            let bound = FIRST_GATE * (3.0 / shape.sizes[0] as f32).sqrt();
            for index in self.weights_of(gate.number) {
                self.values[index] = rng.random_range(-bound..bound);
            }
        }
    }

    /// The indices of a layer's weights.
    fn weights_of(&self, layer: usize) -> Vec<usize> {
        let shape = &self.shape;
        let row = |output| {
            (0..shape.fan_in(layer).1).map(move |input| shape.weight(layer, input, output))
        };
        (0..shape.units(layer)).flat_map(row).collect()
    }

    /// The same function in a network with wider hidden layers, or with any if it had none. New units start unheard.
    pub fn widened(&self, shape: &Shape, rng: &mut impl Rng) -> Self {
        let mut wider = Self::zero(shape);
        wider.initialise(&[], &[], rng);
        wider.updates = self.updates;
        let scaling = ..4 * shape.scaling;
        wider.values[scaling].copy_from_slice(&self.values[scaling]);
        // New weights take the mean of Adam's squares, so that their first steps are no larger.
        let typical = self.square.iter().sum::<f32>() / self.square.len() as f32;
        wider.square[4 * shape.scaling..].fill(typical);
        let deeper = shape.layers.len() - self.shape.layers.len();
        // New gates start shut on the units that are heard.
        for gate in shape.gates.iter().filter(|_| deeper == 0) {
            wider
                .weights_of(gate.number)
                .into_iter()
                .for_each(|index| wider.values[index] = 0.0);
        }
        for (layer, now_layer) in (0..self.shape.all_layers().count()).zip(deeper..) {
            let ((hidden, all), now_hidden) = (self.shape.fan_in(layer), shape.fan_in(now_layer).0);
            for output in 0..self.shape.units(layer) {
                for input in hidden..now_hidden {
                    wider.values[shape.weight(now_layer, input, output)] = 0.0;
                }
                let weights = (0..all).map(|input| {
                    let now = input
                        + if input < hidden {
                            0
                        } else {
                            now_hidden - hidden
                        };
                    (
                        self.shape.weight(layer, input, output),
                        shape.weight(now_layer, now, output),
                    )
                });
                let bias = (
                    self.shape.bias(layer, output),
                    shape.bias(now_layer, output),
                );
                for (from, to) in weights.chain([bias]) {
                    wider.values[to] = self.values[from];
                    wider.mean[to] = self.mean[from];
                    wider.square[to] = self.square[from];
                }
            }
        }
        wider
    }

    /// The outputs from `first` on, as the first head of a network of this `shape`. Any further head gives 0.
    pub fn part(&self, first: usize, shape: &Shape) -> Self {
        let (old, mut new, mut pairs) = (&self.shape, Self::zero(shape), Vec::new());
        let inputs = (0..old.sizes[0]).map(|i| (old.input_scaling(i), shape.input_scaling(i)));
        let outputs =
            (0..shape.size).map(|i| (old.output_scaling(first + i), shape.output_scaling(i)));
        for (from, to) in inputs.chain(outputs) {
            pairs.extend([(from.0, to.0), (from.1, to.1)]);
        }
        for layer in 0..old.layers.len() {
            let is_last = layer + 1 == old.layers.len();
            let (skipped, units) = if is_last {
                (first, shape.size)
            } else {
                (0, old.units(layer))
            };
            for (from, to) in (skipped..).zip(0..units) {
                pairs.push((old.bias(layer, from), shape.bias(layer, to)));
                let inputs = 0..old.fan_in(layer).1;
                pairs.extend(inputs.map(|input| {
                    (
                        old.weight(layer, input, from),
                        shape.weight(layer, input, to),
                    )
                }));
            }
        }
        for (from, to) in pairs {
            new.values[to] = self.values[from];
        }
        new
    }

    /// Counts `count` more optimiser steps, and gives their numbers.
    pub fn count_updates(&mut self, count: usize) -> Range<usize> {
        self.updates += count;
        self.updates - count..self.updates
    }

    pub fn input_scale(&self, input: usize) -> Scale {
        let (shift, factor) = self.shape.input_scaling(input);
        let factor = f64::from(self.values[factor]);
        Scale {
            centre: self.values[shift].into(),
            size: if factor == 0.0 { 0.0 } else { 1.0 / factor },
        }
    }

    pub fn output_scale(&self, output: usize) -> Scale {
        let (shift, size) = self.shape.output_scaling(output);
        Scale {
            centre: self.values[shift].into(),
            size: self.values[size].into(),
        }
    }

    /// Changes how the inputs are scaled, and the weights so that the function stays the same.
    pub fn rescale_inputs(&mut self, scales: &[Scale]) {
        let shape = &self.shape;
        for (input, scale) in scales.iter().enumerate() {
            let (shift_at, factor_at) = shape.input_scaling(input);
            let (centre, size) = (scale.centre as f32, scale.size as f32);
            let factor = self.values[factor_at];
            let moved = (centre - self.values[shift_at]) * factor;
            for layer in 0..shape.all_layers().count() {
                let (hidden, all) = shape.fan_in(layer);
                for output in (0..shape.units(layer)).filter(|_| all > hidden) {
                    let weight = shape.weight(layer, hidden + input, output);
                    self.values[shape.bias(layer, output)] += self.values[weight] * moved;
                    self.values[weight] *= factor * size;
                }
            }
            self.values[shift_at] = centre;
            self.values[factor_at] = if size > 0.0 { 1.0 / size } else { 0.0 };
        }
    }

    /// Gives the radius a mean near 0 at every node, and a spread near 1, on a population with
    /// these marginals of (X, t).
    pub fn centre_radius(&mut self, nodes: &[Marginal]) {
        let (x_size, count) = (self.shape.sizes[0] - 1, nodes.len() as f64);
        let scaled = |node: &Marginal, input: usize| {
            let (shift, factor) = self.shape.input_scaling(input);
            let (shift, factor) = (
                f64::from(self.values[shift]),
                f64::from(self.values[factor]),
            );
            (
                (node.point[input].mean - shift) * factor,
                (node.point[input].std() * factor).powi(2),
            )
        };
        let (mut times, mut squares, mut noise) = (Vec::new(), Vec::new(), 0.0);
        for node in nodes {
            let x = (0..x_size).map(|input| scaled(node, input));
            times.push(scaled(node, x_size).0);
            squares.push(
                x.clone()
                    .map(|(mean, variance)| mean * mean + variance)
                    .sum(),
            );
            // As if the components were independent and normal.
            noise += x.map(|(m, v)| 2.0 * v * v + 4.0 * m * m * v).sum::<f64>() / count;
        }
        let (times, squares) = (DVector::from_vec(times), DVector::<f64>::from_vec(squares));
        let covariance = times.add_scalar(-times.mean()).dot(&squares) / count;
        let derivative = covariance / times.variance().max(1e-12);
        let rest = squares - derivative * times;
        let scaling = [
            rest.mean(),
            derivative,
            1.0 / (noise + rest.variance()).sqrt().max(1.0),
        ];
        for (index, value) in self.shape.radius_scaling().into_iter().zip(scaling) {
            self.values[index] = value as f32;
        }
    }

    /// Changes one output's size, and the weights so that the function stays the same.
    pub fn resize_output(&mut self, output: usize, size: f64) {
        let ratio = (self.output_scale(output).size / size) as f32;
        let present = self.output_scale(output).size;
        for output in [output].into_iter().chain(self.gap_of(output)) {
            for index in self.last_row(output) {
                self.values[index] *= ratio;
                if ratio > 0.0 {
                    self.mean[index] /= ratio;
                    self.square[index] /= ratio * ratio;
                }
            }
            let size_at = self.shape.output_scaling(output).1;
            self.values[size_at] = if present > 0.0 {
                self.values[size_at] / ratio
            } else {
                size as f32
            };
        }
    }

    /// The same function with each output, of either head, at this size. Adam's averages stay as they are.
    pub fn with_output_sizes(&self, size: impl Fn(usize) -> f64) -> Self {
        let mut resized = self.clone();
        for output in (0..self.shape.heads * self.shape.size).filter(|&output| size(output) > 0.0) {
            let ratio = (self.output_scale(output).size / size(output)) as f32;
            for index in self.last_row(output) {
                resized.values[index] *= ratio;
            }
            resized.values[self.shape.output_scaling(output).1] = size(output) as f32;
        }
        resized
    }

    /// Fits the two heads to a time step `factor` times shorter, with the same extrapolated value.
    pub fn refine(&mut self, factor: f64) {
        let kept = 1.0 / factor as f32;
        for output in 0..self.shape.size {
            let Some(gap) = self.gap_of(output) else {
                return;
            };
            let sizes = [output, gap].map(|output| self.output_scale(output).size);
            let share = if sizes[0] > 0.0 {
                (sizes[1] / sizes[0]) as f32
            } else {
                0.0
            };
            for (value, gap) in self.last_row(output).into_iter().zip(self.last_row(gap)) {
                self.values[value] -= (1.0 - kept) * share * self.values[gap];
                self.values[gap] *= kept;
            }
        }
    }

    /// The output that holds the coarse copy's gap from this one, if there are two heads.
    fn gap_of(&self, output: usize) -> Option<usize> {
        (self.shape.heads == 2).then_some(self.shape.size + output)
    }

    /// The indices of one output's weights and bias.
    fn last_row(&self, output: usize) -> Vec<usize> {
        let (shape, last) = (&self.shape, self.shape.layers.len() - 1);
        let weights = (0..shape.fan_in(last).1).map(|input| shape.weight(last, input, output));
        weights.chain([shape.bias(last, output)]).collect()
    }

    /// Adds to one output what falls from `by` at t = 0 to 0 at `horizon`. With no scales yet, it adds `by`.
    pub fn ramp_output(&mut self, output: usize, by: f64, horizon: f64) {
        let (last, time) = (self.shape.layers.len() - 1, self.shape.sizes[0] - 1);
        let (t, size) = (self.input_scale(time), self.output_scale(output).size);
        if t.size == 0.0 || size == 0.0 {
            return self.shift_output(output, by);
        }
        self.shift_output(output, by * (1.0 - t.centre / horizon));
        let weight = self
            .shape
            .weight(last, self.shape.fan_in(last).0 + time, output);
        self.values[weight] -= (by * t.size / (horizon * size)) as f32;
    }

    /// Adds a constant to one output.
    pub fn shift_output(&mut self, output: usize, by: f64) {
        self.values[self.shape.output_scaling(output).0] += by as f32;
    }

    /// Adds an affine function of one output to it.
    pub fn distort_output(&mut self, output: usize, (intercept, slope): (f64, f64)) {
        let (shift, size) = self.shape.output_scaling(output);
        self.values[shift] += (intercept + slope * f64::from(self.values[shift])) as f32;
        self.values[size] *= (1.0 + slope) as f32;
    }
}
