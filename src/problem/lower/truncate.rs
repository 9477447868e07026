//! Full truncation (Lord, Koekkoek and van Dijk, 2010) of roots in a diffusion.
//!
//! Noise that vanishes at 0 keeps a variance or a rate from going below it, but a time step can
//! overshoot. So such a root reads a negative argument as 0, wherever the equations use it.

use std::collections::HashMap;

use crate::expr::{Id, Node, Op, Reads};
use crate::problem::Model;

pub fn truncate_roots(model: &mut Model) {
    let graph = &mut model.graph;
    let mut truncated = HashMap::new();
    for id in graph.reachable(&model.diffusion) {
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
    if truncated.is_empty() {
        return;
    }
    let named = model
        .observed
        .iter_mut()
        .chain(&mut model.mean_field)
        .chain(&mut model.law.fields)
        .chain(&mut model.terminal_law.fields);
    let averages = model
        .law
        .moments
        .iter_mut()
        .chain(&mut model.terminal_law.moments)
        .chain(&mut model.law.sums)
        .chain(&mut model.terminal_law.sums);
    let mut roots: Vec<&mut Id> = [
        &mut model.drift,
        &mut model.diffusion,
        &mut model.driver,
        &mut model.terminal,
    ]
    .into_iter()
    .flatten()
    .chain(named.flat_map(|quantity| &mut quantity.values))
    .chain(averages.map(|average| &mut average.body))
    .chain(
        model
            .cost
            .iter_mut()
            .flat_map(|cost| [&mut cost.running, &mut cost.terminal]),
    )
    .collect();
    let old: Vec<Id> = roots.iter().map(|id| **id).collect();
    for (root, new) in roots.iter_mut().zip(graph.replace(&old, &truncated)) {
        **root = new;
    }
}
