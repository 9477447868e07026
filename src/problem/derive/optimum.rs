//! The control that minimises the Hamiltonian.
//!
//! Until it is known, the controls are components of X that follow the states.

use std::collections::HashMap;

use super::line_search::{Bounds, minimiser};
use super::linear::System;
use super::probe::trial::{TRIALS, Trial};
use crate::expr::{Graph, Id, Input, Interval, Node, Reads};
use crate::problem::symbolic::{Refusable, Symbolic};

/// Coordinate descent has settled once a sweep moves no control by this share of their size.
const SETTLED: f64 = 1e-4;
const MOST_SWEEPS: usize = 100;
/// Newton steps on a mean of bounded controls. Its equation is piecewise linear, so few settle it.
const MEAN_STEPS: usize = 5;

/// One scalar component of a control, as the file states it.
#[derive(Debug, Clone)]
pub struct Choice {
    /// The control's name.
    pub name: String,
    pub bounds: Bounds,
    /// The user's formula for it.
    pub optimal: Option<Id>,
}

impl Choice {
    pub fn without_formula(&self) -> Self {
        Self {
            optimal: None,
            ..self.clone()
        }
    }
}

/// What the controls minimise. Choice j is `X(first + j)`.
pub struct Hamiltonian<'a> {
    /// Its value to one agent, which for a planner includes the effect on all others.
    pub value: Id,
    /// Its derivative by each choice.
    pub slopes: &'a [Id],
    pub first: usize,
    /// 0 for an agent who has exited, whose controls are then 0 too.
    pub alive: Id,
    pub horizon: f64,
    /// A grid's curvatures are no guesses, and its fixed point finds the means of the controls.
    pub is_for_grid: bool,
}

/// The optimal value of each choice. It reads no control, except within a mean on a grid.
pub fn optimal_controls(
    symbolic: &mut Symbolic,
    hamiltonian: &Hamiltonian,
    choices: &[Choice],
) -> Refusable<Vec<Id>> {
    if hamiltonian.is_for_grid {
        // A grid can afford the search, and then does not depend on the user's formula.
        let searched: Vec<Choice> = choices.iter().map(Choice::without_formula).collect();
        let mut trial = symbolic.clone();
        return match minimisers(&mut trial, hamiltonian, &searched) {
            Ok(values) => {
                *symbolic = trial;
                Ok(values)
            }
            Err(_) => minimisers(symbolic, hamiltonian, choices),
        };
    }
    let values = minimisers(symbolic, hamiltonian, choices)?;
    let condition = |(choice, &slope): (&Choice, &Id)| choice.optimal.unwrap_or(slope);
    let conditions: Vec<Id> = choices
        .iter()
        .zip(hamiltonian.slopes)
        .map(condition)
        .collect();
    close_over_means(symbolic, &values, &conditions, hamiltonian.first)
}

/// The same, given every mean of the controls.
fn minimisers(
    symbolic: &mut Symbolic,
    hamiltonian: &Hamiltonian,
    choices: &[Choice],
) -> Refusable<Vec<Id>> {
    let first = hamiltonian.first;
    let free: Vec<usize> = (0..choices.len())
        .filter(|&j| choices[j].optimal.is_none())
        .collect();
    let solved = match in_closed_form(&mut symbolic.graph, hamiltonian, choices, &free)? {
        Some(solved) => solved,
        None => by_coordinate_descent(symbolic, hamiltonian, choices, &free)?,
    };
    let (graph, mut solved) = (&mut symbolic.graph, solved.into_iter());
    let value = |choice: &Choice| match choice.optimal {
        Some(given) => Some(choice.bounds.clamp(graph, given)),
        None => solved.next(),
    };
    let values: Vec<Id> = choices.iter().filter_map(value).collect();
    // The solved controls may read those with a formula.
    let values = graph.substitute(&values, |_, input| control(input, first).map(|j| values[j]));
    let while_alive = |value| graph.only_where(hamiltonian.alive, value);
    Ok(values.into_iter().map(while_alive).collect())
}

impl Hamiltonian<'_> {
    /// Whether a `curvature` may be below 0 somewhere. One that reads a learned pair term is left to the verdict.
    fn may_be_negative(&self, graph: &Graph, curvature: Id) -> bool {
        let bounds = graph.compile(&[curvature]).bounds(|input| match input {
            Input::Time => Interval::new(0.0, self.horizon),
            Input::Alive => Interval::new(0.0, 1.0),
            _ => Interval::ALL,
        });
        bounds[0].low < 0.0 && (self.is_for_grid || !graph.reads(curvature, Reads::SUM))
    }
}

/// The `free` choices, if the Hamiltonian is quadratic in them and clipping them is optimal.
fn in_closed_form(
    graph: &mut Graph,
    hamiltonian: &Hamiltonian,
    choices: &[Choice],
    free: &[usize],
) -> Refusable<Option<Vec<Id>>> {
    let unknowns: Vec<Input> = free
        .iter()
        .map(|j| Input::X(hamiltonian.first + j))
        .collect();
    let slopes: Vec<Id> = free.iter().map(|&j| hamiltonian.slopes[j]).collect();
    let is_free = |input| unknowns.binary_search(&input).is_ok();
    let degrees = (
        graph.degree(&[hamiltonian.value], is_free),
        graph.degree(&slopes, is_free),
    );
    if !matches!(degrees, (Some(..=2), Some(..=1))) {
        return Ok(None);
    }
    let mut system = System::new(graph, &slopes, &unknowns)?;
    for (row, &j) in free.iter().enumerate() {
        let Bounds { min, max } = choices[j].bounds;
        let entries = &system.rows[row];
        let is_coupled =
            (0..free.len()).any(|column| column != row && !graph.is_zero(entries[column]));
        // A curvature that is learned may have either sign.
        let is_learned = graph.reads(entries[row], Reads::BACKWARD);
        let is_bounded = min.or(max).is_some();
        if is_bounded && (is_coupled || hamiltonian.may_be_negative(graph, entries[row]))
            || is_learned && !is_coupled
        {
            return Ok(None);
        }
    }
    if system.eliminate(graph, |pivot| pivot > 0.0)?.is_some() {
        return Ok(None);
    }
    // Where a pivot is negative the stationary point is a saddle, and the control runs off downhill.
    for (i, row) in system.rows.iter_mut().enumerate() {
        let is_guessed = !hamiltonian.is_for_grid && graph.reads(row[i], Reads::BACKWARD);
        if !is_guessed && hamiltonian.may_be_negative(graph, row[i]) {
            row[i] = graph.at_least(f32::MIN_POSITIVE.sqrt().into(), row[i]);
        }
    }
    let values = free.iter().zip(system.solution(graph));
    Ok(Some(
        values
            .map(|(&j, value)| choices[j].bounds.clamp(graph, value))
            .collect(),
    ))
}

/// Minimises over each of the `free` choices in turn, for as many sweeps as random points need.
fn by_coordinate_descent(
    symbolic: &mut Symbolic,
    hamiltonian: &Hamiltonian,
    choices: &[Choice],
    free: &[usize],
) -> Refusable<Vec<Id>> {
    let first = hamiltonian.first;
    let is_free = |input| control(input, first).is_some_and(|j| free.contains(&j));
    for input in symbolic.graph.inputs(&[hamiltonian.value]) {
        if let (Input::Sum(_), Some((body, label))) = (input, symbolic.body(input))
            && symbolic.graph.inputs(&[body]).into_iter().any(is_free)
        {
            return Err(format!(
                "`{label}` has the agent's own control inside a pair term, which is covered only if \
                 the Hamiltonian is quadratic in it; write the control outside the `E`"
            ));
        }
    }
    let (graph, mut steps) = (&mut symbolic.graph, Vec::new());
    for &j in free {
        let Choice { name, bounds, .. } = &choices[j];
        steps.push(minimiser(graph, hamiltonian.value, Input::X(first + j), *bounds, hamiltonian.is_for_grid).ok_or_else(|| {
            format!(
                "the Hamiltonian has no single minimum in `{name}`; add a convex cost of it, or \
                 give it `min` and `max`"
            )
        })?);
        graph.check_limits()?;
    }
    if !graph.inputs(&steps).into_iter().any(is_free) {
        return Ok(steps);
    }
    // Just above 0, where most costs are defined.
    let start = graph.constant(SETTLED);
    let mut values: Vec<Id> = free
        .iter()
        .map(|&j| choices[j].bounds.clamp(graph, start))
        .collect();
    for _ in 0..MOST_SWEEPS {
        let before = values.clone();
        for (k, &step) in steps.iter().enumerate() {
            let present = |input| Some(values[free.binary_search(&control(input, first)?).ok()?]);
            values[k] = graph.substitute(&[step], |_, input| present(input))[0];
            graph.check_limits()?;
        }
        if has_settled(graph, &before, &values) {
            return Ok(values);
        }
    }
    Err(
        "the cost couples the controls so tightly that minimising over one at a time does not \
         settle; choose controls that it keeps apart, or give `optimal`"
            .into(),
    )
}

/// Some random points have no minimum at all, so fifteen in sixteen must do.
fn has_settled(graph: &Graph, before: &[Id], after: &[Id]) -> bool {
    let program = graph.compile(&[before, after].concat());
    let moves = |&number: &u64| {
        let values = Trial::new(number, 1.0).run(&program);
        let (before, after) = values.split_at(before.len());
        let size = after
            .iter()
            .fold(0.0, |size: f64, value| size.max(value.abs()));
        before
            .iter()
            .zip(after)
            .any(|(a, b)| (a - b).abs() > SETTLED * size)
    };
    4 * (0..TRIALS).filter(moves).count() as u64 <= TRIALS / 4
}

/// Which control component `input` is, if the controls start at `X(first)`.
pub fn control(input: Input, first: usize) -> Option<usize> {
    match input {
        Input::X(i) => i.checked_sub(first),
        _ => None,
    }
}

/// Solves for the moments of the controls that the controls themselves read, such as `E(u)`.
/// `conditions` are the expressions that those come from.
fn close_over_means(
    symbolic: &mut Symbolic,
    values: &[Id],
    conditions: &[Id],
    first: usize,
) -> Refusable<Vec<Id>> {
    let is_free = |input| matches!(input, Input::Free(_));
    let (mut means, mut bodies) = (HashMap::new(), Vec::new());
    let mut labels = Vec::new();
    for id in symbolic.reachable(values) {
        let Node::Input(input) = symbolic.graph.node(id) else {
            continue;
        };
        let Some((body, label)) = symbolic
            .body(input)
            .map(|(body, label)| (body, label.clone()))
        else {
            continue;
        };
        symbolic.graph.check_limits()?;
        if !symbolic.uses(&[body], |input| control(input, first).is_some()) {
            continue;
        }
        if !matches!(input, Input::Moment(_)) {
            return Err(format!(
                "the optimal control depends on `{label}`, a pair term of the controls, which is \
                 not covered; use controls only in plain means such as `E(u)`"
            ));
        }
        means.insert(id, symbolic.graph.input(Input::Free(bodies.len())));
        bodies.push(body);
        labels.push(label);
    }
    let graph = &mut symbolic.graph;
    let values = graph.replace(values, &means);
    let bodies = graph.replace(&bodies, &means);
    let bodies = graph.substitute(&bodies, |_, input| control(input, first).map(|j| values[j]));
    let is_affine = matches!(graph.degree(&bodies, is_free), Some(..=1));
    let conditions = graph.replace(conditions, &means);
    if !is_affine && !matches!(graph.degree(&conditions, is_free), Some(..=1)) {
        return Err(
            "the optimal control depends on its own mean through a nonlinear term, which is not \
             covered; make the cost at most quadratic in the control and its mean"
                .into(),
        );
    }
    // Each unknown is the mean of its body: E(body - unknown) = 0.
    let unknowns: Vec<Input> = (0..bodies.len()).map(Input::Free).collect();
    let residual = |(&body, &unknown)| {
        let unknown = graph.input(unknown);
        graph.sub(body, unknown)
    };
    let residuals: Vec<Id> = bodies.iter().zip(&unknowns).map(residual).collect();
    // Newton's method from 0, in which each step is a pass over the population.
    let mut solution = vec![graph.constant(0.0); unknowns.len()];
    let at = |graph: &mut Graph, roots: &[Id], point: &[Id]| {
        graph.substitute(roots, |_, input| match input {
            Input::Free(k) => Some(point[k]),
            _ => None,
        })
    };
    for _ in 0..if is_affine { 1 } else { MEAN_STEPS } {
        let mut system = System { rows: Vec::new() };
        for (&residual, label) in residuals.iter().zip(&labels) {
            let mut row = symbolic.graph.gradient(residual, &unknowns);
            row.push(residual);
            let row = at(&mut symbolic.graph, &row, &solution);
            system.rows.push(
                row.into_iter()
                    .map(|entry| symbolic.moment(entry, label))
                    .collect(),
            );
            symbolic.graph.check_limits()?;
        }
        let graph = &mut symbolic.graph;
        if let Some(row) = system.eliminate(graph, |pivot| pivot.abs() > 1e-12)? {
            let label = &labels[row];
            return Err(format!(
                "the optimality condition does not determine `{label}`; change its weight"
            ));
        }
        for (mean, step) in solution.iter_mut().zip(system.solution(graph)) {
            *mean = graph.add(*mean, step);
        }
    }
    Ok(at(&mut symbolic.graph, &values, &solution))
}
