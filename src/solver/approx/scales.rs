//! Keeps every network's inputs and outputs near size 1, whatever the problem's units.

use std::ops::RangeInclusive;

use super::marginal::{Marginal, pooled, root_mean_square};
use super::network::{Network, Scale};
use super::solution::Solution;
use crate::kernels::{Ansatz, Design, MeanVariance, Shape};
use crate::solver::tuning::scaling::*;

/// What varies by no more than rounding counts as constant.
pub(crate) fn input(of: &MeanVariance) -> Scale {
    let varies = of.std() > ROUNDING * of.mean.abs() + 1e-30;
    Scale {
        centre: of.mean,
        size: if varies { of.std() } else { 0.0 },
    }
}

/// The scales of (X, t) over some nodes.
pub(crate) fn inputs(marginals: &[Marginal]) -> Vec<Scale> {
    let scale = |column: usize| input(&pooled(marginals, |at| at.point[column]));
    (0..marginals[0].point.len()).map(scale).collect()
}

/// The same for a network that may read invariants, whose spreads are taken as if X's components were independent.
pub(crate) fn inputs_of(
    design: &Design,
    shape: Option<&Shape>,
    marginals: &[Marginal],
) -> Vec<Scale> {
    let Some(invariants) = design
        .invariants
        .as_ref()
        .filter(|_| shape.is_some_and(|it| it.reduced))
    else {
        return inputs(marginals);
    };
    let reduced = |at: &Marginal| {
        let along = |axis: &Vec<f64>| {
            let terms = axis.iter().zip(at.x());
            MeanVariance {
                mean: terms.clone().map(|(entry, x)| entry * x.mean).sum(),
                variance: terms.map(|(entry, x)| entry * entry * x.variance).sum(),
            }
        };
        let (each, across) = (
            at.x().iter().map(|x| x.variance).sum::<f64>() / invariants.size as f64,
            (invariants.size - invariants.axes.len()) as f64,
        );
        let mut point: Vec<MeanVariance> = invariants.axes.iter().map(along).collect();
        point.extend([
            MeanVariance {
                mean: across * each,
                variance: 2.0 * across * each * each,
            },
            at.point[invariants.size],
        ]);
        Marginal {
            point,
            y: Vec::new(),
            z: Vec::new(),
        }
    };
    inputs(&Vec::from_iter(marginals.iter().map(reduced)))
}

/// The sizes of a Z network's outputs, from those of its `inputs` and of Z's `entries`.
pub(crate) fn of_z(design: &Design, inputs: &[Scale], entries: Vec<f64>) -> Vec<f64> {
    let length = |row: &[f64]| root_mean_square(row) * (row.len() as f64).sqrt();
    // Z may change by its own size over the horizon.
    let gamma = vec![0.5 * length(&entries) / design.timeline.horizon.sqrt(); design.gamma()];
    let Some(invariants) = &design.invariants else {
        return [entries, gamma].concat();
    };
    let axes = invariants.axes.len();
    let factors = entries
        .chunks(invariants.size)
        .map(length)
        .flat_map(|length| {
            std::iter::repeat_n(length, axes)
                .chain([length / inputs[axes].centre.sqrt().max(1e-30)])
        });
    factors.chain(gamma).collect()
}

/// The scales of the inputs of a segment's start network and of its Z network.
pub(crate) fn segment_inputs(
    design: &Design,
    solution: &Solution,
    marginals: &[Marginal],
    segment: usize,
) -> [Vec<Scale>; 2] {
    let length = solution.steps / solution.segments.len();
    let over = |nodes: RangeInclusive<usize>| inputs(&marginals[nodes]);
    if length == 1 && design.restarts && design.invariants.is_none() {
        // Networks of single steps are copied to one another, and have no use for t.
        let mut scales = over(0..=solution.steps);
        scales[design.rows.x_size].size = 0.0;
        return [scales.clone(), scales];
    }
    let first = segment * length;
    [
        over(first..=first),
        inputs_of(
            design,
            design.z.as_ref(),
            &marginals[first..=first + length],
        ),
    ]
}

/// Raises sizes near 0, where a network could learn nothing, to a share of the largest.
pub(crate) fn floored(sizes: Vec<f64>, fallback: f64) -> Vec<f64> {
    let largest = sizes.iter().copied().fold(0.0, f64::max);
    let floor = SMALLEST * if largest > 1e-30 { largest } else { fallback };
    sizes.into_iter().map(|size| size.max(floor)).collect()
}

/// The size of the changes that training must be able to make to a quantity.
pub(crate) fn room(design: &Design, spread: &MeanVariance) -> f64 {
    // Adam moves each weight at one pace, so a lone bias needs longer strides than a whole layer.
    let stride = if design.start.hidden == 0 && design.ansatz.is_none() {
        LONE_BIAS_STRIDE
    } else {
        1.0
    };
    stride * spread.std().hypot(ROOM_IN_MEAN * spread.mean)
}

/// Follows the particles with every network's scales, leaving its function as it is. `marginals`
/// must include Z. Outputs shrink only if `settled`: until then, small may mean not yet learned.
pub(crate) fn follow(
    design: &Design,
    solution: &mut Solution,
    marginals: &[Marginal],
    (features, limits): (&[Scale], &ZLimits),
    labels: [&[MeanVariance]; 2],
    settled: bool,
) {
    let (y_size, noise) = (design.rows.y_size, design.rows.z_size / design.rows.y_size);
    let length = solution.steps / solution.segments.len();
    for index in 0..solution.segments.len() {
        let [start_inputs, z_inputs] = segment_inputs(design, solution, marginals, index);
        let nodes = &marginals[index * length..=(index + 1) * length];
        let segment = &mut solution.segments[index];
        // Y's room is that of the whole segment, in case it starts near 0.
        let y = (0..y_size).map(|i| room(design, &pooled(nodes, |at| at.y[i])));
        let y = floored(y.collect(), 0.0);
        if let (Some(ansatz), Some(network)) = (&design.ansatz, &mut segment.z) {
            let entry = |column: usize| pooled(nodes, |at| at.z[column]).mean_square().sqrt();
            let z = floored((0..design.rows.z_size).map(entry).collect(), 0.0);
            adjust(
                network,
                features,
                &of_decoupling_field(ansatz, features, &y, &z, limits),
                settled,
            );
            continue;
        }
        adjust(&mut segment.start, &start_inputs, &y, settled);

        let Some(network) = &mut segment.z else {
            continue;
        };

        let row_size = |i: usize| {
            let columns = i * noise..(i + 1) * noise;
            let entries =
                columns.map(|column| pooled(nodes, |at| at.z[column]).mean_square().sqrt());
            vec![root_mean_square(&entries.collect::<Vec<f64>>()); noise]
        };
        let z = floored((0..y_size).flat_map(row_size).collect(), 0.0);
        adjust(network, &z_inputs, &of_z(design, &z_inputs, z), settled);
    }
    let nodes = [marginals, &marginals[solution.steps..]];
    for ((law, nodes), labels) in solution.laws.iter_mut().zip(nodes).zip(labels) {
        if let Some(network) = &mut law.network {
            let sizes: Vec<f64> = labels.iter().map(label_size).collect();
            let before = network.input_scale(0);
            let inputs = inputs_of(design, Some(&network.shape), nodes);
            adjust(network, &inputs, &sizes, true);
            if network.shape.radial && (settled || network.input_scale(0) != before) {
                network.centre_radius(nodes);
            }
        }
    }
}

/// Bounds on the scale of Z per Brownian motion, and on that of ∫ Z dW.
#[derive(Debug, Clone, Default)]
pub(crate) struct ZLimits {
    pub entries: Vec<f64>,
    pub integral: f64,
}

/// The sizes of a decoupling field's outputs, from those of Y's components and of Z's entries.
pub(crate) fn of_decoupling_field(
    ansatz: &Ansatz,
    features: &[Scale],
    y: &[f64],
    z: &[f64],
    limits: &ZLimits,
) -> Vec<f64> {
    let per_summary = |&k: &usize| {
        if features[k].size > 0.0 {
            1.0 / features[k].size
        } else {
            0.0
        }
    };
    let factors = y.iter().flat_map(|size| {
        ansatz
            .summaries
            .iter()
            .map(move |k| size.min(limits.integral) * per_summary(k))
    });
    let z = z[..ansatz.plain_z]
        .iter()
        .zip(limits.entries.iter().cycle())
        .map(|(size, &limit)| size.min(limit));
    let z: Vec<f64> = z.collect();
    let of_row = |row: &[f64]| vec![root_mean_square(row); ansatz.gamma.len() / y.len()];
    let gamma = z.chunks(ansatz.z.len() / y.len()).flat_map(of_row);
    let others = factors.chain(gamma);
    y.iter().chain(&z).copied().chain(others).collect()
}

/// The output size of a network for labels with this spread.
pub(crate) fn label_size(spread: &MeanVariance) -> f64 {
    spread.std().hypot(LABEL_ROOM_IN_MEAN * spread.mean)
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
            network.resize_output(output, wanted.max(MOST_SHRINKING * present).max(1e-30));
        }
    }
}
