//! A problem as a grid solves it: a table of values steps back in time, and the controls are unknowns of each step.

mod parts;

pub use parts::dirac;

use std::collections::HashMap;

use super::boundary::{Boundary, Domain};
use super::calendar::Calendar;
use super::lower::{lower, truncated_roots};
use super::statement::{Statement, stopping_regions};
use super::symbolic::{Refusable, Symbolic};
use super::{Draws, Law, MOST_STATES, Model, Quantity};
use crate::expr::{Graph, Id, Input, Node, Op};
use parts::{Parts, group};

/// The most components of a node's record.
const MOST_COLUMNS: usize = 48;

/// A node's *record* holds the `Y` inputs and then the `Z` inputs.
///
/// In an FBSDE those are Y and Z themselves. In a game `Y` is the value's gradient, the controls and
/// then the [`GridForm::values`], and `Z` is the value's Hessian. `X(states)` is `alive`.
#[derive(Debug, Clone)]
pub struct GridForm {
    pub graph: Graph,
    pub horizon: f64,
    pub calendar: Calendar,
    pub states: usize,
    pub noise: usize,
    pub initial: Vec<Id>,
    pub draws: Draws,
    /// Its exit is empty: see `exits`.
    pub boundary: Boundary,
    pub drift: Vec<Id>,
    /// Row-major, `states` by `noise`.
    pub diffusion: Vec<Id>,
    /// Per value that steps back, what it gains per unit of time, and what it is at the horizon and at an exit.
    pub rates: Vec<Id>,
    pub terminal: Vec<Id>,
    pub exit_values: Vec<Id>,
    /// The comparisons that end a path.
    pub exits: Vec<Id>,
    pub choice: Option<Choice>,
    /// The numbers of `Y` and `Z` inputs that a record holds.
    pub y_size: usize,
    pub z_size: usize,
    /// The components of [`Model::variables`], and the model's Z.
    pub reported: Vec<Id>,
    pub reported_z: Vec<Id>,
    /// The components of [`Model::mean_field`].
    pub mean_field: Vec<Id>,
    /// The pair terms, as `eval` names them.
    pub pair_terms: Vec<Quantity>,
    /// Before the horizon, and at it.
    pub laws: [Law; 2],
}

/// What a game or control problem adds. Its first value is the one that agents minimise. A planner's
/// includes what an agent costs the others, and a second is then the agent's own cost.
#[derive(Debug, Clone)]
pub struct Choice {
    /// The controls that minimise the Hamiltonian, given the value's derivatives and the law.
    pub optimal: Vec<Id>,
    pub discount: f64,
    pub is_planned: bool,
    pub is_convex: bool,
}

impl GridForm {
    /// The `Y` inputs that step back as tables.
    pub fn values(&self) -> std::ops::Range<usize> {
        self.y_size - self.rates.len()..self.y_size
    }

    /// The floats of a record.
    pub fn width(&self) -> usize {
        self.y_size + self.z_size
    }

    /// Where an input lies in a record.
    pub fn column(&self, input: Input) -> Option<usize> {
        match input {
            Input::Y(i) => Some(i),
            Input::Z(i) => (i < self.z_size).then_some(self.y_size + i),
            _ => None,
        }
    }

    /// Why `model` cannot have a grid, whatever its expressions.
    pub fn obstacle(model: &Model) -> Option<String> {
        let states = model.stated_size();
        if model.common.is_some() {
            return Some("it has common noise".into());
        }
        (states > MOST_STATES)
            .then(|| format!("it has {states} states, and a grid takes up to {MOST_STATES}"))
    }

    /// `statement` was read for a grid, from the same file as `model`.
    pub fn new(symbolic: &mut Symbolic, statement: &Statement, model: &Model) -> Refusable<Self> {
        let (forward, game) = (&statement.forward, statement.game.as_ref());
        let mut parts = Parts::of(symbolic, statement, model);
        if let Some(game) = game {
            parts.add_game(symbolic, statement, game, model)?;
        }
        let mut graph = Graph::default();
        let (running, terminal) = parts.groups(symbolic, statement);
        let initial = vec![group("initial", &statement.initial, false)];
        let initial = lower(symbolic, initial, Some(0.0), &mut graph)?
            .groups
            .concat();
        let fold = |(&x, domain): (&Id, &Domain)| domain.fold(&mut graph, x);
        let initial = initial.iter().zip(&forward.domains).map(fold).collect();
        let running = lower(symbolic, running, None, &mut graph)?;
        let terminal = lower(symbolic, terminal, Some(model.horizon), &mut graph)?;

        let mut groups = running.groups.into_iter();
        let mut next = || groups.next().expect("each group is lowered");
        let (drift, diffusion, rates, exit_values, exits) =
            (next(), next(), next(), next(), next());
        let (mut obstacles, reported, reported_z) = (next().into_iter(), next(), next());
        let (mean_field, optimal) = (next(), next());
        let obstacles = statement
            .backward
            .obstacles
            .iter()
            .map(|both| both.map(|obstacle| obstacle.and_then(|_| obstacles.next())));
        let controls = optimal.len();
        let mut form = Self {
            horizon: model.horizon,
            calendar: Calendar::default(),
            states: drift.len(),
            noise: forward.noise,
            initial,
            draws: model.draws.clone(),
            boundary: Boundary {
                domains: forward.domains.clone(),
                exit: None,
                obstacles: obstacles.collect(),
            },
            y_size: game.map_or(0, |_| drift.len() + controls) + rates.len(),
            z_size: rates.len() * forward.noise,
            choice: game.map(|game| Choice {
                optimal,
                discount: game.discount,
                is_planned: game.objective.is_planned,
                is_convex: model.objective.as_ref().is_some_and(|it| it.is_convex),
            }),
            drift,
            diffusion,
            rates,
            terminal: terminal.groups[0].clone(),
            exit_values,
            exits,
            reported,
            reported_z,
            mean_field,
            pair_terms: pair_terms(&mut graph, &running.law),
            laws: [running.law, terminal.law],
            graph,
        };
        form.complete(model, &statement.dates);
        form.check()?;
        Ok(form)
    }

    fn complete(&mut self, model: &Model, dates: &[f64]) {
        let stops = stopping_regions(
            &mut self.graph,
            &model.backward,
            &self.rates,
            &self.boundary,
        );
        self.mean_field
            .extend(stops.into_iter().flat_map(|it| it.values));
        self.take_logarithms();
        let truncated = truncated_roots(&mut self.graph, &self.diffusion);
        self.replace(&truncated);
        let roots: Vec<Id> = self.expressions().into_iter().map(|id| *id).collect();
        let instants;
        (self.calendar, instants) = Calendar::of(&mut self.graph, &roots, dates, self.horizon);
        self.replace(&instants);

        let (graph, states) = (&self.graph, self.states);
        let Some(choice) = &self.choice else {
            return;
        };
        let read = [
            &self.reported[..],
            &choice.optimal,
            &self.rates,
            &self.laws[0].bodies(),
        ]
        .concat();
        let is_hessian = |input| matches!(input, Input::Z(_) | Input::OtherZ(_));
        self.z_size =
            states * states * usize::from(graph.inputs(&read).into_iter().any(is_hessian));
    }

    /// Makes the logarithm the pair term of a density that must stay positive, since pair terms are mixed and interpolated.
    fn take_logarithms(&mut self) {
        for which in 0..2 {
            let roots = if which == 0 {
                [&self.drift[..], &self.diffusion, &self.rates].concat()
            } else {
                self.terminal.clone()
            };
            let singular = self.graph.applications(&roots, |op| {
                matches!(op, Op::Log | Op::Sqrt | Op::Pow | Op::Div)
            });
            let argument = |id: Id| match self.graph.node(id) {
                Node::Apply(Op::Div, [_, a, _]) | Node::Apply(_, [a, ..]) => {
                    self.graph.split_factor(a).1
                }
                _ => id,
            };
            let (arguments, mut nodes) = (
                Vec::from_iter(singular.into_iter().map(argument)),
                HashMap::new(),
            );
            let fields = self.laws[which].fields.iter_mut().flat_map(|it| {
                it.values
                    .iter_mut()
                    .map(|value| (it.name.starts_with("density("), value))
            });
            for (k, (is_density, value)) in fields.enumerate() {
                let field = self.graph.input(Input::Field(k));
                if is_density && arguments.contains(&field) {
                    *value = self.graph.apply(Op::Log, &[*value]);
                    nodes.insert(field, self.graph.exp(field));
                }
            }
            let old: Vec<Id> = self.readers_of(which).into_iter().map(|id| *id).collect();
            let new = self.graph.replace(&old, &nodes);
            self.readers_of(which)
                .into_iter()
                .zip(new)
                .for_each(|(id, new)| *id = new);
        }
    }

    fn check(&self) -> Refusable<()> {
        if self.width() > MOST_COLUMNS {
            return Err(format!(
                "Y, Z and the controls have over {MOST_COLUMNS} components together"
            ));
        }
        let sums: Vec<Id> = self.laws[0].sums.iter().map(|sum| sum.body).collect();
        let is_held = |input| matches!(input, Input::OtherY(i) if self.values().contains(&i));
        if !self.exits.is_empty() && self.graph.inputs(&sums).into_iter().any(is_held) {
            return Err("a pair term reads the Y of those who have exited".into());
        }
        self.graph.check_limits()
    }

    /// The expressions that read the running law (0) or the terminal one (1).
    fn readers_of(&mut self, law: usize) -> Vec<&mut Id> {
        let [running, terminal, _] = self.all();
        if law == 0 { running } else { terminal }
    }

    fn expressions(&mut self) -> Vec<&mut Id> {
        self.all().into_iter().flatten().collect()
    }

    /// Those that read each law, and those within the laws.
    fn all(&mut self) -> [Vec<&mut Id>; 3] {
        let lists = [
            &mut self.drift,
            &mut self.diffusion,
            &mut self.rates,
            &mut self.exit_values,
            &mut self.exits,
            &mut self.reported,
            &mut self.reported_z,
            &mut self.mean_field,
        ];
        let (mut running, mut averages): (Vec<&mut Id>, Vec<_>) =
            (lists.into_iter().flatten().collect(), Vec::new());
        running.extend(self.boundary.obstacles.iter_mut().flatten().flatten());
        running.extend(
            self.choice
                .iter_mut()
                .flat_map(|choice| &mut choice.optimal),
        );
        running.extend(self.pair_terms.iter_mut().flat_map(|it| &mut it.values));
        for law in &mut self.laws {
            averages.extend(law.fields.iter_mut().flat_map(|it| &mut it.values));
            averages.extend(
                law.moments
                    .iter_mut()
                    .chain(&mut law.sums)
                    .map(|it| &mut it.body),
            );
        }
        [running, self.terminal.iter_mut().collect(), averages]
    }

    fn replace(&mut self, nodes: &HashMap<Id, Id>) {
        let old: Vec<Id> = self.expressions().into_iter().map(|id| *id).collect();
        let new = self.graph.replace(&old, nodes);
        self.expressions()
            .into_iter()
            .zip(new)
            .for_each(|(id, new)| *id = new);
    }
}

/// Each pair term under its name, and a density's logarithm beside it.
fn pair_terms(graph: &mut Graph, law: &Law) -> Vec<Quantity> {
    let (mut terms, mut index) = (Vec::new(), 0..);
    for Quantity { name, values } in &law.fields {
        let fields = values
            .iter()
            .zip(&mut index)
            .map(|(_, k)| graph.input(Input::Field(k)));
        let mut values: Vec<Id> = fields.collect();
        if name.starts_with("density(") {
            values
                .iter_mut()
                .for_each(|id| *id = graph.at_least(f32::MIN_POSITIVE.into(), *id));
            terms.push(Quantity {
                name: format!("log({name})"),
                values: values
                    .iter()
                    .map(|&id| graph.apply(Op::Log, &[id]))
                    .collect(),
            });
        }
        let name = name.clone();
        terms.push(Quantity { name, values });
    }
    terms
}
