//! The optimiser's step (`shaders/adam.wgsl`).

use std::ops::Range;

use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};

/// Networks on the device, with Adam's two running averages per quad.
pub(crate) struct Weights {
    pub values: Array,
    pub averages: Array,
}

pub(crate) struct Adam(Kernel);

impl Adam {
    pub const MEAN_DECAY: f64 = 0.9;
    /// Times the rate, so that it clears the weights that noise has left, and biases nothing once
    /// the rate has fallen.
    pub const WEIGHT_DECAY: f64 = 4.0;
    /// The squares are averaged over the last tenth of the steps, but 10 to 100 of them. The first
    /// gradients can be larger by many orders, and a long memory of those would stall training.
    pub fn square_decay(update: usize) -> f64 {
        1.0 - 1.0 / (update as f64 / 10.0).clamp(10.0, 100.0)
    }

    pub fn new(gpu: &Gpu) -> Result<Self> {
        gpu.kernel("adam", "adam", serde_json::json!({})).map(Self)
    }

    /// Makes the `update`-th step, counted from 1, on the weights in `quads`, whose gradient is
    /// the sum of all the copies in `partials`.
    pub fn step(
        &self,
        queue: &mut Queue,
        weights: &Weights,
        quads: Range<usize>,
        partials: &Array,
        rate: f64,
        update: usize,
    ) -> Result<()> {
        let gain = |decay: f64| 1.0 / (1.0 - decay.powf(update as f64));
        let args = args![
            splits = partials.quads() / quads.len(),
            weights_at = quads.start,
            rate = rate,
            weight_decay = Self::WEIGHT_DECAY * rate,
            mean_decay = Self::MEAN_DECAY,
            square_decay = Self::square_decay(update),
            mean_gain = gain(Self::MEAN_DECAY),
            square_gain = gain(Self::square_decay(1)),
            partials = partials,
            weights = (&weights.values, quads.clone()),
            averages = &weights.averages,
        ];
        let flops = (4 * partials.quads() + 48 * quads.len()) as f64;
        queue.run(&self.0, quads.len(), flops, &args)
    }
}
