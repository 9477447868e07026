//! Bends recorded paths of Y onto the terminal condition (`shaders/bridge.wgsl`).

use super::Rows;
use crate::Result;
use crate::gpu::{Array, Extent, Gpu, Kernel, Queue, Table, args};

pub(crate) struct Bridge {
    kernel: Kernel,
    rows: Rows,
}

impl Bridge {
    pub fn new(gpu: &Gpu, rows: Rows) -> Result<Self> {
        let kernel = gpu.kernel("bridge", "bridge", serde_json::json!({}))?;
        Ok(Self { kernel, rows })
    }

    /// Corrects some slices of `records`, of which the first lies `passed` of the bridge's `steps` along it.
    /// The paths' `states` stand at the horizon if the last slice does.
    pub fn run(
        &self,
        queue: &mut Queue,
        [states, residuals]: [&Array; 2],
        (records, extent): (Table, Extent),
        (passed, steps): (usize, usize),
    ) -> Result<()> {
        let (threads, most) = (extent.rows * self.rows.y, queue.gpu().limits.loops);
        for first in (0..extent.slices).step_by(most) {
            let (y, slices) = (
                records.skip_quads(self.rows.x).skip_slices(first),
                most.min(extent.slices - first),
            );
            let args = args![
                slices = slices,
                quads = self.rows.y,
                at = y.at,
                stride = y.stride,
                pitch = y.pitch,
                x_quads = self.rows.x,
                steps = steps,
                passed = passed + first,
                states = states,
                residuals = residuals,
                records = (y.array, y.span(Extent { slices, ..extent }, self.rows.y)),
            ];
            queue.run(&self.kernel, threads, (12 * threads * slices) as f64, &args)?;
        }
        Ok(())
    }
}
