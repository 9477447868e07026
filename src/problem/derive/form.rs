//! What a game's equations allow: which formulation serves, and whether it can have local optima.

use nalgebra::DMatrix;

use super::adjoint::Optimiser;
use super::probe::trial::{TRIALS, Trial};
use super::probe::{jumps, shape};
use crate::expr::{Graph, Id, Input, Node};
use crate::problem::boundary::Domain;
use crate::problem::check::equations::Forward;
use crate::problem::symbolic::Symbolic;
use crate::problem::{Cost, Jumps};

/// A singular value below this share of the largest is lost in the least squares that finds ∇V.
const WEAKEST_NOISE: f64 = 0.03;
/// Without noise, a ridge forms once its rate times the horizon is 1. Noise smooths one of twice that.
const RIDGE_TURNS: f64 = 2.0;
/// Ridges are looked for within a few units. One that is missed shows later, in the costate's residuals.
const RIDGE_REACH: f64 = 3.0;
/// With more states the value's targets are noisier, and only those residuals decide.
const MOST_RIDGE_STATES: usize = 3;

/// The bodies of the averages in `roots` that the optimiser can move.
fn moved_bodies(symbolic: &mut Symbolic, roots: &[Id], optimiser: Optimiser) -> Vec<Id> {
    let order = symbolic.reachable_by(roots, 1..2).into_iter();
    let bodies = order.filter_map(|id| match symbolic.graph.node(id) {
        Node::Input(Input::Moment(_)) if optimiser == Optimiser::Agent => None,
        Node::Input(input) => symbolic.body(input).map(|(body, _)| body),
        _ => None,
    });
    bodies.collect()
}

/// Whether the cost or the drift jumps as the state moves, which no derivative along a path shows.
pub fn jumps(
    symbolic: &mut Symbolic,
    forward: &Forward,
    cost: Cost,
    optimiser: Optimiser,
) -> Jumps {
    let mut roots = [&[cost.running, cost.terminal][..], &forward.drift].concat();
    roots.extend(moved_bodies(symbolic, &roots, optimiser));
    let is_state = |input| matches!(input, Input::X(i) if i < forward.drift.len());
    // Whatever reads `alive` jumps at the exit.
    match symbolic
        .graph
        .inputs(&[cost.terminal])
        .contains(&Input::Alive)
    {
        true => Jumps::Widely,
        false => jumps::of(&symbolic.graph, &roots, is_state),
    }
}

/// Whether the dynamics are affine and the costs convex, so that a stationary point is the optimum.
pub fn is_convex(
    symbolic: &mut Symbolic,
    forward: &Forward,
    cost: Cost,
    optimiser: Optimiser,
) -> bool {
    let is_planner = optimiser == Optimiser::Planner;
    let moves =
        |input| matches!(input, Input::X(_)) || is_planner && matches!(input, Input::Moment(_));
    let dynamics = symbolic.without_fields(&[&forward.drift[..], &forward.diffusion].concat());
    let costs = symbolic.without_fields(&[cost.running, cost.terminal]);
    let bodies = moved_bodies(symbolic, &[&dynamics[..], &costs].concat(), optimiser);
    let graph = &symbolic.graph;
    let is_own = |input| moves(input) || is_planner && matches!(input, Input::OtherX(_));
    let moves = |input| moves(input) || matches!(input, Input::Sum(_));
    forward.exit.is_none()
        && forward.domains.iter().all(|&it| it == Domain::Line)
        && matches!(graph.degree(&bodies, is_own), Some(..=1))
        && matches!(graph.degree(&dynamics, moves), Some(..=1))
        && costs
            .iter()
            .all(|&cost| shape::is_convex(graph, cost, moves))
}

/// Whether the terminal cost parts the paths: somewhere it drives neighbours away from one another
/// faster than the horizon can undo. `drift` is under the optimal control, and `terminal` is the costate's.
pub fn has_ridge(graph: &mut Graph, drift: &[Id], terminal: &[Id], horizon: f64) -> bool {
    if drift.len() > MOST_RIDGE_STATES {
        return false;
    }
    let costates: Vec<Input> = (0..drift.len()).map(Input::Y).collect();
    let mut rates = Vec::new();
    for (i, &drift) in drift.iter().enumerate() {
        let slope = |&part: &Id| graph.gradient(part, &[Input::X(i)])[0];
        let curvature: Vec<Id> = terminal.iter().map(slope).collect();
        let gains = graph.gradient(drift, &costates);
        rates.push(graph.dot(&gains, &curvature));
    }
    let rates = graph.substitute(&rates, |_, input| match input {
        Input::Y(i) => Some(terminal[i]),
        _ => None,
    });
    let program = graph.compile(&rates);
    let mut rates = (0..TRIALS).flat_map(|number| Trial::new(number, RIDGE_REACH).run(&program));
    rates.any(|rate| rate * horizon > RIDGE_TURNS)
}

/// Why Z cannot give the value's whole gradient, if that is so.
pub fn obstacle_to_value(symbolic: &Symbolic, forward: &Forward) -> Option<&'static str> {
    let (graph, states) = (&symbolic.graph, forward.drift.len());
    let is_plain =
        |input| matches!(input, Input::Time) || matches!(input, Input::X(i) if i < states);
    if !graph.inputs(&forward.diffusion).into_iter().all(is_plain) {
        return Some("the diffusion uses a control or the law");
    }
    let (program, noise) = (
        graph.compile(&forward.own_diffusion()),
        forward.noise - forward.common_noise,
    );
    let has_full_rank = |number: u64| {
        let mut diffusion =
            DMatrix::from_row_slice(states, noise, &Trial::new(2 * number, 1.0).run(&program));
        diffusion
            .row_iter_mut()
            .for_each(|mut row| row /= row.norm());
        diffusion.iter().all(|entry| entry.is_finite())
            && diffusion.singular_values().min() > WEAKEST_NOISE
    };
    let reaches_all = states <= noise && (0..TRIALS / 16).any(has_full_rank);
    (!reaches_all).then_some("the noise does not move the state in every direction")
}
