//! The form of a shot's networks where the problem is the same under every rotation about a few axes.

use serde::{Deserialize, Serialize};

use crate::expr::{Graph, Id, Input};

/// The networks for Z and the running pair terms then read only X's coordinates along the axes, its squared
/// distance from them, and t. Each row of Z is a sum of the axes and of X's part across them, and the
/// network gives those factors.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Invariants {
    /// The number of components of X.
    pub size: usize,
    /// Orthonormal.
    pub axes: Vec<Vec<f64>>,
}

impl Invariants {
    /// The number of a network's inputs.
    pub fn inputs(&self) -> usize {
        self.axes.len() + 2
    }

    /// The number of factors in one row of Z.
    pub fn factors(&self) -> usize {
        self.axes.len() + 1
    }

    /// A network's inputs, padded to a quad.
    pub fn point(&self, graph: &mut Graph) -> Vec<Id> {
        let (mut point, across) = self.split(graph);
        point.extend([graph.dot(&across, &across), graph.input(Input::Time)]);
        point.resize(point.len().next_multiple_of(4), graph.constant(0.0));
        point
    }

    /// Z, row by row, from the `factors` of each.
    pub fn z(&self, graph: &mut Graph, factors: &[Id]) -> Vec<Id> {
        let (across, mut z) = (self.split(graph).1, Vec::new());
        for row in factors.chunks(self.factors()) {
            for (j, &across) in across.iter().enumerate() {
                let mut directions: Vec<Id> = self
                    .axes
                    .iter()
                    .map(|axis| graph.constant(axis[j]))
                    .collect();
                directions.push(across);
                z.push(graph.dot(row, &directions));
            }
        }
        z
    }

    /// X's coordinates along the axes, and its part across them.
    fn split(&self, graph: &mut Graph) -> (Vec<Id>, Vec<Id>) {
        let x: Vec<Id> = (0..self.size).map(|i| graph.input(Input::X(i))).collect();
        let (mut along, mut across) = (Vec::new(), x.clone());
        for axis in &self.axes {
            let axis: Vec<Id> = axis.iter().map(|&entry| graph.constant(entry)).collect();
            let coordinate = graph.dot(&axis, &x);
            for (across, entry) in across.iter_mut().zip(axis) {
                let part = graph.mul(coordinate, entry);
                *across = graph.sub(*across, part);
            }
            along.push(coordinate);
        }
        (along, across)
    }
}
