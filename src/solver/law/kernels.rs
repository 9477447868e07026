//! The kernels that evaluate a model's `E(...)` on a population.

use crate::Result;
use crate::gpu::Gpu;
use crate::kernels::{Averages, Blend, Rows};
use crate::problem::{Model, Storage};
use crate::solver::approx::solution::{RUNNING, TERMINAL};

/// Each array has the running law's, then the terminal law's.
pub(crate) struct LawKernels {
    pub averages: [Averages; 2],
    pub blend: Blend,
}

impl LawKernels {
    pub fn new(gpu: &Gpu, model: &Model, storage: Storage) -> Result<Self> {
        let (rows, laws) = (Rows::of(model), model.laws());
        let averages = |law: usize| Averages::new(gpu, &model.graph, laws[law], rows, storage);
        let averages = [averages(RUNNING)?, averages(TERMINAL)?];
        Ok(Self {
            blend: Blend::new(gpu)?,
            averages,
        })
    }
}
