//! Bends recorded paths of Y onto the terminal condition (`shaders/bridge.wgsl`).

use super::{Rows, Tape};
use crate::Result;
use crate::gpu::{Extent, Gpu, Kernel, Queue, Table, args};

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
    /// The tape has the paths' residuals, and stands at the horizon if the last slice does.
    pub fn run(
        &self,
        queue: &mut Queue,
        tape: &Tape,
        (records, extent): (Table, Extent),
        (passed, steps): (usize, usize),
    ) -> Result<()> {
        let y = records.skip_quads(self.rows.x);
        let args = args![
            rows = extent.rows,
            quads = self.rows.y,
            at = y.at,
            stride = y.stride,
            pitch = y.pitch,
            x_quads = self.rows.x,
            steps = steps,
            passed = passed,
            states = &tape.states,
            residuals = &tape.residuals,
            records = (y.array, y.span(extent, self.rows.y)),
        ];
        let threads = extent.slices * extent.rows * self.rows.y;
        queue.run(&self.kernel, threads, 12.0 * threads as f64, &args)
    }
}
