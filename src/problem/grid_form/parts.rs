//! From a statement to the expressions that a grid needs, with a planner's cost to the others.

use crate::expr::{Graph, Id, Input, Node, Op};
use crate::problem::derive::game::Game;
use crate::problem::lower::{Group, lower};
use crate::problem::statement::Statement;
use crate::problem::symbolic::{Refusable, Symbolic};
use crate::problem::{Formulation, Model, Quantity};

pub(super) fn group(label: &str, ids: &[Id], derived: bool) -> Group {
    Group {
        label: label.into(),
        ids: ids.to_vec(),
        derived,
    }
}

/// Whether `root` is 0 for an agent who has exited. A control is then, and counts in no average.
fn ends_at_exit(symbolic: &mut Symbolic, root: Id) -> Refusable<bool> {
    let (mut graph, states) = (Graph::default(), symbolic.states);
    let lowered = lower(symbolic, vec![group("", &[root], true)], None, &mut graph)?;
    let fields = lowered.law.field_values();
    let whole = graph.substitute(&lowered.groups[0], |_, input| match input {
        Input::Field(k) => Some(fields[k]),
        _ => None,
    });
    let zero = graph.constant(0.0);
    Ok(graph.substitute(&whole, |_, input| {
        (input == Input::X(states)).then_some(zero)
    }) == [zero])
}

/// The expressions of a grid's form, before they are lowered.
#[derive(Default)]
pub(super) struct Parts {
    drift: Vec<Id>,
    diffusion: Vec<Id>,
    rates: Vec<Id>,
    terminal: Vec<Id>,
    reported: Vec<Id>,
    reported_z: Vec<Id>,
    mean_field: Vec<Id>,
    optimal: Vec<Id>,
    densities: [Vec<Id>; 2],
}

impl Parts {
    /// Those of an FBSDE or a particle system. A game has yet to add its own.
    pub fn of(symbolic: &mut Symbolic, statement: &Statement, model: &Model) -> Self {
        let (forward, backward) = (&statement.forward, &statement.backward);
        let mut inputs = |kind: fn(usize) -> Input, count: usize| -> Vec<Id> {
            (0..count).map(|i| symbolic.graph.input(kind(i))).collect()
        };
        let mut reported = inputs(Input::X, forward.drift.len());
        reported.extend(inputs(Input::Y, backward.driver.len()));
        reported.extend(statement.observed.iter().flat_map(|it| &it.values));
        let is_read = |entry: &&Quantity| model.mean_field.iter().any(|it| it.name == entry.name);
        let mean_field = statement.mean_field.iter().filter(is_read);
        Self {
            drift: forward.drift.clone(),
            diffusion: forward.diffusion.clone(),
            rates: backward.driver.clone(),
            terminal: backward.terminal.clone(),
            reported,
            reported_z: inputs(Input::Z, model.z_size()),
            mean_field: mean_field.flat_map(|it| it.values.clone()).collect(),
            ..Self::default()
        }
    }

    pub fn add_game(
        &mut self,
        symbolic: &mut Symbolic,
        statement: &Statement,
        game: &Game,
        model: &Model,
    ) -> Refusable<()> {
        let (forward, cost) = (&statement.forward, game.cost);
        let (states, controls) = (forward.drift.len(), game.optimal.len());
        let alive = forward.alive(&mut symbolic.graph);
        let hamiltonian = symbolic.graph.only_where(alive, game.hamiltonian);
        let on_others = symbolic.externality(hamiltonian, game.optimiser)?;
        let at_end = symbolic.externality(cost.terminal, game.optimiser)?;
        if forward.exit.is_some() && !ends_at_exit(symbolic, on_others)? {
            return Err(
                "a planner's agents go on moving the others' costs after their exit".into(),
            );
        }
        let graph = &mut symbolic.graph;
        let zero = graph.constant(0.0);
        self.rates = vec![graph.add(cost.running, on_others)];
        self.terminal = vec![graph.add(cost.terminal, at_end)];
        if [on_others, at_end] != [zero; 2] {
            self.rates.push(cost.running);
            self.terminal.push(cost.terminal);
        }
        self.optimal.clone_from(&game.optimal);

        // A record holds the controls, so the formula for them is not put in.
        let y: Vec<Id> = (0..=states + controls)
            .map(|i| graph.input(Input::Y(i)))
            .collect();
        self.reported[2 * states..][..controls].copy_from_slice(&y[states..][..controls]);
        let hessian: Vec<Id> = (0..states * states)
            .map(|i| graph.input(Input::Z(i)))
            .collect();
        let mut slopes = &hessian[..];
        if model.formulation() == Some(Formulation::Value) {
            self.reported.insert(states, y[states + controls]);
            slopes = &y[..states];
        }
        self.reported_z = graph.times_diffusion(slopes, &forward.diffusion, forward.noise);
        let everything = [&self.rates[..], &self.drift, &self.diffusion].concat();
        self.densities = [&everything, &self.terminal].map(|roots| symbolic.densities(roots));
        for ids in [
            &mut self.drift,
            &mut self.diffusion,
            &mut self.rates,
            &mut self.reported,
            &mut self.reported_z,
            &mut self.mean_field,
            &mut self.optimal,
        ] {
            *ids = symbolic.rewrite(ids, |input| match input {
                Input::X(i) if i >= states => Some(y[i]),
                _ => None,
            })?;
        }
        Ok(())
    }

    /// The running groups, in the order in which `GridForm::new` takes them, and the terminal one.
    pub fn groups(
        &self,
        symbolic: &mut Symbolic,
        statement: &Statement,
    ) -> (Vec<Group>, Vec<Group>) {
        let (exits, is_game) = (statement.forward.exit.as_deref(), statement.game.is_some());
        let obstacles = statement.backward.obstacles.iter().flatten().flatten();
        let (zero, one) = (symbolic.graph.constant(0.0), symbolic.graph.constant(1.0));
        let mut given = |ids: &[Id], alive: Id| {
            (symbolic.graph).substitute(ids, |_, input| (input == Input::Alive).then_some(alive))
        };
        let running = vec![
            group("the drift", &given(&self.drift, one), false),
            group("the diffusion", &given(&self.diffusion, one), false),
            group("the running cost", &given(&self.rates, one), is_game),
            group(
                "the terminal value",
                &given(exits.map_or(&[], |_| &self.terminal), zero),
                false,
            ),
            group("the exit", exits.unwrap_or_default(), false),
            group(
                "the obstacle",
                &given(&Vec::from_iter(obstacles.copied()), one),
                false,
            ),
            group("the results", &self.reported, false),
            group("Z", &self.reported_z, false),
            group("the mean field", &self.mean_field, false),
            group("the controls", &given(&self.optimal, one), true),
            group("the densities", &self.densities[0], false),
        ];
        let terminal = group("the terminal value", &given(&self.terminal, one), is_game);
        (
            running,
            vec![terminal, group("the densities", &self.densities[1], false)],
        )
    }
}

impl Symbolic {
    /// The densities that the file asks for within `roots`.
    fn densities(&mut self, roots: &[Id]) -> Vec<Id> {
        let mut sums = self.reachable(roots);
        sums.retain(|&id| match self.graph.node(id) {
            Node::Input(input @ Input::Sum(_)) => self.body(input).is_some_and(|(body, label)| {
                let mut factors = self.graph.reachable(&[body]).into_iter();
                label.starts_with("density(") && factors.any(|it| dirac(&self.graph, it).is_some())
            }),
            _ => false,
        });
        sums
    }
}

/// The component of X in which a factor of a pair sum is a Dirac mass, if it is one.
pub fn dirac(graph: &Graph, id: Id) -> Option<usize> {
    let Node::Apply(Op::Equal, [a, ..]) = graph.node(id) else {
        return None;
    };
    match graph.node(a) {
        Node::Input(Input::Cell(i) | Input::OtherCell(i)) => Some(i),
        _ => None,
    }
}
