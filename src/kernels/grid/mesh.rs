//! The nodes of a grid in all its states, and how tables and masses pass from one mesh to another.

use super::axis::{Axis, Span, Stencil, Walls};
use crate::problem::MOST_STATES;

/// A state, padded with zeros.
pub(crate) type Point = [f64; MOST_STATES];

/// A product of axes. Nodes are numbered along the first axis first.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mesh {
    pub axes: Vec<Axis>,
}

impl Mesh {
    pub fn new(spans: &[Span], counts: &[usize]) -> Self {
        let axes = spans.iter().zip(counts);
        Self {
            axes: axes.map(|(&span, &count)| Axis::new(span, count)).collect(),
        }
    }

    pub fn count(&self) -> usize {
        self.stride(self.axes.len())
    }

    pub fn counts(&self) -> Vec<usize> {
        self.axes.iter().map(Axis::count).collect()
    }

    /// How far apart the numbers of neighbours along `axis` are.
    pub fn stride(&self, axis: usize) -> usize {
        self.axes[..axis].iter().map(Axis::count).product()
    }

    /// Each node's position along `axis`.
    pub fn indices(&self, axis: usize) -> impl Iterator<Item = usize> + use<> {
        let (stride, count) = (self.stride(axis), self.axes[axis].count());
        let line = (0..count).flat_map(move |index| std::iter::repeat_n(index, stride));
        line.cycle().take(self.count())
    }

    /// For every node, the entry of `line` at its position along `axis`.
    pub fn along(&self, axis: usize, line: &[f64]) -> Vec<f64> {
        self.indices(axis).map(|index| line[index]).collect()
    }

    /// A node's place, and the widths of its cell.
    pub fn cell(&self, mut node: usize) -> [Point; 2] {
        let mut cell = [Point::default(); 2];
        for (i, axis) in self.axes.iter().enumerate() {
            let index = node % axis.count();
            (cell[0][i], cell[1][i]) = (axis.nodes[index], axis.widths[index]);
            node /= axis.count();
        }
        cell
    }

    /// The first node that is nowhere below `point`, or the last one.
    pub fn nearest(&self, point: &[f64]) -> usize {
        let index = |axis: &Axis, x: f64| {
            axis.nodes
                .partition_point(|&node| node < x)
                .min(axis.count() - 1)
        };
        self.axes
            .iter()
            .enumerate()
            .map(|(i, axis)| index(axis, point[i]) * self.stride(i))
            .sum()
    }

    /// Calls `visit` with each node around `point`, and its weight in the value there, or in the
    /// derivative of these `orders`.
    pub fn around(
        &self,
        point: &[f64],
        orders: [usize; MOST_STATES],
        walls: Walls,
        mut visit: impl FnMut(usize, f64),
    ) {
        let (mut lines, mut stride) = ([([0; 4], [1.0; 4], 1); MOST_STATES], 1);
        for (i, axis) in self.axes.iter().enumerate() {
            let Stencil { nodes, weights } = axis.stencil(point[i], walls);
            lines[i] = (nodes.map(|node| node * stride), weights[orders[i]], 4);
            stride *= axis.count();
        }
        let [first, second, third] = lines;
        for k in 0..third.2 {
            for j in 0..second.2 {
                let (base, weight) = (third.0[k] + second.0[j], third.1[k] * second.1[j]);
                (0..4).for_each(|i| visit(base + first.0[i], weight * first.1[i]));
            }
        }
    }

    /// Shares a mass among the nodes around `point`, so that every cubic keeps its mean.
    pub fn deposit(&self, point: &[f64], mass: f64, masses: &mut [f64]) {
        let mut inside = Point::default();
        for (i, axis) in self.axes.iter().enumerate() {
            inside[i] = axis.within(point[i]);
        }
        let orders = Default::default();
        self.around(&inside, orders, Walls::Mirror, |node, weight| {
            masses[node] += mass * weight
        });
    }

    /// The total at each position along `axis`.
    pub fn marginal(&self, axis: usize, masses: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut totals = vec![0.0; self.axes[axis].count()];
        self.indices(axis)
            .zip(masses)
            .for_each(|(index, mass)| totals[index] += mass);
        totals
    }
}

type Weighted = ([usize; 4], [f64; 4]);

/// Interpolation from the nodes of one mesh to those of another, axis by axis.
pub(crate) struct Transfer {
    /// Per axis: the first mesh's count, and for each node of the second its four nodes and weights.
    axes: Vec<(usize, Vec<Weighted>)>,
}

impl Transfer {
    /// An axis of `from` with one node stands for one along which nothing changes.
    pub fn new(from: &Mesh, to: &Mesh) -> Self {
        let axis = |(from, to): (&Axis, &Axis)| {
            let line = |&x: &f64| match from.count() {
                1 => ([0; 4], [1.0, 0.0, 0.0, 0.0]),
                _ => {
                    let Stencil { nodes, weights } = from.stencil(from.within(x), Walls::Blank);
                    (nodes, weights[0])
                }
            };
            (from.count(), to.nodes.iter().map(line).collect())
        };
        Self {
            axes: from.axes.iter().zip(&to.axes).map(axis).collect(),
        }
    }

    /// A table with `width` entries a node, at the second mesh's nodes.
    pub fn sample(&self, table: Vec<f64>, width: usize) -> Vec<f64> {
        self.apply(table, width, false)
    }

    /// Masses at the second mesh's nodes, moved to the first's. This is the transpose.
    pub fn gather(&self, masses: Vec<f64>) -> Vec<f64> {
        self.apply(masses, 1, true)
    }

    fn apply(&self, mut table: Vec<f64>, mut run: usize, is_transposed: bool) -> Vec<f64> {
        if table.is_empty() {
            return table;
        }
        for (count, lines) in &self.axes {
            let (before, after) = match is_transposed {
                true => (lines.len(), *count),
                false => (*count, lines.len()),
            };
            let mut next = vec![0.0; table.len() / before * after];
            for (old, new) in table.chunks(run * before).zip(next.chunks_mut(run * after)) {
                for (own, (nodes, weights)) in lines.iter().enumerate() {
                    for (&node, weight) in nodes.iter().zip(weights) {
                        let (from, to) = if is_transposed {
                            (own, node)
                        } else {
                            (node, own)
                        };
                        let pairs = new[to * run..][..run].iter_mut().zip(&old[from * run..]);
                        pairs.for_each(|(new, old)| *new += weight * old);
                    }
                }
            }
            (table, run) = (next, run * after);
        }
        table
    }
}
