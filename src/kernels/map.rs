//! Expressions evaluated row by row (`shaders/map.wgsl`).

use std::collections::BTreeSet;

use super::code::{fill, free};
use super::quads;
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Arg, Extent, Gpu, Kernel, Queue, Table, args};

const TABLE_ARGS: [[&str; 4]; 4] = [
    ["table0", "at0", "stride0", "pitch0"],
    ["table1", "at1", "stride1", "pitch1"],
    ["table2", "at2", "stride2", "pitch2"],
    ["table3", "at3", "stride3", "pitch3"],
];

/// Where a map finds one of its inputs.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Place {
    /// A table, and a column in floats.
    Column(usize, usize),
    /// The one number given with each run.
    Scalar,
}

pub(crate) struct Map {
    kernel: Kernel,
    flops: f64,
    /// The width of a row of results.
    pub quads: usize,
}

impl Map {
    pub fn new(
        gpu: &Gpu,
        name: &str,
        graph: &Graph,
        roots: &[Id],
        place: impl Fn(Input) -> Place,
    ) -> Result<Self> {
        let mut tables: Vec<BTreeSet<usize>> = Vec::new();
        let statements = fill(
            graph,
            &[("$", quads(roots.len()), roots)],
            |input| match place(input) {
                Place::Scalar => "p.scalar".to_owned(),
                Place::Column(table, column) => {
                    tables.resize(tables.len().max(table + 1), BTreeSet::new());
                    tables[table].insert(column / 4);
                    let (quad, lane) = (column / 4, ["x", "y", "z", "w"][column % 4]);
                    match gpu.tiles.mirror {
                        true => format!("table{table}_{quad}.{lane}"),
                        false => format!("table{table}(first{table} + {quad}u).{lane}"),
                    }
                }
            },
        );
        let context = serde_json::json!({ "tables": tables, "statements": statements.replace("$[", "values[first + ") });
        Ok(Self {
            kernel: gpu.kernel("map", name, context)?,
            flops: (graph.cost(roots) + roots.len()) as f64,
            quads: quads(roots.len()),
        })
    }

    /// One that takes `size` values of each row from its column `first`.
    pub fn copying(gpu: &Gpu, first: usize, size: usize) -> Result<Self> {
        let mut graph = Graph::default();
        let values = free(&mut graph, first..first + size);
        Self::new(gpu, "copy", &graph, &values, |input| {
            if let Input::Free(k) = input {
                Place::Column(0, k)
            } else {
                Place::Scalar
            }
        })
    }

    /// `values` must not share an array with any of `tables`.
    pub fn run(
        &self,
        queue: &mut Queue,
        extent: impl Into<Extent>,
        tables: &[Table],
        values: Table,
    ) -> Result<()> {
        self.run_with(queue, extent, tables, 0.0, values)
    }

    /// The same for a map that reads [`Place::Scalar`].
    pub fn run_with(
        &self,
        queue: &mut Queue,
        extent: impl Into<Extent>,
        tables: &[Table],
        scalar: f64,
        values: Table,
    ) -> Result<()> {
        if self.quads == 0 {
            return Ok(());
        }
        let extent = extent.into();
        let mut args = Vec::from(args![
            rows = extent.rows,
            values_pitch = values.pitch,
            scalar = scalar,
            values_at = values.at,
            values_stride = values.stride,
            values = (values.array, values.span(extent, self.quads)),
        ]);
        for (table, [array, at, stride, pitch]) in tables.iter().zip(TABLE_ARGS) {
            args.push((array, Arg::from(table.array)));
            args.push((at, table.at.into()));
            args.push((stride, table.stride.into()));
            args.push((pitch, table.pitch.into()));
        }
        let threads = extent.rows * extent.slices;
        queue.run(&self.kernel, threads, threads as f64 * self.flops, &args)
    }
}
