//! The extrapolated tables, and how they are stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::super::ladder::Solved;
use crate::expr::Input;
use crate::kernels::grid::{Axis, Equations, Mesh, Span, Transfer};
use crate::solver::records::Tensor;
use crate::{Error, Result};

/// What the tensors of a [`Table`] are laid out over.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub times: Vec<f64>,
    /// The times of the masses.
    pub reported: Vec<f64>,
    pub spans: Vec<Span>,
}

#[derive(Debug, Clone)]
pub(crate) struct Table {
    pub layout: Layout,
    pub mesh: Mesh,
    /// Times by nodes by [`Table::columns`].
    pub values: Vec<f32>,
    pub moments: Vec<f32>,
    /// The terminal law's moments, then each node's pair terms.
    pub terminal: Vec<f32>,
    /// The population at the reported times, on a coarser mesh.
    pub mass_mesh: Mesh,
    pub masses: Vec<f32>,
}

impl Table {
    /// A record without its controls, which follow from the rest, and then the pair terms.
    pub fn columns(equations: &Equations) -> Vec<Input> {
        let form = &equations.form;
        let controls = form
            .choice
            .as_ref()
            .map_or(0..0, |_| form.states..form.values().start);
        let y = (0..form.y_size)
            .filter(|i| !controls.contains(i))
            .map(Input::Y);
        let fields = (0..equations.law_sizes(0)[1]).map(Input::Field);
        y.chain((0..form.z_size).map(Input::Z))
            .chain(fields)
            .collect()
    }

    /// The mix of some grids, from the coarsest: at the coarsest one's times, and the finest one's nodes.
    pub fn mixed(equations: &Equations, parts: &[(&Solved, f64)]) -> Self {
        let (coarse, mesh) = (
            &parts[0].0.flow.level,
            &parts[parts.len() - 1].0.flow.level.mesh,
        );
        let (columns, [moments, _], [terminal_moments, terminal_fields]) = (
            Self::columns(equations),
            equations.law_sizes(0),
            equations.law_sizes(1),
        );
        let mix = |of: &dyn Fn(&Solved, &Transfer) -> Vec<f64>| -> Vec<f32> {
            let mut total = Vec::new();
            for &(solved, weight) in parts {
                let own = of(solved, &Transfer::new(&solved.flow.level.mesh, mesh));
                total.resize(own.len(), 0.0);
                total
                    .iter_mut()
                    .zip(own)
                    .for_each(|(total, own)| *total += weight * own);
            }
            total.into_iter().map(|it| it as f32).collect()
        };
        let wide = |row: &[f32]| Vec::from_iter(row.iter().map(|&it| f64::from(it)));
        let index =
            |solved: &Solved, time: usize| time * solved.flow.level.substeps / coarse.substeps;
        let values_at = |time: usize| {
            mix(&|solved, transfer| {
                let crowd = solved
                    .flow
                    .crowd(equations, index(solved, time))
                    .nodes_only();
                let each: Vec<Vec<f64>> =
                    columns.iter().map(|&input| crowd.values(input)).collect();
                transfer.sample(
                    (0..crowd.count())
                        .flat_map(|node| each.iter().map(move |it| it[node]))
                        .collect(),
                    columns.len(),
                )
            })
        };
        let times = 0..coarse.times.len();
        Self {
            values: times.clone().flat_map(values_at).collect(),
            moments: mix(&|solved, _| {
                times
                    .clone()
                    .flat_map(|time| wide(&solved.flow.law[index(solved, time)][..moments]))
                    .collect()
            }),
            terminal: mix(&|solved, transfer| {
                let (moments, fields) =
                    solved.flow.law[solved.flow.level.times.len()].split_at(terminal_moments);
                [
                    wide(moments),
                    transfer.sample(wide(fields), terminal_fields),
                ]
                .concat()
            }),
            masses: mix(&|solved, _| {
                let back = Transfer::new(&coarse.mesh, &solved.numbers.mesh);
                solved
                    .numbers
                    .masses
                    .iter()
                    .flat_map(|masses| back.gather(masses.clone()))
                    .collect()
            }),
            layout: Layout {
                times: coarse.times.clone(),
                reported: parts[0].0.numbers.times.clone(),
                spans: mesh.axes.iter().map(|axis| axis.span).collect(),
            },
            mesh: mesh.clone(),
            mass_mesh: coarse.mesh.clone(),
        }
    }

    pub fn tensors(&self) -> BTreeMap<String, Tensor> {
        let (times, mut tensors) = (self.layout.times.len(), BTreeMap::new());
        let mut put = |name: String, shape: Vec<usize>, values: &[f32]| {
            let values = values.to_vec();
            tensors.extend((!values.is_empty()).then_some((name, Tensor { shape, values })));
        };
        // NumPy's order: the last axis is the first state.
        let over = |rows: usize, mesh: &Mesh| {
            Vec::from_iter([rows].into_iter().chain(mesh.counts().into_iter().rev()))
        };
        let columns = self.values.len() / (times * self.mesh.count());
        put(
            "grid.values".into(),
            [over(times, &self.mesh), vec![columns]].concat(),
            &self.values,
        );
        put(
            "grid.moments".into(),
            vec![times, self.moments.len() / times],
            &self.moments,
        );
        put(
            "grid.terminal".into(),
            vec![self.terminal.len()],
            &self.terminal,
        );
        put(
            "grid.masses".into(),
            over(self.layout.reported.len(), &self.mass_mesh),
            &self.masses,
        );
        for (name, mesh) in [("nodes", &self.mesh), ("mass_nodes", &self.mass_mesh)] {
            for (i, axis) in mesh.axes.iter().enumerate() {
                put(
                    format!("grid.{name}.{i}"),
                    vec![axis.count()],
                    &Vec::from_iter(axis.nodes.iter().map(|&x| x as f32)),
                );
            }
        }
        tensors
    }

    pub fn restore(
        equations: &Equations,
        layout: Layout,
        tensors: &BTreeMap<String, Tensor>,
    ) -> Result<Self> {
        let stored = |name: &str| {
            tensors
                .get(&format!("grid.{name}"))
                .map_or(Vec::new(), |it| it.values.clone())
        };
        let mesh = |name: &str| {
            let axis = |(i, &span): (usize, &Span)| {
                let nodes =
                    Vec::from_iter(stored(&format!("{name}.{i}")).into_iter().map(f64::from));
                Axis {
                    nodes: nodes.clone(),
                    ..Axis::new(span, nodes.len())
                }
            };
            Mesh {
                axes: layout.spans.iter().enumerate().map(axis).collect(),
            }
        };
        let table = Self {
            mesh: mesh("nodes"),
            mass_mesh: mesh("mass_nodes"),
            values: stored("values"),
            moments: stored("moments"),
            terminal: stored("terminal"),
            masses: stored("masses"),
            layout,
        };
        let (times, nodes, [moments, fields]) = (
            table.layout.times.len(),
            table.mesh.count(),
            equations.law_sizes(1),
        );
        let found = [
            table.mesh.axes.len(),
            table.values.len(),
            table.moments.len(),
            table.terminal.len(),
        ];
        let wanted = [
            equations.form.states,
            times * nodes * Self::columns(equations).len(),
            times * equations.law_sizes(0)[0],
            moments + nodes * fields,
        ];
        match found == wanted && nodes > 0 {
            true => Ok(table),
            false => Err(Error::Input("the saved model does not fit this problem: its tables have other sizes. Solve from the start".into())),
        }
    }
}
