//! The rows that kernels exchange, and the choices that path kernels are compiled for.

use std::ops::Range;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::code::{fill, point_input};
use super::{Ansatz, Invariants, Shape, Timeline, subgroup};
use crate::expr::{Graph, Id, Input};
use crate::gpu::Tiles;
pub(crate) use crate::problem::Slots;
use crate::problem::{Activation, Model};

/// The quads that hold `size` values.
pub(crate) fn quads(size: usize) -> usize {
    size.div_ceil(4)
}

/// The widths, in quads, of a state (X, t | Y) and a record (X, t | Y | pair terms | Z).
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Rows {
    pub x: usize,
    pub y: usize,
    pub z: usize,
    pub field: usize,
    pub state: usize,
    pub record: usize,
    pub moment: usize,
    /// A row of increments: the agent's own, the common ones, then the boundary's draws.
    pub noise: usize,
    pub first_common: usize,
    pub end_common: usize,
    /// The true size of X, which is also where t lies.
    pub x_size: usize,
    pub y_size: usize,
    pub z_size: usize,
    pub field_size: usize,
    /// Whether a shot carries ∫ Z dW, in the entry [`Rows::SPARE`] of Y's quad. Its mean is 0, and it is
    /// most of Y's spread, so it is a *control variate* for the moments that are linear in Y.
    pub has_martingale: bool,
    /// The component of X's last quad that holds t.
    time_lane: char,
}

impl Rows {
    /// The entries after a scalar Y that a shot uses: see [`Design::weighted`] and [`Rows::has_martingale`].
    pub const RATIOS: Range<usize> = 1..3;
    pub const SPARE: usize = 3;

    pub fn of(model: &Model) -> Self {
        let field_size = model.field_size(0);
        let (x, y) = (quads(model.x_size() + 1), quads(model.y_size()));
        let (field, z) = (quads(field_size), quads(model.z_size()));
        Self {
            x,
            y,
            z,
            field,
            state: x + y,
            record: x + y + field + z,
            moment: Slots::of(&model.law.moments).quads,
            noise: quads(model.noise + model.boundary.draws()),
            first_common: model.noise - model.common_noise(),
            end_common: model.noise,
            x_size: model.x_size(),
            y_size: model.y_size(),
            z_size: model.z_size(),
            field_size,
            has_martingale: has_martingale(model),
            time_lane: ['x', 'y', 'z', 'w'][model.x_size() % 4],
        }
    }

    /// The entries of (X, t), padded to whole quads.
    pub fn point(&self, graph: &mut Graph) -> Vec<Id> {
        let inputs = (0..self.x_size).map(Input::X).chain([Input::Time]);
        let mut point: Vec<Id> = inputs.map(|input| graph.input(input)).collect();
        point.resize(4 * self.x, graph.constant(0.0));
        point
    }

    /// The columns of a record or a state that hold Y.
    pub fn y_columns(&self) -> Range<usize> {
        4 * self.x..4 * self.x + self.y_size
    }

    /// The columns of a record that hold the pair terms.
    pub fn field_columns(&self) -> Range<usize> {
        4 * self.state..4 * self.state + self.field_size
    }

    /// The columns of a record that hold Z.
    pub fn z_columns(&self) -> Range<usize> {
        let first = 4 * (self.state + self.field);
        first..first + self.z_size
    }

    /// Where an input lies in a record, in floats, whether it is the agent's or the other's.
    pub fn column(&self, input: Input) -> Option<usize> {
        match input {
            Input::X(i) | Input::OtherX(i) => Some(i),
            Input::Time => Some(self.x_size),
            Input::Y(i) | Input::OtherY(i) => Some(4 * self.x + i),
            Input::Field(i) => Some(4 * self.state + i),
            Input::Z(i) | Input::OtherZ(i) => Some(4 * (self.state + self.field) + i),
            _ => None,
        }
    }
}

/// Only a scalar Y leaves room for it.
fn has_martingale(model: &Model) -> bool {
    let mut moments = model.laws().into_iter().flat_map(|law| &law.moments);
    model.y_size() == 1
        && model.diffuses()
        && moments.any(|it| slope_in_y(&model.graph, it.body) != 0.0)
}

/// The derivative of a moment's body in a scalar Y if that is constant, or else 0.
pub(super) fn slope_in_y(graph: &Graph, body: Id) -> f64 {
    let is_y = |input| matches!(input, Input::Y(_) | Input::OtherY(_));
    if graph.degree(&[body], is_y) != Some(1) {
        return 0.0;
    }
    let mut graph = graph.clone();
    let slopes = graph.gradient(body, &[Input::Y(0), Input::OtherY(0)]);
    let slope = graph.sum(&slopes);
    graph.as_constant(slope).unwrap_or(0.0)
}

/// Everything besides the model that the path kernels are compiled for.
#[derive(Debug, Clone)]
pub(crate) struct Design {
    pub rows: Rows,
    /// Copies of each path: 1 for Euler, 2 for Richardson.
    pub levels: usize,
    pub timeline: Timeline,
    pub activation: Activation,
    /// Y at the start of a segment.
    pub start: Shape,
    /// Z, unless nothing diffuses and it is 0. With an ansatz, the decoupling field.
    pub z: Option<Shape>,
    /// Under Markovian iteration, how Y and Z follow from that network. `start` is then unused.
    pub ansatz: Option<Arc<Ansatz>>,
    /// If given, what a shot's Z network and `field` read in the place of X.
    pub invariants: Option<Invariants>,
    /// The running pair terms, if there are any.
    pub field: Option<Shape>,
    /// The terminal pair terms, if there are any.
    pub terminal_field: Option<Shape>,
    /// Whether paths sum the pair terms directly, and leave those two networks unused.
    pub direct: bool,
    /// Whether the gradient passes through X, which it does where Y or Z steers a shot.
    pub coupled: bool,
    /// Whether a shot carries its *likelihood ratio* Γ, under the change of measure that the driver's slope in Z
    /// stands for. An error in Z has no first-order effect on the mean of Γ times the residual.
    /// Where Y does not steer X, Γ also holds the path's discount by the driver's slope in Y, over the mean one.
    /// [`Rows::RATIOS`] hold Γ - 1, and the mean over the horizon of the same from each time on.
    ///
    /// Γ has heavy tails, so a pass may be *tilted*: W gets a share of that slope as its drift. [`Rows::SPARE`]
    /// then holds the logarithm of the path's density without the tilt, over that with it.
    pub weighted: bool,
    /// Whether the horizon is cut into segments, each with its own start and Z network.
    pub restarts: bool,
    /// Whether subgroups of threads hold the paths' networks, and sum their gradient as they go.
    pub in_subgroups: bool,
    /// The paths of one scenario of the common noise, or 0 if there is none.
    pub members: usize,
    /// The width of a scenario's terminal averages, and whether its running ones read Y or Z.
    pub scenario_terminal: usize,
    pub shares_y: bool,
}

impl Design {
    /// The same design, held by subgroups if the device's subgroups can hold each network on a path.
    pub fn on(self, tiles: &Tiles) -> Self {
        let shapes = [&self.start]
            .into_iter()
            .chain(&self.z)
            .chain(self.running_field());
        let in_subgroups = { shapes }.all(|shape| subgroup::can_hold(tiles, shape));
        Self {
            in_subgroups,
            ..self
        }
    }

    /// Euler steps per time step.
    pub fn substeps_per_step(&self) -> usize {
        2 * self.levels - 1
    }

    /// The weights of the fine and the coarse copy in any average.
    pub fn level_weights(&self) -> [f64; 2] {
        level_weights(self.levels)
    }

    /// The network that the rollout evaluates for the pair terms.
    pub fn running_field(&self) -> Option<&Shape> {
        self.field.as_ref().filter(|_| !self.direct)
    }

    /// A row of directly summed pair terms: their values, then their derivatives in X if those matter.
    pub fn given_quads(&self, size: usize) -> usize {
        quads(size) + usize::from(self.coupled) * size * self.rows.x
    }

    /// What the networks for Z and for a law's pair terms read: (X, t), or its invariants.
    pub fn point(&self, graph: &mut Graph, shape: &Shape) -> Vec<Id> {
        match self.invariants.as_ref().filter(|_| shape.reduced) {
            Some(invariants) => invariants.point(graph),
            None => self.rows.point(graph),
        }
    }

    /// The network for Z, if its outputs are *factors* that Z and Γ are made of, and not just Z.
    pub fn factored(&self) -> Option<&Shape> {
        self.z.as_ref().filter(|it| it.reduced || it.gamma > 0)
    }

    /// Z, from that network's outputs.
    pub fn z_of(&self, graph: &mut Graph, factors: &[Id]) -> Vec<Id> {
        let of_z = &factors[..factors.len() - self.gamma()];
        match &self.invariants {
            Some(invariants) => invariants.z(graph, of_z),
            None => of_z.to_vec(),
        }
    }

    /// The number of Γ's factors in a shot.
    pub fn gamma(&self) -> usize {
        self.z.as_ref().map_or(0, |it| it.gamma)
    }

    /// Fills `my.invariants`.
    fn invariants_body(&self) -> Option<String> {
        let mut graph = Graph::default();
        let point = self.invariants.as_ref()?.point(&mut graph);
        Some(fill(&graph, &[("my.invariants", 1, &point)], |input| {
            point_input(input, &self.rows, &Slots::of(&[]))
        }))
    }

    /// The template context that the path kernels share.
    pub(super) fn context(&self) -> serde_json::Value {
        json!({
            "share": true,
            "widest": self.z.iter().chain(self.running_field()).map(Shape::widest).fold(self.rows.x, usize::max),
            "rows": self.rows,
            "levels": self.levels,
            "timeline": self.timeline.context(),
            "activation": self.activation,
            "start": self.start,
            "z": self.z,
            "field": self.running_field(),
            "given_quads": self.given_quads(self.rows.field_size),
            "coupled": self.coupled,
            "invariants": self.invariants_body(),
            "factored": self.factored().is_some(),
            "restarts": self.restarts,
            "markovian": self.ansatz.is_some(),
            "in_subgroups": self.in_subgroups,
        })
    }
}

pub(super) fn level_weights(levels: usize) -> [f64; 2] {
    if levels == 2 { [2.0, -1.0] } else { [1.0, 0.0] }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Problem;

    #[test]
    fn only_a_moment_with_a_constant_slope_in_y_gets_a_control_variate() {
        for (drift, expected) in [
            ("E(y)", true),
            ("E(3 * y + norm2(x))", true),
            ("E(y^2)", false),
            ("E(y * x[0])", false),
            ("E(x[0])", false),
        ] {
            let problem = Problem::load_with("sine", [("forward.x.drift", drift)]).unwrap();
            assert_eq!(
                Rows::of(problem.model()).has_martingale,
                expected,
                "{drift}"
            );
        }
    }
}
