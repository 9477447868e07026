//! Expressions evaluated row by row (`shaders/map.wgsl`).

use std::collections::BTreeSet;

use super::code::packed;
use super::quads;
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Arg, Gpu, Kernel, Queue, Table, args};

const TABLE_ARGS: [[&str; 3]; 4] = [
    ["table0", "at0", "stride0"],
    ["table1", "at1", "stride1"],
    ["table2", "at2", "stride2"],
    ["table3", "at3", "stride3"],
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
        let code = graph.wgsl(roots, |input| match place(input) {
            Place::Scalar => "p.scalar".to_owned(),
            Place::Column(table, column) => {
                tables.resize(tables.len().max(table + 1), BTreeSet::new());
                tables[table].insert(column / 4);
                let lane = ["x", "y", "z", "w"][column % 4];
                format!("table{table}_{}.{lane}", column / 4)
            }
        });
        let context = serde_json::json!({
            "tables": tables,
            "statements": code.statements,
            "values": packed(&code.values),
        });
        Ok(Self {
            kernel: gpu.kernel("map", name, context)?,
            flops: (graph.cost(roots) + roots.len()) as f64,
            quads: quads(roots.len()),
        })
    }

    /// Rows of `quads` quads of one table less the scalar times those of another.
    pub fn difference(gpu: &Gpu, quads: usize) -> Result<Self> {
        let mut graph = Graph::default();
        let entry = |column: usize| {
            let (first, second) = (
                graph.input(Input::X(column)),
                graph.input(Input::Free(column)),
            );
            let share = graph.input(Input::Time);
            let second = graph.mul(share, second);
            graph.sub(first, second)
        };
        let row: Vec<Id> = (0..4 * quads).map(entry).collect();
        Self::new(gpu, "difference", &graph, &row, |input| match input {
            Input::X(column) => Place::Column(0, column),
            Input::Free(column) => Place::Column(1, column),
            _ => Place::Scalar,
        })
    }

    /// `values` must not share an array with any of `tables`.
    pub fn run(
        &self,
        queue: &mut Queue,
        rows: usize,
        tables: &[Table],
        values: Table,
    ) -> Result<()> {
        self.run_with(queue, rows, tables, 0.0, values)
    }

    /// The same for a map that reads [`Place::Scalar`].
    pub fn run_with(
        &self,
        queue: &mut Queue,
        rows: usize,
        tables: &[Table],
        scalar: f64,
        values: Table,
    ) -> Result<()> {
        if self.quads == 0 {
            return Ok(());
        }
        let mut args = Vec::from(args![
            scalar = scalar,
            values_at = values.at,
            values_stride = values.stride,
            values = (values.array, values.span(rows, self.quads)),
        ]);
        for (table, [array, at, stride]) in tables.iter().zip(TABLE_ARGS) {
            args.push((array, Arg::from(table.array)));
            args.push((at, table.at.into()));
            args.push((stride, table.stride.into()));
        }
        queue.run(&self.kernel, rows, rows as f64 * self.flops, &args)
    }
}
