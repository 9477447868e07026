//! The optimiser's step (`shaders/adam.wgsl`).

use std::ops::Range;

use crate::Result;
use crate::gpu::{Arg, Array, Gpu, Kernel, Queue, args};

/// Networks on the device, with Adam's two running averages per quad.
pub(crate) struct Weights {
    pub values: Array,
    pub averages: Array,
}

/// The `update`-th step, counted from 1, on the weights in `quads`.
pub(crate) struct Step<'a> {
    pub weights: &'a Weights,
    pub quads: Range<usize>,
    pub rate: f64,
    /// Times the rate, so that it clears the weights that noise has left, and biases nothing once
    /// the rate has fallen.
    pub weight_decay: f64,
    pub update: usize,
}

impl<'a> Step<'a> {
    /// The rate, the weight decay, the decay of the squares, and one over Adam's two bias corrections.
    pub(super) fn rates(&self) -> [f64; 5] {
        let gain = |decay: f64| 1.0 / (1.0 - decay.powf(self.update as f64));
        [
            self.rate,
            self.weight_decay * self.rate,
            Adam::square_decay(self.update),
            gain(Adam::MEAN_DECAY),
            gain(Adam::square_decay(1)),
        ]
    }

    /// What `shaders/lib/adam.wgsl` is told, in a dispatch that takes this step or none.
    pub(super) fn args(step: Option<&Self>) -> [(&'static str, Arg<'a>); 9] {
        let [rate, weight_decay, square_decay, mean_gain, square_gain] =
            step.map_or([0.0; 5], Self::rates);
        args![
            weights_at = step.map_or(0, |it| it.quads.start),
            rate = rate,
            weight_decay = weight_decay,
            mean_decay = Adam::MEAN_DECAY,
            square_decay = square_decay,
            mean_gain = mean_gain,
            square_gain = square_gain,
            weights = step.map_or(Arg::Unused, |it| Arg::Array(
                &it.weights.values,
                it.quads.clone()
            )),
            averages = step.map(|it| &it.weights.averages),
        ]
    }
}

pub(crate) struct Adam(Kernel);

impl Adam {
    pub const MEAN_DECAY: f64 = 0.9;
    /// The squares are averaged over the last tenth of the steps, but 10 to 100 of them. The first
    /// gradients can be larger by many orders, and a long memory of those would stall training.
    pub fn square_decay(update: usize) -> f64 {
        1.0 - 1.0 / (update as f64 / 10.0).clamp(10.0, 100.0)
    }

    pub fn new(gpu: &Gpu) -> Result<Self> {
        gpu.kernel("adam", "adam", serde_json::json!({})).map(Self)
    }

    /// Takes a step whose gradient is the sum of all the copies in `partials`.
    pub fn step(&self, queue: &mut Queue, step: &Step, partials: &Array) -> Result<()> {
        let quads = step.quads.len();
        let own = args![splits = partials.quads() / quads, partials = partials];
        let flops = (4 * partials.quads() + 48 * quads) as f64;
        queue.run(
            &self.0,
            quads,
            flops,
            &[&own[..], &Step::args(Some(step))].concat(),
        )
    }
}
