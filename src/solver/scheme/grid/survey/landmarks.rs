//! The points of one state that its equations single out.

use crate::expr::{Graph, Id, Input, Node, Op};
use crate::problem::GridForm;
use crate::problem::boundary::Domain;

/// The roots, on each side of `start`, of what the equations take a logarithm or a root of, or divide by.
pub(super) fn poles(form: &GridForm, state: usize, start: [f64; 2]) -> [Option<f64>; 2] {
    let graph = &form.graph;
    let roots = [
        &form.drift[..],
        &form.diffusion,
        &form.rates,
        &form.terminal,
    ]
    .concat();
    let argument = |id: Id| match graph.node(id) {
        Node::Apply(Op::Log | Op::Sqrt | Op::Pow, [a, ..]) | Node::Apply(Op::Div, [_, a, _]) => {
            Some(a)
        }
        _ => None,
    };
    let arguments = graph.reachable(&roots).into_iter().filter_map(argument);
    nearest(
        form,
        state,
        start,
        roots_of_factors(graph, arguments.collect(), state),
    )
}

/// The points on each side of `start` at which a state has neither noise nor drift. What lies beyond cannot matter, and
/// may blow up, as a logistic drift does below 0.
pub(super) fn seals(form: &GridForm, state: usize, start: [f64; 2]) -> [Option<f64>; 2] {
    let (mut graph, row) = (
        form.graph.clone(),
        &form.diffusion[state * form.noise..][..form.noise],
    );
    let mut points = roots_of_factors(&graph, row.to_vec(), state);
    points.retain(|&point| {
        let point = graph.constant(point);
        let there = graph.substitute(&[row, &[form.drift[state]]].concat(), |_, it| {
            (it == Input::X(state)).then_some(point)
        });
        there.into_iter().all(|it| graph.is_zero(it))
    });
    nearest(form, state, start, points)
}

fn roots_of_factors(graph: &Graph, mut open: Vec<Id>, state: usize) -> Vec<f64> {
    let mut roots = Vec::new();
    while let Some(id) = open.pop() {
        match (root(graph, id, state), graph.node(id)) {
            (Some(root), _) => roots.push(root),
            (_, Node::Apply(Op::Mul, [a, b, _])) => {
                open.extend([a].into_iter().chain((a != b).then_some(b)))
            }
            _ => {}
        }
    }
    roots
}

/// Of some `points`, the nearest on each side of `start` that no wall hides.
fn nearest(form: &GridForm, state: usize, start: [f64; 2], points: Vec<f64>) -> [Option<f64>; 2] {
    let walls = match form.boundary.domains[state] {
        Domain::Walls(walls) => walls,
        _ => [None; 2],
    };
    let below = points
        .iter()
        .filter(|&&it| it < start[0] && walls[0].is_none_or(|wall| wall < it));
    let above = points
        .iter()
        .filter(|&&it| it > start[1] && walls[1].is_none_or(|wall| wall > it));
    [
        below.copied().reduce(f64::max),
        above.copied().reduce(f64::min),
    ]
}

/// Where the noise has a kink, as a variance's has at 0. Its error falls regularly only if that is a node of every grid.
pub(super) fn kink(form: &GridForm, state: usize) -> Option<f64> {
    let mut graph = form.graph.clone();
    graph
        .applications(&form.diffusion, Op::kinks)
        .into_iter()
        .find_map(|id| {
            let gap = graph.gap(id);
            root(&graph, gap, state)
        })
}

/// Where `id` is 0, if it is affine in one state and reads nothing else.
fn root(graph: &Graph, id: Id, state: usize) -> Option<f64> {
    let x = Input::X(state);
    (graph.inputs(&[id]) == [x].into() && graph.degree(&[id], |it| it == x) == Some(1)).then(|| {
        let [at_0, at_1] = [0.0, 1.0].map(|x| graph.compile(&[id]).run(|_| x)[0]);
        at_0 / (at_0 - at_1)
    })
}
