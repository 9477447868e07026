//! Refuses games that read well, but whose solution would not be the one that their user means.

use super::formula::{Counterexample, counterexample};
use super::optimum::{Choice, Hamiltonian, control, optimal_controls};
use crate::Result;
use crate::expr::{Id, Input, Interval};
use crate::problem::boundary::Domain;
use crate::problem::check::equations::Forward;
use crate::problem::check::scope::Scope;
use crate::problem::read::document::Entry;

/// A formula that is beaten at this share of random points is a slip. One that is beaten at fewer may hold wherever
/// the solution goes, as one does that takes a costate's sign for granted.
const MOSTLY: f64 = 0.75;

/// Refuses an `optimal` that is wrong, and puts the search in place of one that is wrong in places.
pub fn formulas(
    root: &Entry,
    scope: &mut Scope,
    forward: &Forward,
    (hamiltonian, choices): (&Hamiltonian, &[Choice]),
    optimal: &mut Vec<Id>,
) -> Result<()> {
    let Some(found) = counterexample(&scope.symbolic, hamiltonian, choices, optimal) else {
        return Ok(());
    };
    let Counterexample {
        given,
        better,
        saving,
        ..
    } = found;
    let (name, states) = (&choices[found.choice].name, forward.component_names());
    let entry = root
        .require("controls", "{}")?
        .require(name, "{}")?
        .require("optimal", "0")?;
    let coordinates = found.point.iter().map(|&(input, value)| match input {
        Input::Y(i) => format!("Y_{} = {value:.4}", states[i]),
        Input::X(i) => format!("{} = {value:.4}", states[i]),
        _ => unreachable!("a point has only states and costates"),
    });
    let point = Vec::from_iter(coordinates.take(6)).join(", ");
    let fault = format!(
        "this is not the best control: at {point} it gives {name} = {given:.4}, and {name} = {better:.4} lowers the \
         Hamiltonian by {saving:.3e}"
    );
    let (mut searching, open) = (
        scope.symbolic.clone(),
        Vec::from_iter(choices.iter().map(Choice::without_formula)),
    );
    match (found.share < MOSTLY).then(|| optimal_controls(&mut searching, hamiltonian, &open)) {
        Some(Ok(searched)) => {
            (scope.symbolic, *optimal) = (searching, searched);
            scope
                .warnings
                .push(entry.warning(&format!("{fault}, so the solver finds the control itself")));
        }
        _ => {
            scope.refusal = Some(entry.refuse(format!(
                "{fault}; correct it, or remove `optimal` to have it derived"
            )))
        }
    }
    Ok(())
}

/// Refuses a wall that a control can press against and no noise reaches. All that it pushes back would be free.
pub fn walls(root: &Entry, scope: &mut Scope, forward: &Forward, choices: &[Choice]) -> Result<()> {
    if !forward
        .domains
        .iter()
        .any(|it| matches!(it, Domain::Walls(_)))
    {
        return Ok(());
    }
    let (graph, states) = (&mut scope.symbolic.graph.clone(), forward.drift.len());
    let horizon = scope.number(&root.require("horizon", "1")?)?;
    let during = |input| {
        if input == Input::Time {
            Interval::new(0.0, horizon)
        } else {
            Interval::ALL
        }
    };
    let between = |[low, high]: [Option<f64>; 2]| {
        Interval::new(
            low.unwrap_or(f64::NEG_INFINITY),
            high.unwrap_or(f64::INFINITY),
        )
    };
    let range = |choice: &Choice| {
        let [min, max] = [choice.bounds.min, choice.bounds.max]
            .map(|it| Some(graph.compile(&[it?]).bounds(during)[0]));
        between([min.map(|it| it.low), max.map(|it| it.high)])
    };
    let controls = Vec::from_iter(choices.iter().map(range));
    let within = |input| match (input, control(input, states)) {
        (_, Some(j)) => controls[j],
        (Input::X(i), _) => match forward.domains[i] {
            Domain::Walls(walls) => between(walls),
            _ => Interval::ALL,
        },
        _ => during(input),
    };
    for (entry, variable) in root.section("forward")?.iter().zip(&forward.variables) {
        for i in variable.range.clone() {
            let Domain::Walls([min, max]) = forward.domains[i] else {
                continue;
            };
            for (key, wall) in [("min", min), ("max", max)] {
                let Some(wall) = wall else { continue };
                let roots = [
                    &forward.drift[i..=i],
                    &forward.diffusion[i * forward.noise..][..forward.noise],
                ]
                .concat();
                let there = graph.substitute(&roots, |graph, input| {
                    (input == Input::X(i)).then(|| graph.constant(wall))
                });
                let bounds = graph.compile(&there).bounds(within);
                let is_steered = graph
                    .inputs(&there[..1])
                    .into_iter()
                    .any(|it| control(it, states).is_some());
                let can_press = if key == "min" {
                    bounds[0].low < 0.0
                } else {
                    bounds[0].high > 0.0
                };
                if is_steered
                    && can_press
                    && bounds[1..].iter().all(|&it| it == Interval::point(0.0))
                {
                    scope.refusal = Some(entry.require(key, "0")?.key_error(format!(
                        "this wall reflects and no noise reaches it, so a control that presses `{}` against it gets what \
                         the wall pushes back for nothing; put a steep cost beyond it in `running`, or bound the control \
                         so that the drift cannot point through it",
                        variable.name
                    )));
                }
            }
        }
    }
    Ok(())
}
