//! Exits: when and where a step ends at one.

use std::collections::HashMap;
use std::ops::Range;

use super::step::{FreeStep, LEAST_UNIFORM, uniform};
use crate::expr::{Graph, Id, Input, Node, Op};
use crate::problem::calendar;

/// Newton steps onto a curved boundary from within a step's noise of it.
const PROJECTION_STEPS: usize = 2;
/// Newton steps along a path to a curved boundary, and the share of its first distance within which it has arrived.
const CROSSING_STEPS: usize = 5;
const TOUCHING: f64 = 1e-3;
/// Keeps a quotient finite where nothing diffuses.
const TINY: f64 = 1e-30;

/// The end of an agent's path. X has hidden components for it: `alive`, then the values held.
#[derive(Debug, Clone)]
pub struct Exit {
    /// Comparisons in `Time` and `X`.
    pub conditions: Vec<Id>,
    /// Where `alive` lies in X.
    pub alive: usize,
    /// What an exit now gives: each component of Y, then any cost. In the inputs of the drift.
    pub values: Vec<Id>,
    /// Whether Y stands still after it. A planner's does not, since the agent still counts in the law.
    pub holds_y: bool,
    /// Whether every start has exited already.
    pub is_immediate: bool,
}

/// The two sides of a condition, of which the first is the larger until it holds.
pub fn sides(graph: &mut Graph, condition: Id) -> [Id; 2] {
    match graph.node(condition) {
        Node::Apply(Op::Less | Op::AtMost, [a, b, _]) => [a, b],
        _ => [graph.constant(0.5), condition],
    }
}

/// The derivative of `value` along each Brownian motion.
pub fn volatility(graph: &mut Graph, value: Id, diffusion: &[Id], noise: usize) -> Vec<Id> {
    let x: Vec<Input> = (0..diffusion.len() / noise).map(Input::X).collect();
    let gradient = graph.gradient(value, &x);
    graph.times_diffusion(&gradient, diffusion, noise)
}

/// `roots` at another time and state.
pub fn moved_to(graph: &mut Graph, roots: &[Id], time: Id, x: &[Id]) -> Vec<Id> {
    graph.substitute(roots, |_, input| match input {
        Input::Time => Some(time),
        Input::X(i) => x.get(i).copied(),
        _ => None,
    })
}

/// The share of a straight path from the `Time` and `X` inputs after which `margin` first reaches 0, or 2
/// if it does not. Newton's method finds an exit that the path would otherwise pass over.
pub fn crossing(graph: &mut Graph, margin: Id, moved: &[Id], duration: Id) -> Id {
    let mut inputs: Vec<Input> = (0..moved.len()).map(Input::X).collect();
    inputs.push(Input::Time);
    let (changes, slopes) = (
        [moved, &[duration]].concat(),
        graph.gradient(margin, &inputs),
    );
    // The path's own changes may read X and t, which must not move along it.
    let after = |graph: &mut Graph, share: Id| {
        let along = |(&input, &change): (&Input, &Id)| {
            let (start, change) = (graph.input(input), graph.mul(share, change));
            graph.add(start, change)
        };
        let point: Vec<Id> = inputs.iter().zip(&changes).map(along).collect();
        let there = moved_to(
            graph,
            &[&[margin], &slopes[..]].concat(),
            point[moved.len()],
            &point[..moved.len()],
        );
        (there[0], graph.dot(&there[1..], &changes))
    };
    let is_flat = matches!(
        graph.degree(&[margin], |it| inputs.contains(&it)),
        Some(..=1)
    );
    let (mut share, one) = (graph.constant(0.0), graph.constant(1.0));
    for _ in 0..if is_flat { 1 } else { CROSSING_STEPS } {
        let (left, rise) = after(graph, share);
        let fall = graph.neg(rise);
        let fall = graph.at_least(TINY, fall);
        let further = graph.div(left, fall);
        share = graph.add(share, further);
        share = graph.at_least(0.0, share);
        share = graph.min(share, one);
    }
    let ((left, _), (at_end, _)) = (after(graph, share), after(graph, one));
    let (zero, near) = (graph.constant(0.0), graph.scale(TOUCHING, margin));
    let tests = [
        graph.apply(Op::AtMost, &[left, near]),
        graph.less(share, one),
    ];
    let (touches, ends_beyond) = (
        graph.mul(tests[0], tests[1]),
        graph.apply(Op::AtMost, &[at_end, zero]),
    );
    let (crosses, never) = (graph.max(touches, ends_beyond), graph.constant(2.0));
    graph.choose(crosses, share, never)
}

/// Whether a path can meet an exit between two times. One that jumps with the state, or holds only on certain dates, is
/// checked at the ends of steps.
fn is_barrier(graph: &Graph, margin: Id) -> bool {
    let jumps = graph.applications(&[margin], |op| {
        op.jumps() || matches!(op, Op::Equal | Op::Unequal)
    });
    jumps
        .into_iter()
        .all(|id| graph.inputs(&[id]) == [Input::Time].into() && !calendar::is_instant(graph, id))
}

/// One condition of an exit, over one step.
struct Passage {
    chance: Id,
    /// The share of the step that is done by then, and the place.
    share: Id,
    place: Vec<Id>,
}

impl Exit {
    /// The components of X that hold the values.
    pub fn held(&self) -> Range<usize> {
        self.alive + 1..self.alive + 1 + self.values.len()
    }

    pub(super) fn margins(&self, graph: &mut Graph) -> Vec<Id> {
        let margin = |&condition: &Id| {
            let [a, b] = sides(graph, condition);
            graph.sub(a, b)
        };
        self.conditions.iter().map(margin).collect()
    }

    /// 1 where no condition holds.
    pub fn is_inside(&self, graph: &mut Graph) -> Id {
        let one = graph.constant(1.0);
        self.conditions.iter().fold(one, |inside, &condition| {
            let fails = graph.complement(1.0, condition);
            graph.mul(inside, fails)
        })
    }

    /// The values of an agent who has exited. One who starts beyond the boundary has yet to store them.
    pub fn settled(&self, graph: &mut Graph) -> Vec<Id> {
        let (zero, time) = (graph.constant(0.0), graph.input(Input::Time));
        let has_begun = graph.less(zero, time);
        let settled = |(i, &now): (usize, &Id)| {
            let held = graph.input(Input::X(i));
            graph.choose(has_begun, held, now)
        };
        self.held().zip(&self.values).map(settled).collect()
    }

    /// Ends a step at the boundary, with the chance that a Brownian bridge between its ends crosses it
    /// (Gobet, 2000). The weak order is then 1, where a test at the ends has ½.
    pub(super) fn stop(&self, graph: &mut Graph, step: &FreeStep) -> Vec<Id> {
        let passages: Vec<Passage> = self
            .conditions
            .iter()
            .map(|&it| self.passage(graph, it, step))
            .collect();
        let draw = uniform(graph, step.draws[step.draws.len() - 1], step.dt);

        // The conditions share out the unit interval, and the draw picks one or none.
        let (zero, time) = (graph.constant(0.0), graph.input(Input::Time));
        let (mut place, mut share) = (step.end[..self.alive].to_vec(), zero);
        let (mut survival, mut stays, mut fired) =
            (graph.constant(1.0), graph.constant(1.0), Vec::new());
        for passage in &passages {
            let spared = graph.complement(1.0, passage.chance);
            survival = graph.mul(survival, spared);
            let still = graph.apply(Op::AtMost, &[draw, survival]);
            let fires = graph.sub(stays, still);
            for (x, &there) in place.iter_mut().zip(&passage.place) {
                *x = graph.choose(fires, there, *x);
            }
            (share, stays) = (graph.choose(fires, passage.share, share), still);
            fired.push(fires);
        }

        // On the boundary a strict comparison is false, and rounding may make any other so.
        let first_mark = usize::MAX / 2;
        let mut marked = HashMap::new();
        for (k, &condition) in self.conditions.iter().enumerate() {
            if graph.as_constant(condition).is_none() {
                let mark = graph.input(Input::Free(first_mark + k));
                marked.insert(condition, graph.max(condition, mark));
            }
        }
        let values = graph.replace(&self.values, &marked);
        let elapsed = graph.mul(share, step.dt);
        let when = graph.add(time, elapsed);
        let values = moved_to(graph, &values, when, &place);
        let values = graph.substitute(&values, |_, input| match input {
            Input::Free(k) => fired.get(k.checked_sub(first_mark)?).copied(),
            _ => None,
        });

        let mut end = place;
        end.push(stays);
        end.extend(
            values
                .into_iter()
                .map(|value| graph.choose(stays, zero, value)),
        );
        let mut frozen: Vec<Id> = (0..=self.alive).map(|i| graph.input(Input::X(i))).collect();
        frozen.extend(self.settled(graph));
        let alive = frozen[self.alive];
        end.into_iter()
            .zip(frozen)
            .map(|(moved, frozen)| graph.choose(alive, moved, frozen))
            .collect()
    }

    /// Whether a straight path between two points inside may cross it. None leaves a half-space or a ball.
    fn may_be_thin(&self, graph: &mut Graph, margin: Id) -> bool {
        let x: Vec<Input> = (0..self.alive).map(Input::X).collect();
        let slopes = graph.gradient(margin, &x);
        !slopes.into_iter().zip(&x).all(|(slope, &own)| {
            let bend = graph.gradient(slope, &[own])[0];
            graph
                .degree(&[slope], |it| x.contains(&it))
                .is_some_and(|it| it <= 1)
                && graph
                    .inputs(&[slope])
                    .iter()
                    .all(|it| *it == own || !x.contains(it))
                && graph.as_constant(bend).is_some_and(|it| it <= 0.0)
        })
    }

    fn passage(&self, graph: &mut Graph, condition: Id, step: &FreeStep) -> Passage {
        let noise = step.diffusion.len() / step.end.len();
        let ([a, b], time) = (sides(graph, condition), graph.input(Input::Time));
        let (margin, later) = (graph.sub(a, b), graph.add(time, step.dt));
        if !is_barrier(graph, margin) {
            return Passage {
                chance: moved_to(graph, &[condition], later, step.end)[0],
                share: graph.constant(1.0),
                place: step.end[..self.alive].to_vec(),
            };
        }
        let before = graph.at_least(0.0, margin);
        let mut after = moved_to(graph, &[margin], later, step.end)[0];
        if self.may_be_thin(graph, margin) {
            // A step that passes right through has met it, and goes on as if the boundary were flat.
            let moved = |i: usize| {
                let from = graph.input(Input::X(i));
                graph.sub(step.end[i], from)
            };
            let moved: Vec<Id> = (0..self.alive).map(moved).collect();
            let (share, one) = (
                crossing(graph, margin, &moved, step.dt),
                graph.constant(1.0),
            );
            let (passes, least) = (graph.less(share, one), graph.at_least(LEAST_UNIFORM, share));
            let whole = graph.div(before, least);
            let beyond = graph.sub(before, whole);
            after = graph.choose(passes, beyond, after);
        }
        let volatility = volatility(graph, margin, step.diffusion, noise);
        let rate = graph.dot(&volatility, &volatility);
        let variance = graph.mul(rate, step.dt);
        let (variance, inside) = (graph.at_least(TINY, variance), graph.at_least(0.0, after));
        let product = graph.mul(before, inside);
        let ratio = graph.div(product, variance);
        let exponent = graph.scale(-2.0, ratio);

        let beyond = graph.apply(Op::Abs, &[after]);
        let travelled = graph.add(before, beyond);
        let travelled = graph.at_least(TINY, travelled);
        let share = graph.div(before, travelled);
        let elapsed = graph.mul(share, step.dt);
        let when = graph.add(time, elapsed);
        let between = |i: usize| {
            let from = graph.input(Input::X(i));
            let moved = graph.sub(step.end[i], from);
            let moved = graph.mul(share, moved);
            graph.add(from, moved)
        };
        let mut place: Vec<Id> = (0..self.alive).map(between).collect();

        // Given that it touches, a bridge has moved along the noise's covariance times the normal.
        let rows = step.diffusion.chunks(noise).take(self.alive);
        let conormal: Vec<Id> = rows.map(|row| graph.dot(row, &volatility)).collect();
        let rate = graph.at_least(TINY, rate);
        let x: Vec<Input> = (0..self.alive).map(Input::X).collect();
        let is_flat = matches!(
            graph.degree(&[margin], |input| x.contains(&input)),
            Some(..=1)
        );
        for _ in 0..if is_flat { 1 } else { PROJECTION_STEPS } {
            let left = moved_to(graph, &[margin], when, &place)[0];
            let length = graph.div(left, rate);
            for (x, &direction) in place.iter_mut().zip(&conormal) {
                let moved = graph.mul(length, direction);
                *x = graph.sub(*x, moved);
            }
        }
        for (side, level) in [(a, b), (b, a)] {
            if let Node::Input(Input::X(i)) = graph.node(side)
                && graph
                    .inputs(&[level])
                    .iter()
                    .all(|&input| input == Input::Time)
            {
                place[i] = moved_to(graph, &[level], when, &[])[0];
            }
        }
        Passage {
            chance: graph.exp(exponent),
            share,
            place,
        }
    }
}
