//! From `controls` and `objective` to backward equations, by the stochastic maximum principle or
//! by dynamic programming.

use super::adjoint::Optimiser;
use super::line_search::Bounds;
use super::optimum::{Choice, Hamiltonian, control, optimal_controls};
use super::{audit, form};
use crate::Result;
use crate::expr::{Graph, Id, Input, Shape};
use crate::problem::check::equations::{Backward, Forward, slice};
use crate::problem::check::scope::{Role, Scope};
use crate::problem::check::settings::choice;
use crate::problem::read::document::Entry;
use crate::problem::read::schema::{CONTROL, OBJECTIVE, keys};
use crate::problem::symbolic::{Refusable, Symbolic};
use crate::problem::{Cost, Formulation, MAX_SIZE, Objective, Variable};

/// Beyond this rate times the horizon, the discount leaves single precision.
const MOST_DISCOUNTING: f64 = 80.0;

/// What a game or control problem has besides its backward equations.
#[derive(Debug, Clone)]
pub struct Game {
    /// Who minimises.
    pub optimiser: Optimiser,
    /// What the solver is told of it. Its formulation is the costate's until `compile` has chosen.
    pub objective: Objective,
    /// The rate of discount.
    pub discount: f64,
    /// With the controls still standing for themselves.
    pub hamiltonian: Id,
    /// The controls, as the components of X that follow the states.
    pub controls: Vec<Variable>,
    /// The optimal value of each of those components.
    pub optimal: Vec<Id>,
    /// The objective before any discount, in the states and the controls.
    pub cost: Cost,
}

impl Game {
    /// The costs as they count at t = 0.
    pub fn discounted_cost(&self, graph: &mut Graph) -> Cost {
        let time = graph.input(Input::Time);
        let exponent = graph.scale(-self.discount, time);
        let factor = graph.exp(exponent);
        Cost {
            running: graph.mul(factor, self.cost.running),
            terminal: graph.mul(factor, self.cost.terminal),
        }
    }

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
    if let Some(entry) = objective.get("terminal")
        && scope.symbolic.uses(&[cost.terminal], is_control(states))
    {
        return Err(
            entry.refuse("the terminal cost cannot use a control; move that part to `running`")
        );
    }
    if optimiser == Optimiser::Planner && forward.exit.is_some() {
        check_planned_exit(&objective, &mut scope.symbolic, forward, cost)?;
    }
    let discount = read_discount(root, &objective, scope)?;
    let is_for_grid = scope.is_for_grid;
    let hessian = match is_for_grid {
        true => Some((0..states).collect()),
        false => hessian_columns(root, scope, forward)?,
    };
    let (variables, z) = bind_costates(scope, forward, hessian.as_deref());
    let choices = read_choices(root, scope, &controls, states)?;
    let horizon = scope.number(&root.require("horizon", "1")?)?;

    let symbolic = &mut scope.symbolic;
    let graph = &mut symbolic.graph;
    let y: Vec<Id> = (0..states).map(|i| graph.input(Input::Y(i))).collect();
    // With the Hessian held fixed, Z is linear in the diffusion, which so counts twice.
    let share = if hessian.is_some() { 0.5 } else { 1.0 };
    let mut terms = vec![cost.running];
    let products = (forward.drift.iter().zip(&y).map(|pair| (1.0, pair)))
        .chain(forward.diffusion.iter().zip(&z).map(|pair| (share, pair)));
    for (share, (&coefficient, &costate)) in products {
        let product = graph.mul(coefficient, costate);
        terms.push(graph.scale(share, product));
    }
    // What the common noise adds to Z through the law does not depend on the diffusion, and counts in full.
    for (index, &coefficient) in forward.diffusion.iter().enumerate() {
        if hessian.is_some() && index % forward.noise + forward.common_noise >= forward.noise {
            let through_law = graph.input(Input::Z(index));
            let product = graph.mul(coefficient, through_law);
            terms.push(graph.scale(0.5, product));
        }
    }
    let hamiltonian = graph.sum(&terms);
    let hamiltonian = symbolic.without_fields(&[hamiltonian])[0];
    let refuse = |why| objective.key_error(why);
    let mut driver = (symbolic.state_gradient(hamiltonian, states + choices.len(), optimiser))
        .map_err(refuse)?;
    let slopes = driver.split_off(states);
    for (driver, y) in driver.iter_mut().zip(y) {
        let decay = symbolic.graph.scale(discount, y);
        *driver = symbolic.graph.sub(*driver, decay);
    }
    let terminal = (symbolic.state_gradient(cost.terminal, states, optimiser)).map_err(refuse)?;
    let on_others = symbolic
        .externality(hamiltonian, optimiser)
        .map_err(refuse)?;
    let minimised = Hamiltonian {
        value: symbolic.graph.add(hamiltonian, on_others),
        slopes: &slopes,
        first: states,
        alive: forward.alive(&mut symbolic.graph),
        horizon,
        is_for_grid,
    };
    let mut optimal = optimal_controls(symbolic, &minimised, &choices).map_err(refuse)?;
    if !is_for_grid {
        audit::formulas(root, scope, forward, (&minimised, &choices), &mut optimal)?;
        audit::walls(root, scope, forward, &choices)?;
    }
    let symbolic = &mut scope.symbolic;
    let objective = Objective {
        is_planned: optimiser == Optimiser::Planner,
        controls: controls.iter().map(|it| it.name.clone()).collect(),
        formulation: Formulation::Costate,
        is_convex: form::is_convex(symbolic, forward, cost, optimiser),
        jumps: form::jumps(symbolic, forward, cost, optimiser),
        obstacle_to_value: form::obstacle_to_value(symbolic, forward),
        hessian,
    };
    let backward = Backward {
        variables,
        terminal,
        driver,
        obstacles: Vec::new(),
    };
    Ok((
        backward,
        Game {
            optimiser,
            objective,
            discount,
            hamiltonian,
            controls,
            optimal,
            cost,
        },
    ))
}

fn is_control(states: usize) -> impl Fn(Input) -> bool {
    move |input| control(input, states).is_some()
}

/// Refuses the ways in which an exit would move the others' costs that the value's equation leaves out.
fn check_planned_exit(
    objective: &Entry,
    symbolic: &mut Symbolic,
    forward: &Forward,
    cost: Cost,
) -> Result<()> {
    let averages = |symbolic: &Symbolic, roots: &[Id]| -> Vec<Id> {
        let inputs = symbolic.graph.inputs(roots).into_iter();
        inputs
            .filter_map(|input| Some(symbolic.body(input)?.0))
            .collect()
    };
    let running = averages(symbolic, &[&forward.drift[..], &[cost.running]].concat());
    let why = if !averages(symbolic, &[cost.terminal]).is_empty() {
        "its terminal cost cannot use the law; move that part to `running`"
    } else if symbolic.uses(&running, is_control(forward.drift.len())) {
        "no average can be taken of a control; average the states instead"
    } else {
        return Ok(());
    };
    Err(objective.key_error(format!(
        "a planner whose agents can exit is covered only in part: {why}, or solve the game"
    )))
}

fn read_discount(root: &Entry, objective: &Entry, scope: &mut Scope) -> Result<f64> {
    let Some(entry) = objective.get("discount") else {
        return Ok(0.0);
    };
    let rate = scope.number(&entry)?;
    let most = MOST_DISCOUNTING / scope.number(&root.require("horizon", "1")?)?;
    if rate.abs() > most {
        return Err(entry.error(format!(
            "{rate} is out of range; use a rate per unit of time, of size up to {most}, or a shorter horizon"
        )));
    }
    Ok(rate)
}

/// If a control reaches the diffusion: the states that the noise moves.
fn hessian_columns(
    root: &Entry,
    scope: &mut Scope,
    forward: &Forward,
) -> Result<Option<Vec<usize>>> {
    if !scope
        .symbolic
        .uses(&forward.diffusion, is_control(forward.drift.len()))
    {
        return Ok(None);
    }
    let rows = forward.diffusion.chunks(forward.noise).enumerate();
    let noisy = rows.filter(|(_, row)| row.iter().any(|&id| !scope.symbolic.graph.is_zero(id)));
    let noisy: Vec<usize> = noisy.map(|(state, _)| state).collect();
    let own_noise = forward.noise - forward.common_noise;
    let lacks_own = |&state: &usize| {
        forward.diffusion[state * forward.noise..][..own_noise]
            .iter()
            .all(|&id| scope.symbolic.graph.is_zero(id))
    };
    if noisy.iter().any(lacks_own) {
        return Err(root.require("forward", "{}")?.key_error(
        "a control in a diffusion needs the value's curvature, which common noise alone cannot show, since it moves the law too; give each component that has a `common_diffusion` a `diffusion` as well",
    ));
    }
    if noisy.len() > own_noise {
        return Err(root.require("forward", "{}")?.key_error(format!(
            "a control in a diffusion needs the value's curvature in each of the {} components that \
             have noise, and {} Brownian motions cannot show it; give each one noise of its own, \
             or remove a state that follows from the others",
            noisy.len(), own_noise )));
    }
    Ok(Some(noisy))
}

/// Also gives Z, row-major.
fn bind_costates(
    scope: &mut Scope,
    forward: &Forward,
    hessian: Option<&[usize]>,
) -> (Vec<Variable>, Vec<Id>) {
    let (states, noise) = (forward.drift.len(), forward.noise);
    let graph = &mut scope.symbolic.graph;
    let z = if scope.is_for_grid {
        let hessian: Vec<Id> = (0..states * states)
            .map(|i| graph.input(Input::Z(i)))
            .collect();
        graph.times_diffusion(&hessian, &forward.diffusion, noise)
    } else {
        let sizes = (states, noise, forward.common_noise);
        crate::problem::z_values(graph, sizes, &forward.diffusion, hessian)
    };
    let bind = |state: &Variable| {
        let (name, range) = (costate(&state.name), state.range.clone());
        scope.bind(&name, Shape::Vector(range.len()), Input::Y, range.start);
        scope.bind_z_to(&name, &z[range.start * noise..range.end * noise], noise);
        Variable { name, range }
    };
    (forward.variables.iter().map(bind).collect(), z)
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
                bounds: Bounds { min, max },
                optimal,
            });
        }
    }
    Ok(choices)
}
