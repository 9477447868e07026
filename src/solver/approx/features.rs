//! The scales of the decoupling field's network, whose inputs are features of the paths.

use super::network::Scale;
use super::scales;
use crate::Result;
use crate::gpu::{Array, Gpu, Pending, Queue};
use crate::kernels::{Ansatz, Design, Map, Moments, Place, Tape, Totals, Weighting};
use crate::solver::tuning::ansatz::{FEATURE_ROWS, LEAST_SPREAD};

/// Measures the features on a tape that has recorded every substep.
pub(crate) struct Features {
    map: Map,
    count: usize,
    spreads: Vec<(usize, Vec<usize>)>,
    values: Array,
    reduce: Moments,
    totals: Totals,
}

impl Features {
    pub fn new(gpu: &Gpu, design: &Design, ansatz: &Ansatz) -> Result<Self> {
        let (mut graph, count) = (ansatz.graph.clone(), ansatz.features.len());
        let features = ansatz.finite_features(&mut graph);
        let place = |input| {
            design
                .rows
                .column(input)
                .map_or(Place::Scalar, |at| Place::Column(0, at))
        };
        let map = Map::new(gpu, "features", &graph, &features, place)?;
        Ok(Self {
            values: Array::new(
                gpu,
                "features",
                (FEATURE_ROWS * map.quads).min(gpu.limits.array_quads),
            )?,
            reduce: Moments::new(gpu)?,
            totals: Totals::new(gpu, 1, map.quads)?,
            map,
            count,
            spreads: ansatz.spreads.clone(),
        })
    }

    pub fn measure<'a>(&self, queue: &mut Queue, tape: &Tape) -> Result<Pending<'a, Vec<Scale>>> {
        let (all, quads) = (tape.paths * tape.sizes.substeps, self.map.quads);
        // An odd stride takes rows of all paths, whose number is even.
        let stride = all.div_ceil(self.values.quads() / quads) | 1;
        let (rows, values) = (all.div_ceil(stride), self.values.rows(quads));
        let records = tape.records.rows(stride * tape.sizes.record_quads);
        self.map.run(queue, rows, &[records], values)?;
        self.reduce.run(
            queue,
            values,
            quads,
            Weighting::even(rows),
            self.totals.cell(0, 0),
        )?;
        let (count, spreads) = (self.count, self.spreads.clone());
        Ok(self.totals.fetch(queue).map(move |found| {
            let mut scales = Vec::from_iter(found[0][..count].iter().map(scales::input));
            for (feature, states) in spreads {
                let least =
                    LEAST_SPREAD * states.iter().map(|&it| scales[it].size).product::<f64>();
                scales[feature].size = scales[feature].size.max(least);
            }
            scales
        }))
    }
}
