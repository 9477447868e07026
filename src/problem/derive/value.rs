//! The value formulation: the Hamilton-Jacobi-Bellman equation as a BSDE, whose Z gives the costate.

use super::game::Game;
use crate::expr::{Id, Input, Op};
use crate::problem::Variable;
use crate::problem::check::equations::{Backward, Forward};
use crate::problem::symbolic::{Refusable, Symbolic};

/// A time this near the horizon, as a share of it, is the horizon in single precision.
const AT_HORIZON: f64 = 1e-6;

/// The value's equation, and how the costate follows from it.
#[derive(Debug, Clone)]
pub struct Value {
    /// In the costate and the controls, and without the discount's term.
    pub backward: Backward,
    /// The costate in the value's Z, and the same with its terminal condition at the horizon.
    gradient: Vec<Id>,
    reported: Vec<Id>,
}

impl Value {
    /// `costate` is the adjoint equation, and `name` the value's.
    pub fn new(
        symbolic: &mut Symbolic,
        (forward, horizon): (&Forward, f64),
        costate: &Backward,
        game: &Game,
        name: String,
    ) -> Refusable<Self> {
        let alive = forward.alive(&mut symbolic.graph);
        let [running, hamiltonian] = [game.cost.running, game.hamiltonian]
            .map(|rate| symbolic.graph.only_where(alive, rate));
        let mut with_externality = |own: Id, whole: Id| -> Refusable<Id> {
            let on_others = symbolic.externality(whole, game.optimiser)?;
            Ok(symbolic.graph.add(own, on_others))
        };
        let backward = Backward {
            variables: vec![Variable { name, range: 0..1 }],
            terminal: vec![with_externality(game.cost.terminal, game.cost.terminal)?],
            driver: vec![with_externality(running, hamiltonian)?],
            obstacles: Vec::new(),
        };
        // What is reported is read from the running law, where a kernel estimate may be singular.
        let is_smoothed = symbolic.uses(&costate.terminal, |input| input == Input::Count);
        let graph = &mut symbolic.graph;
        // The common noise also moves the value through the law, so only the agent's own shows its gradient.
        let z: Vec<Id> = (0..forward.noise - forward.common_noise)
            .map(|j| graph.input(Input::Z(j)))
            .collect();
        let gradient = graph.least_squares(&forward.own_diffusion(), &z, usize::MAX, 0.0);
        let (time, end) = (
            graph.input(Input::Time),
            graph.constant((1.0 - AT_HORIZON) * horizon),
        );
        let is_before = graph.apply(Op::Less, &[time, end]);
        let ending = |(&before, &at_end): (&Id, &Id)| {
            let at_end = graph.only_where(alive, at_end);
            graph.choose(is_before, before, at_end)
        };
        let reported = match is_smoothed {
            true => gradient.clone(),
            false => gradient.iter().zip(&costate.terminal).map(ending).collect(),
        };
        graph.check_limits()?;
        Ok(Self {
            backward,
            gradient,
            reported,
        })
    }

    /// `roots` with the costate written in the value's Z. Only what `is_reported` is read at the horizon.
    pub fn with_gradient(
        &self,
        symbolic: &mut Symbolic,
        roots: &[Id],
        is_reported: bool,
    ) -> Refusable<Vec<Id>> {
        let costate = if is_reported {
            &self.reported
        } else {
            &self.gradient
        };
        symbolic.rewrite(roots, |input| match input {
            Input::Y(i) => Some(costate[i]),
            _ => None,
        })
    }
}
