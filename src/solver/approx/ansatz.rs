//! Builds the decoupling field's form from the equations: what its network reads, and how Z follows.

use super::marginal::root_mean_square;
use super::{layer, summaries};
use crate::expr::{Graph, Id, Input, Node, Op};
use crate::kernels::{Ansatz, Timeline};
use crate::problem::boundary::{Domain, clamp, volatility};
use crate::problem::{Average, Formulation, Model, Slots};
use crate::solver::tuning::ansatz::*;

/// Whether the network can do without X itself.
pub(crate) fn is_reduced(model: &Model) -> bool {
    model.hessian().is_none()
        && model.common.is_none()
        && !model.boundary.confines_x()
        && !model.reads_z(&model.diffusion)
        && summaries::are_sufficient(model, &summaries::of(model))
}

/// Whether Γ is worth learning: it has few entries, and a record has room for its term.
pub(crate) fn affords_gamma(model: &Model) -> bool {
    model.diffuses()
        && model.hessian().is_none()
        && !is_reduced(model)
        && model.z_size() + model.y_size() <= 4
}

/// Stored networks depend on the features and their order.
pub(crate) fn of(model: &Model, timeline: &Timeline, has_gamma: bool) -> Ansatz {
    let (mut graph, is_reduced) = (model.graph.clone(), is_reduced(model));
    let x: Vec<Input> = (0..model.x_size()).map(Input::X).collect();
    let mut summaries = summaries::of(model);
    let time = graph.input(Input::Time);
    let end = graph.constant((1.0 + timeline.lead()) * model.horizon);
    let left = graph.sub(end, time);
    let mut guides = terminal_features(&mut graph, model, left);
    let margins = model.boundary.margins(&mut graph);
    if margins.len() <= MOST_MARGINS {
        guides.extend(
            margins
                .into_iter()
                .filter_map(|margin| front(&mut graph, model, margin, left)),
        );
    }
    for value in guides {
        if !summaries.contains(&value) {
            summaries.push(value);
        }
    }

    let mut features = if is_reduced {
        Vec::new()
    } else {
        plain_features(&mut graph, model)
    };
    let first_summary = features.len();
    let is_value = model.formulation() == Some(Formulation::Value) && !is_reduced;
    for &summary in &summaries {
        features.push(if is_value {
            saturated(&mut graph, model, summary)
        } else {
            summary
        });
    }
    features.extend(calendar_features(&mut graph, model, timeline));
    // The solution moves fastest just before the horizon, where this clock does too.
    features.extend([graph.apply(Op::Log, &[left]), time]);

    if !model.diffuses() || model.reads_z(&model.diffusion) && model.hessian().is_none() {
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
            let volatility = match model.hessian().map(|states| states.get(j)) {
                None => graph.dot(&gradient, &column),
                Some(Some(&state)) => gradient[state],
                Some(None) => continue,
            };
            for i in 0..size {
                let term = graph.mul(
                    outputs[size + plain_z + i * summaries.len() + k],
                    volatility,
                );
                z[i * noise + j] = graph.add(z[i * noise + j], term);
            }
        }
    }
    // A Hessian starts as the terminal cost's, so that the first controls have the right sign.
    for (j, &state) in model.hessian().unwrap_or_default().iter().enumerate() {
        for (i, &terminal) in terminal_guide(model).iter().enumerate() {
            let curvature = graph.gradient(terminal, &[Input::X(state)]);
            if is_feature(&graph, model, curvature[0]) {
                z[i * noise + j] = graph.add(z[i * noise + j], curvature[0]);
            }
        }
    }
    // Γ is about Z over the root of the time left, so its outputs have Z's size.
    let ahead = graph.constant(GAMMA_LEAD * model.horizon);
    let ahead = graph.add(left, ahead);
    let root = graph.apply(Op::Sqrt, &[ahead]);
    let entries = usize::from(has_gamma) * size * noise * (noise + 1) / 2;
    let entry = |k: usize| {
        let output = graph.input(Input::Free(outputs.len() + k));
        graph.div(output, root)
    };
    let mut gamma: Vec<Id> = (0..entries).map(entry).collect();
    let mut continuation = outputs[..size].to_vec();
    let mut y = continuation.clone();
    for (y, &obstacles) in y.iter_mut().zip(&model.boundary.obstacles) {
        *y = clamp(&mut graph, *y, obstacles);
    }
    if let Some(exit) = &model.boundary.exit {
        let (alive, settled) = (graph.input(Input::X(exit.alive)), exit.settled(&mut graph));
        for (y, &settled) in y
            .iter_mut()
            .chain(&mut continuation)
            .zip(settled[..size].iter().cycle())
        {
            let after = if exit.holds_y {
                settled
            } else {
                graph.add(settled, *y)
            };
            *y = graph.choose(alive, *y, after);
        }
        for entry in z.iter_mut().chain(&mut gamma) {
            *entry = graph.only_where(alive, *entry);
        }
    }
    Ansatz {
        spreads: spreads(&graph, model, &features),
        gamma,
        tilt: tilt(&mut graph, model),
        graph,
        features,
        summaries: (first_summary..).take(summaries.len()).collect(),
        plain_z,
        y,
        continuation,
        z,
    }
}

/// X, with an angle as a point on its circle, and the summary of a scenario's law.
fn plain_features(graph: &mut Graph, model: &Model) -> Vec<Id> {
    let mut features = Vec::new();
    for (i, domain) in model.boundary.domains.iter().enumerate() {
        let x = graph.input(Input::X(i));
        match domain {
            Domain::Circle(period) => {
                let angle = graph.scale(std::f64::consts::TAU / period, x);
                features.extend([Op::Cos, Op::Sin].map(|op| graph.apply(op, &[angle])));
            }
            _ => features.push(x),
        }
    }
    let moving_on = model.boundary.exit.iter().filter(|exit| !exit.holds_y);
    features.extend(moving_on.map(|exit| graph.input(Input::X(exit.alive))));
    for summary in model.summary() {
        let moment = graph.input(Input::Field(summary.field));
        features.push(if summary.is_variance {
            graph.sqrt(moment)
        } else {
            moment
        });
    }
    features
}

fn spreads(graph: &Graph, model: &Model, features: &[Id]) -> Vec<(usize, Vec<usize>)> {
    let moments = &model.running_law().moments;
    let feature_of = |input: Input| {
        features
            .iter()
            .position(|&it| Vec::from_iter(graph.inputs(&[it])) == [input])
    };
    let of_moment = |(moment, field): (&Average, usize)| {
        let (states, means): (Vec<Input>, Vec<Input>) = graph
            .inputs(&[moment.body])
            .into_iter()
            .partition(|it| matches!(it, Input::X(_)));
        let is_central =
            !means.is_empty() && graph.degree(&[moment.body], |it| states.contains(&it)) == Some(2);
        Some((
            feature_of(Input::Field(field)).filter(|_| is_central)?,
            states.into_iter().filter_map(feature_of).collect(),
        ))
    };
    let of_scenarios = moments
        .iter()
        .zip(Slots::of(moments).columns)
        .filter(|_| model.common.is_some());
    of_scenarios.filter_map(of_moment).collect()
}

/// Whether `id` reads only what a network may.
fn is_feature(graph: &Graph, model: &Model, id: Id) -> bool {
    graph
        .inputs(&[id])
        .into_iter()
        .all(|input| model.is_state(input))
}

/// The terminal condition, as far as it can be read before the horizon.
fn terminal_guide(model: &Model) -> &[Id] {
    match &model.common {
        Some(common) => common.terminal.as_deref().unwrap_or_default(),
        None => &model.terminal,
    }
}

/// Near the horizon Y is the terminal condition, kinks and all, which a small network cannot form.
fn terminal_features(graph: &mut Graph, model: &Model, left: Id) -> Vec<Id> {
    if model.has_value_that_jumps() {
        return fronts(graph, model, left);
    }
    let is_curved = |&id: &Id| {
        !matches!(
            graph.degree(&[id], |input| input != Input::Time),
            Some(..=1)
        )
    };
    let values = terminal_guide(model)
        .iter()
        .map(|&id| graph.split_factor(id).1);
    let values: Vec<Id> = values
        .filter(|&id| is_feature(graph, model, id))
        .filter(is_curved)
        .collect();
    if values.len() <= MOST_SUMMARIES {
        values
    } else {
        Vec::new()
    }
}

/// A feature that grows faster than a square, levelled off well beyond its usual size. A network
/// would carry that growth into the control, with either sign, and throw a rare path to infinity.
fn saturated(graph: &mut Graph, model: &Model, feature: Id) -> Id {
    let is_x = |input: Input| matches!(input, Input::X(_));
    if model.has_value_that_jumps() || matches!(graph.degree(&[feature], is_x), Some(..=2)) {
        return feature;
    }
    let program = graph.compile(&[feature]);
    let at =
        |x: &Vec<f64>| program.run(|input| if let Input::X(i) = input { x[i] } else { 0.0 })[0];
    let values: Vec<f64> = layer::diffused_starts(model).iter().map(at).collect();
    let level = SATURATION * root_mean_square(&values);
    if !(level as f32).is_normal() {
        return feature;
    }
    let share = graph.scale(1.0 / level, feature);
    let bounded = graph.apply(Op::Tanh, &[share]);
    graph.scale(level, bounded)
}

/// A jump in the terminal condition spreads into a front, whose width is the noise still to come.
/// Gives the chance that each comparison holds at the horizon under that noise alone.
fn fronts(graph: &mut Graph, model: &Model, left: Id) -> Vec<Id> {
    let mut fronts = Vec::new();
    for id in graph.reachable(terminal_guide(model)) {
        let margin = match graph.node(id) {
            Node::Apply(Op::Less | Op::AtMost, [a, b, _]) => graph.sub(b, a),
            Node::Apply(Op::Sign, [a, ..]) => a,
            _ => continue,
        };
        if fronts.len() < MOST_SUMMARIES {
            fronts.extend(front(graph, model, margin, left));
        }
    }
    fronts
}

/// The error function of `margin` over the noise still to come. Beside a boundary, that is the chance of
/// not meeting it.
fn front(graph: &mut Graph, model: &Model, margin: Id, left: Id) -> Option<Id> {
    let noise = volatility(graph, margin, &model.diffusion, model.noise);
    let rate = graph.dot(&noise, &noise);
    let variance = graph.mul(rate, left);
    let width = graph.sqrt(variance);
    let score = graph.div(margin, width);
    let score = graph.scale(std::f64::consts::FRAC_1_SQRT_2, score);
    (!graph.is_zero(rate) && is_feature(graph, model, score))
        .then(|| graph.apply(Op::Erf, &[score]))
}

/// See [`Ansatz::tilt`]. One drift serves all components of Y, so it is the mean of theirs.
pub(crate) fn tilt(graph: &mut Graph, model: &Model) -> Vec<Id> {
    let (size, noise) = (model.y_size(), model.noise);
    let mut tilt = vec![graph.constant(0.0); noise];
    // A scenario's paths are its law, which a tilt would move.
    if !model.diffuses()
        || model.common.is_some()
        || model.hessian().is_some()
        || !model.reads_z(&[&model.drift[..], &model.driver].concat())
    {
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
    let is_constant = graph.inputs(&model.diffusion).is_empty();
    // Any tilt is valid, so a system too large to write out keeps only its diagonal.
    let most = if is_constant {
        MOST_ELIMINATED.1
    } else {
        MOST_ELIMINATED.0
    };
    graph.least_squares(&model.diffusion, &z, most, RIDGE)
}

/// The share of the steps that are done, in which a short pulse is as long as any other step, and the share of the time
/// between two dates that has passed, which jumps at each as Y may.
fn calendar_features(graph: &mut Graph, model: &Model, timeline: &Timeline) -> Vec<Id> {
    if timeline.knots.is_empty() {
        return Vec::new();
    }
    let (time, dates) = (
        graph.input(Input::Time),
        [&[0.0], &model.calendar.dates[..], &[model.horizon]].concat(),
    );
    let mut passed = |pair: &[f64]| {
        let since = graph.shift(-pair[0], time);
        graph.scale(1.0 / (pair[1] - pair[0]), since)
    };
    let [in_steps, in_periods] = [&timeline.knots[..], &dates]
        .map(|times| Vec::from_iter(times.windows(2).map(&mut passed)));
    let ends = [0.0, 1.0].map(|end| Some(graph.constant(end)));
    let done = Vec::from_iter(in_steps.into_iter().map(|share| clamp(graph, share, ends)));
    let mut since_date = in_periods[0];
    for (&date, &share) in dates.iter().zip(&in_periods).skip(1) {
        let date = graph.constant(date);
        let is_past = graph.apply(Op::AtMost, &[date, time]);
        since_date = graph.choose(is_past, share, since_date);
    }
    vec![graph.sum(&done), since_date]
}
