//! Random numbers with a row per particle (`shaders/shocks.wgsl`).

use std::ops::Range;

use crate::Result;
use crate::gpu::{Array, Gpu, Kernel, Queue, args};

/// How a table of draws is dealt out.
#[derive(Debug, Clone)]
pub(crate) struct Deal {
    pub quads: usize,
    /// The rest are uniform.
    pub normal_quads: usize,
    /// Whether particles 2k and 2k + 1 are an antithetic pair.
    pub is_paired: bool,
    /// The columns that each run of `members` particles shares.
    pub common: Range<usize>,
    pub members: usize,
    pub scale: f64,
}

pub(crate) struct Shocks(Kernel);

impl Shocks {
    pub fn new(gpu: &Gpu) -> Result<Self> {
        gpu.kernel("shocks", "shocks", serde_json::json!({}))
            .map(Self)
    }

    pub fn run(
        &self,
        queue: &mut Queue,
        draws: &Array,
        deal: &Deal,
        particles: usize,
        values: &Array,
    ) -> Result<()> {
        let threads = particles * deal.quads;
        let args = args![
            quads = deal.quads,
            normal_quads = deal.normal_quads,
            paired = deal.is_paired,
            members = deal.members.max(1),
            first_common = deal.common.start,
            end_common = deal.common.end,
            scale = deal.scale,
            draws = draws,
            values = (values, 0..threads),
        ];
        queue.run(&self.0, threads, 16.0 * threads as f64, &args)
    }
}
