//! A network's outputs at given points (`shaders/predict.wgsl`).

use std::ops::Range;

use super::{Net, Shape, quads};
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, Table, args};
use crate::problem::Activation;

/// The rows that go through all layers together, while their units stay in cache.
const ROWS: usize = 1 << 14;

pub(crate) struct Predict {
    kernel: Kernel,
    shape: Shape,
}

impl Predict {
    pub fn new(gpu: &Gpu, activation: Activation, shape: &Shape) -> Result<Self> {
        let context = serde_json::json!({ "activation": activation });
        Ok(Self {
            kernel: gpu.kernel("predict", "predict", context)?,
            shape: shape.clone(),
        })
    }

    /// Fills the same `rows` of `values` as it reads of `points`.
    pub fn run(
        &self,
        queue: &mut Queue,
        net: Net,
        points: Table,
        rows: Range<usize>,
        values: &Array,
    ) -> Result<()> {
        let (gpu, shape) = (queue.gpu().clone(), &self.shape);
        let widest = shape
            .layers
            .iter()
            .map(|layer| layer.activated)
            .fold(1, usize::max);
        let most = ROWS
            .min(gpu.limits.array_quads / widest)
            .min(rows.len())
            .max(1);
        let units = [
            Array::new(&gpu, "points", most * widest)?,
            Array::new(&gpu, "points", most * widest)?,
        ];
        for first in rows.clone().step_by(most) {
            let count = most.min(rows.end - first);
            let (hidden, last) = shape.layers.split_at(shape.layers.len() - 1);
            for layer in hidden.iter().chain(&shape.gates).chain(last) {
                // The gates' number is two after that of the layer that they multiply, so they share its array.
                let is_last = layer.number == hidden.len();
                let (results, quads, at) = match is_last {
                    true => (values, quads(shape.size), first * quads(shape.size)),
                    false => (&units[layer.number % 2], layer.outputs, 0),
                };
                let args = args![
                    quads = quads,
                    first_value = at,
                    points_at = points.skip(first).at,
                    point_stride = points.stride,
                    net_at = net.at,
                    point = shape.point,
                    net_inputs = shape.inputs,
                    time_lane = (shape.sizes[0] - 1) % 4,
                    inputs = layer.inputs,
                    activated = layer.activated,
                    outputs = layer.outputs,
                    biases = layer.biases,
                    size = usize::from(is_last) * shape.size,
                    heads = usize::from(is_last) * shape.heads,
                    gating = layer.number > hidden.len(),
                    weights = net.weights,
                    points = points.array,
                    units = &units[(layer.number + 1) % 2],
                    values = (results, at..at + count * quads),
                ];
                queue.run(
                    &self.kernel,
                    count * quads,
                    (32 * count * layer.inputs * layer.outputs) as f64,
                    &args,
                )?;
            }
        }
        Ok(())
    }
}
