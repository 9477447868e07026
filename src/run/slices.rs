//! The controls and Y along lines through the population's mean, kept so that a report needs no device.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::text::component;
use super::values::Values;
use crate::problem::{Problem, Variable};
use crate::solver::{Engine, Simulation};
use crate::{Error, Result};

/// The shares of the horizon that are cut. The end is left out, where a control may be singular.
const SHARES: [f64; 4] = [0.0, 0.3, 0.6, 0.9];
/// To show where an obstacle binds takes this many times as many.
const FOR_OBSTACLES: usize = 3;
const POINTS: usize = 33;
const MOST_AXES: usize = 3;
const MOST_QUANTITIES: usize = 6;
/// The share of the sample that a line leaves out at each end.
const TAIL: f64 = 0.01;

/// One component of X moved at one time, with the others at their means.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Slice {
    pub along: String,
    pub time: f64,
    pub at: Vec<f32>,
    /// By the name of a quantity's component.
    pub values: IndexMap<String, Vec<f32>>,
}

/// The controls, the backward variables, and where those stop.
pub(crate) fn quantities(problem: &Problem) -> Vec<String> {
    let controls = problem.document()["controls"]
        .as_object()
        .into_iter()
        .flat_map(|all| all.keys().cloned());
    let backward = problem.model().backward.iter().map(|it| it.name.clone());
    let mut names: Vec<String> = controls.chain(backward).take(MOST_QUANTITIES).collect();
    names.extend(names.clone().iter().map(|name| format!("stop({name})")));
    names
}

/// There are none under common noise, where no one law goes with a time, nor where a value is undefined.
pub(crate) fn cut(
    problem: &Problem,
    engine: &mut Engine,
    simulation: &Simulation,
) -> Result<Vec<Slice>> {
    let (model, times) = (problem.model(), &simulation.times);
    if model.is_particle_system() || model.common.is_some() {
        return Ok(Vec::new());
    }
    let each = if model.boundary.stops_y() {
        FOR_OBSTACLES
    } else {
        1
    };
    let shares = (0..(SHARES.len() - 1) * each + 1).map(|k| k as f64 * SHARES[1] / each as f64);
    let nearest = |share: f64| {
        (0..times.len()).min_by(|&a, &b| {
            (times[a] - share * model.horizon)
                .abs()
                .total_cmp(&(times[b] - share * model.horizon).abs())
        })
    };
    let mut nodes: Vec<usize> = shares.filter_map(nearest).collect();
    nodes.dedup();

    let firsts = model
        .forward
        .iter()
        .zip(&simulation.variables)
        .map(|(variable, series)| (variable, series, 0));
    let second = firsts
        .clone()
        .map(|(variable, series, _)| (variable, series, 1))
        .filter(|it| model.forward.len() == 1 && it.1.size > 1);
    let (mut slices, mut t, mut x) = (
        Vec::<(&Variable, usize, Slice)>::new(),
        Vec::new(),
        Vec::new(),
    );
    for (variable, series, index) in firsts.chain(second).take(MOST_AXES) {
        for &node in &nodes {
            let sample = series.paths[node * series.size + index..]
                .iter()
                .step_by(times.len() * series.size);
            let mut sample: Vec<f32> = sample.copied().collect();
            sample.sort_by(f32::total_cmp);
            let left_out = (TAIL * sample.len() as f64) as usize;
            let (low, high) = (sample[left_out], sample[sample.len() - 1 - left_out]);
            let count = if low < high { POINTS } else { 1 };
            let at: Vec<f32> = (0..count)
                .map(|k| low + (high - low) * k as f32 / (POINTS - 1) as f32)
                .collect();
            let means = simulation.variables[..model.forward.len()]
                .iter()
                .flat_map(|series| &series.mean[node]);
            let mut point: Vec<f32> = means.map(|&mean| mean as f32).collect();
            for &value in &at {
                point[variable.range.start + index] = value;
                x.extend(&point);
                t.push(times[node] as f32);
            }
            let along = component(&variable.name, index, series.size);
            slices.push((
                variable,
                index,
                Slice {
                    along,
                    time: times[node],
                    at,
                    values: IndexMap::new(),
                },
            ));
        }
    }
    let values = match Values::new(model, engine.evaluate(&t, &x)?) {
        Err(Error::Diverged(_)) => return Ok(Vec::new()),
        values => values?,
    };
    let (names, mut first) = (quantities(problem), 0);
    for (variable, index, slice) in &mut slices {
        for (name, rows) in names
            .iter()
            .filter_map(|name| Some((name, values.get(name)?)))
        {
            // A quantity of the variable's size most likely goes with it component by component.
            let size = rows.len() / t.len();
            let index = if size == variable.range.len() {
                *index
            } else {
                0
            };
            let column = rows[first * size + index..]
                .iter()
                .step_by(size)
                .take(slice.at.len());
            slice
                .values
                .insert(component(name, index, size), column.copied().collect());
        }
        first += slice.at.len();
    }
    Ok(slices.into_iter().map(|(.., slice)| slice).collect())
}
