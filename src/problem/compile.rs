//! From a document to a checked model.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::check::data::Data;
use super::check::equations::{self, Backward, Forward};
use super::check::scope::{Role, Scope, check_name};
use super::check::settings::read_settings;
use super::check::value::Context;
use super::derive::form;
use super::derive::game::{self, Game};
use super::derive::value::Value;
use super::exact::read_exact;
use super::lower::{Group, Lowered, guard_poles, lower, truncate_roots};
use super::print::notation::Derivation;
use super::read::document::{Document, Entry};
use super::read::schema::{SECTIONS, keys};
use super::symbolic::{Label, Refusable, Symbolic};
use super::{
    Cost, Draws, Exact, Formulation, MAX_SIZE, Method, Model, Quantity, Settings, Variable,
};
use crate::Result;
use crate::expr::{Graph, Id, Input};

/// The most components of all observed quantities together.
const MAX_OBSERVED: usize = 4096;

/// All that follows from a problem file.
#[derive(Debug)]
pub struct Compiled {
    /// The equations.
    pub model: Model,
    /// The known solution.
    pub exact: Option<Exact>,
    /// The `solver` block.
    pub settings: Settings,
    /// The file that the initial law draws from.
    pub data_file: Option<PathBuf>,
    /// The user's words for the moments before T, and at T.
    pub moment_labels: [Vec<Label>; 2],
    /// The equations derived for a game or control problem.
    pub derivation: Option<Derivation>,
}

/// The equations as stated or derived, in which `E` is still an operator.
struct Statement {
    horizon: f64,
    initial: Vec<Id>,
    forward: Forward,
    backward: Backward,
    game: Option<Game>,
    /// If given, it stands in for `backward`, which is then the costate's equation.
    value: Option<Value>,
    observed: Vec<Quantity>,
    mean_field: Vec<Quantity>,
}

/// Checks `document` and builds its model. A game that leaves its formulation open gets `formulation`,
/// if that is given.
pub fn compile(document: &Document, formulation: Option<Formulation>) -> Result<Compiled> {
    let root = document.root();
    root.allow_keys(keys(SECTIONS))?;
    for key in ["name", "description"] {
        root.get(key).map(|entry| entry.text()).transpose()?;
    }
    let mut scope = Scope::new(&root)?;
    let mut data = Data::default();
    let mut statement = read_statement(&root, &mut scope, &mut data)?;
    let settings = root
        .get("solver")
        .map(|block| read_settings(&block, &mut scope));
    let settings = settings.transpose()?.unwrap_or_default();
    statement.formulate(&root, &mut scope, &settings, formulation)?;
    let mut draws = std::mem::take(&mut scope.draws);
    let data_file = data.finish(&mut draws);
    let (mut model, moment_labels) =
        (statement.lower(&mut scope.symbolic, draws)).map_err(|why| root.error_near(why))?;
    truncate_roots(&mut model);
    guard_poles(&mut model);
    let exact = read_exact(
        &root,
        &mut scope,
        &mut model,
        statement.game.as_ref(),
        &statement.backward.variables,
    )?;
    let Statement {
        forward,
        backward,
        game,
        value,
        ..
    } = statement;
    let derivation = game.map(|game| Derivation::new(scope, &forward, backward, game, value));
    Ok(Compiled {
        model,
        exact,
        settings,
        data_file,
        moment_labels,
        derivation,
    })
}

fn read_statement<'a>(
    root: &Entry<'a>,
    scope: &mut Scope<'a>,
    data: &mut Data,
) -> Result<Statement> {
    let is_game = declare_variables(root, scope)?;
    scope.resolve_all(Role::Parameter)?;
    let horizon = read_horizon(root, scope)?;
    let noise = root
        .get("noise")
        .map_or(Ok(1), |noise| scope.count(&noise, 1..=MAX_SIZE))?;
    let (variables, initial) = equations::read_initial(root, scope, data)?;
    let (forward, backward, game) = if is_game {
        let controls = game::bind_controls(root, scope, initial.len())?;
        let forward = equations::read_forward(root, scope, variables, noise)?;
        let (backward, game) = game::derive(root, scope, &forward, controls)?;
        (forward, backward, Some(game))
    } else {
        let backward = equations::read_backward(root, scope, noise)?;
        (
            equations::read_forward(root, scope, variables, noise)?,
            backward,
            None,
        )
    };
    let observed = read_observed(root, scope, game.as_ref())?;
    scope.resolve_all(Role::Definition)?;
    scope.resolve_all(Role::MeanField)?;
    let entries = scope
        .values()
        .filter(|(_, role, _)| *role == Role::MeanField);
    let mean_field = entries.map(|(name, _, value)| Quantity {
        name: name.into(),
        values: value.ids.clone(),
    });
    let mean_field = mean_field.collect();
    Ok(Statement {
        horizon,
        initial,
        forward,
        backward,
        game,
        value: None,
        observed,
        mean_field,
    })
}

/// Declares every variable, and tells whether the file states a game or control problem.
fn declare_variables<'a>(root: &Entry<'a>, scope: &mut Scope<'a>) -> Result<bool> {
    let example = r#"{ "x": { "initial": 0, "diffusion": 1 } }"#;
    equations::declare(&root.require("forward", example)?, scope)?;
    match (
        root.get("backward"),
        root.get("controls").or(root.get("objective")),
    ) {
        (Some(backward), None) => equations::declare(&backward, scope).map(|()| false),
        (None, Some(_)) => game::declare(root, scope).map(|()| true),
        (Some(backward), Some(_)) => Err(backward.key_error(
            "the backward equations follow from `controls` and `objective`; remove those or this",
        )),
        (None, None) => Err(root
            .error("there is nothing to solve for; add `backward`, or `controls` and `objective`")),
    }
}

fn read_horizon(root: &Entry, scope: &mut Scope) -> Result<f64> {
    let entry = root.require("horizon", "1")?;
    let horizon = scope.number(&entry)?;
    if !(1e-12..=1e12).contains(&horizon) {
        return Err(entry.error(format!(
            "{horizon} is out of range; use a positive time, from 1e-12 to 1e12"
        )));
    }
    match root.get("params").and_then(|params| params.get("T")) {
        Some(parameter) if scope.number(&parameter)? != horizon => Err(parameter.key_error(
            "`T` is the horizon, but `horizon` differs; write \"horizon\": \"T\" and set only `T`",
        )),
        _ => Ok(horizon),
    }
}

fn read_observed(root: &Entry, scope: &mut Scope, game: Option<&Game>) -> Result<Vec<Quantity>> {
    let mut observed = Vec::new();
    if let Some(Game {
        controls, optimal, ..
    }) = game
    {
        let first = controls[0].range.start;
        observed.extend(controls.iter().map(|Variable { name, range }| Quantity {
            name: name.clone(),
            values: optimal[range.start - first..range.end - first].to_vec(),
        }));
    }
    let mut size = 0;
    for entry in root.section("observe")? {
        check_name(entry.key(), &entry)?;
        if scope.role(entry.key()) == Some(Role::Variable) {
            return Err(entry.key_error("this variable is reported already; choose another name"));
        }
        let values = scope.value(&entry, Context::Equation)?.ids;
        size += values.len();
        if size > MAX_OBSERVED {
            return Err(entry.error(format!(
                "too much is observed: the limit is {MAX_OBSERVED} components"
            )));
        }
        observed.push(Quantity {
            name: entry.key().into(),
            values,
        });
    }
    Ok(observed)
}

impl Statement {
    /// The costate is the more precise, since each path gives its derivative. A jump or a ridge needs the value.
    fn formulate(
        &mut self,
        root: &Entry,
        scope: &mut Scope,
        settings: &Settings,
        wanted: Option<Formulation>,
    ) -> Result<()> {
        let key = |name: &str| root.require("solver", "{}")?.require(name, "\"costate\"");
        let Some(game) = &mut self.game else {
            return match settings.formulation {
                Some(_) => Err(key("formulation")?.key_error(
                    "only a problem with an `objective` has a formulation; remove this",
                )),
                None => Ok(()),
            };
        };
        let is_open = settings.method.is_none() && settings.stages.is_none();
        let has_ridge = is_open && !game.objective.is_convex && {
            let drift = game.with_optimal(&mut scope.symbolic, &self.forward.drift);
            let (graph, terminal) = (&mut scope.symbolic.graph, &self.backward.terminal);
            drift.is_ok_and(|drift| form::has_ridge(graph, &drift, terminal, self.horizon))
        };
        let objective = &mut game.objective;
        if objective.hessian.is_some() && settings.method.is_some_and(|it| it != Method::Markovian)
        {
            return Err(key("method")?.error(
                "with a control in the diffusion, this method would lower its loss by turning the noise off; \
                 use `markovian`, or remove this",
            ));
        }
        let named = self.observed.iter().chain(&self.mean_field);
        let named: Vec<Id> = named.flat_map(|it| &it.values).copied().collect();
        if scope
            .symbolic
            .uses(&named, |input| matches!(input, Input::Z(_)))
        {
            objective
                .obstacle_to_value
                .get_or_insert("an expression uses the Z of a costate");
        }
        objective.formulation = match (settings.formulation, objective.obstacle_to_value) {
            (Some(Formulation::Value), Some(why)) => {
                return Err(key("formulation")?.error(format!(
                    "the value's Z cannot give the control here, because {why}; use `costate`"
                )));
            }
            (Some(given), _) => given,
            (None, None) if objective.jumps || has_ridge => wanted.unwrap_or(Formulation::Value),
            (None, None) => wanted.unwrap_or(Formulation::Costate),
            (None, Some(_)) => Formulation::Costate,
        };
        if objective.formulation == Formulation::Costate {
            return Ok(());
        }
        let mut name = "value".to_owned();
        while scope.role(&name).is_some() || self.observed.iter().any(|it| it.name == name) {
            name.push('_');
        }
        let value = Value::new(
            &mut scope.symbolic,
            (&self.forward, self.horizon),
            &self.backward,
            game,
            name,
        );
        self.value = Some(value.map_err(|why| root.error_near(why))?);
        let costates = self
            .backward
            .variables
            .iter()
            .map(|Variable { name, range }| Quantity {
                name: name.clone(),
                values: range
                    .clone()
                    .map(|i| scope.symbolic.graph.input(Input::Y(i)))
                    .collect(),
            });
        self.observed.splice(..0, costates);
        Ok(())
    }

    fn lower(&self, symbolic: &mut Symbolic, draws: Draws) -> Refusable<(Model, [Vec<Label>; 2])> {
        let Statement {
            forward,
            backward,
            game,
            value,
            ..
        } = self;
        let backward = value.as_ref().map_or(backward, |value| &value.backward);
        let group = |label: &str, ids: &[Id], derived| Group {
            label: label.into(),
            ids: ids.to_vec(),
            derived,
        };
        let per_variable = |what: &str, ids: &[Id]| -> Vec<Group> {
            let one = |Variable { name, range }: &Variable| {
                group(
                    &format!("the {what} of {name}"),
                    &ids[range.clone()],
                    game.is_some(),
                )
            };
            backward.variables.iter().map(one).collect()
        };
        let mut running = vec![
            group("the drift", &forward.drift, false),
            group("the diffusion", &forward.diffusion, false),
        ];
        running.extend(per_variable("driver", &backward.driver));
        running.extend(
            self.observed
                .iter()
                .map(|q| group(&q.name, &q.values, false)),
        );
        // An entry that nothing reads before T would only add work.
        let roots: Vec<Id> = running
            .iter()
            .flat_map(|group| &group.ids)
            .copied()
            .collect();
        let read: BTreeSet<Id> = symbolic.reachable(&roots).into_iter().collect();
        let is_read = |entry: &&Quantity| entry.values.iter().all(|id| read.contains(id));
        let mean_field: Vec<&Quantity> = self.mean_field.iter().filter(is_read).collect();
        running.extend(mean_field.iter().map(|q| group(&q.name, &q.values, false)));
        let mut terminal = per_variable("terminal value", &backward.terminal);
        if let Some(game) = game {
            let cost = game.discounted_cost(&mut symbolic.graph);
            running.push(group("the running cost", &[cost.running], true));
            terminal.push(group("the terminal cost", &[cost.terminal], true));
            for (index, group) in running.iter_mut().enumerate() {
                group.ids = game.with_optimal(symbolic, &group.ids)?;
                if let Some(value) = value {
                    let is_reported = (3..3 + self.observed.len()).contains(&index);
                    group.ids = value.with_gradient(symbolic, &group.ids, is_reported)?;
                }
            }
        }

        let mut graph = Graph::default();
        let initial = vec![group("initial", &self.initial, false)];
        let initial = lower(symbolic, initial, Some(0.0), &mut graph)?
            .groups
            .concat();
        let running = lower(symbolic, running, None, &mut graph)?;
        let terminal = lower(symbolic, terminal, Some(self.horizon), &mut graph)?;
        let count = backward.variables.len();
        let last = |lowered: &Lowered| lowered.groups[lowered.groups.len() - 1][0];
        let named = self
            .observed
            .iter()
            .chain(mean_field)
            .zip(&running.groups[2 + count..]);
        let named = named.map(|(quantity, ids)| Quantity {
            name: quantity.name.clone(),
            values: ids.clone(),
        });
        let mut observed: Vec<Quantity> = named.collect();
        let mut driver = running.groups[2..2 + count].concat();
        if let Some(game) = game.as_ref().filter(|_| value.is_some()) {
            let value = graph.input(Input::Y(0));
            let decay = graph.scale(game.discount, value);
            driver[0] = graph.sub(driver[0], decay);
        }
        let model = Model {
            graph,
            horizon: self.horizon,
            noise: forward.noise,
            forward: forward.variables.clone(),
            backward: backward.variables.clone(),
            initial,
            draws,
            drift: running.groups[0].clone(),
            diffusion: running.groups[1].clone(),
            driver,
            terminal: terminal.groups[..count].concat(),
            mean_field: observed.split_off(self.observed.len()),
            observed,
            cost: game.as_ref().map(|_| Cost {
                running: last(&running),
                terminal: last(&terminal),
            }),
            objective: game.as_ref().map(|game| game.objective.clone()),
            law: running.law,
            terminal_law: terminal.law,
        };
        Ok((model, [running.moment_labels, terminal.moment_labels]))
    }
}
