//! The form of Markovian iteration's decoupling field (`shaders/lib/ansatz.wgsl`).

use super::code::{Increment, component, fill, point_input};
use super::{Design, Slots, quads};
use crate::expr::{Graph, Id, Input, Op};
use crate::problem::Model;

/// Y and Z as expressions around one network, whose outputs are the `Free` inputs: Y, then Z's
/// plain part, then for each component of Y a factor on σᵀ∇φ for each summary φ, then Γ.
#[derive(Debug, Clone)]
pub(crate) struct Ansatz {
    /// The model's graph, extended.
    pub graph: Graph,
    /// The network's inputs, in X, t and a scenario's summary. The last is t.
    pub features: Vec<Id>,
    /// Each feature that is a scenario's spread or covariance, with the features of the states that it is of.
    pub spreads: Vec<(usize, Vec<usize>)>,
    /// Where the summaries that have a factor lie among them.
    pub summaries: Vec<usize>,
    /// The entries of Z's plain part: all of Z, or none.
    pub plain_z: usize,
    pub y: Vec<Id>,
    /// Y before any obstacle acts: what the network learns.
    pub continuation: Vec<Id>,
    /// It may also read what the diffusion does, Y included.
    pub z: Vec<Id>,
    /// For each component of Y, the lower triangle of Γ, which is Z's own volatility. It only takes
    /// noise out of the targets. Empty if it is not learned.
    pub gamma: Vec<Id>,
    /// Per Brownian motion, the derivative in Z of the driver and of the drift along ∇Y. Under this
    /// drift an error in Z has no first-order effect on Y. Empty if it is 0.
    pub tilt: Vec<Id>,
}

impl Ansatz {
    /// The most that the tilt adds to a Brownian increment, in its standard deviations.
    pub const MOST_TILT: f64 = 4.0;

    pub fn outputs(&self) -> usize {
        self.y.len() * (1 + self.summaries.len()) + self.plain_z + self.gamma.len()
    }

    /// Per component of Y, Milstein's term ½ Γ (dW dWᵀ - dt), or none without Γ. Its mean is 0. Kernels
    /// keep it in the spare lanes after Z.
    pub fn milstein(&self, graph: &mut Graph, dw: &[Id], dt: Id) -> Vec<Id> {
        let mut products = Vec::new();
        for (j, &one) in dw.iter().enumerate() {
            products.extend(dw[..j].iter().map(|&other| graph.mul(one, other)));
            let square = graph.mul(one, one);
            let excess = graph.sub(square, dt);
            products.push(graph.scale(0.5, excess));
        }
        let rows = self.gamma.chunks(products.len());
        rows.map(|row| graph.dot(row, &products)).collect()
    }

    /// The arithmetic of one substep, besides the network and the coefficients.
    pub(super) fn flops(&self) -> usize {
        self.graph
            .cost(&[&self.features[..], &self.z, &self.gamma, &self.tilt].concat())
    }

    /// The template context that both kernels share.
    pub(super) fn context(&self, model: &Model, design: &Design) -> serde_json::Value {
        let (rows, moments) = (&design.rows, Slots::of(&model.law.moments));

        let name = |input: Input| match input {
            Input::Free(i) => component("my.dw", i),
            other => point_input(other, rows, &moments),
        };

        let mut step = Increment::of(model, rows);
        for i in (0..rows.y_size).filter(|_| !self.gamma.is_empty()) {
            let (noise, graph) = (&mut step.noise_part[4 * rows.x + i], &mut step.graph);
            let milstein = graph.input(Input::Z(rows.z_size + i));
            *noise = graph.add(*noise, milstein);
        }
        let mut context = design.context();
        context["subgroup"] = design.in_subgroups.into();
        context["increment"] = step.body(rows, name).into();
        context["features"] = fill(
            &self.graph,
            &[("my.raw", quads(self.features.len()), &self.features)],
            name,
        )
        .into();
        context["most_tilt"] = Self::MOST_TILT.into();
        context["tilt"] = (!self.tilt.is_empty())
            .then(|| {
                fill(
                    &self.graph,
                    &[("my.untilted", rows.noise, &self.tilt)],
                    name,
                )
            })
            .into();
        context
    }

    /// The features as the kernels take them.
    pub fn finite_features(&self, graph: &mut Graph) -> Vec<Id> {
        Self::finite(graph, &self.features)
    }

    /// Each of `values`, or 0 where it is not finite.
    pub fn finite(graph: &mut Graph, values: &[Id]) -> Vec<Id> {
        let largest = graph.constant(2.0_f64.powi(60));
        let finite = |&value: &Id| {
            let size = graph.apply(Op::Abs, &[value]);
            let is_finite = graph.apply(Op::Less, &[size, largest]);
            graph.only_where(is_finite, value)
        };
        values.iter().map(finite).collect()
    }

    /// Z, with the field's Y in the place of the state's.
    pub fn closed_z(&self, graph: &mut Graph) -> Vec<Id> {
        graph.substitute(&self.z, |_, input| match input {
            Input::Y(i) => Some(self.y[i]),
            _ => None,
        })
    }
}

/// How a pass of Markovian iteration departs from the problem's own paths.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Course {
    /// The share of the drift and the driver that acts. At 0 the problem is a heat equation.
    pub share: f64,
    /// If given, undefined increments count as 0, and no path goes further than this from the
    /// network's centre, in units of its inputs' scales.
    pub reach: Option<f64>,
    /// The step from which paths are tilted, if they are.
    pub tilted_from: Option<usize>,
    /// If not 0, half the paths are tilted from a step of their own, which this number shuffles.
    pub exploring: u32,
}

impl Course {
    /// The problem's own paths.
    pub const PLAIN: Self = Self {
        share: 1.0,
        reach: None,
        tilted_from: None,
        exploring: 0,
    };
}
