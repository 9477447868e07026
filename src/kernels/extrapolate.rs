//! Path by path, twice the fine copy's values less the coarse copy's.

use super::{Block, Cloud, Map, Place};
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Gpu, Queue, Table};

pub(crate) struct Extrapolate {
    /// Of one quad, so that all widths share a kernel.
    map: Map,
    quads: usize,
}

impl Extrapolate {
    pub fn new(gpu: &Gpu, quads: usize) -> Result<Self> {
        let mut graph = Graph::default();
        let lane = |lane: usize| {
            let (fine, coarse) = (graph.input(Input::X(lane)), graph.input(Input::Free(lane)));
            let gap = graph.sub(fine, coarse);
            graph.add(fine, gap)
        };
        let quad: Vec<Id> = (0..4).map(lane).collect();
        let map = Map::new(gpu, "extrapolate", &graph, &quad, |input| match input {
            Input::X(lane) => Place::Column(0, lane),
            Input::Free(lane) => Place::Column(1, lane),
            _ => Place::Scalar,
        })?;
        Ok(Self { map, quads })
    }

    /// From a table with a row per row of the block to one with a row per particle. With one copy
    /// of each path, the values pass unchanged.
    pub fn run(
        &self,
        queue: &mut Queue,
        cloud: &Cloud,
        block: &Block,
        values: Table,
        results: Table,
    ) -> Result<()> {
        let coarse = values.skip(cloud.rows_of(block) - block.particles);
        let is_dense = values.stride == self.quads && results.stride == self.quads;
        if is_dense {
            let tables = [values, coarse].map(|table| Table { stride: 1, ..table });
            let results = Table {
                stride: 1,
                ..results
            };
            return self.map.run(
                queue,
                cloud.extent(block.particles * self.quads),
                &tables,
                results,
            );
        }
        (0..self.quads).try_for_each(|quad| {
            let tables = [values, coarse].map(|table| table.skip_quads(quad));
            self.map.run(
                queue,
                cloud.extent(block.particles),
                &tables,
                results.skip_quads(quad),
            )
        })
    }
}
