//! A network's outputs at given points (`shaders/predict.wgsl`).

use std::ops::Range;

use super::{Net, Shape};
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, Table, args};
use crate::problem::Activation;

pub(crate) struct Predict {
    kernel: Kernel,
    flops: f64,
}

impl Predict {
    pub fn new(gpu: &Gpu, activation: Activation, shape: &Shape) -> Result<Self> {
        let context = serde_json::json!({ "share": true, "activation": activation, "net": shape });
        Ok(Self {
            kernel: gpu.kernel("predict", "predict", context)?,
            flops: shape.flops(),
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
        let args = args![
            first_row = rows.start,
            net_at = net.at,
            weights = net.weights,
            points_at = points.at,
            point_stride = points.stride,
            points = points.array,
            values = values,
        ];
        let flops = rows.len() as f64 * self.flops;
        queue.run(&self.kernel, rows.len(), flops, &args)
    }
}
