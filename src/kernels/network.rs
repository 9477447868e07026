//! Where each weight of a network lies in its array (see `shaders/lib/mlp.wgsl`).

use serde::Serialize;

use super::quads;
use crate::gpu::Array;

/// A network on the device: the array that holds it, and its first quad there.
#[derive(Clone, Copy)]
pub(crate) struct Net<'a> {
    pub weights: &'a Array,
    pub at: usize,
}

/// A network's sizes. Serialised, it is the `net` of the shader templates, all in quads.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct Shape {
    /// The true sizes of the input, each hidden layer and the output.
    pub sizes: Vec<usize>,
    /// The outputs are `heads` runs of `size` values (see `shaders/lib/mlp.wgsl`), not in quads.
    pub heads: usize,
    pub size: usize,
    /// How many of those, at the end of each run, are the factors of Γ (see [`super::milstein`]).
    pub gamma: usize,
    /// The point (x, t), and all inputs: a `radial` network has one more quad, for its radius.
    pub point: usize,
    pub inputs: usize,
    pub radial: bool,
    /// Whether its point is that of [`super::Invariants`].
    pub reduced: bool,
    pub outputs: usize,
    /// What a backward pass reads of a trace: all hidden layers, then any gates and the gated units.
    pub hidden: usize,
    /// The shifts and scales before the first layer.
    pub scaling: usize,
    /// A row of the forward pass's trace.
    pub trace: usize,
    /// A row of the backward pass's deltas.
    pub deltas: usize,
    pub layers: Vec<Layer>,
    /// At most one. It reads the inputs, and each unit of the last hidden layer is multiplied by 1 plus its
    /// gate. Its number follows the layers'.
    pub gates: Vec<Layer>,
    /// The whole network.
    pub quads: usize,
}

/// One layer, in quads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) struct Layer {
    pub number: usize,
    pub inputs: usize,
    /// How many of the inputs are hidden units. The rest are the network's own inputs.
    pub activated: usize,
    pub outputs: usize,
    /// Their true number.
    pub size: usize,
    /// The outputs in eights (see `shaders/lib/subgroup.wgsl`).
    pub octets: usize,
    pub biases: usize,
    pub blocks: usize,
    /// Where its inputs start in a trace.
    pub trace: usize,
    /// Where its outputs start in a row of deltas.
    pub deltas: usize,
}

impl Shape {
    pub fn new(inputs: usize, hidden: &[usize], size: usize, heads: usize) -> Self {
        Self::laid_out(inputs, hidden, size, heads, (false, false))
    }

    /// The same network, which also reads how far x is from the centre of its population.
    pub fn with_radius(&self) -> Self {
        let hidden = &self.sizes[1..self.layers.len()];
        Self::laid_out(self.sizes[0], hidden, self.size, self.heads, (true, false))
    }

    /// The same network with gates, if it has a hidden layer. It then forms products with its inputs, such
    /// as a gain that varies times the state, with far fewer units.
    pub fn gated(&self) -> Self {
        let hidden = &self.sizes[1..self.layers.len()];
        Self::laid_out(
            self.sizes[0],
            hidden,
            self.size,
            self.heads,
            (false, !hidden.is_empty()),
        )
    }

    pub fn is_gated(&self) -> bool {
        !self.gates.is_empty()
    }

    fn laid_out(
        inputs: usize,
        hidden: &[usize],
        size: usize,
        heads: usize,
        (radial, gated): (bool, bool),
    ) -> Self {
        let outputs = heads * size;
        let sizes: Vec<usize> = [&[inputs], hidden, &[outputs]].concat();
        let (point, outputs) = (quads(inputs), quads(outputs));
        let inputs = point + usize::from(radial);
        let all_hidden: usize = hidden.iter().map(|&width| quads(width)).sum();
        let scaling = 2 * (inputs + outputs);
        let gate_size = hidden.last().filter(|_| gated).copied().unwrap_or(0);
        let traced = all_hidden + 2 * quads(gate_size);

        let mut layers: Vec<Layer> = Vec::new();
        let (mut at, mut deltas) = (scaling, 0);
        for (index, &size) in sizes[1..].iter().enumerate() {
            let activated = layers.last().map_or(0, |before| before.outputs);
            let reads_inputs = index == 0 || index == hidden.len();
            let layer = Layer {
                inputs: activated + if reads_inputs { inputs } else { 0 },
                number: index,
                size,
                octets: size.div_ceil(8),
                activated,
                outputs: quads(size),
                biases: at,
                blocks: at + quads(size),
                trace: match layers.last() {
                    Some(before) if !reads_inputs => before.deltas,
                    _ => traced - activated,
                },
                deltas,
            };
            at = layer.blocks + 4 * layer.inputs * layer.outputs;
            deltas += layer.outputs;
            layers.push(layer);
        }
        let gate = Layer {
            number: layers.len(),
            size: gate_size,
            inputs,
            activated: 0,
            outputs: quads(gate_size),
            octets: gate_size.div_ceil(8),
            biases: at,
            blocks: at + quads(gate_size),
            trace: traced,
            deltas,
        };
        Self {
            sizes,
            heads,
            size,
            gamma: 0,
            point,
            radial,
            reduced: false,
            inputs,
            outputs,
            hidden: traced,
            scaling,
            trace: traced + inputs,
            deltas: deltas + gate.outputs,
            layers,
            gates: Vec::from_iter(gated.then_some(gate)),
            quads: gate.blocks + 4 * gate.inputs * gate.outputs,
        }
    }

    /// The layers, then the gates.
    pub fn all_layers(&self) -> impl Iterator<Item = &Layer> {
        self.layers.iter().chain(&self.gates)
    }

    fn layer(&self, number: usize) -> &Layer {
        self.layers.get(number).unwrap_or_else(|| &self.gates[0])
    }

    /// The true number of a layer's outputs.
    pub fn units(&self, layer: usize) -> usize {
        self.layer(layer).size
    }

    /// How many of a layer's inputs are hidden units, and how many it has in all. A radius is
    /// the last of them.
    pub fn fan_in(&self, layer: usize) -> (usize, usize) {
        let hidden = if self.layer(layer).activated == 0 {
            0
        } else {
            self.sizes[layer]
        };
        let reads_inputs = self.layer(layer).inputs > self.layer(layer).activated;
        let own = self.sizes[0] + usize::from(self.radial);
        (hidden, hidden + usize::from(reads_inputs) * own)
    }

    /// The index, in floats, of the weight from one of a layer's inputs to one of its outputs.
    pub fn weight(&self, layer: usize, input: usize, output: usize) -> usize {
        let hidden = self.fan_in(layer).0;
        let layer = self.layer(layer);
        let padded = match input.checked_sub(hidden) {
            Some(own) if own == self.sizes[0] => 4 * (layer.activated + self.point),
            Some(own) => 4 * layer.activated + own,
            None => input,
        };
        let block = padded / 4 * layer.outputs + output / 4;
        4 * (layer.blocks + 4 * block + padded % 4) + output % 4
    }

    pub fn bias(&self, layer: usize, output: usize) -> usize {
        4 * self.layer(layer).biases + output
    }

    /// The indices of an input's shift and scale: the network sees `(x - shift) * scale`.
    pub fn input_scaling(&self, input: usize) -> (usize, usize) {
        (input, 4 * self.inputs + input)
    }

    /// The indices of a, b and c in the radius (|x|² - a - b t) c, where x and t are as scaled.
    pub fn radius_scaling(&self) -> [usize; 3] {
        let (shift, scale) = self.input_scaling(4 * self.point);
        [shift, shift + 1, scale]
    }

    /// The weights from the radius to a layer's outputs, if it reads that.
    pub fn radius_weights(&self, layer: usize) -> Vec<usize> {
        let (hidden, all) = self.fan_in(layer);
        let outputs = (0..self.units(layer)).filter(|_| self.radial && all > hidden);
        outputs
            .map(|output| self.weight(layer, all - 1, output))
            .collect()
    }

    /// The indices of an output's shift and scale: the network gives `shift + scale * y`.
    pub fn output_scaling(&self, output: usize) -> (usize, usize) {
        let shift = 8 * self.inputs + output;
        (shift, shift + 4 * self.outputs)
    }

    /// The arithmetic of one forward pass, padding left out.
    pub fn flops(&self) -> f64 {
        let products = self
            .all_layers()
            .map(|l| self.fan_in(l.number).1 * self.units(l.number));
        2.0 * products.sum::<usize>() as f64
    }

    /// The most quads that a layer gives.
    pub fn widest(&self) -> usize {
        self.layers
            .iter()
            .map(|layer| layer.outputs)
            .fold(0, usize::max)
    }

    /// The same bound as [`Shape::loops`] for a member of a team, which has at least 8.
    pub fn team_loops(&self) -> usize {
        self.all_layers()
            .map(|layer| (layer.inputs + 8) * (layer.outputs + 8) / 8)
            .sum()
    }

    /// A bound on the loop iterations of one forward or backward pass.
    pub fn loops(&self) -> usize {
        self.all_layers()
            .map(|layer| layer.inputs.max(layer.outputs))
            .sum()
    }
}
