//! What the equations mean where a time step leaves their domain.

use std::collections::HashMap;

use crate::expr::{Graph, Id, Input, Node, Op, Reads};
use crate::problem::Model;
use crate::problem::calendar::Calendar;

/// Normal and uniform draws at both ends of a population.
const DRAWS: [(f64, f64); 2] = [(-4.0, 1e-4), (4.0, 1.0 - 1e-4)];

/// As a share of a divisor's first value: far below any that a solution reaches.
const NEAREST_TO_POLE: f64 = 1e-4;

/// Full truncation (Lord, Koekkoek and van Dijk, 2010) of roots in a diffusion.
///
/// Noise that vanishes at 0 keeps a variance or a rate from going below it, but a time step can
/// overshoot. So such a root reads a negative argument as 0, wherever the equations use it.
pub fn truncate_roots(model: &mut Model) {
    let truncated = truncated_roots(&mut model.graph, &model.diffusion);
    replace(model, &truncated);
}

/// Each root in a `diffusion`, with its truncation.
pub fn truncated_roots(graph: &mut Graph, diffusion: &[Id]) -> HashMap<Id, Id> {
    let mut truncated = HashMap::new();
    for id in graph.reachable(diffusion) {
        let Node::Apply(op, [base, power, _]) = graph.node(id) else {
            continue;
        };
        let is_root = op == Op::Sqrt
            || op == Op::Pow && graph.as_constant(power).is_some_and(|power| power > 0.0);
        if is_root && graph.reads(base, Reads::FORWARD) {
            let zero = graph.constant(0.0);
            let raised = graph.apply(Op::Max, &[base, zero]);
            truncated.insert(id, graph.apply(op, &[raised, power][..op.row().arity]));
        }
    }
    truncated
}

/// Finds the model's calendar, which holds the `listed` dates too.
pub fn add_calendar(model: &mut Model, listed: &[f64]) {
    let exits = model.boundary.exit.iter().flat_map(|exit| &exit.conditions);
    let (mut roots, horizon) = (Vec::from_iter(exits.copied()), model.horizon);
    let all = Expressions::of(model);
    roots.extend(
        all.equations
            .into_iter()
            .flatten()
            .chain(all.averages)
            .map(|id| *id),
    );
    let (calendar, instants) = Calendar::of(all.graph, &roots, listed, horizon);
    replace(model, &instants);
    if let Some(exit) = &mut model.boundary.exit {
        exit.conditions = model.graph.replace(&exit.conditions, &instants);
    }
    model.calendar = calendar;
}

/// A cost such as 1 / x is defined only on the side of its pole where X starts. Beyond it lies a
/// cost of -∞, which is no optimum that anybody wants. So a path that crosses pays as if it stood just short of it.
pub fn guard_poles(model: &mut Model) {
    let Some(cost) = model.cost else {
        return;
    };
    let graph = &mut model.graph;
    let is_x = |input| matches!(input, Input::X(_));
    let starts = DRAWS.map(|(normal, uniform)| {
        graph.compile(&model.initial).run(|input| match input {
            Input::Normal(_) => normal,
            Input::Uniform(_) => uniform,
            _ => f64::NAN,
        })
    });
    let mut guarded = HashMap::new();
    for id in graph.reachable(&[cost.running, cost.terminal]) {
        if let Node::Apply(Op::Div, [_, divisor, _]) = graph.node(id)
            && graph.inputs(&[divisor]).into_iter().all(is_x)
            && graph
                .degree(&[divisor], is_x)
                .is_some_and(|degree| degree % 2 == 1)
        {
            let program = graph.compile(&[divisor]);
            let at = |x: &Vec<f64>| {
                program.run(|input| if let Input::X(i) = input { x[i] } else { 0.0 })[0]
            };
            let [one, other] = starts.each_ref().map(at);
            if one * other > 0.0 {
                let nearest = graph.constant(NEAREST_TO_POLE * one);
                let op = if one > 0.0 { Op::Max } else { Op::Min };
                guarded.insert(divisor, graph.apply(op, &[divisor, nearest]));
            }
        }
    }
    let roots = [
        &model.terminal[..],
        &model.driver,
        &[cost.running, cost.terminal],
    ]
    .concat();
    let mut quotients = HashMap::new();
    for id in graph.reachable(&roots) {
        if let Node::Apply(Op::Div, [dividend, divisor, _]) = graph.node(id)
            && let Some(&divisor) = guarded.get(&divisor)
        {
            quotients.insert(id, graph.div(dividend, divisor));
        }
    }
    replace(model, &quotients);
}

fn replace(model: &mut Model, nodes: &HashMap<Id, Id>) {
    let Expressions {
        graph,
        equations,
        averages,
    } = Expressions::of(model);
    rewrite(
        equations.into_iter().flatten().chain(averages).collect(),
        |old| graph.replace(old, nodes),
    );
}

/// Every expression of a model, to be changed in place.
pub(super) struct Expressions<'a> {
    pub graph: &'a mut Graph,
    /// Those that read the running law, and those that read the terminal one.
    pub equations: [Vec<&'a mut Id>; 2],
    /// Those within the laws.
    pub averages: Vec<&'a mut Id>,
}

impl<'a> Expressions<'a> {
    pub fn of(model: &'a mut Model) -> Self {
        let mut running: Vec<&mut Id> = [&mut model.drift, &mut model.diffusion, &mut model.driver]
            .into_iter()
            .flatten()
            .collect();
        running.extend(
            model
                .observed
                .iter_mut()
                .chain(&mut model.mean_field)
                .flat_map(|it| &mut it.values),
        );
        running.extend(model.boundary.obstacles.iter_mut().flatten().flatten());
        running.extend(
            model
                .boundary
                .exit
                .iter_mut()
                .flat_map(|exit| &mut exit.values),
        );
        running.extend(
            model
                .common
                .iter_mut()
                .flat_map(|common| &mut common.terminal)
                .flatten(),
        );
        let mut terminal: Vec<&mut Id> = model.terminal.iter_mut().collect();
        if let Some(cost) = &mut model.cost {
            running.push(&mut cost.running);
            terminal.push(&mut cost.terminal);
        }
        let mut averages = Vec::new();
        for law in [&mut model.law, &mut model.terminal_law] {
            averages.extend(law.fields.iter_mut().flat_map(|it| &mut it.values));
            averages.extend(
                law.moments
                    .iter_mut()
                    .chain(&mut law.sums)
                    .map(|it| &mut it.body),
            );
        }
        Self {
            graph: &mut model.graph,
            equations: [running, terminal],
            averages,
        }
    }
}

/// Replaces all `roots` at once.
pub(super) fn rewrite(roots: Vec<&mut Id>, with: impl FnOnce(&[Id]) -> Vec<Id>) {
    let old: Vec<Id> = roots.iter().map(|id| **id).collect();
    for (root, new) in roots.into_iter().zip(with(&old)) {
        *root = new;
    }
}
