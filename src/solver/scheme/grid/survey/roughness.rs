//! Where a population meets the jumps of its equations, and its exits.

use super::super::play::flow::Flow;
use crate::expr::{Id, Program};
use crate::kernels::grid::{Equations, soften};

/// Per law, the variances that the equations which read it have within a cell.
pub(super) struct Roughness([Program; 2]);

impl Roughness {
    pub fn of(equations: &Equations) -> Self {
        let (form, mut graph) = (&equations.form, equations.form.graph.clone());
        Self(
            [
                [&form.drift[..], &form.rates].concat(),
                form.terminal.clone(),
            ]
            .map(|roots| {
                let mut variances: Vec<Id> = roots
                    .into_iter()
                    .map(|it| soften(&mut graph, it, form.states).variance)
                    .collect();
                variances.retain(|&it| !graph.is_zero(it));
                graph.compile(&variances)
            }),
        )
    }

    /// Per node, a weight that is 0 wherever all is smooth. Each equation with a jump counts alike.
    pub fn at_nodes(&self, equations: &Equations, flow: &Flow) -> Vec<f64> {
        let (nodes, times) = (flow.level.mesh.count(), flow.level.times.len());
        let mut each = vec![vec![0.0; nodes]];
        flow.exited
            .iter()
            .filter(|it| it.since > 0)
            .for_each(|it| each[0][it.node] += it.mass.abs());
        for (program, rows) in self.0.iter().zip([0..times, times..times + 1]) {
            let first = each.len();
            for crowd in rows.map(|row| flow.crowd(equations, row).nodes_only()) {
                let variances = program.run_many(nodes, |input| crowd.column(input));
                each.resize(first + variances.len(), vec![0.0; nodes]);
                for (weights, variances) in each[first..].iter_mut().zip(variances) {
                    let terms = weights.iter_mut().zip(variances).zip(crowd.masses);
                    terms.for_each(|((weight, variance), &mass)| {
                        *weight += variance.max(0.0).sqrt() * f64::from(mass.abs())
                    });
                }
            }
        }
        let totals: Vec<f64> = each.iter().map(|it| it.iter().sum()).collect();
        let at = |node: usize| {
            each.iter()
                .zip(&totals)
                .filter(|it| it.1.is_normal())
                .map(|(it, total)| it[node] / total)
                .sum()
        };
        (0..nodes).map(at).collect()
    }
}
