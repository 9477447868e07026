//! From `controls` and `objective` to backward equations, by the stochastic maximum principle.

use super::adjoint::Optimiser;
use super::optimum::{Choice, control, optimal_controls};
use crate::Result;
use crate::expr::{Id, Input, Shape};
use crate::problem::check::equations::{Backward, Forward, slice};
use crate::problem::check::scope::{Role, Scope};
use crate::problem::check::settings::choice;
use crate::problem::read::document::Entry;
use crate::problem::read::schema::{CONTROL, OBJECTIVE, keys};
use crate::problem::symbolic::{Refusable, Symbolic};
use crate::problem::{Cost, MAX_SIZE, Variable};

/// What a game or control problem has besides its backward equations.
#[derive(Debug, Clone)]
pub struct Game {
    /// Who minimises.
    pub optimiser: Optimiser,
    /// The controls, as the components of X that follow the states.
    pub controls: Vec<Variable>,
    /// The optimal value of each of those components.
    pub optimal: Vec<Id>,
    /// The objective, in the states and the controls.
    pub cost: Cost,
}

impl Game {
    /// `roots` with the optimal controls put in.
    pub fn with_optimal(&self, symbolic: &mut Symbolic, roots: &[Id]) -> Refusable<Vec<Id>> {
        let first = self.controls[0].range.start;
        symbolic.rewrite(roots, |input| {
            control(input, first).map(|j| self.optimal[j])
        })
    }
}

/// The name of the costate of `state`.
pub fn costate(state: &str) -> String {
    format!("Y_{state}")
}

/// Declares the controls and costates, before any expression can name them.
pub fn declare<'a>(root: &Entry<'a>, scope: &mut Scope<'a>) -> Result<()> {
    let controls = root.require("controls", r#"{ "u": {} }"#)?;
    if controls.members()?.is_empty() {
        return Err(controls.error(r#"there is no control; add one, as in "u": {}"#));
    }
    for entry in controls.members()? {
        entry.allow_keys(keys(CONTROL))?;
        scope.declare(entry.key(), Role::Variable, &entry)?;
    }
    for state in root.section("forward")? {
        scope.declare(&costate(state.key()), Role::Variable, &state)?;
    }
    Ok(())
}

/// Makes the controls usable, as the components of X from `first` on.
pub fn bind_controls(root: &Entry, scope: &mut Scope, first: usize) -> Result<Vec<Variable>> {
    let mut controls = Vec::new();
    for entry in root.section("controls")? {
        let shape = match entry.get("size") {
            Some(size) => Shape::Vector(scope.count(&size, 1..=MAX_SIZE)?),
            None => Shape::Scalar,
        };
        let Variable { name, range } = slice(&controls, &entry, shape)?;
        scope.bind(&name, shape, Input::X, first + range.start);
        controls.push(Variable { name, range });
    }
    for Variable { range, .. } in &mut controls {
        *range = first + range.start..first + range.end;
    }
    Ok(controls)
}

/// The adjoint equations, in which the controls still stand for themselves.
pub fn derive(
    root: &Entry,
    scope: &mut Scope,
    forward: &Forward,
    controls: Vec<Variable>,
) -> Result<(Backward, Game)> {
    let objective = root.require("objective", r#"{ "kind": "game", "running": "u^2" }"#)?;
    objective.allow_keys(keys(OBJECTIVE))?;
    let optimiser = match choice(
        &objective.require("kind", "\"game\"")?,
        &["game", "control"],
    )? {
        "game" => Optimiser::Agent,
        _ => Optimiser::Planner,
    };
    let cost = Cost {
        running: scope.vector_or_zero(&objective, "running", 1)?[0],
        terminal: scope.vector_or_zero(&objective, "terminal", 1)?[0],
    };
    let states = forward.drift.len();
    check_uncontrolled(root, scope, forward, cost.terminal)?;
    let variables = bind_costates(scope, forward);
    let choices = read_choices(root, scope, &controls, states)?;

    let symbolic = &mut scope.symbolic;
    let graph = &mut symbolic.graph;
    let mut terms = vec![cost.running];
    let inputs = ((0..).map(Input::Y).zip(&forward.drift))
        .chain((0..).map(Input::Z).zip(&forward.diffusion));
    for (input, &coefficient) in inputs {
        if !graph.is_zero(coefficient) {
            let costate = graph.input(input);
            terms.push(graph.mul(coefficient, costate));
        }
    }
    let hamiltonian = graph.sum(&terms);
    let hamiltonian = symbolic.without_fields(&[hamiltonian])[0];
    let refuse = |why| objective.key_error(why);
    let mut driver = (symbolic.state_gradient(hamiltonian, states + choices.len(), optimiser))
        .map_err(refuse)?;
    let slopes = driver.split_off(states);
    let terminal = (symbolic.state_gradient(cost.terminal, states, optimiser)).map_err(refuse)?;
    let optimal =
        optimal_controls(symbolic, hamiltonian, &slopes, &choices, states).map_err(refuse)?;
    let backward = Backward {
        variables,
        terminal,
        driver,
    };
    Ok((
        backward,
        Game {
            optimiser,
            controls,
            optimal,
            cost,
        },
    ))
}

fn is_control(states: usize) -> impl Fn(Input) -> bool {
    move |input| control(input, states).is_some()
}

fn check_uncontrolled(
    root: &Entry,
    scope: &mut Scope,
    forward: &Forward,
    terminal: Id,
) -> Result<()> {
    let states = forward.drift.len();
    for (entry, Variable { range, .. }) in root.section("forward")?.iter().zip(&forward.variables) {
        let rows = &forward.diffusion[range.start * forward.noise..range.end * forward.noise];
        if let Some(diffusion) = entry.get("diffusion")
            && scope.symbolic.uses(rows, is_control(states))
        {
            return Err(diffusion.refuse(
                "a controlled diffusion is not covered, because its maximum principle needs a \
                 second adjoint equation; keep controls to the drift, or write `backward` by hand",
            ));
        }
    }
    match root
        .get("objective")
        .and_then(|objective| objective.get("terminal"))
    {
        Some(entry) if scope.symbolic.uses(&[terminal], is_control(states)) => {
            Err(entry.refuse("the terminal cost cannot use a control; move that part to `running`"))
        }
        _ => Ok(()),
    }
}

fn bind_costates(scope: &mut Scope, forward: &Forward) -> Vec<Variable> {
    let bind = |state: &Variable| {
        let (name, range) = (costate(&state.name), state.range.clone());
        scope.bind(&name, Shape::Vector(range.len()), Input::Y, range.start);
        scope.bind_z(&name, range.start, range.len(), forward.noise);
        Variable { name, range }
    };
    forward.variables.iter().map(bind).collect()
}

fn read_choices(
    root: &Entry,
    scope: &mut Scope,
    controls: &[Variable],
    states: usize,
) -> Result<Vec<Choice>> {
    let mut choices = Vec::new();
    for (entry, Variable { name, range }) in root.section("controls")?.iter().zip(controls) {
        let mut read =
            |key: &str, barred: &dyn Fn(Input) -> bool, why: &str| -> Result<Option<Vec<Id>>> {
                let Some(entry) = entry.get(key) else {
                    return Ok(None);
                };
                let ids = scope.vector(&entry, range.len())?;
                let ids = scope.symbolic.without_fields(&ids);
                if scope.symbolic.graph.inputs(&ids).into_iter().any(barred) {
                    return Err(entry.refuse(why));
                }
                Ok(Some(ids))
            };
        let varies = |input| input != Input::Time;
        let why = "a bound may use only t and parameters, because one that moves with the state \
                   changes the adjoint equation; use a penalty in `running` instead";
        let (min, max) = (read("min", &varies, why)?, read("max", &varies, why)?);
        let why = "`optimal` cannot use a control outside `E`; write it in the states and costates";
        let optimal = read("optimal", &is_control(states), why)?;
        for k in 0..range.len() {
            let [min, max, optimal] = [&min, &max, &optimal].map(|ids| Some(ids.as_ref()?[k]));
            let number = |bound: Option<Id>| scope.symbolic.graph.as_constant(bound?);
            if number(min)
                .zip(number(max))
                .is_some_and(|(min, max)| min > max)
            {
                return Err(entry.error("`min` is above `max`; exchange them"));
            }
            let name = name.clone();
            choices.push(Choice {
                name,
                min,
                max,
                optimal,
            });
        }
    }
    Ok(choices)
}
