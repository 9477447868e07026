//! The mean field that reproduces itself on one grid.

use nalgebra::{DMatrix, DVector};

use super::super::failure::{Attempt, Failure};
use super::super::frame::Level;
use super::flow::{Flow, MeanField};
use super::player::{Player, defined};
use crate::kernels::grid::Guess;
use crate::solver::law::anderson::Anderson;

/// The iterates that are mixed: as many as these floats hold, within these bounds.
const MIXED_FLOATS: usize = 1 << 22;
const MEMORY: (usize, usize) = (5, 24);
/// A residual that grows by this factor over the least so far has left the range in which mixing holds.
const SETBACK: f64 = 2.0;
/// The share of a residual that is taken is multiplied by this after a setback.
const CAUTION: f64 = 0.4;
const LEAST_SHARE: f64 = 0.002;
/// A relative residual this small may rise and fall by rounding alone.
const NOISE: f64 = 1e-3;
/// The solution may answer the last residual more than it did the steps before.
const SAFETY: f64 = 2.0;
/// Only below this residual does the solution answer a step as it did those before. Further off it may not move at all.
const LINEAR: f64 = 0.02;
/// The iterations that may pass with no residual a tenth below the least before.
const PATIENCE: usize = 16;
/// The times at which two iterates are compared.
const COMPARED_TIMES: usize = 12;
/// The directions in which the gain is sought, and the relative size of a probe.
const GAIN_DIRECTIONS: usize = 8;
const PROBE: f64 = 0.01;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Aim {
    /// The relative error that may be left.
    pub precision: f64,
    pub most_sweeps: usize,
    /// The first iterations, which are only damped, and so leave a solution that repels.
    pub plain_sweeps: usize,
}

fn norm(values: &[f32], weights: &[f32]) -> f64 {
    let terms = values
        .iter()
        .zip(weights)
        .filter(|(_, weight)| **weight != 0.0);
    terms
        .map(|(value, weight)| f64::from(value * weight).powi(2))
        .sum::<f64>()
        .sqrt()
}

/// `a` less `b`, wherever there is a weight.
fn gap(a: &[f32], b: &[f32]) -> Vec<f32> {
    defined(a.iter().zip(b).map(|(a, b)| a - b).collect())
}

fn refill(law: &mut MeanField, values: &[f32]) {
    law.iter_mut()
        .flatten()
        .zip(values)
        .for_each(|(entry, &value)| *entry = value);
}

impl Player {
    /// The solution on `level`, from a `guess` of its mean field or else from a population that does nothing.
    pub fn settle(&mut self, level: Level, guess: Option<MeanField>, aim: Aim) -> Attempt<Flow> {
        let (start, mut flow) = (self.start(&level), Flow::blank(&self.equations, level));
        let is_cold = guess.is_none() && self.iterates() || !self.is_steered;
        flow.law = guess.unwrap_or(flow.law);
        if is_cold {
            self.forward(&mut flow, &start, true)?;
            let law = self.measure(&flow)?.0;
            flow.law = law.into_iter().map(defined).collect();
        }
        if self.iterates() {
            return self.iterate(flow, &start, aim);
        }
        self.respond(&mut flow, &start, Guess::Later)?;
        let (law, weights) = self.measure(&flow)?;
        expect_defined(&law, &weights)?;
        Ok(Flow { law, ..flow })
    }

    /// The best response to a mean field, and the population that plays it.
    pub fn answer(&mut self, level: Level, law: MeanField) -> Attempt<Flow> {
        let (start, mut flow) = (
            self.start(&level),
            Flow {
                law,
                ..Flow::blank(&self.equations, level)
            },
        );
        self.backward(&mut flow, Guess::Later)?;
        self.forward(&mut flow, &start, false)?;
        Ok(flow)
    }

    fn respond(&mut self, flow: &mut Flow, start: &[Vec<f64>; 2], guess: Guess) -> Attempt<()> {
        self.backward(flow, guess)?;
        if self.is_steered {
            self.forward(flow, start, false)?;
        }
        Ok(())
    }

    fn iterate(&mut self, mut flow: Flow, start: &[Vec<f64>; 2], aim: Aim) -> Attempt<Flow> {
        let mut point = flow.law.concat();
        let memory = (MIXED_FLOATS / point.len()).clamp(MEMORY.0, MEMORY.1);
        let (mut mixer, mut guess) = (Anderson::new(memory), Guess::Later);
        let (mut best, mut earlier) = (None::<Iterate>, None::<Earlier>);
        let (mut record, mut since_record, mut sensitivity) = (f64::INFINITY, 0, f64::INFINITY);
        for sweep in 1.. {
            refill(&mut flow.law, &point);
            let answered = self
                .respond(&mut flow, start, guess)
                .and_then(|()| Ok(self.measure(&flow)?));
            let answered = answered
                .and_then(|(law, weights)| expect_defined(&law, &weights).map(|()| (law, weights)));
            let is_last = sweep >= aim.most_sweeps || since_record >= PATIENCE;
            let found = match answered {
                Err(Failure::Unsuited(_)) if best.is_some() && !is_last => None,
                answered => Some(answered?),
            };
            guess = if found.is_some() {
                Guess::Own
            } else {
                Guess::Later
            };
            since_record += 1;
            let mut now = None;
            if let Some((law, weights)) = found {
                let (residual, sample) = (gap(&law.concat(), &point), Sample::of(self, &flow));
                let size = norm(&residual, &weights);
                // How far the solution has moved is its error, unless the step was too short for its residual.
                flow.unsettled = f64::INFINITY;
                if let Some(Earlier {
                    sample: before,
                    point: from,
                    size: its_size,
                }) = &earlier
                {
                    let (moved, step) =
                        (sample.distance(before), norm(&gap(&point, from), &weights));
                    flow.unsettled = moved.max(size / 3.0);
                    // Rounding, and a node that wavers between two wells, only add to what a step moves.
                    sensitivity = sensitivity.min(moved / step);
                    self.habits.sensitivity = Some(sensitivity).filter(|it| it.is_finite());
                    self.habits.stride = self.habits.stride.max(if *its_size > NOISE {
                        step / its_size
                    } else {
                        0.0
                    });
                }
                let foreseen = self
                    .habits
                    .sensitivity
                    .filter(|_| size < LINEAR)
                    .map_or(f64::INFINITY, |it| SAFETY * it * self.habits.stride * size);
                flow.unsettled = if size == 0.0 {
                    0.0
                } else {
                    flow.unsettled.min(foreseen)
                };
                if flow.unsettled <= aim.precision || is_last {
                    return Ok(Flow { law, ..flow });
                }
                if size < 0.9 * record {
                    (record, since_record) = (size, 0);
                }
                earlier = Some(Earlier {
                    sample,
                    point: point.clone(),
                    size,
                });
                now = Some(Iterate {
                    point,
                    residual,
                    weights,
                    size,
                });
            }
            if sweep <= aim.plain_sweeps
                && let Some(now) = now
            {
                point = Anderson::new(0).next(
                    &now.point,
                    &now.residual,
                    &now.weights,
                    0.5 * self.habits.share,
                );
                (best, record) = (Some(now), f64::INFINITY);
                continue;
            }
            let is_sound = |now: &Iterate| {
                best.as_ref()
                    .is_none_or(|best| now.size <= SETBACK * best.size.max(NOISE))
            };
            let now = now.filter(is_sound).or_else(|| {
                (mixer, self.habits.share) = (
                    Anderson::new(memory),
                    (CAUTION * self.habits.share).max(LEAST_SHARE),
                );
                best.take()
            });
            let now = now.expect("a first sweep is sound or an error");
            point = mixer.next(&now.point, &now.residual, &now.weights, self.habits.share);
            best = best.filter(|best| best.size < now.size).or(Some(now));
        }
        unreachable!("the last sweep returns")
    }

    /// The largest real factor by which a plain sweep multiplies an error in `flow`'s mean field, by Arnoldi's
    /// method from the direction of another mean field. `None` unless it is clearly above 1.
    pub fn repelling_gain(&mut self, flow: &Flow, towards: &MeanField) -> Attempt<Option<f64>> {
        let (start, centre, mut probe) = (self.start(&flow.level), flow.law.concat(), flow.clone());
        let weights = DVector::from_vec(self.measure(flow)?.1);
        let mut answer = |direction: &DVector<f32>| -> Attempt<DVector<f32>> {
            let moved = centre
                .iter()
                .zip(direction)
                .map(|(x, by)| x + PROBE as f32 * by);
            refill(&mut probe.law, &Vec::from_iter(moved));
            self.respond(&mut probe, &start, Guess::Own)?;
            Ok(DVector::from_vec(defined(self.measure(&probe)?.0.concat())) / PROBE as f32)
        };
        let product = |a: &DVector<f32>, b: &DVector<f32>| {
            f64::from(a.component_mul(&weights).dot(&b.component_mul(&weights)))
        };
        let (mut next, mut basis) = (
            DVector::from_vec(gap(&towards.concat(), &centre)),
            Vec::<DVector<f32>>::new(),
        );
        let (at_rest, mut projection) = (
            answer(&(&next * 0.0))?,
            DMatrix::zeros(GAIN_DIRECTIONS, GAIN_DIRECTIONS),
        );
        let (mut length, mut gains) = (product(&next, &next).sqrt(), Vec::new());
        while basis.len() < GAIN_DIRECTIONS && length > PROBE {
            let column = basis.len();
            basis.push(next / length as f32);
            next = answer(&basis[column])? - &at_rest;
            for (row, earlier) in basis.iter().enumerate() {
                projection[(row, column)] = product(&next, earlier);
                next -= earlier * projection[(row, column)] as f32;
            }
            let schur = projection
                .view((0, 0), (column + 1, column + 1))
                .into_owned()
                .try_schur(1e-9, 1000);
            let roots = schur
                .iter()
                .flat_map(|it| Vec::from_iter(it.complex_eigenvalues().iter().copied()));
            gains.push(
                roots
                    .filter(|it| it.im == 0.0)
                    .map(|it| it.re)
                    .fold(0.0, f64::max),
            );
            length = product(&next, &next).sqrt();
            if let Some(entry) = projection.get_mut((column + 1, column)) {
                *entry = length;
            }
        }
        let is_steady =
            |last: f64| length <= PROBE || (gains[gains.len() - 2] / last - 1.0).abs() < 0.05;
        Ok(gains
            .last()
            .copied()
            .filter(|&last| last > 1.0 + PROBE && is_steady(last)))
    }
}

fn expect_defined(law: &MeanField, weights: &[f32]) -> Attempt<()> {
    match law
        .iter()
        .flatten()
        .zip(weights)
        .all(|(value, &weight)| value.is_finite() || weight == 0.0)
        && weights.iter().all(|it| it.is_finite())
    {
        true => Ok(()),
        false => Err(Failure::Unsuited(
            "an average over the population is undefined, or beyond single precision".into(),
        )),
    }
}

struct Earlier {
    sample: Sample,
    point: Vec<f32>,
    size: f64,
}

struct Iterate {
    point: Vec<f32>,
    residual: Vec<f32>,
    weights: Vec<f32>,
    size: f64,
}

/// What an iterate is compared with the next by: at some times, its masses, each Y, and the mean and spread of X.
struct Sample {
    masses: Vec<f32>,
    columns: Vec<Vec<f32>>,
    shapes: Vec<Vec<f64>>,
}

impl Sample {
    fn of(player: &Player, flow: &Flow) -> Self {
        let (form, mesh, steps) = (&player.equations.form, &flow.level.mesh, flow.level.steps());
        let times = (0..steps)
            .step_by(steps.div_ceil(COMPARED_TIMES))
            .chain([steps]);
        let width = 4 * player.equations.record_quads();
        let column = |k: usize| {
            times
                .clone()
                .flat_map(|time| flow.records_at(time)[k..].iter().step_by(width))
                .copied()
                .collect()
        };
        let shape = |axis: usize| {
            let of_time = |time: usize| {
                let masses = mesh.marginal(axis, flow.masses[time].iter().map(|&it| it.into()));
                let moment = |of: &dyn Fn(f64) -> f64| {
                    masses
                        .iter()
                        .zip(&mesh.axes[axis].nodes)
                        .map(|(m, &x)| m * of(x))
                        .sum::<f64>()
                };
                let mean = moment(&|x| x);
                [mean, moment(&|x| (x - mean).powi(2)).abs().sqrt()]
            };
            times.clone().flat_map(of_time).collect()
        };
        Self {
            masses: times
                .clone()
                .flat_map(|time| &flow.masses[time])
                .map(|mass| mass.abs().sqrt())
                .collect(),
            columns: (0..form.y_size).map(column).collect(),
            shapes: (0..form.states).map(shape).collect(),
        }
    }

    /// The largest relative difference.
    fn distance(&self, other: &Self) -> f64 {
        let columns = self
            .columns
            .iter()
            .zip(&other.columns)
            .map(|(a, b)| norm(&gap(a, b), &self.masses) / norm(a, &self.masses));
        let shapes = self.shapes.iter().zip(&other.shapes).map(|(a, b)| {
            let (a, b) = (DVector::from_column_slice(a), DVector::from_column_slice(b));
            (&a - b).norm() / a.norm()
        });
        // `max` passes over the 0 / 0 of a variable that is 0.
        columns.chain(shapes).fold(0.0, f64::max)
    }
}
