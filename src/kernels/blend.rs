//! Damping and interpolation of the moments (`shaders/blend.wgsl`).

use super::Totals;
use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};

pub(crate) struct Blend(Kernel);

impl Blend {
    pub fn new(gpu: &Gpu) -> Result<Self> {
        let kernel = gpu.kernel("blend", "blend", serde_json::json!({}));
        kernel.map(Self)
    }

    /// Moves `table`, with a row per half step, towards `fresh`, with a row per node.
    pub fn run(
        &self,
        queue: &mut Queue,
        fresh: &Totals,
        table: &Array,
        damping: f64,
    ) -> Result<()> {
        let args = args![
            quads = fresh.quads,
            steps = table.quads() / fresh.quads.max(1) / 2,
            damping = damping,
            fresh = &fresh.array,
            table = table,
        ];
        queue.run(&self.0, table.quads(), 80.0 * table.quads() as f64, &args)
    }
}
