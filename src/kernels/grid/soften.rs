//! Expressions that jump within a cell, averaged over it.
//!
//! Read at the nodes alone, a jump is misplaced by up to half a cell, and a small region may be missed.
//! Averaged under a hat two cells wide, it errs by the square of a cell wherever it lies.

use std::collections::HashMap;

use crate::expr::{Graph, Id, Input, Node, Op, Reads};

/// Each jump costs a copy of what follows it. Those beyond this many stay sharp.
const MOST_JUMPS: usize = 64;
/// Keeps a quotient finite where a comparison does not move with the state.
const TINY: f64 = 1e-30;

/// An expression's mean over a cell, and the variance that its jumps give it there.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Softened {
    pub mean: Id,
    pub variance: Id,
}

pub(crate) fn soften(graph: &mut Graph, root: Id, states: usize) -> Softened {
    let jumps = graph.applications(&[root], Op::jumps);
    soften_at(graph, root, &jumps, states)
}

/// The same for these `jumps` alone.
pub(crate) fn soften_at(graph: &mut Graph, root: Id, jumps: &[Id], states: usize) -> Softened {
    let mut softened = Softened {
        mean: root,
        variance: graph.constant(0.0),
    };
    for &id in jumps.iter().take(MOST_JUMPS) {
        let (mut gap, Node::Apply(op, _)) = (graph.gap(id), graph.node(id)) else {
            continue;
        };
        let Some(width) = width(graph, gap, states) else {
            continue;
        };
        let sides = match op {
            Op::Floor => {
                let raised = graph.shift(0.5, gap);
                let nearest = graph.apply(Op::Floor, &[raised]);
                gap = graph.sub(gap, nearest);
                [graph.shift(-1.0, nearest), nearest]
            }
            Op::Sign => [-1.0, 1.0].map(|side| graph.constant(side)),
            _ => [0.0, 1.0].map(|side| graph.constant(side)),
        };
        let [below, above] =
            sides.map(|side| graph.replace(&[root], &HashMap::from([(id, side)]))[0]);
        // The share of the hat that lies on the other side.
        let closeness = closeness(graph, gap, width);
        let square = graph.mul(closeness, closeness);
        let (share, zero) = (graph.scale(0.5, square), graph.constant(0.0));
        let (is_below, jump) = (graph.less(gap, zero), graph.sub(above, below));
        let (own, back) = (graph.choose(is_below, below, above), graph.neg(jump));
        let (to_own, to_other) = (graph.sub(own, root), graph.choose(is_below, jump, back));
        let moved = graph.mul(share, to_other);
        let (change, rest) = (graph.add(to_own, moved), graph.complement(1.0, share));
        let spread = graph.mul(rest, to_other);
        let variance = graph.mul(moved, spread);

        // The other side may be undefined here.
        let (size, largest) = (graph.apply(Op::Abs, &[jump]), graph.constant(1.0 / TINY));
        let tests = [graph.less(size, largest), graph.less(zero, closeness)];
        let counts = graph.mul(tests[0], tests[1]);
        for (total, term) in [
            (&mut softened.mean, change),
            (&mut softened.variance, variance),
        ] {
            let term = graph.only_where(counts, term);
            *total = graph.add(*total, term);
        }
    }
    softened
}

/// `root` with each kink averaged likewise.
pub(super) fn rounded(graph: &mut Graph, root: Id, states: usize) -> Id {
    let mut new = HashMap::new();
    for id in graph.applications(&[root], Op::kinks) {
        let (gap, Node::Apply(op, operands)) = (graph.gap(id), graph.node(id)) else {
            continue;
        };
        let Some(width) = width(graph, gap, states) else {
            continue;
        };
        let closeness = closeness(graph, gap, width);
        let square = graph.mul(closeness, closeness);
        let (cube, arity) = (graph.mul(square, closeness), op.row().arity);
        let lift = graph.mul(width, cube);
        let lift = match op {
            Op::Abs => graph.scale(1.0 / 3.0, lift),
            Op::Max => graph.scale(1.0 / 6.0, lift),
            _ => graph.scale(-1.0 / 6.0, lift),
        };
        let operands = graph.replace(&operands[..arity], &new);
        let sharp = graph.apply(op, &operands);
        new.insert(id, graph.add(sharp, lift));
    }
    graph.replace(&[root], &new)[0]
}

/// How much `gap` changes over a cell: the other particle's, if it reads one. `None` if it never does.
pub(super) fn width(graph: &mut Graph, gap: Id, states: usize) -> Option<Id> {
    let is_pair = graph.reads(gap, Reads::OTHER);
    let whose = |input: Input| if is_pair { input.swapped() } else { input };
    let x: Vec<Input> = (0..states).map(|i| whose(Input::X(i))).collect();
    let slopes = graph.gradient(gap, &x).into_iter().enumerate();
    let change = |(i, slope): (usize, Id)| {
        let cell = graph.input(whose(Input::Cell(i)));
        graph.mul(slope, cell)
    };
    let mut changes: Vec<Id> = slopes.map(change).collect();
    changes.retain(|&change| !graph.is_zero(change));
    match changes[..] {
        [] => None,
        [change] => Some(graph.apply(Op::Abs, &[change])),
        _ => {
            let square = graph.dot(&changes, &changes);
            Some(graph.sqrt(square))
        }
    }
}

/// 1 where `gap` is 0, falling to 0 at a `width` from there. It is 0 where the width is.
fn closeness(graph: &mut Graph, gap: Id, width: Id) -> Id {
    let size = graph.apply(Op::Abs, &[gap]);
    let room = graph.sub(width, size);
    let (room, width) = (graph.at_least(0.0, room), graph.at_least(TINY, width));
    graph.div(room, width)
}
