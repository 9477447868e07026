//! Whether expressions jump as some inputs move. A `where` that joins two pieces does not.

use std::collections::HashMap;
use std::f64::consts::PI;

use super::trial::{ROUNDING, Segment, TRIALS, inputs_of};
use crate::expr::{Graph, Id, Input, Interval, Node, Op, Program};
use crate::problem::Jumps;

/// Random segments reach this far, since a threshold may lie anywhere.
const REACH: f64 = 1e6;
/// The most switches that they are drawn for. The rest are mostly other components' copies.
const MOST_SWITCHES: usize = 16;
/// The crossings that each switch is examined at, and Newton's steps towards one, which go a little too far.
const CROSSINGS: usize = 3;
const NEWTON_STEPS: usize = 100;
const OVERSHOOT: f64 = 1.01;

pub fn of(graph: &Graph, roots: &[Id], moves: impl Fn(Input) -> bool) -> Jumps {
    let (readers, moving) = (
        graph.readers(roots, &moves),
        inputs_of(graph, roots, &moves),
    );
    let mut switches = graph.applications(roots, Op::jumps);
    switches.retain(|id| readers.contains(id));
    let program = graph.compile(roots);
    let is_met = |&switch: &Id| {
        let switch = graph.compile(&[switch]);
        (0..4 * TRIALS).any(|number| {
            let mut segment = Segment::new(number, REACH, &moving);
            sides(&mut segment, &switch).is_some_and(|sides| has_gap(&mut segment, &program, sides))
        })
    };
    if switches.is_empty() {
        return Jumps::None;
    } else if switches.iter().take(MOST_SWITCHES).any(is_met) {
        return Jumps::Widely;
    }
    let mut forced = Forced::new(graph, roots);
    match switches
        .into_iter()
        .any(|switch| forced.may_jump_at(switch, &moving))
    {
        true => Jumps::Locally,
        false => Jumps::None,
    }
}

/// If a switch differs at a segment's ends: two places close on either side of where it turns, and two far closer.
fn sides(segment: &mut Segment, switch: &Program) -> Option<[[f64; 2]; 2]> {
    let (first, mut sides) = (segment.at(switch, 0.0), [0.0, 1.0]);
    (segment.at(switch, 1.0) != first).then(|| {
        [30, 16].map(|halvings| {
            for _ in 0..halvings {
                let middle = 0.5 * (sides[0] + sides[1]);
                sides[usize::from(segment.at(switch, middle) != first)] = middle;
            }
            sides
        })
    })
}

/// A continuous function's gap shrinks with the interval, even across a root's cusp.
fn has_gap(segment: &mut Segment, program: &Program, sides: [[f64; 2]; 2]) -> bool {
    let [wide, narrow] = sides.map(|sides| {
        let [below, above] = sides.map(|side| segment.at(program, side));
        let gap = |(a, b): (&f64, f64)| (a - b).abs() - ROUNDING * (a.abs() + b.abs());
        Vec::from_iter(below.iter().zip(above).map(gap))
    });
    narrow
        .iter()
        .zip(wide)
        .any(|(&narrow, wide)| narrow > 0.0 && narrow > 0.5 * wide)
}

/// The expressions with a lever on each comparison, `min` and `max`: at `Free(k)` = 1 or 2, branch k takes its
/// first or second side. A jump that others confine to a small region then shows wherever its own switch turns.
struct Forced {
    graph: Graph,
    program: Program,
    branches: Vec<Id>,
    /// What changes sign at each branch.
    gaps: Program,
}

impl Forced {
    fn new(graph: &Graph, roots: &[Id]) -> Self {
        let branches = graph.applications(roots, |op| {
            matches!(op, Op::Less | Op::AtMost | Op::Min | Op::Max)
        });
        let (mut graph, mut levered) = (graph.clone(), HashMap::new());
        for (k, &branch) in branches.iter().enumerate() {
            let sides = match graph.node(branch) {
                Node::Apply(Op::Min | Op::Max, [a, b, _]) => [a, b],
                _ => [0.0, 1.0].map(|it| graph.constant(it)),
            };
            let lever = graph.input(Input::Free(k));
            let is_second = graph.shift(-1.0, lever);
            let side = graph.choose(is_second, sides[1], sides[0]);
            levered.insert(branch, graph.choose(lever, side, branch));
        }
        let roots = graph.replace(roots, &levered);
        let gaps = Vec::from_iter(branches.iter().map(|&branch| graph.gap(branch)));
        Self {
            program: graph.compile(&roots),
            gaps: graph.compile(&gaps),
            graph,
            branches,
        }
    }

    /// False only if the switch never turns, or the pieces meet where it does.
    fn may_jump_at(&mut self, switch: Id, moving: &[Input]) -> bool {
        let graph = &mut self.graph;
        let turns = graph.compile(&[switch]);
        if turns.bounds(|_| Interval::ALL)[0].width() == 0.0 {
            return false;
        }
        let mut gap = graph.gap(switch);
        if matches!(graph.node(switch), Node::Apply(Op::Floor, _)) {
            gap = graph.scale(PI, gap);
            gap = graph.apply(Op::Sin, &[gap]);
        }
        let newton = [vec![gap], graph.gradient(gap, moving)].concat();
        let (newton, own) = (graph.compile(&newton), graph.reachable(&[switch]));
        let crossing = |number: u64| {
            let mut segment = Segment::new(number, REACH.sqrt(), moving);
            segment.ends.iter_mut().for_each(|end| end.2 = end.1);
            (0..NEWTON_STEPS)
                .find_map(|_| {
                    let found = segment.at(&newton, 1.0);
                    let step =
                        OVERSHOOT * found[0] / found[1..].iter().map(|it| it * it).sum::<f64>();
                    segment
                        .ends
                        .iter_mut()
                        .zip(&found[1..])
                        .for_each(|(end, slope)| end.2 -= step * slope);
                    sides(&mut segment, &turns).filter(|_| step.is_finite())
                })
                .map(|sides| (segment, sides))
        };
        let mut crossings = Vec::from_iter((0..TRIALS).filter_map(crossing).take(CROSSINGS));
        let gaps = Vec::from_iter(
            crossings
                .iter_mut()
                .map(|(segment, sides)| segment.at(&self.gaps, sides[1][0])),
        );
        // A branch that stands alike at every crossing, as a second threshold on one norm does, cannot be set apart.
        let is_free = |k: usize| {
            own.binary_search(&self.branches[k]).is_err()
                && gaps
                    .iter()
                    .any(|it| (it[k] - gaps[0][k]).abs() > 1e-6 * (1.0 + it[k].abs()))
        };
        let jumps_there = |(segment, sides): &mut (Segment, _)| {
            [[0, 0], [1, 1], [2, 2], [1, 2], [2, 1]]
                .into_iter()
                .any(|levers: [u8; 2]| {
                    for k in 0..self.branches.len() {
                        segment.trial.set(
                            Input::Free(k),
                            f64::from(u8::from(is_free(k)) * levers[k % 2]),
                        );
                    }
                    has_gap(segment, &self.program, *sides)
                })
        };
        crossings.is_empty() || crossings.iter_mut().any(jumps_there)
    }
}
