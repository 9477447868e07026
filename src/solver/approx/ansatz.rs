//! Builds the decoupling field's form from the equations: what its network reads, and how Z follows.

use super::summaries;
use crate::expr::{Graph, Id, Input, Op};
use crate::kernels::Ansatz;
use crate::problem::Model;
use crate::solver::tuning::ansatz::*;

/// Whether the network can do without X itself.
pub(crate) fn is_reduced(model: &Model) -> bool {
    !model.reads_z(&model.diffusion) && summaries::are_sufficient(model, &summaries::of(model))
}

/// Stored networks depend on the features and their order.
pub(crate) fn of(model: &Model) -> Ansatz {
    let (mut graph, is_reduced) = (model.graph.clone(), is_reduced(model));
    let x: Vec<Input> = (0..model.x_size()).map(Input::X).collect();
    let mut summaries = summaries::of(model);
    for value in terminal_features(model) {
        if !summaries.contains(&value) {
            summaries.push(value);
        }
    }

    let raw = x
        .iter()
        .filter(|_| !is_reduced)
        .map(|&input| graph.input(input));
    let mut features: Vec<Id> = raw.collect();
    let first_summary = features.len();
    features.extend(&summaries);
    // The solution moves fastest just before the horizon, where this clock does too.
    let time = graph.input(Input::Time);
    let end = graph.constant((1.0 + Ansatz::CLOCK_LEAD) * model.horizon);
    let left = graph.sub(end, time);
    features.extend([graph.apply(Op::Log, &[left]), time]);

    if !model.diffuses() || model.reads_z(&model.diffusion) {
        summaries.clear();
    }
    let (size, noise) = (model.y_size(), model.noise);
    let plain_z = usize::from(model.diffuses() && !is_reduced) * model.z_size();
    let outputs = 0..size * (1 + summaries.len()) + plain_z;
    let outputs: Vec<Id> = outputs.map(|k| graph.input(Input::Free(k))).collect();
    let mut z = outputs[size..size + plain_z].to_vec();
    z.resize(model.z_size(), graph.constant(0.0));
    for (k, &summary) in summaries.iter().enumerate() {
        let gradient = graph.gradient(summary, &x);
        for j in 0..noise {
            let column: Vec<Id> = model.diffusion[j..]
                .iter()
                .step_by(noise)
                .copied()
                .collect();
            let volatility = graph.dot(&gradient, &column);
            for i in 0..size {
                let term = graph.mul(
                    outputs[size + plain_z + i * summaries.len() + k],
                    volatility,
                );
                z[i * noise + j] = graph.add(z[i * noise + j], term);
            }
        }
    }
    Ansatz {
        tilt: tilt(&mut graph, model),
        graph,
        features,
        summaries: (first_summary..).take(summaries.len()).collect(),
        plain_z,
        y: outputs[..size].to_vec(),
        z,
    }
}

/// Near the horizon Y is the terminal condition, kinks and all, which a small network cannot form.
fn terminal_features(model: &Model) -> Vec<Id> {
    let (graph, is_x) = (&model.graph, |input: Input| matches!(input, Input::X(_)));
    let values = model.terminal.iter().map(|&id| graph.split_factor(id).1);
    let values = values.filter(|&id| graph.inputs(&[id]).into_iter().all(is_x));
    let values: Vec<Id> = values
        .filter(|&id| !matches!(graph.degree(&[id], is_x), Some(..=1)))
        .collect();
    if values.len() <= MOST_SUMMARIES {
        values
    } else {
        Vec::new()
    }
}

/// See [`Ansatz::tilt`]. One drift serves all components of Y, so it is the mean of theirs.
pub(crate) fn tilt(graph: &mut Graph, model: &Model) -> Vec<Id> {
    let (size, noise) = (model.y_size(), model.noise);
    let mut tilt = vec![graph.constant(0.0); noise];
    if !model.diffuses() || !model.reads_z(&[&model.drift[..], &model.driver].concat()) {
        return Vec::new();
    }
    for (i, &driver) in model.driver.iter().enumerate() {
        let row: Vec<Input> = (i * noise..(i + 1) * noise).map(Input::Z).collect();
        let (mut rates, mut weights) = (vec![driver], vec![graph.constant(1.0)]);
        if model.reads_z(&model.drift) {
            rates.extend(&model.drift);
            weights.extend(gradient_from_z(graph, model, &row));
        }
        for (total, part) in tilt.iter_mut().zip(graph.pullback(&rates, &weights, &row)) {
            let part = graph.scale(1.0 / size as f64, part);
            *total = graph.add(*total, part);
        }
    }
    tilt
}

/// The part of the drift that the noise could make up for, per Brownian motion: σ⁺ times the drift.
pub(crate) fn drift_in_noise(graph: &mut Graph, model: &Model) -> Vec<Id> {
    let row: Vec<Input> = (0..model.noise).map(Input::Z).collect();
    if !model.reads_z(&model.drift) {
        return vec![graph.constant(0.0); model.noise];
    }
    let gradient = gradient_from_z(graph, model, &row);
    graph.pullback(&gradient, &model.drift, &row)
}

/// The least-squares solution ∇Y of σᵀ∇Y = Z, for one row of Z.
fn gradient_from_z(graph: &mut Graph, model: &Model, z: &[Input]) -> Vec<Id> {
    let z: Vec<Id> = z.iter().map(|&input| graph.input(input)).collect();
    let sigma: Vec<&[Id]> = model.diffusion.chunks(model.noise).collect();
    let is_constant = graph.inputs(&model.diffusion).is_empty();
    let (size, zero) = (sigma.len(), graph.constant(0.0));
    // Any tilt is valid, so a system too large to write out keeps only its diagonal.
    let is_whole = size
        <= if is_constant {
            MOST_ELIMINATED.1
        } else {
            MOST_ELIMINATED.0
        };
    let mut rows: Vec<Vec<Id>> = Vec::new();
    for (i, own) in sigma.iter().enumerate() {
        let entry = |(j, other): (usize, &&[Id])| {
            if is_whole || i == j {
                graph.dot(own, other)
            } else {
                zero
            }
        };
        let mut row: Vec<Id> = sigma.iter().enumerate().map(entry).collect();
        let (raised, least) = (graph.scale(1.0 + RIDGE, row[i]), graph.constant(1e-30));
        row[i] = graph.add(raised, least);
        row.push(graph.dot(own, &z));
        rows.push(row);
    }
    for i in 0..size {
        let pivot = rows[i].clone();
        for (_, row) in rows
            .iter_mut()
            .enumerate()
            .filter(|(k, row)| *k != i && row[i] != zero)
        {
            let factor = graph.div(row[i], pivot[i]);
            for column in i + 1..=size {
                let part = graph.mul(factor, pivot[column]);
                row[column] = graph.sub(row[column], part);
            }
        }
    }
    rows.iter()
        .enumerate()
        .map(|(i, row)| graph.div(row[size], row[i]))
        .collect()
}
