//! Whether points lie where a population's sampled paths went, by the whole shape of their cloud.

use std::collections::HashMap;

use nalgebra::{Cholesky, DMatrix, DVector, Dyn};

use super::outcome::Population;
use crate::expr::Input;
use crate::problem::boundary::Domain;
use crate::problem::{Model, Slots};

/// Each of these paths covers a patch of `REACH` times the spread of its nearest neighbours about it. A point needs two, since a lone
/// path's may be vast. That reaches about 5 standard deviations of a normal law, and leaves out the gap between two crowds.
const PATHS: usize = 256;
const NEIGHBOURS: usize = 12;
const REACH: f64 = 4.0;
/// A patch takes its neighbours' shape in up to this many components, and is a ball in more. It is never thinner than this.
const MOST_SHAPED: usize = 4;
const THINNEST: f64 = 0.004;
/// Its multiples spread the paths evenly over a step.
const GOLDEN: f64 = 0.618_034;
/// A cloud counts as at least this thick, for its spread and for its mean.
const THICKNESS: (f64, f64) = (0.05, 1e-3);
/// The few sampled scenarios give a summary's spread only roughly, so it may be this many from its mean.
const SUMMARY_REACH: f64 = 8.0;

/// Per point: whether it is apart from the paths at its time. A sample that is too small marks none.
pub(super) fn apart(
    model: &Model,
    population: &Population,
    t: &[f32],
    points: &[f32],
) -> Vec<bool> {
    let (times, mut clouds) = (&population.times, HashMap::new());
    let is_apart = |(&time, point): (&f32, &[f32])| {
        let step = times
            .partition_point(|&it| it <= time.into())
            .clamp(1, times.len() - 1)
            - 1;
        let cloud = clouds
            .entry(step)
            .or_insert_with(|| Cloud::during(model, population, step));
        cloud.as_ref().is_some_and(|it| !it.covers(model, point))
    };
    t.iter()
        .zip(points.chunks(model.stated_size() + model.summary().len()))
        .map(is_apart)
        .collect()
}

/// The paths over one step.
struct Cloud {
    centre: DVector<f64>,
    covariance: Cholesky<f64, Dyn>,
    /// The largest first.
    patches: Vec<Patch>,
    /// The mean and the spread of each moment in a scenario's summary.
    summary: Vec<(f64, f64)>,
}

/// In the cloud's own units.
struct Patch {
    centre: DVector<f64>,
    /// The neighbours' mean squared distance, and the inverse of their second moments.
    square: f64,
    shape: Option<DMatrix<f64>>,
}

impl Patch {
    fn holds(&self, point: &DVector<f64>) -> bool {
        let square: f64 = self
            .centre
            .iter()
            .zip(point)
            .map(|(a, b)| (a - b).powi(2))
            .sum();
        let fits = |shape: &DMatrix<f64>| {
            let offset = point - &self.centre;
            offset.dot(&(shape * &offset)) <= REACH * REACH * point.len() as f64
        };
        square <= REACH * REACH * self.square && self.shape.as_ref().is_none_or(fits)
    }
}

/// A point's state, from its scenario's mean.
fn relative(model: &Model, point: &[f64]) -> DVector<f64> {
    let (states, summary) = point.split_at(model.stated_size());
    // The summary begins with each component's mean, or with two for an angle.
    let mut means = summary.iter();
    let component = |(x, domain): (&f64, &Domain)| match domain {
        // Both ends of a circle are one place, so its angle says nothing of distance.
        Domain::Circle(_) => {
            means.nth(1);
            0.0
        }
        _ => x - means.next().unwrap_or(&0.0),
    };
    DVector::from_iterator(
        states.len(),
        states.iter().zip(&model.boundary.domains).map(component),
    )
}

impl Cloud {
    fn during(model: &Model, population: &Population, step: usize) -> Option<Self> {
        let forward = &population.sample[..model.forward.len()];
        let count = forward[0].particles();
        let [before, after] = [step, step + 1].map(|node| {
            let row = |path: usize| {
                forward
                    .iter()
                    .flat_map(|it| it.at(path, node))
                    .map(|&it| it.into())
                    .collect()
            };
            with_summaries(
                model,
                population,
                population.times[node],
                (0..count).map(row).collect(),
            )
        });
        let between = |path: usize| {
            let share = (path as f64 * GOLDEN).fract();
            Vec::from_iter(
                before[path]
                    .iter()
                    .zip(&after[path])
                    .map(|(a, b)| a + share * (b - a)),
            )
        };
        let points = Vec::from_iter((0..count).map(between));
        let summary = |k: usize| {
            let values =
                DVector::from_iterator(count, points.iter().map(|it| it[model.stated_size() + k]));
            (
                values.mean(),
                values.variance().sqrt().hypot(THICKNESS.0 * values.mean()),
            )
        };
        let columns = Vec::from_iter(points.iter().map(|it| relative(model, it)));
        let mut cloud = (count >= PATHS).then(|| DMatrix::from_columns(&columns))?;
        let centre = cloud.column_mean();
        cloud.column_iter_mut().for_each(|mut it| it -= &centre);
        let mut covariance = &cloud * cloud.transpose() / count as f64;
        for (i, mean) in centre.iter().enumerate() {
            covariance[(i, i)] +=
                THICKNESS.0.powi(2) * covariance[(i, i)] + (THICKNESS.1 * mean).powi(2) + 1e-60;
        }
        let covariance = covariance.cholesky()?;
        // The paths are stratified, so an even stride would take one stratum.
        let chosen = Vec::from_iter(
            (0..PATHS)
                .map(|k| ((k as f64 * std::f64::consts::SQRT_2).fract() * count as f64) as usize),
        );
        let scores = covariance
            .l_dirty()
            .solve_lower_triangular(&cloud.select_columns(&chosen))?;
        let products = scores.tr_mul(&scores);
        let patch = |own: usize| {
            let (mut order, size) = (Vec::from_iter(0..PATHS), scores.nrows());
            let square = |k: usize| products[(k, k)] - 2.0 * products[(k, own)];
            let mut offsets = scores.select_columns(
                &*order
                    .select_nth_unstable_by(NEIGHBOURS, |&a, &b| square(a).total_cmp(&square(b)))
                    .0,
            );
            offsets
                .column_iter_mut()
                .for_each(|mut it| it -= scores.column(own));
            let moments = || {
                &offsets * offsets.transpose() / NEIGHBOURS as f64
                    + DMatrix::identity(size, size) * THINNEST.powi(2)
            };
            Patch {
                centre: scores.column(own).into(),
                square: offsets.norm_squared() / NEIGHBOURS as f64 + THINNEST.powi(2),
                shape: (size <= MOST_SHAPED)
                    .then(moments)
                    .and_then(DMatrix::try_inverse),
            }
        };
        let mut patches = Vec::from_iter((0..PATHS).map(patch));
        patches.sort_by(|a, b| b.square.total_cmp(&a.square));
        Some(Self {
            centre,
            covariance,
            patches,
            summary: (0..model.summary().len()).map(summary).collect(),
        })
    }

    fn covers(&self, model: &Model, point: &[f32]) -> bool {
        let point = Vec::from_iter(point.iter().map(|&it| f64::from(it)));
        let mut score = relative(model, &point) - &self.centre;
        self.covariance
            .l_dirty()
            .solve_lower_triangular_mut(&mut score);
        let mut summary = self.summary.iter().zip(&point[model.stated_size()..]);
        !summary.any(|((mean, spread), value)| (value - mean).abs() > SUMMARY_REACH * spread)
            && self
                .patches
                .iter()
                .filter(|it| it.holds(&score))
                .nth(1)
                .is_some()
    }
}

/// Each row, and then its scenario's summary. A moment that reads what the paths do not hold is NaN.
fn with_summaries(
    model: &Model,
    population: &Population,
    time: f64,
    mut rows: Vec<Vec<f64>>,
) -> Vec<Vec<f64>> {
    let Some(scenarios) = population.scenarios else {
        return rows;
    };
    let moments = &model.running_law().moments;
    let (programs, slots) = (
        Vec::from_iter(moments.iter().map(|it| model.graph.compile(&[it.body]))),
        Slots::of(moments),
    );
    for members in rows.chunks_mut((population.particles / scenarios).max(1)) {
        let mut means: Vec<f64> = Vec::new();
        for program in &programs {
            let body = |row: &[f64]| {
                program.run(|input| match input {
                    Input::Time => time,
                    Input::X(i) => row.get(i).copied().unwrap_or(f64::NAN),
                    Input::Moment(k) => means[k],
                    _ => f64::NAN,
                })[0]
            };
            means.push(members.iter().map(|row| body(row)).sum::<f64>() / members.len() as f64);
        }
        let of_field = |field: usize| {
            slots
                .columns
                .iter()
                .position(|&it| it == field)
                .map_or(f64::NAN, |k| means[k])
        };
        members
            .iter_mut()
            .for_each(|row| row.extend(model.summary().iter().map(|it| of_field(it.field))));
    }
    rows
}
