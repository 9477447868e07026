//! Exits on a grid, as expressions.
//!
//! The nodes do not follow an exit. Those just beyond it are *ghosts*, which carry on the value
//! inside as an odd image about the exit's value, so interpolation meets no kink.

use std::collections::HashMap;

use super::soften::{soften, width};
use crate::expr::{Graph, Id, Input, Op};
use crate::problem::GridForm;
use crate::problem::boundary::{clamp, crossing, moved_to, sides};

/// No stencil reaches a node that is further beyond an exit than this many cells.
pub(super) const GHOST_CELLS: f64 = 3.5;
/// A place of exit is this many cells beyond the boundary, so that a comparison with its level holds there.
const NUDGE: f64 = 1e-3;
const FAR: f64 = 1e30;
const TINY: f64 = 1e-30;

/// The exits whose boundary moves smoothly, and which a path so meets between two times too.
#[derive(Debug, Clone)]
pub(crate) struct Barrier {
    /// How many cells inside the nearest boundary X lies.
    pub depth: Id,
    /// The point just beyond that boundary, or X itself if it is far from any.
    pub place: Vec<Id>,
    /// The exit's values there.
    pub values: Vec<Id>,
    /// The share of a straight path from X after which it exits, or 2 if it does not. Its displacement is the
    /// first `Free` inputs, and its duration is `Free(states)`.
    pub crossing: Id,
    pub is_still: bool,
}

/// Exits and obstacles, in the `Y` inputs of the values.
#[derive(Debug, Clone)]
pub(crate) struct Exits {
    pub barrier: Option<Barrier>,
    /// For each other exit, such as one on certain dates: the share of a cell's mass that it takes at a time of the
    /// grid, and the values that it pays.
    pub checks: Vec<(Id, Vec<Id>)>,
    /// The share that passes all those checks.
    pub staying: Id,
    /// The values after the obstacles and the checks.
    pub settled: Vec<Id>,
}

impl Exits {
    pub fn of(graph: &mut Graph, form: &GridForm) -> Self {
        let (mut margins, mut checks, one) = (Vec::new(), Vec::new(), graph.constant(1.0));
        let mut staying = one;
        for &condition in &form.exits {
            let [a, b] = sides(graph, condition);
            let margin = graph.sub(a, b);
            let jumps = |op: Op| op.jumps() || matches!(op, Op::Equal | Op::Unequal);
            if graph.applications(&[margin], jumps).is_empty()
                && width(graph, margin, form.states).is_some()
            {
                margins.push(margin);
                continue;
            }
            let holds = soften(graph, condition, form.states).mean;
            let taken = graph.mul(staying, holds);
            staying = graph.sub(staying, taken);
            let fired = HashMap::from_iter(
                graph
                    .as_constant(condition)
                    .is_none()
                    .then_some((condition, one)),
            );
            checks.push((taken, graph.replace(&form.exit_values, &fired)));
        }
        let settled = |(c, i): (usize, usize)| {
            let (value, obstacles) = (graph.input(Input::Y(i)), form.boundary.obstacles.get(c));
            let value = clamp(graph, value, obstacles.copied().unwrap_or_default());
            let parts = checks.iter().map(|(taken, values)| (*taken, values[c]));
            let parts = parts.chain([(staying, value)]).map(|(share, value)| {
                let part = graph.mul(share, value);
                graph.only_where(share, part)
            });
            let parts: Vec<Id> = parts.collect();
            graph.sum(&parts)
        };
        Self {
            settled: form.values().enumerate().map(settled).collect(),
            barrier: (!margins.is_empty()).then(|| Barrier::of(graph, form, &margins)),
            checks,
            staying,
        }
    }
}

impl Barrier {
    fn of(graph: &mut Graph, form: &GridForm, margins: &[Id]) -> Self {
        let (states, time) = (form.states, graph.input(Input::Time));
        let x: Vec<Id> = (0..states).map(|i| graph.input(Input::X(i))).collect();
        let free: Vec<Id> = (0..=states).map(|i| graph.input(Input::Free(i))).collect();
        let (mut depth, mut place, mut first) =
            (graph.constant(FAR), x.clone(), graph.constant(2.0));
        for &margin in margins {
            let (own_depth, mut own_place) = towards(graph, margin, &x);
            if !matches!(
                graph.degree(&[margin], |it| matches!(it, Input::X(_))),
                Some(..=1)
            ) {
                own_place = moved_to(graph, &own_place.clone(), time, &own_place);
            }
            let is_nearer = graph.less(own_depth, depth);
            depth = graph.choose(is_nearer, own_depth, depth);
            for (x, own) in place.iter_mut().zip(own_place) {
                *x = graph.choose(is_nearer, own, *x);
            }
            let share = crossing(graph, margin, &free[..states], free[states]);
            first = graph.min(first, share);
        }
        let (distance, reach) = (graph.apply(Op::Abs, &[depth]), graph.constant(GHOST_CELLS));
        let is_near = graph.less(distance, reach);
        for (place, &x) in place.iter_mut().zip(&x) {
            *place = graph.choose(is_near, *place, x);
        }
        Self {
            values: moved_to(graph, &form.exit_values, time, &place),
            is_still: !graph.inputs(margins).contains(&Input::Time),
            crossing: first,
            depth,
            place,
        }
    }
}

/// The depth inside one boundary, and one Newton step onto it, both measured in cells.
fn towards(graph: &mut Graph, margin: Id, x: &[Id]) -> (Id, Vec<Id>) {
    let width = width(graph, margin, x.len()).expect("a barrier's margin moves with the state");
    let width = graph.at_least(TINY, width);
    let depth = graph.div(margin, width);
    let length = graph.shift(NUDGE, depth);
    let slopes = graph.gradient(margin, &Vec::from_iter((0..x.len()).map(Input::X)));
    let component = |(i, slope): (usize, Id)| {
        let cell = graph.input(Input::Cell(i));
        let change = graph.mul(slope, cell);
        let (normal, distance) = (graph.div(change, width), graph.mul(length, cell));
        let moved = graph.mul(normal, distance);
        graph.sub(x[i], moved)
    };
    (
        depth,
        slopes.into_iter().enumerate().map(component).collect(),
    )
}
