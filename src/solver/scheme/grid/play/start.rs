//! The initial law as weighted points, and as masses at the nodes.

use std::collections::BTreeSet;
use std::f64::consts::{SQRT_2, TAU};

use crate::expr::{Column, Input};
use crate::kernels::grid::{Equations, Mesh};
use crate::problem::boundary::moved_to;

/// For one, two and three draws: the outermost score, the points per node of an axis, and the most points a draw.
const QUADRATURES: [(f64, usize, usize); 3] = [(8.5, 16, 1 << 16), (6.5, 6, 512), (5.5, 3, 96)];
/// The points for more draws than that: all that the Sobol sequence has.
const SOBOL_POINTS: usize = 1 << 16;

/// Some states that share their draws, and are independent of the others.
pub(crate) struct Part {
    pub states: Vec<usize>,
    pub weights: Vec<f64>,
    /// Per state, its value at each point. With a barrier, each point's depth inside it follows.
    pub values: Vec<Vec<f64>>,
}

/// The points grow in number with the `nodes` of an axis, so finer grids show their error too.
pub(crate) fn parts(equations: &Equations, nodes: usize) -> Vec<Part> {
    let (form, barrier) = (&equations.form, equations.exits.barrier.as_ref());
    let draws = |states: &[usize]| -> BTreeSet<Input> {
        let inputs = form
            .graph
            .inputs(&Vec::from_iter(states.iter().map(|&i| form.initial[i])));
        let whole_row = |input| {
            if let Input::Data(_) = input {
                Input::Data(0)
            } else {
                input
            }
        };
        inputs.into_iter().map(whole_row).collect()
    };
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for state in 0..form.states {
        let is_tied = |group: &mut Vec<usize>| {
            barrier.is_some() || !draws(group).is_disjoint(&draws(&[state]))
        };
        let mut tied: Vec<usize> = groups
            .extract_if(.., is_tied)
            .flatten()
            .chain([state])
            .collect();
        tied.sort_unstable();
        groups.push(tied);
    }
    let part = |states: Vec<usize>| {
        let (mut graph, mut roots) = (
            form.graph.clone(),
            Vec::from_iter(states.iter().map(|&i| form.initial[i])),
        );
        if let Some(barrier) = barrier {
            let start = graph.constant(0.0);
            roots.extend(moved_to(&mut graph, &[barrier.depth], start, &form.initial));
        }
        let draws = Vec::from_iter(draws(&states));
        let (mut weights, drawn) = quadrature(equations, &draws, nodes);
        let (data, width) = (&form.draws.data, form.draws.data_columns);
        let mut values = graph
            .compile(&roots)
            .run_many(weights.len(), |input| match input {
                Input::Data(column) => (0..weights.len())
                    .map(|k| data[k * width % data.len() + column].into())
                    .collect(),
                _ => draws
                    .binary_search(&input)
                    .map_or(Column::Same(1.0), |k| Column::Each(drawn[k].clone())),
            });
        if draws.is_empty() {
            values
                .iter_mut()
                .take(states.len())
                .for_each(|start| start[0] = f64::from(start[0] as f32));
        }
        // The outermost draws may round to where a law's quantile is infinite.
        let is_kept = |k: usize| weights[k] > 1e-12 || values.iter().all(|it| it[k].is_finite());
        let kept: Vec<bool> = (0..weights.len()).map(is_kept).collect();
        for list in values.iter_mut().chain([&mut weights]) {
            let mut kept = kept.iter();
            list.retain(|_| kept.next() == Some(&true));
        }
        Part {
            states,
            weights,
            values,
        }
    };
    groups.into_iter().map(part).collect()
}

/// The weights of some points, and each of the `draws` at them. Point k takes row k of any data, in a cycle.
fn quadrature(equations: &Equations, draws: &[Input], nodes: usize) -> (Vec<f64>, Vec<Vec<f64>>) {
    let of_data = &equations.form.draws;
    let rows = draws
        .contains(&Input::Data(0))
        .then(|| of_data.data.len() / of_data.data_columns);
    let even = |count: usize| vec![1.0 / count as f64; count];
    let tensor = QUADRATURES
        .get(draws.len().wrapping_sub(1))
        .filter(|_| rows.is_none());
    let Some(&(reach, per_node, most)) = tensor else {
        let rows = rows.unwrap_or(1);
        let is_drawn = draws.iter().any(|&draw| draw != Input::Data(0));
        let count = if is_drawn {
            SOBOL_POINTS.next_multiple_of(rows)
        } else {
            rows
        };
        let uniform = |k: usize, dimension: usize| {
            // A row's points are neighbours in the sequence, which spreads them evenly.
            let (index, dimensions) = (
                k % rows * (count / rows) + k / rows,
                sobol_burley::NUM_DIMENSIONS as usize,
            );
            let seed = nodes + index / SOBOL_POINTS + dimension / dimensions;
            f64::from(sobol_burley::sample(
                (index % SOBOL_POINTS) as u32,
                (dimension % dimensions) as u32,
                seed as u32,
            ))
        };
        let column = |(j, draw): (usize, &Input)| {
            let value = |k: usize| match draw {
                Input::Normal(_) => {
                    (-2.0 * (1.0 - uniform(k, 2 * j)).ln()).sqrt()
                        * (TAU * uniform(k, 2 * j + 1)).cos()
                }
                Input::Uniform(_) => 1.0 - uniform(k, 2 * j),
                _ => 0.0,
            };
            (0..count).map(value).collect()
        };
        return (even(count), draws.iter().enumerate().map(column).collect());
    };
    // Even scores reach far into the tails, for a uniform draw too.
    let each = (per_node * nodes).min(most);
    let scores: Vec<f64> = (0..each)
        .map(|k| reach * ((2 * k + 1) as f64 / each as f64 - 1.0))
        .collect();
    let heights: Vec<f64> = scores.iter().map(|z| (-0.5 * z * z).exp()).collect();
    let (total, count) = (heights.iter().sum::<f64>(), each.pow(draws.len() as u32));
    let (mut weights, mut columns) = (vec![1.0; count], Vec::new());
    for (j, draw) in draws.iter().enumerate() {
        let value = |&z: &f64| {
            if let Input::Normal(_) = draw {
                z
            } else {
                0.5 * libm::erfc(-z / SQRT_2)
            }
        };
        let (line, run): (Vec<f64>, _) = (scores.iter().map(value).collect(), each.pow(j as u32));
        weights
            .iter_mut()
            .enumerate()
            .for_each(|(k, weight)| *weight *= heights[k / run % each] / total);
        columns.push((0..count).map(|k| line[k / run % each]).collect());
    }
    (weights, columns)
}

/// The masses of those who start inside any barrier, and of those beyond it.
pub(super) fn masses(equations: &Equations, mesh: &Mesh) -> [Vec<f64>; 2] {
    let mut all = [vec![1.0; mesh.count()], vec![1.0; mesh.count()]];
    for Part {
        states,
        weights,
        values,
    } in parts(equations, mesh.counts().into_iter().max().unwrap_or(1))
    {
        let own = Mesh {
            axes: states.iter().map(|&i| mesh.axes[i].clone()).collect(),
        };
        let (mut masses, mut point) = (
            [vec![0.0; own.count()], vec![0.0; own.count()]],
            vec![0.0; states.len()],
        );
        for (k, weight) in weights.into_iter().enumerate() {
            point
                .iter_mut()
                .zip(&values)
                .for_each(|(x, values)| *x = values[k]);
            let has_exited = values
                .get(states.len())
                .is_some_and(|depths| depths[k] <= 0.0);
            own.deposit(&point, weight, &mut masses[usize::from(has_exited)]);
        }
        let mut places = vec![0; mesh.count()];
        for (j, &state) in states.iter().enumerate() {
            places
                .iter_mut()
                .zip(mesh.indices(state))
                .for_each(|(place, index)| *place += index * own.stride(j));
        }
        for (all, own) in all.iter_mut().zip(masses) {
            all.iter_mut()
                .zip(&places)
                .for_each(|(mass, &place)| *mass *= own[place]);
        }
    }
    all
}
