//! What the equations do in time alone: the dates at which they jump, and how fast they change between.
//!
//! Two time grids can both miss a pulse, or both alias a season, and so agree on a wrong answer.
//! Interval arithmetic misses neither.

use std::collections::HashMap;

use crate::expr::{Graph, Id, Input, Interval, Node, Op, Program};

/// The most time steps of any solve.
pub const MAX_STEPS: usize = 10_000;
/// Each of the calendar's periods takes this many steps on the finest grid of an error estimate.
const STEPS_PER_PERIOD: usize = 4;
/// Times within this share of the horizon are one time in single precision.
pub const INSTANT: f64 = 2e-6;
/// Dates within this share of it differ only by rounding in f64.
const ROUNDING: f64 = 1e-11;
/// A table with more kinks than this counts as a smooth curve.
const MOST_KINKS: usize = 32;
/// The intervals in which one comparison is examined, before only those are left whose ends differ.
const MOST_INTERVALS: usize = 1 << 17;
/// The share of its whole range that a function of time may cover in one period.
const SWING: f64 = 0.55;

/// The times that a grid must hold.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Calendar {
    /// Within the horizon, in order: the listed dates, and the times at which an expression jumps.
    pub dates: Vec<f64>,
    /// From 0 to the horizon: the ends of periods, in each of which the expressions change little.
    pub knots: Vec<f64>,
    /// Why no grid can follow the equations, if none can.
    pub refusal: Option<String>,
}

impl Calendar {
    /// That of `roots`, and a replacement for each equality in time that holds at its dates in
    /// single precision too.
    pub fn of(
        graph: &mut Graph,
        roots: &[Id],
        listed: &[f64],
        horizon: f64,
    ) -> (Self, HashMap<Id, Id>) {
        let others = graph.readers(roots, |input| input != Input::Time);
        let of_time = |graph: &Graph, wanted: fn(Op) -> bool| {
            let mut nodes = graph.applications(roots, wanted);
            nodes.retain(|id| !others.contains(id));
            nodes
        };
        let (mut dates, mut instants) = (listed.to_vec(), HashMap::new());
        for id in of_time(graph, Op::jumps) {
            dates.extend(switches(graph, id, horizon));
        }
        for id in of_time(graph, |op| matches!(op, Op::Equal | Op::Unequal)) {
            let own = switches(graph, id, horizon);
            instants.extend(at_instants(graph, id, &own, &dates, horizon).map(|new| (id, new)));
            dates.extend(own);
        }
        let kinks = of_time(graph, Op::kinks).into_iter();
        let kinks = kinks.flat_map(|id| switches(graph, id, horizon)).collect();
        let kinks = distinct(kinks, horizon);
        let dates = distinct(dates, horizon);
        let is_brief = |pair: &&[f64]| pair[1] - pair[0] < INSTANT * horizon;
        let brief = dates.windows(2).find(is_brief).map(|pair| pair[0]);
        let is_new = |kink: &f64| {
            dates
                .iter()
                .all(|date| (date - kink).abs() > INSTANT * horizon)
        };
        let has_few_kinks = kinks.len() <= MOST_KINKS;
        let kinks = kinks
            .iter()
            .copied()
            .filter(is_new)
            .filter(|_| has_few_kinks);
        let dates = distinct(kinks.chain(dates.iter().copied()).collect(), horizon);

        let mut curves = of_time(graph, |op| {
            !op.jumps() && !matches!(op, Op::Equal | Op::Unequal | Op::Where) && !is_plain(op)
        });
        if !has_few_kinks {
            curves.extend(graph.frontier(roots, |input| input == Input::Time));
        }
        curves.extend(travelling_waves(graph, roots));
        let knots = periods(&graph.compile(&curves), &dates, horizon);
        let refusal = match brief {
            Some(date) => Some(format!(
                "an expression changes twice within an instant of t = {date}, which single precision cannot \
                 tell apart; lengthen that pulse, or shorten the horizon"
            )),
            None => (knots.len() > MAX_STEPS / STEPS_PER_PERIOD).then(|| {
                format!(
                    "the expressions jump or swing more than {} times within the horizon, which takes over \
                     {MAX_STEPS} steps; shorten the horizon, or put its mean in place of a fast term",
                    MAX_STEPS / STEPS_PER_PERIOD
                )
            }),
        };
        let calendar = Self {
            dates,
            knots,
            refusal,
        };
        (calendar, instants)
    }

    pub fn horizon(&self) -> f64 {
        self.knots[self.knots.len() - 1]
    }

    /// The length of the period around `time`.
    pub fn period_at(&self, time: f64) -> f64 {
        let next = self
            .knots
            .partition_point(|&knot| knot <= time)
            .clamp(1, self.knots.len() - 1);
        self.knots[next] - self.knots[next - 1]
    }

    /// The times of a grid that holds every date, and has about so many `steps` between each two `marks`. It has
    /// `total` steps if that is given, and is enough for the dates.
    pub fn divide(&self, marks: &[f64], steps: &[f64], total: Option<usize>) -> Vec<f64> {
        let running = steps.iter().scan(0.0, |sum, steps| {
            *sum += steps;
            Some(*sum)
        });
        let counts: Vec<f64> = [0.0].into_iter().chain(running).collect();
        let read = |from: &[f64], to: &[f64], at: f64| {
            let k = from
                .partition_point(|&it| it <= at)
                .clamp(1, from.len() - 1);
            to[k - 1] + (to[k] - to[k - 1]) * (at - from[k - 1]) / (from[k] - from[k - 1])
        };
        let dates = [&[0.0], &self.dates[..], &[self.horizon()]].concat();
        let passed: Vec<f64> = dates
            .iter()
            .map(|&date| read(marks, &counts, date))
            .collect();
        let wanted: Vec<f64> = passed.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let least = |&wanted: &f64| {
            if total.is_some() {
                1
            } else {
                (wanted - 0.2).ceil().max(1.0) as usize
            }
        };
        let mut shares: Vec<usize> = wanted.iter().map(least).collect();
        for _ in shares.len()..total.unwrap_or(0) {
            let length = |&k: &usize| wanted[k] / shares[k] as f64;
            let longest = (0..shares.len()).max_by(|a, b| length(a).total_cmp(&length(b)));
            shares[longest.unwrap_or_default()] += 1;
        }
        let mut times = vec![0.0];
        for (k, &share) in shares.iter().enumerate() {
            times.extend((1..share).map(|step| {
                read(
                    &counts,
                    marks,
                    passed[k] + wanted[k] * step as f64 / share as f64,
                )
            }));
            times.push(dates[k + 1]);
        }
        times
    }
}

/// Whether an operator adds no feature to those of its operands.
fn is_plain(op: Op) -> bool {
    op.kinks() || matches!(op, Op::Add | Op::Sub | Op::Mul | Op::Through)
}

/// In order, with no repeats and neither end of the horizon.
fn distinct(mut times: Vec<f64>, horizon: f64) -> Vec<f64> {
    times.retain(|time| (ROUNDING..1.0 - INSTANT).contains(&(time / horizon)));
    times.sort_by(f64::total_cmp);
    times.dedup_by(|a, b| *a - *b <= ROUNDING * horizon);
    times
}

/// The times at which a node of time alone jumps, has its kink, or compares two equal sides.
fn switches(graph: &mut Graph, id: Id, horizon: f64) -> Vec<f64> {
    let gap = graph.gap(id);
    let side = match graph.node(id) {
        Node::Apply(Op::Floor, _) => id,
        _ => graph.apply(Op::Sign, &[gap]),
    };
    let (program, gap) = (graph.compile(&[side]), graph.compile(&[gap]));
    let at = |time: f64| program.run(|_| time)[0];
    let (mut found, mut open, mut visits) = (Vec::new(), vec![Interval::new(0.0, horizon)], 0);
    while let Some(span) = open.pop().filter(|_| found.len() <= MAX_STEPS) {
        visits += 1;
        let (ends, middle) = ([at(span.low), at(span.high)], 0.5 * (span.low + span.high));
        let differs = (ends[0] - ends[1]).abs() > 0.0;
        if middle <= span.low || middle >= span.high || span.width() < 1e-20 * horizon {
            let miss = |time: f64| gap.run(|_| time)[0].abs();
            let is_low = side != id && miss(span.low) < miss(span.high);
            found.extend(differs.then_some(if is_low { span.low } else { span.high }));
        } else if differs
            || (visits < MOST_INTERVALS || span.width() > horizon / MOST_INTERVALS as f64)
                && span.width() > ROUNDING * horizon
                && program.bounds(|_| span)[0].width() > 0.0
        {
            open.extend([
                Interval::new(middle, span.high),
                Interval::new(span.low, middle),
            ]);
        }
    }
    found
}

/// Whether a comparison in time holds only at single times, before or after [`at_instants`] has replaced it.
pub fn is_instant(graph: &Graph, id: Id) -> bool {
    match graph.node(id) {
        Node::Apply(Op::AtMost, [distance, ..]) => {
            matches!(graph.node(distance), Node::Apply(Op::Abs, _))
        }
        node => matches!(node, Node::Apply(Op::Equal | Op::Unequal, _)),
    }
}

/// An equality that holds only at single times, as nearness to those. Its `own` switches and the other
/// `dates` are the candidates.
fn at_instants(graph: &mut Graph, id: Id, own: &[f64], dates: &[f64], horizon: f64) -> Option<Id> {
    let gap = graph.gap(id);
    let slope = graph.gradient(gap, &[Input::Time])[0];
    if graph.is_zero(slope) {
        return None;
    }
    let program = graph.compile(&[gap, slope]);
    let holds = |date: &f64| {
        let near = [-ROUNDING, 0.0, ROUNDING].map(|by| program.run(|_| date + by * horizon));
        near.iter()
            .any(|it| it[0].abs() <= 4.0 * ROUNDING * horizon * it[1].abs())
    };
    let mut times = distinct([own, dates].concat(), horizon);
    times.extend([0.0, horizon]);
    let (time, reach) = (
        graph.input(Input::Time),
        graph.constant(0.5 * INSTANT * horizon),
    );
    let mut is_near = graph.constant(0.0);
    for date in times.into_iter().filter(holds) {
        let distance = graph.shift(-date, time);
        let distance = graph.apply(Op::Abs, &[distance]);
        let is_this = graph.apply(Op::AtMost, &[distance, reach]);
        is_near = graph.add(is_near, is_this);
    }
    Some(match graph.node(id) {
        Node::Apply(Op::Equal, _) => is_near,
        _ => graph.complement(1.0, is_near),
    })
}

/// For each wave such as sin(x - 100 t), that wave as one point in space sees it.
fn travelling_waves(graph: &mut Graph, roots: &[Id]) -> Vec<Id> {
    let waves = graph.applications(roots, |op| matches!(op, Op::Sin | Op::Cos));
    let seen = |id: Id| {
        let phase = graph.gap(id);
        let rate = graph.gradient(phase, &[Input::Time])[0];
        let (rate, time) = (graph.as_constant(rate)?, graph.input(Input::Time));
        let phase = graph.scale(rate, time);
        Some(graph.apply(Op::Sin, &[phase]))
    };
    waves.into_iter().filter_map(seen).collect()
}

/// Halves the spans between `dates` until no curve swings far in one, and none is much longer than its neighbour.
fn periods(curves: &Program, dates: &[f64], horizon: f64) -> Vec<f64> {
    let over = |pair: &[f64]| {
        let margin = ROUNDING * horizon;
        curves.bounds(|_| Interval::new(pair[0] + margin, pair[1] - margin))
    };
    let mut knots = [&[0.0], dates, &[horizon]].concat();
    loop {
        let bounds: Vec<Vec<Interval>> = knots.windows(2).map(over).collect();
        let hull = |curve: usize| bounds.iter().map(|it| it[curve]).reduce(Interval::hull);
        let wholes: Vec<Interval> = (0..bounds[0].len()).filter_map(hull).collect();
        let length = |period: usize| knots[period + 1] - knots[period];
        // A curve's tail may lie beside the periods that hold its peak. A date has no tail.
        let is_beside_shorter = |period: usize, other: usize| {
            let is_halved = |knot: usize| {
                dates
                    .binary_search_by(|it| it.total_cmp(&knots[knot]))
                    .is_err()
            };
            other < bounds.len()
                && length(period) > 2.5 * length(other)
                && is_halved(period.max(other))
        };
        let is_long = |&period: &usize| {
            let mut pairs = bounds[period].iter().zip(&wholes);
            let swings = pairs.any(|(own, whole)| own.width() > SWING * whole.width());
            length(period) > 16.0 * INSTANT * horizon
                && (swings
                    || is_beside_shorter(period, period.wrapping_sub(1))
                    || is_beside_shorter(period, period + 1))
        };
        let middles = (0..bounds.len()).filter(is_long);
        let middles: Vec<f64> = middles.map(|it| knots[it] + 0.5 * length(it)).collect();
        if middles.is_empty() || knots.len() > MAX_STEPS / STEPS_PER_PERIOD {
            return knots;
        }
        knots.extend(middles);
        knots.sort_by(f64::total_cmp);
    }
}
