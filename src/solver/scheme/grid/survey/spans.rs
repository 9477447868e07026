//! The span of each state, from where a population has gone.

use super::super::play::flow::Flow;
use super::super::play::start;
use super::landmarks::{kink, poles, seals};
use crate::kernels::grid::{Axis, End, Equations, Span};
use crate::problem::boundary::Domain;

/// By the number of states: the share of the mass and the variance that a span may leave out on each side, and its
/// margin beyond that in levels. A line can afford to keep what a rare payoff needs.
const TAILS: [f64; 3] = [1e-10, 1e-6, 1e-5];
const MARGINS: [f64; 3] = [0.3, 0.15, 0.05];
/// By the number of states, a span's width over the population's. Few nodes cannot afford to thin out on its flanks.
const WIDTHS: [f64; 3] = [1.0, 1.3, 2.5];
/// And in cells, so that no stencil of the population is cut short.
const MARGIN_CELLS: f64 = 2.0;
/// A jump draws its full share of nodes if the density there is this share of the peak.
const NEAR_JUMP: f64 = 0.03;
/// More mass than this at an edge is no tail.
pub(super) const PILE: f64 = 0.1;
/// A span comes no nearer to a pole than this share of the population's distance from it.
const NEAREST_TO_POLE: f64 = 1e-6;
/// The least length of a span, as a share of its place: enough for distinct nodes in single precision.
const LEAST_LENGTH: f64 = 5e-4;
/// A circle's nodes are even, to a part in ten thousand, under this many periods of width.
const CIRCLE_WIDTH: f64 = 30.0;

/// Where one state may go, whatever the population does.
#[derive(Debug, Clone, Copy)]
pub(super) struct Room {
    domain: Domain,
    /// The nearest points on each side of the start at which an equation is undefined, such as 0 for log(x).
    poles: [Option<f64>; 2],
    /// Per side, whether that is rather a point that no path crosses, such as 0 for a share's price.
    pub is_sealed: [bool; 2],
    /// What every span covers: the start, and any ground that a wider box has shown to matter.
    pub least: [f64; 2],
    start: [f64; 2],
    anchor: Option<f64>,
}

/// Where a population lies along one state, over all times.
#[derive(Debug, Clone, Copy)]
pub(super) struct Spread {
    pub extent: [f64; 2],
    pub median: f64,
    /// Where it is densest, and the length over which it varies there.
    pub centre: f64,
    pub width: f64,
    /// At each open end, the largest mass at the two outermost nodes, if that is more than a tail.
    pub at_edge: [f64; 2],
}

/// The first of some ordered points by which their `weights` add up to more than `share`.
fn passing<'a>(points: impl Iterator<Item = (&'a f64, &'a f64)>, share: f64) -> Option<f64> {
    let mut totals = points.scan(0.0, |total, (&x, weight)| {
        *total += weight;
        Some((x, *total))
    });
    totals.find(|it| it.1 > share).map(|it| it.0)
}

/// The ends of a law, beyond which lies only a `tail` of its mass and its variance, with each point's part in those.
fn extent(
    places: &[f64],
    masses: &[f64],
    tail: f64,
    cells: &[f64],
) -> (Option<[f64; 2]>, Vec<f64>) {
    let total: f64 = masses.iter().sum();
    let moment = |of: &dyn Fn(f64) -> f64| {
        places
            .iter()
            .zip(masses)
            .map(|(&x, m)| m * of(x))
            .sum::<f64>()
            / total
    };
    let mean = moment(&|x| x);
    let cell = cells
        .get(places.partition_point(|&x| x < mean))
        .or(cells.last())
        .unwrap_or(&0.0);
    let variance = moment(&|x| (x - mean).powi(2))
        .max(cell.powi(2))
        .max(f64::MIN_POSITIVE);
    let parts: Vec<f64> = places
        .iter()
        .zip(masses)
        .map(|(x, m)| m * (1.0 + (x - mean).powi(2) / variance))
        .collect();
    // A law that is narrower than a cell has ripples of both signs around it, which are no tail.
    let ripple = |side: f64| {
        -places
            .iter()
            .zip(&parts)
            .filter(|it| side * (it.0 - mean) > 0.0)
            .fold(0.0, |least, it| it.1.min(least))
    };
    let low = passing(
        places.iter().zip(&parts),
        tail.max(ripple(-1.0).min(0.1 * total)),
    );
    let high = passing(
        places.iter().zip(&parts).rev(),
        tail.max(ripple(1.0).min(0.1 * total)),
    );
    (
        low.zip(high)
            .map(|(low, high)| [low.min(high), high.max(low)]),
        parts,
    )
}

impl Spread {
    /// From ordered `places` with masses that are not negative.
    fn new(extent: [f64; 2], places: &[f64], masses: &[f64]) -> Self {
        let total: f64 = masses.iter().sum();
        let quantile =
            |share: f64| passing(places.iter().zip(masses), share * total).unwrap_or(extent[1]);
        let (deciles, median): (Vec<f64>, _) = (
            (1..10).map(|k| quantile(0.1 * f64::from(k))).collect(),
            quantile(0.5),
        );
        // Of windows that are about as dense, the one nearest the median keeps a symmetric law's centre.
        let length = |it: &&[f64]| it[4] - it[0] + 0.2 * (it[2] - median).abs();
        let densest = deciles
            .windows(5)
            .min_by(|a, b| length(a).total_cmp(&length(b)))
            .unwrap_or(&deciles);
        let deviation = places
            .iter()
            .zip(masses)
            .map(|(x, m)| m * (x - densest[2]).abs())
            .sum::<f64>()
            / total;
        Self {
            centre: densest[2],
            width: (2.0 * (densest[4] - densest[0])).max(0.3 * deviation),
            at_edge: [0.0; 2],
            extent,
            median,
        }
    }

    /// `rough` weighs each node by the population that meets a jump there. Such nodes draw over half of a span's.
    pub fn of(flow: &Flow, state: usize, rough: &[f64]) -> Option<Self> {
        let (mesh, times) = (&flow.level.mesh, &flow.level.times);
        let (axis, tail) = (&mesh.axes[state], TAILS[mesh.axes.len() - 1]);
        let count = axis.count();
        let (mut whole, mut average, mut at_edge) = (None, vec![0.0; count], [0.0_f64; 2]);
        for (time, masses) in flow.masses.iter().enumerate() {
            let masses = mesh.marginal(state, masses.iter().map(|&mass| mass.into()));
            let (Some(own), parts) = extent(&axis.nodes, &masses, tail, &axis.widths) else {
                continue;
            };
            whole = Some(whole.map_or(own, |[low, high]: [f64; 2]| {
                [low.min(own[0]), high.max(own[1])]
            }));
            let duration = times[(time + 1).min(times.len() - 1)] - times[time.saturating_sub(1)];
            average
                .iter_mut()
                .zip(&masses)
                .for_each(|(all, mass)| *all += duration * mass.max(0.0));
            for (side, first) in [0, count - 2].into_iter().enumerate() {
                let is_reached = (axis.nodes[first]..=axis.nodes[first + 1]).contains(&own[side]);
                if is_reached
                    && axis.span.ends[side] == End::Open
                    && parts[first] + parts[first + 1] > 3.0 * tail
                {
                    at_edge[side] = at_edge[side]
                        .max((masses[first] + masses[first + 1]).max(f64::MIN_POSITIVE));
                }
            }
        }
        let rough = mesh.marginal(state, rough.iter().copied());
        let (all, peak) = (
            rough.iter().sum::<f64>(),
            average.iter().copied().fold(0.0, f64::max),
        );
        // A jump far out in a tail must not draw the nodes away from the population.
        let nearness = rough
            .iter()
            .zip(&average)
            .map(|(rough, mass)| rough * mass)
            .sum::<f64>()
            / (all * peak);
        let scale =
            1.2 * (nearness / NEAR_JUMP).clamp(0.0, 1.0) * average.iter().sum::<f64>() / all;
        average
            .iter_mut()
            .zip(rough)
            .filter(|_| scale.is_finite())
            .for_each(|(all, rough)| *all += scale * rough);
        Some(Self {
            at_edge,
            ..Self::new(whole?, &axis.nodes, &average)
        })
    }

    /// The same, reaching much further at each edge that it has met.
    pub fn widened(mut self, span: &Span) -> Self {
        for (side, sign) in [(0, -1.0), (1, 1.0)]
            .into_iter()
            .filter(|it| self.at_edge[it.0] > 0.0)
        {
            let (level, centre) = (span.level(span.limits[side]), span.level(self.median));
            // A tail is outgrown by a little. A population that piles up at the edge has much further to go.
            let further = (level - centre).abs()
                * if self.at_edge[side] > PILE { 0.5 } else { 0.2 }
                + f64::from(self.at_edge[side] > PILE);
            self.extent[side] = span.at(level + sign * further);
        }
        self
    }
}

impl Room {
    /// Each state's, with the spread of its start.
    pub fn all(equations: &Equations) -> Vec<(Self, Spread)> {
        let (form, mut rooms) = (&equations.form, Vec::new());
        for part in start::parts(equations, 16) {
            for (&state, values) in part.states.iter().zip(&part.values) {
                let mut points: Vec<(f64, f64)> = values
                    .iter()
                    .copied()
                    .zip(part.weights.iter().copied())
                    .collect();
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                let (places, masses): (Vec<f64>, Vec<f64>) = points.into_iter().unzip();
                let ends = |tail: f64| {
                    extent(&places, &masses, tail, &[])
                        .0
                        .unwrap_or([f64::NAN; 2])
                };
                let whole = ends(TAILS[form.states - 1]);
                let (poles, seals) = (poles(form, state, ends(1e-4)), seals(form, state, whole));
                let room = Self {
                    domain: form.boundary.domains[state],
                    poles: [0, 1].map(|side| poles[side].or(seals[side])),
                    is_sealed: [0, 1].map(|side| {
                        seals[side].is_some()
                            && poles[side].is_none_or(|it| Some(it) == seals[side])
                    }),
                    least: whole,
                    start: whole,
                    anchor: kink(form, state).or((whole[0] == whole[1]).then_some(whole[0])),
                };
                rooms.push((state, (room, Spread::new(whole, &places, &masses))));
            }
        }
        rooms.sort_by_key(|it| it.0);
        rooms.into_iter().map(|it| it.1).collect()
    }

    fn walls(&self) -> [Option<f64>; 2] {
        match self.domain {
            Domain::Walls(walls) => walls,
            _ => [None; 2],
        }
    }

    /// Whether `span` has come as near to a pole on this side as any may.
    pub fn is_at_pole(&self, span: &Span, side: usize) -> bool {
        let start = self.start[1 - side];
        self.poles[side].is_some_and(|pole| {
            (span.limits[side] - pole).abs() <= 2.0 * NEAREST_TO_POLE * (start - pole).abs()
        })
    }

    /// A span of about `count` nodes for a population, in a grid of so many `states`.
    pub fn span(&self, spread: Spread, count: f64, states: usize) -> Span {
        let (mut limits, mut ends) = (
            [
                spread.extent[0].min(self.least[0]),
                spread.extent[1].max(self.least[1]),
            ],
            [End::Open; 2],
        );
        if let Domain::Circle(period) = self.domain {
            let (centre, width) = (f64::from(0.5 * period as f32), CIRCLE_WIDTH * period);
            return Span {
                centre,
                width,
                limits: [0.0, period],
                ends: [End::Circle; 2],
                anchor: None,
            };
        }
        let size = spread.median.abs();
        let least = match limits[0] < limits[1] {
            true => LEAST_LENGTH * size,
            false if size > 0.0 => size,
            false => 2.0,
        };
        let missing = 0.5 * (least - (limits[1] - limits[0])).max(0.0);
        limits = [limits[0] - missing, limits[1] + missing];
        let length = limits[1] - limits[0];
        let width = if spread.width > 0.0 && missing == 0.0 {
            (WIDTHS[states - 1] * spread.width).min(length)
        } else {
            0.5 * length
        };
        let mut span = Span {
            centre: f64::from(spread.centre as f32),
            width,
            limits,
            ends,
            anchor: self
                .anchor
                .filter(|it| (limits[0]..=limits[1]).contains(it)),
        };
        let with_margin = |span: &Span, side: usize| {
            let margin = MARGINS[states - 1] + MARGIN_CELLS * span.length() / count;
            span.at(span.level(span.limits[side]) + [-margin, margin][side])
        };

        // Towards a pole that the population nears, the nodes are geometric.
        let room_left = |side: usize| {
            self.poles[side].map(|pole| (with_margin(&span, side) - pole) / (spread.median - pole))
        };
        let nearest = (0..2)
            .filter_map(|side| Some((side, room_left(side)?)))
            .min_by(|a, b| a.1.total_cmp(&b.1));
        let floors = [0, 1].map(|side| {
            self.poles[side].map(|pole| pole + NEAREST_TO_POLE * (self.start[1 - side] - pole))
        });
        let inside = |limits: [f64; 2], ends: [Option<f64>; 2]| {
            [
                ends[0].map_or(limits[0], |it| it.max(limits[0])),
                ends[1].map_or(limits[1], |it| it.min(limits[1])),
            ]
        };
        span.limits = inside(span.limits, floors);
        // Nothing is singular at a seal, so a narrow peak keeps its nodes.
        let is_peak = |side: usize| {
            self.is_sealed[side]
                && self.poles[side]
                    .is_some_and(|seal| spread.width < 0.2 * (spread.centre - seal).abs())
        };
        if let Some((side, _)) = nearest.filter(|it| it.1 < 0.25 && !is_peak(it.0)) {
            span.centre = f64::from(self.poles[side].unwrap_or_default() as f32);
            span.width = 0.01 * (span.limits[side] - span.centre).abs();
        }
        limits = inside([0, 1].map(|side| with_margin(&span, side)), floors);
        for (side, wall) in self.walls().into_iter().enumerate() {
            let room =
                wall.map(|wall| (span.level(wall) - span.level(limits[side])) * [-1.0, 1.0][side]);
            if let Some(wall) = wall.filter(|_| room < Some(0.15 * span.length())) {
                (limits[side], ends[side]) = (wall, End::Wall);
            }
        }
        Span {
            limits,
            ends,
            ..span
        }
    }

    /// `span` with half its levels beyond the start.
    pub fn narrowed(&self, mut span: Span) -> Span {
        for side in (0..2)
            .filter(|&side| span.ends[side] == End::Open)
            .collect::<Vec<_>>()
        {
            let start = span.level(self.start[side]);
            span.limits[side] = span.at(0.5 * (start + span.level(span.limits[side])));
        }
        span
    }

    /// `axis` with further nodes of the same spacing for up to so many `levels` beyond each open end.
    pub fn extended(&self, axis: &Axis, levels: f64) -> (Span, usize) {
        let (mut span, mut count) = (axis.span, axis.count());
        let rise = span.length() / count as f64;
        for (side, sign) in [(0, -1.0), (1, 1.0)]
            .into_iter()
            .filter(|it| axis.span.ends[it.0] == End::Open)
        {
            let (level, end) = (
                span.level(span.limits[side]),
                self.walls()[side].or(self.poles[side]),
            );
            let room = end.map_or(levels, |end| {
                (sign * (span.level(end) - level) - rise).clamp(0.0, levels)
            });
            let cells = (room / rise).floor();
            (span.limits[side], count) =
                (span.at(level + sign * cells * rise), count + cells as usize);
        }
        (span, count)
    }
}
