//! The minimiser of an expression in one unknown, written out as an expression itself.

use std::collections::BTreeSet;

use super::probe::shape;
use crate::expr::{Graph, Id, Input, Node, Op, Reads};

/// Halvings before the one Newton step, which then reaches single precision.
const HALVINGS: i32 = 16;
/// The cells that a function which is not convex is first scanned in.
const CELLS: i32 = 64;
const MOST_CENTRES: usize = 8;
/// With no bounds, the search covers every size whose square single precision holds: e^±`SPAN`.
const SPAN: f64 = 40.0;
/// A control of this size has run off towards the end of that range.
pub const RUN_OFF: f64 = 1e16;
/// A scan spends most of its cells on the sizes within e^± this, which is 1e-6 to 1e6.
const USUAL_SPAN: f64 = 14.0;
/// Keeps a quotient and its derivative finite in single precision.
const TINY: f64 = 1e-18;

/// The ends of an interval, either of which may be missing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bounds {
    pub min: Option<Id>,
    pub max: Option<Id>,
}

impl Bounds {
    pub fn clamp(self, graph: &mut Graph, value: Id) -> Id {
        let raised = self
            .min
            .map_or(value, |min| graph.apply(Op::Max, &[value, min]));
        self.max
            .map_or(raised, |max| graph.apply(Op::Min, &[raised, max]))
    }

    fn both(self) -> Option<(Id, Id)> {
        self.min.zip(self.max)
    }

    fn within(self, graph: &mut Graph, other: Self) -> Self {
        let mut tighter = |op, ends: [Option<Id>; 2]| {
            ends.into_iter()
                .flatten()
                .reduce(|a, b| graph.apply(op, &[a, b]))
        };
        Self {
            min: tighter(Op::Max, [self.min, other.min]),
            max: tighter(Op::Min, [self.max, other.max]),
        }
    }

    /// A rising map from [-1, 1] onto the interval, which is geometric towards a missing end. The sizes
    /// within e^±`usual` get most of it.
    fn at(self, graph: &mut Graph, place: Id, usual: f64) -> Id {
        let ninth = graph.constant(9.0);
        let ninth = graph.apply(Op::Pow, &[place, ninth]);
        let mut exponent = |slope: f64, sign: f64| {
            let weights = [slope, SPAN - usual].map(|weight| graph.constant(sign * weight));
            graph.dot(&weights, &[place, ninth])
        };
        match (self.min, self.max) {
            (Some(end), None) | (None, Some(end)) => {
                let sign = if self.min.is_some() { 1.0 } else { -1.0 };
                let exponent = exponent(usual, sign);
                let distance = graph.exp(exponent);
                let signed = graph.scale(sign, distance);
                graph.add(end, signed)
            }
            (None, None) => {
                let stretched = exponent(2.0 * usual, 1.0);
                let stretched = graph.apply(Op::Sinh, &[stretched]);
                graph.scale((-usual).exp(), stretched)
            }
            (Some(min), Some(max)) => {
                let (sum, width) = (graph.add(min, max), graph.sub(max, min));
                let offset = graph.mul(width, place);
                let twice = graph.add(sum, offset);
                graph.scale(0.5, twice)
            }
        }
    }
}

/// A function of one unknown, with its two derivatives.
struct Curve {
    unknown: Input,
    value: Id,
    slope: Id,
    curvature: Id,
}

impl Curve {
    fn at(&self, graph: &mut Graph, which: Id, point: Id) -> Id {
        graph.substitute(&[which], |_, input| {
            (input == self.unknown).then_some(point)
        })[0]
    }

    /// `b` if `value` is less there than at `a`, and otherwise `a`.
    fn better(&self, graph: &mut Graph, a: Id, b: Id) -> Id {
        let [at_a, at_b] = [a, b].map(|point| self.at(graph, self.value, point));
        let is_less = graph.apply(Op::Less, &[at_b, at_a]);
        graph.apply(Op::Where, &[is_less, b, a])
    }
}

/// Where `value` is least in `unknown`, within its bounds and where it is defined. `None` if it
/// plainly has no least value. Unless `is_exact`, the Y and Z that it reads may be rough guesses.
pub fn minimiser(
    graph: &mut Graph,
    value: Id,
    unknown: Input,
    bounds: Bounds,
    is_exact: bool,
) -> Option<Id> {
    let value = part_with(graph, value, unknown);
    let slope = graph.gradient(value, &[unknown])[0];
    let curvature = graph.gradient(slope, &[unknown])[0];
    let curve = Curve {
        unknown,
        value,
        slope,
        curvature,
    };
    match graph.degree(&[value], |input| input == unknown) {
        Some(..=2) => of_parabola(graph, &curve, bounds, is_exact),
        _ => Some(by_bisection(graph, &curve, bounds)),
    }
}

/// `root` without the terms that are free of `unknown`, which would only add rounding to a comparison.
pub fn part_with(graph: &mut Graph, root: Id, unknown: Input) -> Id {
    let readers = graph.readers(&[root], |input| input == unknown);
    let (mut terms, mut open) = (Vec::new(), vec![(1.0, root)]);
    while let Some((sign, id)) = open.pop() {
        match graph.node(id) {
            _ if !readers.contains(&id) => {}
            // Shared sums could unfold into exponentially many terms.
            _ if terms.len() > readers.len() => terms.push(graph.scale(sign, id)),
            Node::Apply(Op::Add, [a, b, _]) => open.extend([(sign, a), (sign, b)]),
            Node::Apply(Op::Sub, [a, b, _]) => open.extend([(sign, a), (-sign, b)]),
            _ => terms.push(graph.scale(sign, id)),
        }
    }
    graph.sum(&terms)
}

fn of_parabola(graph: &mut Graph, curve: &Curve, bounds: Bounds, is_exact: bool) -> Option<Id> {
    let zero = graph.constant(0.0);
    let slope = curve.at(graph, curve.slope, zero);
    let otherwise = match bounds.both() {
        Some((min, max)) => curve.better(graph, min, max),
        None if graph
            .as_constant(curve.curvature)
            .is_some_and(|it| it <= 0.0) =>
        {
            return None;
        }
        // Rough networks can give the wrong curvature. Any finite control lets them learn the right one.
        None if !is_exact && graph.reads(curve.curvature, Reads::BACKWARD) => {
            let uphill = graph.apply(Op::Less, &[zero, slope]);
            let ends = [-1.0, 1.0].map(|end| graph.constant(end));
            graph.apply(Op::Where, &[uphill, ends[0], ends[1]])
        }
        // There is no least value, and a control that runs off shows it.
        None => {
            let far = SPAN.exp();
            let open_end = graph.constant(if bounds.max.is_some() { -far } else { far });
            let (opens_down, uphill) = (
                graph.less(curve.curvature, zero),
                graph.apply(Op::Sign, &[slope]),
            );
            let downhill = graph.scale(-far, uphill);
            graph.choose(opens_down, open_end, downhill)
        }
    };
    let opens_up = graph.apply(Op::Less, &[zero, curve.curvature]);
    let ratio = graph.div(slope, curve.curvature);
    let vertex = graph.neg(ratio);
    let best = graph.apply(Op::Where, &[opens_up, vertex, otherwise]);
    Some(bounds.clamp(graph, best))
}

/// The halvings have no derivative, so the Newton step's is that of the implicit function.
fn by_bisection(graph: &mut Graph, curve: &Curve, given: Bounds) -> Id {
    let domain = domain(graph, curve, given);
    let bounds = given.within(graph, domain);
    let is_convex = shape::is_convex(graph, curve.value, |input| input == curve.unknown);
    // A geometric map resolves a convex function at any scale, however wide its bounds are.
    let searched = if !is_convex && bounds.both().is_some() {
        bounds
    } else {
        domain
    };
    let usual = if is_convex { SPAN } else { USUAL_SPAN };
    let point = |graph: &mut Graph, place: Id| {
        let point = searched.at(graph, place, usual);
        bounds.clamp(graph, point)
    };

    let (mut place, mut cell) = (graph.constant(0.0), 1.0);
    if !is_convex {
        cell = 2.0 / f64::from(CELLS);
        let mut least = graph.constant(f32::MAX.into());
        for index in 0..=CELLS {
            let trial = graph.constant(f64::from(index) * cell - 1.0);
            let there = point(graph, trial);
            let value = curve.at(graph, curve.value, there);
            if graph
                .as_constant(value)
                .is_some_and(|value| !value.is_finite())
                || has_infinity(graph, value)
            {
                continue;
            }
            let is_less = graph.apply(Op::Less, &[value, least]);
            least = graph.apply(Op::Where, &[is_less, value, least]);
            place = graph.apply(Op::Where, &[is_less, trial, place]);
        }
    }
    let scanned = point(graph, place);
    for _ in 0..HALVINGS {
        cell /= 2.0;
        let here = point(graph, place);
        let slope = curve.at(graph, curve.slope, here);
        let uphill = graph.apply(Op::Sign, &[slope]);
        let step = graph.scale(cell, uphill);
        place = graph.sub(place, step);
    }

    let (here, cell) = (point(graph, place), graph.constant(cell));
    let beside = graph.add(place, cell);
    let [from, to] = [place, beside].map(|place| searched.at(graph, place, usual));
    let (width, tiny) = (graph.sub(to, from), graph.constant(TINY));
    let [slope, curvature] = [curve.slope, curve.curvature].map(|it| curve.at(graph, it, here));
    let (steepness, width) = (graph.apply(Op::Abs, &[slope]), graph.add(width, tiny));
    let within_cell = graph.div(steepness, width);
    let divisor = graph.apply(Op::Max, &[curvature, within_cell]);
    let divisor = graph.add(divisor, tiny);
    let step = graph.div(slope, divisor);
    let stepped = graph.sub(here, step);
    let found = bounds.clamp(graph, stepped);
    // At a jump, such as a fixed cost, the slope leads away from the scan's best.
    if is_convex {
        found
    } else {
        let rivals = [vec![scanned], centres(graph, curve, bounds)].concat();
        rivals
            .into_iter()
            .fold(found, |best, rival| curve.better(graph, best, rival))
    }
}

/// Where each shifted copy of the unknown is 0, as in exp(-(u - 2)² / w). A well that is narrower than a cell lies there.
fn centres(graph: &mut Graph, curve: &Curve, bounds: Bounds) -> Vec<Id> {
    let is_unknown = |input| input == curve.unknown;
    let (zero, mut shifted) = (graph.constant(0.0), BTreeSet::new());
    for id in graph.applications(&[curve.value], |op| {
        !matches!(
            op,
            Op::Add | Op::Sub | Op::Log | Op::Sqrt | Op::Pow | Op::Div
        )
    }) {
        if graph
            .degree(&[id], is_unknown)
            .is_none_or(|degree| degree > 1)
        {
            let operands = graph.node(id).operands().to_vec();
            shifted.extend(
                operands
                    .into_iter()
                    .filter(|&it| graph.degree(&[it], is_unknown) == Some(1)),
            );
        }
    }
    let centre = |id: Id| {
        let (slope, offset) = (
            graph.gradient(id, &[curve.unknown])[0],
            curve.at(graph, id, zero),
        );
        let centre = graph.scale(
            -1.0 / graph.as_constant(slope).filter(|&it| it != 0.0)?,
            offset,
        );
        let centre = (centre != zero).then(|| bounds.clamp(graph, centre))?;
        let value = curve.at(graph, curve.value, centre);
        (!has_infinity(graph, value)).then_some(centre)
    };
    shifted
        .into_iter()
        .filter_map(centre)
        .take(MOST_CENTRES)
        .collect()
}

/// Whether a constant within `root` has left single precision, as at the end of a domain.
fn has_infinity(graph: &Graph, root: Id) -> bool {
    let mut constants = graph
        .reachable(&[root])
        .into_iter()
        .filter_map(|id| graph.as_constant(id));
    constants.any(|value| !(value as f32).is_finite())
}

/// Where the arguments of logarithms, roots and powers are positive, and the divisors too, as far as
/// those are affine in the unknown.
fn domain(graph: &mut Graph, curve: &Curve, given: Bounds) -> Bounds {
    let is_unknown = |input| input == curve.unknown;
    let readers = graph.readers(&[curve.value], is_unknown);
    let mut open: Vec<(Id, bool)> = Vec::new();
    for id in graph.reachable(&[curve.value]) {
        match graph.node(id) {
            Node::Apply(Op::Log | Op::Sqrt | Op::Pow, [argument, ..]) => {
                open.push((argument, false))
            }
            Node::Apply(Op::Div, [_, divisor, _]) => open.push((divisor, true)),
            _ => {}
        }
    }
    let (zero, mut domain) = (graph.constant(0.0), Bounds::default());
    while let Some((id, is_divisor)) = open.pop() {
        if !readers.contains(&id) {
            continue;
        }
        let slope = graph.gradient(id, &[curve.unknown])[0];
        let slope = graph
            .as_constant(slope)
            .filter(|_| graph.degree(&[id], is_unknown) == Some(1));
        match (slope, graph.node(id)) {
            (Some(slope), _) => {
                let offset = curve.at(graph, id, zero);
                let root = graph.scale(-1.0 / slope, offset);
                let far_end = if slope > 0.0 { given.max } else { given.min };
                let ends = far_end
                    .and_then(|end| graph.as_constant(end))
                    .zip(graph.as_constant(root));
                // A divisor may be negative, if the bounds say so.
                if !ends.is_some_and(|(end, root)| slope * (end - root) <= 0.0) {
                    let side = Bounds {
                        min: (slope > 0.0).then_some(root),
                        max: (slope < 0.0).then_some(root),
                    };
                    domain = domain.within(graph, side);
                }
            }
            (_, Node::Apply(Op::Mul, [a, b, _])) if a == b => {
                open.extend(is_divisor.then_some((a, true)))
            }
            (_, Node::Apply(Op::Mul, [a, b, _])) => open.extend([(a, is_divisor), (b, is_divisor)]),
            (_, Node::Apply(Op::Div, [a, ..])) => open.push((a, is_divisor)),
            _ => {}
        }
    }
    domain
}
