//! What fills in the template of one pass of a grid's sweeps.

use serde_json::{Value, json};

use super::equations::Equations;
use super::exits::GHOST_CELLS;
use crate::expr::{Graph, Id, Input};
use crate::kernels::code::{component, fill};
use crate::kernels::quads;
use crate::problem::boundary::Domain;

/// The `Free` inputs before this one are a function's `given`. Those from it on are `later`, then `bend`.
const LATER: usize = 4;

/// The context of the pass that takes these `columns` of the noise, and the arithmetic of its equations.
pub(super) fn context(
    equations: &Equations,
    has_drift: bool,
    columns: &[Vec<Id>],
    is_forward: bool,
) -> (Value, usize) {
    let (form, barrier) = (&equations.form, equations.exits.barrier.as_ref());
    let (mut graph, states) = (form.graph.clone(), form.states);
    let zero = graph.constant(0.0);
    let quad = |point: &[Id], last: Id| [point, &vec![zero; 3 - states], &[last]].concat();

    let mut functions = vec![(
        "noise",
        columns.iter().flat_map(|it| quad(it, zero)).collect(),
    )];
    if let Some(barrier) = barrier {
        let duration = graph.input(Input::Free(3));
        let crossing = graph.substitute(&[barrier.crossing], |_, it| {
            (it == Input::Free(states)).then_some(duration)
        });
        functions.extend([
            ("nearest", quad(&barrier.place, barrier.depth)),
            ("crossing", crossing),
        ]);
        functions.extend((!is_forward).then(|| ("exit_values", barrier.values.clone())));
    }
    if has_drift {
        functions.push(("drift", equations.drift.clone()));
        match is_forward {
            true => functions.push(("staying", vec![equations.exits.staying])),
            false => functions.extend(of_record(&mut graph, equations)),
        }
    }
    functions.retain(|(_, roots): &(_, Vec<Id>)| !roots.is_empty());
    let flops = functions.iter().map(|(_, roots)| graph.cost(roots)).sum();

    let name = |input: Input| match input {
        Input::Time => "time".to_owned(),
        Input::X(i) if i == states => "f32(p.threads > 0u)".to_owned(),
        Input::X(i) => format!("x[{i}]"),
        Input::Cell(i) => format!("cell[{i}]"),
        Input::Moment(k) => component("moment", k),
        Input::Field(k) => component("field", k),
        Input::Free(k) if k < LATER => format!("given[{k}]"),
        Input::Free(k) if k < LATER + 4 * form.rates.len() => component("later", k - LATER),
        Input::Free(k) => component("bend", k - LATER - 4 * form.rates.len()),
        other => component(
            "record",
            form.column(other).expect("the rest is in the record"),
        ),
    };
    let function = |(label, roots): &(&str, Vec<Id>)| {
        let quads = quads(roots.len());
        json!({ "name": label, "quads": quads, "body": fill(&graph, &[("result", quads, roots)], name) })
    };
    let is_moved =
        |&axis: &usize| has_drift || barrier.is_some() || columns.iter().any(|it| it[axis] != zero);
    let domain = |domain: &Domain| match domain {
        Domain::Line => "line",
        Domain::Walls(_) => "walls",
        Domain::Circle(_) => "circle",
    };
    let [moments, fields] = equations.law_sizes(0);
    let context = json!({
        "states": states,
        "axes": Vec::from_iter((0..states).filter(is_moved)),
        "domains": Vec::from_iter(form.boundary.domains.iter().map(domain)),
        "columns": columns.len(),
        "values": form.rates.len(),
        "first_value": form.values().start,
        "record_quads": equations.record_quads(),
        "moment_quads": quads(moments),
        "field_quads": quads(fields),
        "functions": Vec::from_iter(functions.iter().map(function)),
        "ghost_cells": GHOST_CELLS,
        // The rule and the step steer its loops, and change from one dispatch to the next.
        "stores_params": true,
        "is_forward": is_forward,
        "is_game": form.choice.is_some(),
        "switches": !equations.is_joint && equations.may_switch(),
        "is_levelled": equations.is_levelled(),
        "has_drift": has_drift,
        "has_barrier": barrier.is_some(),
        "has_hessian": has_drift && !is_forward && form.choice.is_some(),
        "may_leap": form.choice.as_ref().is_some_and(|it| !it.is_convex) && equations.gains.iter().any(|&gain| gain != zero),
    });
    (context, flops)
}

/// The functions that `shaders/lib/grid_step.wgsl` solves for a record with.
fn of_record(graph: &mut Graph, equations: &Equations) -> Vec<(&'static str, Vec<Id>)> {
    let (form, zero) = (&equations.form, graph.constant(0.0));
    let (states, values) = (form.states, form.rates.len());
    let free: Vec<Id> = (0..LATER + 4 * (values + states))
        .map(|k| graph.input(Input::Free(k)))
        .collect();
    let (later, bend) = free[LATER..].split_at(4 * values);
    let stepped = |(rate, later): (&Id, &[Id])| {
        let gained = graph.mul(free[0], *rate);
        graph.add(later[3], gained)
    };
    let stepped: Vec<Id> = equations
        .rates
        .iter()
        .zip(later.chunks(4))
        .map(stepped)
        .collect();
    let mut functions = vec![("settle", equations.exits.settled.clone())];
    let Some(choice) = &form.choice else {
        let slopes: Vec<Id> = later
            .chunks(4)
            .flat_map(|it| &it[..states])
            .copied()
            .collect();
        let z = graph.times_diffusion(&slopes, &form.diffusion, form.noise);
        functions.push(("next", [stepped, z].concat()));
        return functions;
    };
    let controls: Vec<Id> = (states..form.values().start)
        .map(|i| graph.input(Input::Y(i)))
        .collect();
    let slopes = (0..states).map(|i| if equations.matters[i] { later[i] } else { zero });
    let hessian = (0..form.z_size).map(|entry| {
        let (i, j) = (entry / states, entry % states);
        if equations.matters[i] && equations.matters[j] {
            bend[4 * i.max(j) + i.min(j)]
        } else {
            zero
        }
    });
    let next = slopes
        .chain(controls.iter().copied())
        .chain(stepped)
        .chain(hessian)
        .collect();
    let mut wanted = vec![zero; states];
    wanted.extend(
        choice
            .optimal
            .iter()
            .zip(controls)
            .map(|(&best, own)| graph.sub(best, own)),
    );
    wanted.resize(form.width(), zero);
    functions.extend([
        ("next", next),
        ("wanted_change", wanted),
        ("gains", equations.gains.clone()),
    ]);
    functions
}
