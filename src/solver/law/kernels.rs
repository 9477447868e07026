//! The kernels that evaluate a model's `E(...)` on a population.

use crate::Result;
use crate::gpu::Gpu;
use crate::kernels::{Averages, Blend, Map, Rows};
use crate::problem::{Model, Storage};
use crate::solver::approx::solution::{RUNNING, TERMINAL};

/// Each array has the running law's, then the terminal law's.
pub(crate) struct LawKernels {
    pub averages: [Averages; 2],
    /// From a particle's record and sums to its row of labels, (X, t | pair terms).
    pub labels: [Option<Map>; 2],
    pub blend: Blend,
}

impl LawKernels {
    pub fn new(gpu: &Gpu, model: &Model, storage: Storage) -> Result<Self> {
        let (rows, laws) = (Rows::of(model), model.laws());
        let averages = |law: usize| Averages::new(gpu, &model.graph, laws[law], rows, storage);
        let averages = [averages(RUNNING)?, averages(TERMINAL)?];
        let labels = |law: usize| -> Result<Option<Map>> {
            let fields = laws[law].field_values();
            if fields.is_empty() {
                return Ok(None);
            }
            let mut graph = model.graph.clone();
            let row = [rows.point(&mut graph), fields].concat();
            Map::new(gpu, "labels", &graph, &row, |input| {
                averages[law].place(input)
            })
            .map(Some)
        };
        Ok(Self {
            labels: [labels(RUNNING)?, labels(TERMINAL)?],
            blend: Blend::new(gpu)?,
            averages,
        })
    }
}
