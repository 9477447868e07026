//! Controls that jump from one node to the next, as a bang-bang control does.
//!
//! Read at the nodes alone, such a *switch* is misplaced by up to half a cell, differently on each grid. So the
//! control's formula is tried between the nodes, and averaged under a hat two cells wide.

use super::flow::{Crowd, Flow, mean};
use crate::expr::{Column, Input, Program};
use crate::kernels::grid::Equations;

/// The points of a hat.
const POINTS: usize = 48;
/// Two neighbours may have a switch between them if a control differs by this share of its size.
const STEEP: f64 = 0.2;
/// They do if this share of its change over the hat lies between two points.
const SUDDEN: f64 = 0.4;

pub(crate) struct Switching {
    /// The best controls, and then the reported components under them.
    program: Program,
    controls: usize,
}

/// A node beside a switch.
pub(crate) struct Switch {
    pub node: usize,
    /// Per control, whether it jumps there.
    pub jumps: Vec<bool>,
    controls: Vec<f64>,
    /// The mean and the variance of each reported component.
    pub reported: Vec<[f64; 2]>,
}

impl Switching {
    pub fn of(equations: &Equations) -> Option<Self> {
        let (form, mut graph) = (&equations.form, equations.form.graph.clone());
        let optimal = &form
            .choice
            .as_ref()
            .filter(|_| equations.may_switch())?
            .optimal;
        let reported = graph.substitute(&form.reported, |_, input| match input {
            Input::Y(i) => optimal.get(i.checked_sub(form.states)?).copied(),
            _ => None,
        });
        Some(Self {
            program: graph.compile(&[&optimal[..], &reported].concat()),
            controls: optimal.len(),
        })
    }

    /// The nodes at which a control is steep, each with its two neighbours along the steepest axis.
    fn steep(&self, crowd: &Crowd) -> Vec<[usize; 3]> {
        let (mesh, states) = (crowd.mesh, crowd.mesh.axes.len());
        let mut steepest = vec![(STEEP, None); mesh.count()];
        for control in (states..states + self.controls).map(|i| crowd.values(Input::Y(i))) {
            for (axis, count) in mesh.counts().into_iter().enumerate() {
                let (stride, indices) = (mesh.stride(axis), mesh.indices(axis).enumerate());
                for (node, _) in indices.filter(|it| (1..count - 1).contains(&it.1)) {
                    let [below, above] = [node - stride, node + stride].map(|it| control[it]);
                    let change = (above - below).abs() / above.abs().max(below.abs());
                    if change > steepest[node].0 {
                        steepest[node] = (change, Some([node - stride, node, node + stride]));
                    }
                }
            }
        }
        steepest.into_iter().filter_map(|it| it.1).collect()
    }

    pub fn switches(&self, crowd: &Crowd) -> Vec<Switch> {
        let steep = self.steep(crowd);
        let offsets = Vec::from_iter((0..POINTS).map(|k| (2 * k + 1) as f64 / POINTS as f64 - 1.0));
        let hat = Vec::from_iter(
            offsets
                .iter()
                .map(|offset| (1.0 - offset.abs()) * 2.0 / POINTS as f64),
        );
        let all = self.program.run_many(steep.len() * POINTS, |input| {
            let table = match crowd.column(input) {
                Column::Each(table) => table,
                same => return same,
            };
            let across = |&nodes: &[usize; 3]| {
                let [below, own, above] = nodes.map(|node| table[node]);
                offsets.iter().map(move |offset| {
                    own + offset.abs() * (if *offset < 0.0 { below } else { above } - own)
                })
            };
            steep.iter().flat_map(across).collect()
        });
        let switch = |(index, nodes): (usize, &[usize; 3])| {
            let points = Vec::from_iter(all.iter().map(|it| &it[index * POINTS..][..POINTS]));
            let jumps = |points: &&[f64]| {
                let changes = points.windows(2).map(|pair| (pair[1] - pair[0]).abs());
                let largest = changes.clone().fold(0.0, f64::max);
                largest > SUDDEN * changes.sum::<f64>()
            };
            let moments = |points: &&[f64]| {
                let centre = mean(&hat, points.iter().copied());
                [
                    centre,
                    mean(&hat, points.iter().map(|it| (it - centre).powi(2))),
                ]
            };
            let (controls, reported) = points.split_at(self.controls);
            Switch {
                node: nodes[1],
                jumps: controls.iter().map(jumps).collect(),
                controls: controls.iter().map(|it| moments(it)[0]).collect(),
                reported: reported.iter().map(moments).collect(),
            }
        };
        steep
            .iter()
            .enumerate()
            .map(switch)
            .filter(|it| it.jumps.contains(&true))
            .collect()
    }

    /// Gives each record beside a switch the mean controls of its cell.
    pub fn soften_controls(&self, equations: &Equations, flow: &mut Flow) {
        let (nodes, width) = (flow.level.mesh.count(), 4 * equations.record_quads());
        for time in 0..flow.level.steps() {
            for switch in self.switches(&flow.crowd(equations, time).nodes_only()) {
                let record = &mut flow.records
                    [(time * nodes + switch.node) * width + equations.form.states..];
                record
                    .iter_mut()
                    .zip(switch.controls)
                    .for_each(|(entry, control)| *entry = control as f32);
            }
        }
    }
}
