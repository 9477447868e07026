//! The control that minimises the Hamiltonian.
//!
//! Until it is known, the controls are components of X that follow the states.

use std::collections::HashMap;

use crate::expr::{Graph, Id, Input, Node, Op};
use crate::problem::symbolic::{Refusable, Symbolic};

/// One scalar component of a control, as the file states it.
#[derive(Debug, Clone)]
pub struct Choice {
    /// The control's name.
    pub name: String,
    /// The lower bound.
    pub min: Option<Id>,
    /// The upper bound.
    pub max: Option<Id>,
    /// The user's formula for it.
    pub optimal: Option<Id>,
}

impl Choice {
    fn clamp(&self, graph: &mut Graph, value: Id) -> Id {
        let raised = self
            .min
            .map_or(value, |min| graph.apply(Op::Max, &[value, min]));
        self.max
            .map_or(raised, |max| graph.apply(Op::Min, &[raised, max]))
    }
}

/// The optimal value of each choice, free of controls. Choice j is `X(first + j)`, and `slopes[j]`
/// is the derivative of `hamiltonian` by it.
pub fn optimal_controls(
    symbolic: &mut Symbolic,
    hamiltonian: Id,
    slopes: &[Id],
    choices: &[Choice],
    first: usize,
) -> Refusable<Vec<Id>> {
    let graph = &mut symbolic.graph;
    let free: Vec<usize> = (0..choices.len())
        .filter(|&j| choices[j].optimal.is_none())
        .collect();
    let unknowns: Vec<Input> = free.iter().map(|j| Input::X(first + j)).collect();
    let slopes: Vec<Id> = free.iter().map(|&j| slopes[j]).collect();
    let is_free = |input| unknowns.binary_search(&input).is_ok();
    let degrees = (
        graph.degree(&[hamiltonian], is_free),
        graph.degree(&slopes, is_free),
    );
    if !matches!(degrees, (Some(..=2), Some(..=1))) {
        return Err(
            "the Hamiltonian is not quadratic in the controls; give its minimiser as \
                    `optimal`, in the states and costates"
                .into(),
        );
    }
    let mut system = System::new(graph, &slopes, &unknowns)?;
    for (row, &j) in free.iter().enumerate() {
        let Choice { name, min, max, .. } = &choices[j];
        let mut others = (0..free.len()).filter(|&column| column != row);
        if min.or(*max).is_some() && others.any(|column| !graph.is_zero(system.rows[row][column])) {
            return Err(format!(
                "the cost couples `{name}` to other control components, so clipping it to its \
                 bounds is not optimal; give `optimal`, or remove the bounds"
            ));
        }
    }
    let solution = system.solve(graph, |pivot| pivot > 0.0)?.map_err(|row| {
        format!(
            "the Hamiltonian has no single minimum in `{}`; add a positive quadratic cost of it, \
             or give `optimal`",
            choices[free[row]].name
        )
    })?;
    let mut values: Vec<Id> = Vec::new();
    let mut solved = solution.into_iter();
    for choice in choices {
        let value = choice.optimal.or_else(|| solved.next());
        values.extend(value.map(|value| choice.clamp(graph, value)));
    }
    // The solved controls may read those with a formula.
    let values = graph.substitute(&values, |_, input| control(input, first).map(|j| values[j]));
    close_over_means(symbolic, &values, first)
}

/// Which control component `input` is, if the controls start at `X(first)`.
pub fn control(input: Input, first: usize) -> Option<usize> {
    match input {
        Input::X(i) => i.checked_sub(first),
        _ => None,
    }
}

/// Solves for the moments of the controls that the controls themselves read, such as `E(u)`.
fn close_over_means(symbolic: &mut Symbolic, values: &[Id], first: usize) -> Refusable<Vec<Id>> {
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
    if !matches!(
        graph.degree(&bodies, |input| matches!(input, Input::Free(_))),
        Some(..=1)
    ) {
        return Err(
            "the optimal control depends on its own mean through bounds or a nonlinear \
                    term, which is not covered; remove them, or give an `optimal` with no `E` of \
                    a control"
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
    let mut system = System::new(graph, &residuals, &unknowns)?;
    for (row, label) in system.rows.iter_mut().zip(&labels) {
        for entry in row {
            *entry = symbolic.moment(*entry, label);
        }
    }
    let graph = &mut symbolic.graph;
    let solution = system
        .solve(graph, |pivot| pivot.abs() > 1e-12)?
        .map_err(|row| {
            let label = &labels[row];
            format!("the optimality condition does not determine `{label}`; change its weight")
        })?;
    Ok(graph.substitute(&values, |_, input| match input {
        Input::Free(k) => Some(solution[k]),
        _ => None,
    }))
}

/// Linear equations with expressions for coefficients. A row ends with its constant term.
struct System {
    rows: Vec<Vec<Id>>,
}

impl System {
    /// The equations `residuals` = 0, which are affine in the sorted `unknowns`.
    fn new(graph: &mut Graph, residuals: &[Id], unknowns: &[Input]) -> Refusable<System> {
        let zero = graph.constant(0.0);
        let at_zero = |_: &mut Graph, input| unknowns.binary_search(&input).ok().map(|_| zero);
        let constants = graph.substitute(residuals, at_zero);
        let mut rows = Vec::new();
        for (&residual, constant) in residuals.iter().zip(constants) {
            let mut row = graph.gradient(residual, unknowns);
            row.push(constant);
            rows.push(row);
            graph.check_limits()?;
        }
        Ok(System { rows })
    }

    /// Gauss-Jordan elimination: the solution, or the row of a constant pivot that is not `sound`.
    fn solve(
        &mut self,
        graph: &mut Graph,
        sound: fn(f64) -> bool,
    ) -> Refusable<Result<Vec<Id>, usize>> {
        let (size, zero) = (self.rows.len(), graph.constant(0.0));
        for i in 0..size {
            let pivot = self.rows[i].clone();
            if graph
                .as_constant(pivot[i])
                .is_some_and(|value| !sound(value))
            {
                return Ok(Err(i));
            }
            for (k, row) in self.rows.iter_mut().enumerate() {
                if k == i || row[i] == zero {
                    continue;
                }
                let factor = graph.div(row[i], pivot[i]);
                for column in i + 1..=size {
                    let part = graph.mul(factor, pivot[column]);
                    row[column] = graph.sub(row[column], part);
                }
                graph.check_limits()?;
            }
        }
        let value = |(i, row): (usize, &Vec<Id>)| {
            let ratio = graph.div(row[size], row[i]);
            graph.neg(ratio)
        };
        Ok(Ok(self.rows.iter().enumerate().map(value).collect()))
    }
}
