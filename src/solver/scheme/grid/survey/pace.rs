//! How fast a solution changes at each time, and the steps that this calls for.

use super::super::play::flow::{Flow, mean};
use crate::expr::{Input, Program};
use crate::kernels::grid::{Equations, Mesh};
use crate::problem::calendar::Calendar;

/// The least steps of a frame, and so of the reported times.
pub(super) const LEAST_STEPS: usize = 12;
/// By the number of states: a frame's step times the fastest rate, and the most steps that rates may ask for.
const STRIDES: [f64; 3] = [0.35, 0.35, 0.5];
const MOST_STEPS: [f64; 3] = [512.0, 160.0, 40.0];
/// Explicit steps are unstable beyond a stride of 2.
const UNSTABLE_STRIDE: f64 = 1.5;
/// The shortest step, as a share of the horizon. Towards a jump at the horizon the rates have no bound.
const SHORTEST_STEP: f64 = 1e-4;
/// A step is longer than another by at most this share of the time between them.
const GROWTH: f64 = 0.8;

pub(super) struct Pace {
    times: Vec<f64>,
    /// Per step: the mean rate, and by column and state the mean size of the noise in levels, over the
    /// population or where it meets a jump.
    rates: Vec<f64>,
    volatility: Vec<Vec<Vec<f64>>>,
    states: usize,
}

/// The drift, the columns of the noise, and the rate at which the values decay.
pub(super) fn coefficients(equations: &Equations) -> Program {
    let (form, mut graph) = (&equations.form, equations.form.graph.clone());
    let mut decay = graph.constant(form.choice.as_ref().map_or(0.0, |it| it.discount.abs()));
    for (&rate, value) in form.rates.iter().zip(form.values()) {
        let slope = graph.gradient(rate, &[Input::Y(value)])[0];
        let back = graph.neg(slope);
        decay = [slope, back]
            .into_iter()
            .fold(decay, |most, it| graph.max(most, it));
    }
    graph.compile(&[&equations.drift[..], &equations.columns.concat(), &[decay]].concat())
}

/// At each node, the size of a vector field's Jacobian, in a form that no change of units alters.
fn strain(mesh: &Mesh, field: &[Vec<f64>]) -> Vec<f64> {
    let slopes = |values: &Vec<f64>, axis: usize| -> Vec<f64> {
        let (nodes, stride) = (&mesh.axes[axis].nodes, mesh.stride(axis));
        let at = |(node, index): (usize, usize)| {
            let (back, on) = (usize::from(index > 0), usize::from(index + 1 < nodes.len()));
            (values[node + on * stride] - values[node - back * stride])
                / (nodes[index + on] - nodes[index - back])
        };
        mesh.indices(axis).enumerate().map(at).collect()
    };
    let jacobian: Vec<Vec<Vec<f64>>> = field
        .iter()
        .map(|values| (0..field.len()).map(|axis| slopes(values, axis)).collect())
        .collect();
    let pairs = || (0..field.len()).flat_map(|i| (0..field.len()).map(move |j| (i, j)));
    let size = |node: usize| {
        pairs()
            .map(|(i, j)| (jacobian[i][j][node] * jacobian[j][i][node]).abs())
            .sum::<f64>()
            .sqrt()
    };
    (0..mesh.count()).map(size).collect()
}

impl Pace {
    pub fn of(
        equations: &Equations,
        coefficients: &Program,
        flow: &Flow,
        rough: &[f64],
        is_cramped: bool,
    ) -> Self {
        let (mesh, times, states) = (
            &flow.level.mesh,
            flow.level.times.clone(),
            equations.form.states,
        );
        let per_level = |axis: usize| {
            Vec::from_iter(
                mesh.axes[axis]
                    .widths
                    .iter()
                    .map(|it| it / mesh.axes[axis].rise),
            )
        };
        let per_level: Vec<Vec<f64>> = (0..states)
            .map(|axis| mesh.along(axis, &per_level(axis)))
            .collect();
        let of_step = |step: usize| {
            let mut crowd = flow.crowd(equations, step).nodes_only();
            crowd.clock = 0.5 * (times[step] + times[step + 1]);
            let weights: Vec<f64> = crowd
                .masses
                .iter()
                .map(|&mass| f64::from(mass.max(0.0)))
                .collect();
            // The edges of a box that is too small bend the solution, so only what most nodes show counts then.
            let usual = |mut values: Vec<f64>| match is_cramped {
                true => {
                    *values
                        .select_nth_unstable_by(weights.len() / 4, f64::total_cmp)
                        .1
                }
                false => mean(&weights, values),
            };
            let mut values = coefficients.run_many(mesh.count(), |input| crowd.column(input));
            let decay = usual(values.pop().unwrap_or_default());
            let (drift, noise) = values.split_at(states);
            let of_noise = noise
                .chunks(states)
                .map(|it| usual(strain(mesh, it)).powi(2));
            let rate = of_noise
                .sum::<f64>()
                .max(usual(strain(mesh, drift)))
                .max(decay);
            let in_levels = |(values, unit): (&Vec<f64>, &Vec<f64>)| {
                let under = |weights: &[f64]| {
                    mean(
                        weights,
                        values.iter().zip(unit).map(|(it, unit)| (it / unit).abs()),
                    ) / weights.iter().sum::<f64>()
                };
                under(&weights).max(under(rough)).max(0.0)
            };
            (
                rate,
                noise
                    .chunks(states)
                    .map(|it| it.iter().zip(&per_level).map(in_levels).collect())
                    .collect(),
            )
        };
        let (rates, volatility) = (0..times.len() - 1).map(of_step).unzip();
        Self {
            times,
            rates,
            volatility,
            states,
        }
    }

    /// The largest product of a step and its rate, over the one that is aimed at.
    pub fn excess(&self) -> f64 {
        let strides = self
            .times
            .windows(2)
            .zip(&self.rates)
            .map(|(pair, rate)| rate * (pair[1] - pair[0]));
        strides.fold(0.0, f64::max) / STRIDES[self.states - 1]
    }

    pub fn is_unstable(&self) -> bool {
        self.excess() * STRIDES[self.states - 1] > UNSTABLE_STRIDE
    }

    fn step_at(&self, pair: &[f64]) -> usize {
        self.times
            .partition_point(|&time| time <= 0.5 * (pair[0] + pair[1]))
            .min(self.rates.len())
            - 1
    }

    /// That of each step between `knots`.
    pub fn volatility(&self, knots: &[f64]) -> Vec<Vec<Vec<f64>>> {
        knots
            .windows(2)
            .map(|pair| self.volatility[self.step_at(pair)].clone())
            .collect()
    }

    pub fn knots(&self, calendar: &Calendar, ends_on_a_jump: bool) -> Vec<f64> {
        let whole: f64 = self
            .times
            .windows(2)
            .zip(&self.rates)
            .map(|(pair, rate)| rate * (pair[1] - pair[0]))
            .sum();
        let stride = STRIDES[self.states - 1].max(whole / MOST_STEPS[self.states - 1]);
        knots(calendar, &self.times, ends_on_a_jump, |pair| {
            stride / self.rates[self.step_at(pair)]
        })
    }
}

/// Steps that follow the calendar, and are no longer than `longest` says between any two of these `times`. The error
/// of a control that `ends_on_a_jump` is the root of the last step, so the steps then shrink towards the horizon.
pub(super) fn knots(
    calendar: &Calendar,
    times: &[f64],
    ends_on_a_jump: bool,
    longest: impl Fn(&[f64]) -> f64,
) -> Vec<f64> {
    let (horizon, mut marks) = (calendar.horizon(), [times, &calendar.knots].concat());
    let halvings = (1..)
        .map(|k| 0.5_f64.powi(k))
        .take_while(|&left| ends_on_a_jump && left >= SHORTEST_STEP);
    marks.extend(halvings.map(|left| horizon * (1.0 - left)));
    marks.sort_by(f64::total_cmp);
    marks.dedup_by(|a, b| (*a - *b).abs() < 1e-12 * horizon);
    let to_end = |pair: &[f64]| {
        if ends_on_a_jump {
            0.5 * (horizon - pair[0])
        } else {
            horizon
        }
    };
    let length = |pair: &[f64]| {
        longest(pair)
            .min(to_end(pair))
            .max(SHORTEST_STEP * horizon)
            .min(horizon / LEAST_STEPS as f64)
    };
    let mut lengths: Vec<f64> = marks.windows(2).map(length).collect();
    let middle = |k: usize| 0.5 * (marks[k] + marks[k + 1]);
    for (from, to) in (1..lengths.len())
        .map(|k| (k - 1, k))
        .chain((1..lengths.len()).rev().map(|k| (k, k - 1)))
    {
        lengths[to] = lengths[to].min(lengths[from] + GROWTH * (middle(to) - middle(from)).abs());
    }
    let steps = marks.windows(2).zip(lengths).map(|(pair, length)| {
        (pair[1] - pair[0]) / length.min(calendar.period_at(0.5 * (pair[0] + pair[1])))
    });
    calendar.divide(&marks, &Vec::from_iter(steps), None)
}
