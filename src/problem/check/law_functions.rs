//! `Var`, `density`, `cdf` and `quantile`, written out in moments and pair sums.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use super::scope::Scope;
use super::value::Value;
use crate::expr::{Graph, Id, Input, Node, Op, Reads, Tensor};
use crate::problem::boundary::Domain;
use crate::problem::read::text::shortened;
use crate::problem::symbolic::{Label, Refusable, Symbolic};

pub const LAW_FUNCTIONS: [&str; 4] = ["Var", "density", "cdf", "quantile"];

/// Beyond this, a kernel estimate needs more particles than a solve has.
const MOST_COMPONENTS: usize = 3;
/// The bandwidth in standard deviations, times N^(1 / (d + 4)). It is above Silverman's rule, since a
/// game reads the density's derivative too.
const BANDWIDTH: f64 = 1.3;
/// With a handful of particles, the kernel must still be narrower than their law.
const WIDEST: f64 = 0.9;
/// Keeps a law that sits on one point from dividing by 0.
const LEAST_VARIANCE: f64 = 1e-12;
/// A quantile's bracket is cut into this many cells in each of so many passes, which leaves a
/// thousandth of a standard deviation.
const CELLS: usize = 8;
const PASSES: usize = 4;

impl Scope<'_> {
    /// One of [`LAW_FUNCTIONS`], whose call is `text`.
    pub(super) fn law_function(
        &mut self,
        name: &str,
        operands: &[Value],
        text: &str,
    ) -> Refusable<Tensor> {
        let wanted = if name == "quantile" {
            "2 arguments, as in `quantile(x, 0.9)`"
        } else {
            "1 argument"
        };
        if operands.len() != 1 + usize::from(name == "quantile") {
            return Err(format!("`{name}` takes {wanted}, not {}", operands.len()));
        }
        if operands[0].primed {
            return Err(format!(
                "`{name}` is taken over the population by itself; remove the prime"
            ));
        }
        let (shape, ids) = (
            operands[0].tensor.shape,
            self.symbolic.without_fields(&operands[0].tensor.ids),
        );
        let graph = &mut self.symbolic.graph;
        let support = |&id: &Id| match graph.node(id) {
            Node::Input(Input::X(i)) => self.supports.get(i).copied().unwrap_or(Domain::Line),
            _ => Domain::Line,
        };
        let supports: Vec<Domain> = ids.iter().map(support).collect();
        let is_personal = ids.iter().all(|&id| graph.reads(id, Reads::OWN));
        let weight = if self.has_exit {
            graph.input(Input::Alive)
        } else {
            graph.constant(1.0)
        };
        let level = operands
            .get(1)
            .and_then(|p| graph.as_constant(p.tensor.single()?));
        let state = |&id: &Id| match graph.node(id) {
            Node::Input(Input::X(i)) if i < self.supports.len() => Some(i),
            _ => None,
        };
        let states: Option<BTreeSet<usize>> = ids.iter().map(state).collect();
        let states = states.filter(|it| self.is_for_grid && it.len() == ids.len());
        let mut law = Estimator {
            is_for_grid: self.is_for_grid,
            symbolic: &mut self.symbolic,
            label: shortened(text).into(),
        };
        let value = match (name, &ids[..]) {
            ("Var", _) => {
                let ids = ids.iter().map(|&a| law.centre(a).1).collect();
                return Ok(Tensor { shape, ids });
            }
            _ if !is_personal => return Err(format!("`{name}` needs what differs from agent to agent, such as a forward variable")),
            ("density", _) if ids.len() <= MOST_COMPONENTS => match states {
                Some(states) => law.density_at_nodes(&states, weight),
                None => law.density(&ids, &supports, weight),
            },
            ("density", _) => {
                return Err(format!(
                    "`density` takes 1 to {MOST_COMPONENTS} components, and this has {}; take a slice such as `x[0:2]`, or write a pair term such as `E(exp(-norm2(x - x')))`",
                    ids.len()
                ));
            }
            ("cdf", &[a]) => law.cdf(a),
            (_, &[a]) => match level {
                Some(p) if p > 0.0 && p < 1.0 => law.quantile(a, p),
                _ => return Err("the level p of `quantile(a, p)` must be a constant between 0 and 1, such as 0.9".into()),
            },
            _ => return Err(format!("`{name}` needs a scalar, but this is {shape}; take one entry, as in `x[0]`")),
        };
        Ok(Tensor::scalar(value))
    }
}

struct Estimator<'a> {
    symbolic: &'a mut Symbolic,
    label: Label,
    is_for_grid: bool,
}

/// exp(-u² / 2).
fn bell(graph: &mut Graph, u: Id) -> Id {
    let square = graph.mul(u, u);
    let exponent = graph.scale(-0.5, square);
    graph.exp(exponent)
}

/// `value`, which no derivative passes through.
fn held(graph: &mut Graph, value: Id) -> Id {
    let zero = graph.constant(0.0);
    graph.apply(Op::Through, &[value, zero])
}

impl Estimator<'_> {
    fn mean(&mut self, body: Id) -> Id {
        self.symbolic.moment(body, &self.label)
    }

    /// A mean that only shapes a kernel, so that a planner gains nothing by moving it.
    fn held_mean(&mut self, body: Id) -> Id {
        let mean = self.mean(body);
        held(&mut self.symbolic.graph, mean)
    }

    /// The mean and the variance.
    fn centre(&mut self, a: Id) -> (Id, Id) {
        let mean = self.mean(a);
        let graph = &mut self.symbolic.graph;
        let deviation = graph.sub(a, mean);
        let square = graph.mul(deviation, deviation);
        (mean, self.mean(square))
    }

    /// The distance from the mean, and the standard deviation.
    fn spread(&mut self, a: Id) -> (Id, Id) {
        let (mean, variance) = self.centre(a);
        let graph = &mut self.symbolic.graph;
        let variance = graph.at_least(LEAST_VARIANCE, variance);
        let std = graph.sqrt(variance);
        let mean = held(graph, mean);
        (graph.sub(a, mean), held(graph, std))
    }

    /// In standard deviations.
    fn bandwidth(&mut self, components: usize) -> Id {
        let graph = &mut self.symbolic.graph;
        let (count, power) = (
            graph.input(Input::Count),
            graph.constant(-1.0 / (components + 4) as f64),
        );
        let share = graph.apply(Op::Pow, &[count, power]);
        let (share, widest) = (graph.scale(BANDWIDTH, share), graph.constant(WIDEST));
        let share = graph.min(share, widest);
        self.held_mean(share)
    }

    /// In bandwidths, how far the agent's standard score lies above the other particle's. The others are
    /// drawn towards their mean by what the kernel adds to their variance, which leaves a normal law no bias.
    fn shrunk_gap(&mut self, score: Id, bandwidth: Id) -> Id {
        let other = self.symbolic.swap(&[score])[0];
        let graph = &mut self.symbolic.graph;
        let added = graph.mul(bandwidth, bandwidth);
        let kept = graph.complement(1.0, added);
        let kept = graph.sqrt(kept);
        let other = graph.mul(kept, other);
        let (own, other) = (graph.div(score, bandwidth), graph.div(other, bandwidth));
        graph.sub(own, other)
    }

    /// On a grid, the density of some states needs no kernel.
    fn density_at_nodes(&mut self, states: &BTreeSet<usize>, weight: Id) -> Id {
        let mut body = self.symbolic.swap(&[weight])[0];
        let graph = &mut self.symbolic.graph;
        for &state in states {
            let cells = [Input::Cell(state), Input::OtherCell(state)].map(|it| graph.input(it));
            let dirac = graph.apply(Op::Equal, &cells);
            body = graph.mul(body, dirac);
        }
        self.symbolic.sum(body, &self.label)
    }

    /// A Gaussian kernel estimate over the particles that have this `weight`.
    fn density(&mut self, point: &[Id], supports: &[Domain], weight: Id) -> Id {
        let bandwidth = self.bandwidth(point.len());
        let mut factor = self.symbolic.swap(&[weight])[0];
        let (mut gaps, mut scores) = (Vec::new(), Vec::<Id>::new());
        let mut volume = self
            .symbolic
            .graph
            .constant(TAU.powf(0.5 * point.len() as f64));
        for (&a, &support) in point.iter().zip(supports) {
            let width = match support {
                Domain::Line => {
                    // Gram and Schmidt's: the kernel takes the shape of the law's covariance.
                    let mut rest = a;
                    for &score in &scores {
                        let deviation = self.spread(rest).0;
                        let product = self.symbolic.graph.mul(deviation, score);
                        let slope = self.held_mean(product);
                        let explained = self.symbolic.graph.mul(slope, score);
                        rest = self.symbolic.graph.sub(rest, explained);
                    }
                    let (deviation, std) = self.spread(rest);
                    let score = self.symbolic.graph.div(deviation, std);
                    gaps.push(self.shrunk_gap(score, bandwidth));
                    scores.push(score);
                    self.symbolic.graph.mul(bandwidth, std)
                }
                Domain::Walls(walls) => {
                    let (std, other) = (self.spread(a).1, self.symbolic.swap(&[a])[0]);
                    let graph = &mut self.symbolic.graph;
                    let width = graph.mul(bandwidth, std);
                    let (own, other) = (graph.div(a, width), graph.div(other, width));
                    let gap = graph.sub(other, own);
                    let correction = local_linear(graph, a, walls, width, gap);
                    factor = graph.mul(factor, correction);
                    gaps.push(gap);
                    width
                }
                Domain::Circle(period) => self.chord(a, period, bandwidth, &mut gaps),
            };
            volume = self.symbolic.graph.mul(volume, width);
        }
        let graph = &mut self.symbolic.graph;
        let square = graph.dot(&gaps, &gaps);
        let exponent = graph.scale(-0.5, square);
        let kernel = graph.exp(exponent);
        let body = graph.mul(factor, kernel);
        let count = graph.input(Input::Count);
        let half_a_particle = graph.scale(2.0, count);
        let half_a_particle = graph.reciprocal(half_a_particle);
        let (sum, least) = (
            self.symbolic.sum(body, &self.label),
            self.held_mean(half_a_particle),
        );

        // A network learns the logarithm, so the density is positive wherever it is read.
        let graph = &mut self.symbolic.graph;
        let raised = graph.max(sum, least);
        let (raised, plain) = (graph.div(raised, volume), graph.div(sum, volume));
        let logarithm = graph.apply(Op::Log, &[raised]);
        let learned = self
            .symbolic
            .field(logarithm, &format!("log({})", self.label).into());
        let value = self.symbolic.graph.exp(learned);
        self.symbolic.graph.apply(Op::Through, &[value, plain])
    }

    /// Adds the chord between the two particles to `gaps`, which makes the kernel von Mises's. Gives its width.
    fn chord(&mut self, a: Id, period: f64, bandwidth: Id, gaps: &mut Vec<Id>) -> Id {
        let (graph, radius) = (&mut self.symbolic.graph, period / TAU);
        let angle = graph.scale(1.0 / radius, a);
        let place = [Op::Cos, Op::Sin].map(|op| graph.apply(op, &[angle]));
        let (centre, other) = (
            place.map(|it| self.held_mean(it)),
            self.symbolic.swap(&place),
        );
        let graph = &mut self.symbolic.graph;
        let square = graph.dot(&centre, &centre);
        let variance = graph.complement(1.0, square);
        let variance = graph.at_least(LEAST_VARIANCE, variance);
        let std = graph.sqrt(variance);
        let width = graph.mul(bandwidth, std);
        for (own, other) in place.into_iter().zip(other) {
            let (own, other) = (graph.div(own, width), graph.div(other, width));
            gaps.push(graph.sub(own, other));
        }
        // The series of the Bessel function that normalises it.
        let square = graph.mul(width, width);
        let excess = graph.scale(0.125, square);
        let (mass, length) = (graph.shift(1.0, excess), graph.scale(radius, width));
        graph.mul(mass, length)
    }

    /// The exact share, with the derivative of a smoothed one.
    fn cdf(&mut self, a: Id) -> Id {
        let ((deviation, std), bandwidth) = (self.spread(a), self.bandwidth(1));
        let score = self.symbolic.graph.div(deviation, std);
        let (gap, other) = (
            self.shrunk_gap(score, bandwidth),
            self.symbolic.swap(&[a])[0],
        );
        let graph = &mut self.symbolic.graph;
        let bodies = [graph.apply(Op::AtMost, &[other, a]), graph.normal_cdf(gap)];
        let sums = bodies.map(|body| self.symbolic.sum(body, &self.label));
        match self.is_for_grid {
            true => sums[0],
            false => self.symbolic.graph.apply(Op::Through, &sums),
        }
    }

    /// How far into the last cell a quantile lies. A grid's law has no noise, and the fixed point needs the
    /// quantile to move smoothly with it.
    fn place_in_cell(&mut self, a: Id, level: Id, low: Id, cell: Id) -> Id {
        if !self.is_for_grid {
            return self.symbolic.graph.constant(0.5);
        }
        let high = self.symbolic.graph.add(low, cell);
        let [below, above] = [low, high].map(|edge| {
            let is_below = self.symbolic.graph.apply(Op::AtMost, &[a, edge]);
            self.mean(is_below)
        });
        let graph = &mut self.symbolic.graph;
        let (missing, within) = (graph.sub(level, below), graph.sub(above, below));
        let (missing, within) = (
            graph.at_least(0.0, missing),
            graph.at_least(LEAST_VARIANCE, within),
        );
        let missing = graph.min(missing, within);
        graph.div(missing, within)
    }

    /// Narrows Cantelli's bracket by counting the particles below a few levels at a time, in O(N).
    fn quantile(&mut self, a: Id, p: f64) -> Id {
        let ((mean, variance), bandwidth) = (self.centre(a), self.bandwidth(1));
        let graph = &mut self.symbolic.graph;
        let variance = graph.at_least(LEAST_VARIANCE, variance);
        let (std, odds) = (graph.sqrt(variance), (p / (1.0 - p)).sqrt());
        let below = graph.scale(1.0 / odds, std);
        let (mut low, mut cell) = (graph.sub(mean, below), graph.scale(odds + 1.0 / odds, std));
        let level = graph.constant(p);
        for _ in 0..PASSES {
            cell = self.symbolic.graph.scale(1.0 / CELLS as f64, cell);
            let mut passed = Vec::new();
            for k in 1..CELLS {
                let graph = &mut self.symbolic.graph;
                let rise = graph.scale(k as f64, cell);
                let edge = graph.add(low, rise);
                let is_below = graph.apply(Op::AtMost, &[a, edge]);
                let share = self.mean(is_below);
                passed.push(self.symbolic.graph.less(share, level));
            }
            let graph = &mut self.symbolic.graph;
            let passed = graph.sum(&passed);
            let rise = graph.mul(passed, cell);
            low = graph.add(low, rise);
        }
        // As a moment of its own, it is damped and interpolated as a whole.
        let place = self.place_in_cell(a, level, low, cell);
        let graph = &mut self.symbolic.graph;
        let (part, count) = (graph.mul(place, cell), graph.input(Input::Count));
        let middle = graph.add(low, part);
        let body = graph.only_where(count, middle);
        let quantile = self.mean(body);

        // It moves by the mass that crosses it, over the density there.
        let graph = &mut self.symbolic.graph;
        let (edge, width) = (held(graph, quantile), graph.mul(bandwidth, std));
        let (above, width) = (graph.sub(a, edge), held(graph, width));
        let score = graph.div(above, width);
        let (is_above, kernel) = (graph.normal_cdf(score), bell(graph, score));
        let (mass, height) = (self.mean(is_above), self.held_mean(kernel));
        let graph = &mut self.symbolic.graph;
        let (width, height) = (
            graph.scale(TAU.sqrt(), width),
            graph.at_least(LEAST_VARIANCE, height),
        );
        let leverage = graph.div(width, height);
        let smoothed = graph.mul(leverage, mass);
        graph.apply(Op::Through, &[quantile, smoothed])
    }
}

/// The factor that keeps a kernel's mass 1 and its mean 0 where walls cut it off (Jones, 1993). `gap` is
/// how many widths the other particle lies above the agent at `a`.
fn local_linear(graph: &mut Graph, a: Id, walls: [Option<f64>; 2], width: Id, gap: Id) -> Id {
    // The integrals of 1, u and u² under the kernel.
    let mut moments = [1.0, 0.0, 1.0].map(|whole| graph.constant(whole));
    for (wall, side) in walls.into_iter().zip([-1.0, 1.0]) {
        let Some(wall) = wall else { continue };
        let room = graph.complement(wall, a);
        let room = graph.scale(side, room);
        let room = graph.div(room, width);
        // Further out, nothing is cut off in single precision.
        let (room, far) = (graph.at_least(0.0, room), graph.constant(10.0));
        let room = graph.min(room, far);
        let (outside, height) = (graph.neg(room), bell(graph, room));
        let (tail, height) = (
            graph.normal_cdf(outside),
            graph.scale(1.0 / TAU.sqrt(), height),
        );
        let arm = graph.mul(room, height);
        let lost = [tail, graph.scale(side, height), graph.add(tail, arm)];
        for (moment, lost) in moments.iter_mut().zip(lost) {
            *moment = graph.sub(*moment, lost);
        }
    }
    let [mass, first, second] = moments;
    let (product, square) = (graph.mul(mass, second), graph.mul(first, first));
    let determinant = graph.sub(product, square);
    let (level, slope) = (
        graph.div(second, determinant),
        graph.div(first, determinant),
    );
    let tilt = graph.mul(slope, gap);
    graph.sub(level, tilt)
}
