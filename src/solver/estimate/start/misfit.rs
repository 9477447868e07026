//! The pair terms' misfit on fresh particles.

use nalgebra::{DMatrix, DVector};

use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::kernels::Shape;
use crate::problem::Model;
use crate::solver::approx::marginal::{Marginal, pooled, root_mean_square};
use crate::solver::approx::solution::{DeviceSolution, Solution};
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::estimate::{
    BIAS_PER_GAP, LONELY_SHARE, MOST_DENSE_COMPONENTS, NEIGHBOURS,
};

/// One pair term's misfit along paths, in forms that can be put into its network.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Misfit {
    /// A constant that would move Y at each start about as much.
    pub pointwise: f64,
    /// What moves means and spreads: the misfit's regression on the term, as an intercept and a slope.
    pub systematic: (f64, f64),
}

/// Per law and pair term.
pub(crate) fn measure<'a>(
    queue: &mut Queue,
    simulator: &'a Simulator,
    solution: &'a Solution,
    on_device: &DeviceSolution,
    empirical: Option<&EmpiricalMeasure>,
) -> Result<Pending<'a, Vec<Vec<Misfit>>>> {
    let Some(empirical) = empirical else {
        return Ok(Pending::ready(Vec::new()));
    };
    let (model, mut laws) = (&simulator.model, Vec::new());
    for (law, measured) in empirical.laws.iter().enumerate() {
        let (Some(terms), Some(network)) = (&measured.terms, &solution.laws[law].network) else {
            laws.push(Pending::ready(Vec::new()));
            continue;
        };
        let (shape, nodes, mut errors) = (&network.shape, measured.nodes, Vec::new());
        let net = on_device.net(on_device.fields[law].start);
        let labels = (&terms.labels, 0..empirical.labelled * nodes);
        terms
            .regression
            .errors(queue, net, labels, |queue, array, rows| {
                errors.push(queue.fetch(array, 0..rows.len() * shape.outputs));
                Ok(())
            })?;
        let (labels, marginals) = (
            queue.fetch_all(&terms.labels),
            empirical.population.marginals(queue),
        );
        laws.push(Pending::new(move |queue| {
            let (errors, foretold) = (
                Pending::all(errors).wait(queue)?.concat(),
                foretold(model, &marginals.wait(queue)?),
            );
            Ok(of_law(
                model,
                (shape, nodes),
                [&errors, &labels.wait(queue)?],
                foretold,
            ))
        }));
    }
    Ok(Pending::all(laws))
}

/// From a network's errors and its labels, each with a row per particle and node.
fn of_law(
    model: &Model,
    (shape, nodes): (&Shape, usize),
    [errors, rows]: [&[f32]; 2],
    foretold: f64,
) -> Vec<Misfit> {
    let (quads, has_bandwidth) = (shape.point + shape.outputs, model.has_bandwidth());
    let labelled = rows.len() / (4 * quads * nodes);
    // The trapezoid rule. A fit leaves no mean error under its own, even weights.
    let weight = |node: usize| match nodes - 1 {
        0 => 1.0,
        steps if node.is_multiple_of(steps) => 0.5 / steps as f64,
        steps => 1.0 / steps as f64,
    };
    let along_paths = |rows: &[f32], quads: usize, first: usize| {
        DMatrix::from_fn(shape.size, labelled, |output, particle| {
            let path = rows[4 * (particle * nodes * quads + first) + output..].iter();
            let path = path.step_by(4 * quads).take(nodes).enumerate();
            path.map(|(node, &value)| weight(node) * f64::from(value))
                .sum()
        })
    };
    let (mut errors, labels) = (
        along_paths(errors, shape.outputs, 0),
        along_paths(rows, quads, shape.point),
    );
    if has_bandwidth {
        winsorise(&mut errors);
    }
    let is_dense = model.x_size() <= MOST_DENSE_COMPONENTS && model.has_random_start() && nodes > 1;
    let neighbours = is_dense.then(|| {
        let start = |i: usize, particle: usize| f64::from(rows[4 * particle * nodes * quads + i]);
        nearest(
            DMatrix::from_fn(model.x_size(), labelled, start),
            if has_bandwidth { NEIGHBOURS } else { 1 },
        )
    });
    let unseen = if has_bandwidth { BIAS_PER_GAP } else { 1.0 };
    let misfits = errors
        .row_iter()
        .zip(labels.row_iter())
        .map(|(errors, labels)| {
            let (bias, fitted) = (errors.mean(), errors + labels);
            let covariance = errors.dot(&fitted.add_scalar(-fitted.mean())) / errors.len() as f64;
            // A term that barely varies along paths has no slope to find.
            let spread = fitted.variance().max(errors.variance()).max(1e-60);
            let (offset, slope) = (unseen * bias, unseen * covariance / spread);
            let mut by_start = foretold * errors.variance();
            if let Some(neighbours) = &neighbours {
                // Two paths from about one start share only the misfit that this start foretells.
                let product = |i: usize, _| {
                    let around: f64 = neighbours[i].iter().map(|&j| errors[j] - bias).sum();
                    (errors[i] - bias) * around / neighbours[i].len() as f64
                };
                let shared = DVector::from_fn(neighbours.len(), product);
                let noise = (2.0 * shared.variance() / shared.len() as f64).sqrt();
                by_start = (shared.mean().max(0.0) + noise).min(errors.variance());
            }
            Misfit {
                pointwise: (offset.powi(2) + by_start).sqrt().copysign(bias),
                systematic: (offset - slope * fitted.mean(), slope),
            }
        });
    misfits.collect()
}

/// Caps each row at the size that all but its largest entries stay within.
fn winsorise(errors: &mut DMatrix<f64>) {
    for mut row in errors.row_iter_mut() {
        let mut sizes: Vec<f64> = row.iter().map(|error| error.abs()).collect();
        let kept = ((1.0 - LONELY_SHARE) * sizes.len() as f64) as usize;
        let cap = *sizes.select_nth_unstable_by(kept, f64::total_cmp).1;
        // An error that is undefined must stay so.
        row.apply(|error| {
            if error.abs() > cap {
                *error = cap.copysign(*error)
            }
        });
    }
}

/// For each column, the `wanted` nearest outside its antithetic pair, in units of each row's spread.
fn nearest(mut points: DMatrix<f64>, wanted: usize) -> Vec<Vec<usize>> {
    for mut row in points.row_iter_mut() {
        row /= row.variance().sqrt().max(1e-30);
    }
    let (size, count, all) = (points.nrows(), points.ncols(), points.as_slice());
    let distance = |i: usize, j: usize| -> f64 {
        (0..size)
            .map(|k| (all[i * size + k] - all[j * size + k]).powi(2))
            .sum()
    };
    let of = |i: usize| {
        let mut others: Vec<(f64, usize)> = (0..count)
            .filter(|&j| j / 2 != i / 2)
            .map(|j| (distance(i, j), j))
            .collect();
        if others.len() > wanted {
            others.select_nth_unstable_by(wanted, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        }
        match others.is_empty() {
            true => vec![i],
            false => others.iter().take(wanted).map(|&(_, j)| j).collect(),
        }
    };
    (0..count).map(of).collect()
}

/// The share of a path that its start foretells. That share of its misfit moves Y at the start,
/// and the rest averages out.
fn foretold(model: &Model, marginals: &[Marginal]) -> f64 {
    if !model.diffuses() {
        return 1.0;
    }
    let share = |i: usize| {
        let overall = pooled(marginals, |at| at.point[i]).std();
        (marginals[0].point[i].std() / overall.max(1e-30)).min(1.0)
    };
    let shares: Vec<f64> = (0..model.x_size()).map(share).collect();
    root_mean_square(&shares).powi(2)
}
