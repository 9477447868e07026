//! Keeps every network's inputs and outputs near size 1, whatever the problem's units.

use std::ops::RangeInclusive;

use super::engine::Engine;
use super::network::{Network, Scale};
use super::solution::Solution;
use crate::kernels::Spread;

/// A scale is changed only when it is off by this factor, since Adam has adapted to it.
const SLACK: f64 = 2.0;
/// The smallest size of a component of Y or Z, relative to the largest.
const SMALLEST: f64 = 0.01;

/// The spread of one column over some nodes together.
pub(super) fn pooled(spreads: &[Vec<Spread>], column: usize) -> Spread {
    let count = spreads.len() as f64;
    let mean = spreads.iter().map(|row| row[column].mean).sum::<f64>() / count;
    let square = |row: &Vec<Spread>| row[column].std().powi(2) + (row[column].mean - mean).powi(2);
    Spread {
        mean,
        variance: spreads.iter().map(square).sum::<f64>() / count,
    }
}

/// The scales of (X, t) over some nodes. What varies by no more than rounding counts as constant.
pub(super) fn inputs(engine: &Engine, spreads: &[Vec<Spread>]) -> Vec<Scale> {
    let scale = |column: usize| {
        let spread = pooled(spreads, column);
        let varies = spread.std() > 1e-6 * spread.mean.abs() + 1e-30;
        Scale {
            centre: spread.mean,
            size: if varies { spread.std() } else { 0.0 },
        }
    };
    (0..=engine.model.x_size()).map(scale).collect()
}

/// The scales of the inputs of a segment's start network and of its Z network.
pub(super) fn segment_inputs(
    engine: &Engine,
    solution: &Solution,
    spreads: &[Vec<Spread>],
    segment: usize,
) -> [Vec<Scale>; 2] {
    let length = solution.steps / solution.segments.len();
    let over = |nodes: RangeInclusive<usize>| inputs(engine, &spreads[nodes]);
    if length == 1 && engine.design.restarts {
        // Networks of single steps are copied to one another, and have no use for t.
        let mut scales = over(0..=solution.steps);
        scales[engine.model.x_size()].size = 0.0;
        return [scales.clone(), scales];
    }
    let first = segment * length;
    [over(first..=first), over(first..=first + length)]
}

/// Raises sizes near 0, where a network could learn nothing, to a share of the largest.
pub(super) fn floored(sizes: Vec<f64>, fallback: f64) -> Vec<f64> {
    let largest = sizes.iter().copied().fold(0.0, f64::max);
    let floor = SMALLEST * if largest > 1e-30 { largest } else { fallback };
    sizes.into_iter().map(|size| size.max(floor)).collect()
}

/// The size of the changes that training must be able to make to a quantity.
pub(super) fn room(engine: &Engine, spread: &Spread) -> f64 {
    // Adam moves each weight at one pace, so a lone bias needs longer strides than a whole layer.
    let stride = if engine.design.start.hidden == 0 {
        8.0
    } else {
        1.0
    };
    stride * spread.std().hypot(0.25 * spread.mean)
}

/// The root mean square of each component of Y over the horizon.
pub(super) fn y_sizes(engine: &Engine, spreads: &[Vec<Spread>]) -> Vec<f64> {
    let first = 4 * engine.design.rows.x;
    let size = |i: usize| pooled(spreads, first + i).mean_square().sqrt();
    (0..engine.model.y_size()).map(size).collect()
}

pub(super) fn root_mean_square(values: &[f64]) -> f64 {
    (values.iter().map(|v| v * v).sum::<f64>() / values.len().max(1) as f64).sqrt()
}

/// Follows the particles with every network's scales, leaving its function as it is. `spreads`
/// must include Z. Outputs shrink only if `settled`: until then, small may mean not yet learned.
pub(super) fn follow(
    engine: &Engine,
    solution: &mut Solution,
    spreads: &[Vec<Spread>],
    labels: [&[Spread]; 2],
    settled: bool,
) {
    let (model, rows) = (&engine.model, &engine.design.rows);
    let length = solution.steps / solution.segments.len();
    for index in 0..solution.segments.len() {
        let [start_inputs, z_inputs] = segment_inputs(engine, solution, spreads, index);
        let nodes = &spreads[index * length..=(index + 1) * length];
        let segment = &mut solution.segments[index];
        // Y's room is that of the whole segment, in case it starts near 0.
        let y = (0..model.y_size()).map(|i| room(engine, &pooled(nodes, 4 * rows.x + i)));
        let y = floored(y.collect(), 0.0);
        adjust(&mut segment.start, &start_inputs, &y, settled);

        let Some(network) = &mut segment.z else {
            continue;
        };
        let first = 4 * (rows.state + rows.field);
        let row_size = |i: usize| {
            let columns = first + i * model.noise..first + (i + 1) * model.noise;
            let entries = columns.map(|column| pooled(nodes, column).mean_square().sqrt());
            vec![root_mean_square(&entries.collect::<Vec<f64>>()); model.noise]
        };
        let z = floored((0..model.y_size()).flat_map(row_size).collect(), 0.0);
        adjust(network, &z_inputs, &z, settled);
    }
    let nodes = [spreads, &spreads[solution.steps..]];
    for ((law, nodes), labels) in solution.laws.iter_mut().zip(nodes).zip(labels) {
        if let Some(network) = &mut law.network {
            let sizes: Vec<f64> = labels.iter().map(label_size).collect();
            let before = network.input_scale(0);
            adjust(network, &inputs(engine, nodes), &sizes, true);
            if network.shape.radial && (settled || network.input_scale(0) != before) {
                network.centre_radius(nodes);
            }
        }
    }
}

/// The output size of a network for labels with this spread.
pub(super) fn label_size(spread: &Spread) -> f64 {
    spread.std().hypot(0.02 * spread.mean)
}

fn adjust(network: &mut Network, inputs: &[Scale], outputs: &[f64], may_shrink: bool) {
    let is_off = |(input, wanted): (usize, &Scale)| {
        let present = network.input_scale(input);
        let (small, large) = (present.size.min(wanted.size), present.size.max(wanted.size));
        let moved = (present.centre - wanted.centre).abs() > wanted.size;
        wanted.size > 0.0 && (large > SLACK * small || moved)
    };
    // Outputs that were scaled to a population far too wide follow it down.
    let narrows = |(input, wanted): (usize, &Scale)| {
        wanted.size > 0.0 && SLACK * wanted.size < network.input_scale(input).size
    };
    let may_shrink = may_shrink || inputs.iter().enumerate().any(narrows);
    if inputs.iter().enumerate().any(is_off) {
        network.rescale_inputs(inputs);
    }
    for (output, &wanted) in outputs.iter().enumerate() {
        let present = network.output_scale(output).size;
        if wanted > SLACK * present {
            network.resize_output(output, wanted);
        } else if may_shrink && SLACK * wanted < present {
            network.resize_output(output, wanted.max(0.1 * present).max(1e-30));
        }
    }
}
