//! A problem's equations between checking and lowering: their formulation, and the model that they make.

use std::collections::BTreeSet;

use super::boundary::Boundary;
use super::check::equations::{Backward, Forward};
use super::check::scope::Scope;
use super::derive::form;
use super::derive::game::Game;
use super::derive::value::Value;
use super::lower::{
    Group, add_calendar, add_exit, condition_on_scenarios, guard_poles, lower, standard_summary,
    truncate_roots,
};
use super::model::MOST_STATES;
use super::read::document::Entry;
use super::symbolic::{Label, Refusable, Symbolic};
use super::{Common, Cost, Draws, Formulation, Jumps, Method, Model, Quantity, Settings, Variable};
use crate::Result;
use crate::expr::{Graph, Id, Input, Op};

/// The equations as stated or derived, in which `E` is still an operator.
pub struct Statement {
    pub horizon: f64,
    /// The file's `dates`.
    pub dates: Vec<f64>,
    pub initial: Vec<Id>,
    pub forward: Forward,
    pub backward: Backward,
    pub game: Option<Game>,
    /// If given, it stands in for `backward`, which is then the costate's equation.
    pub value: Option<Value>,
    pub observed: Vec<Quantity>,
    pub mean_field: Vec<Quantity>,
}

impl Statement {
    /// The costate is the more precise, since each path gives its derivative. A jump or a ridge needs the value.
    pub fn formulate(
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
        let is_open = settings.network_method().is_none() && settings.stages.is_none();
        let has_ridge = is_open && !game.objective.is_convex && {
            let drift = game.with_optimal(&mut scope.symbolic, &self.forward.drift);
            let (graph, terminal) = (&mut scope.symbolic.graph, &self.backward.terminal);
            drift.is_ok_and(|drift| form::has_ridge(graph, &drift, terminal, self.horizon))
        };
        let objective = &mut game.objective;
        if objective.hessian.is_some()
            && settings
                .network_method()
                .is_some_and(|it| it != Method::Markovian)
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
        let has_exit = self.forward.exit.is_some();
        let may_have_grid = settings.key_against_grid().is_none()
            && self.initial.len() <= MOST_STATES
            && self.forward.common_noise == 0;
        objective.formulation = match (settings.formulation, objective.obstacle_to_value) {
            // A grid has the value's gradient whatever the noise, and the costate then names it.
            (None | Some(Formulation::Costate), Some(_)) if has_exit && may_have_grid => {
                Formulation::Costate
            }
            (Some(Formulation::Costate), _) if has_exit => {
                return Err(key("formulation")?.error("a costate cannot see what an agent gains by moving its exit; use `value`, or remove this"));
            }
            (_, Some(why)) if has_exit => {
                return Err(root.require("exit", "")?.key_error(format!(
        "a game with an exit is solved through its value, whose Z cannot give the control here, because {why}; give each component noise of its own that no control reaches"
    )));
            }
            _ if has_exit => Formulation::Value,
            (Some(Formulation::Value), Some(why)) => {
                return Err(key("formulation")?.error(format!(
                    "the value's Z cannot give the control here, because {why}; use `costate`"
                )));
            }
            (Some(given), _) => given,
            (None, None) if objective.jumps != Jumps::None || has_ridge => {
                wanted.unwrap_or(Formulation::Value)
            }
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

    pub fn lower(
        &self,
        symbolic: &mut Symbolic,
        draws: Draws,
    ) -> Refusable<(Model, [Vec<Label>; 2])> {
        let Statement {
            forward,
            game,
            value,
            ..
        } = self;
        let backward = value
            .as_ref()
            .map_or(&self.backward, |value| &value.backward);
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
        let mut ending = backward.terminal.clone();
        if let Some(game) = game {
            let cost = game.discounted_cost(&mut symbolic.graph);
            running.push(group("the running cost", &[cost.running], true));
            terminal.push(group("the terminal cost", &[cost.terminal], true));
            ending.extend(forward.exit.iter().map(|_| cost.terminal));
            for (index, group) in running.iter_mut().enumerate() {
                group.ids = game.with_optimal(symbolic, &group.ids)?;
                if let Some(value) = value {
                    let is_reported = (3..3 + self.observed.len()).contains(&index);
                    group.ids = value.with_gradient(symbolic, &group.ids, is_reported)?;
                }
            }
        }

        let ending = self.ending_before_horizon(symbolic, ending)?;
        let (names, alive) = (
            forward.component_names(),
            forward.alive(&mut symbolic.graph),
        );
        let mut summary = match forward.common_noise > 0 && !backward.variables.is_empty() {
            true => standard_summary(symbolic, &names, &forward.domains, alive),
            false => Vec::new(),
        };
        let obstacles: Vec<Id> = backward
            .obstacles
            .iter()
            .flatten()
            .flatten()
            .copied()
            .collect();
        running.extend([
            group("the obstacle", &obstacles, false),
            group(
                "the exit",
                forward.exit.as_deref().unwrap_or_default(),
                false,
            ),
            group(
                "the terminal value",
                ending.as_deref().unwrap_or_default(),
                false,
            ),
            group(
                "the summary",
                &Vec::from_iter(summary.iter().map(|it| it.1)),
                false,
            ),
        ]);

        let mut graph = Graph::default();
        let initial = vec![group("initial", &self.initial, false)];
        let initial = lower(symbolic, initial, Some(0.0), &mut graph)?
            .groups
            .concat();
        let initial = initial
            .iter()
            .zip(&forward.domains)
            .map(|(&x, domain)| domain.fold(&mut graph, x))
            .collect();
        let running = lower(symbolic, running, None, &mut graph)?;
        let terminal = lower(symbolic, terminal, Some(self.horizon), &mut graph)?;

        let (count, mut groups) = (backward.variables.len(), running.groups.into_iter());
        let mut next = || groups.next().expect("each group is lowered");
        let (drift, diffusion) = (next(), next());
        let mut driver: Vec<Id> = (0..count).flat_map(|_| next()).collect();
        let named = self.observed.iter().chain(mean_field);
        let mut observed: Vec<Quantity> = named
            .map(|it| Quantity {
                name: it.name.clone(),
                values: next(),
            })
            .collect();
        let cost = game.as_ref().map(|_| Cost {
            running: next()[0],
            terminal: terminal.groups[count][0],
        });
        let (mut obstacles, conditions, lowered_ending) = (next().into_iter(), next(), next());
        summary
            .iter_mut()
            .zip(next())
            .for_each(|(entry, id)| entry.1 = id);
        if let Some(game) = game.as_ref().filter(|_| value.is_some()) {
            let value = graph.input(Input::Y(0));
            let decay = graph.scale(game.discount, value);
            driver[0] = graph.sub(driver[0], decay);
        }
        let mut model = Model {
            graph,
            horizon: self.horizon,
            calendar: Default::default(),
            noise: forward.noise,
            forward: forward.variables.clone(),
            backward: backward.variables.clone(),
            initial,
            draws,
            drift,
            diffusion,
            driver,
            terminal: terminal.groups[..count].concat(),
            mean_field: observed.split_off(self.observed.len()),
            observed,
            cost,
            objective: game.as_ref().map(|game| game.objective.clone()),
            law: running.law,
            terminal_law: terminal.law,
            boundary: Boundary {
                domains: forward.domains.clone(),
                exit: None,
                obstacles: backward
                    .obstacles
                    .iter()
                    .map(|both| both.map(|it| it.and_then(|_| obstacles.next())))
                    .collect(),
            },
            common: (forward.common_noise > 0).then(|| Common {
                noise: forward.common_noise,
                laws: Default::default(),
                summary: Vec::new(),
                terminal: ending.map(|_| lowered_ending[..backward.terminal.len()].to_vec()),
            }),
        };
        if forward.exit.is_some() {
            let is_planned = model.objective.as_ref().is_some_and(|it| it.is_planned);
            let holds_y = !(is_planned && model.has_mean_field());
            add_exit(&mut model, conditions, &lowered_ending, holds_y);
        }
        model.mean_field.extend(stopping_regions(
            &mut model.graph,
            &model.backward,
            &model.driver,
            &model.boundary,
        ));
        truncate_roots(&mut model);
        guard_poles(&mut model);
        add_calendar(&mut model, &self.dates);
        if model.common.is_some() {
            condition_on_scenarios(&mut model, &summary, &names, &running.moment_labels);
        }
        Ok((model, [running.moment_labels, terminal.moment_labels]))
    }

    /// The terminal values, if they are wanted before T: at an exit, or as a guide to a scenario's network.
    fn ending_before_horizon(
        &self,
        symbolic: &mut Symbolic,
        values: Vec<Id>,
    ) -> Refusable<Option<Vec<Id>>> {
        let has_sums = symbolic.uses(&values, |input| matches!(input, Input::Sum(_)));
        match self.forward.exit {
        Some(_) if has_sums => Err("with an `exit`, a terminal value cannot have a pair term, `density` or `cdf`; use moments such as `E(x)` there".into()),
        Some(_) => Ok(Some(values)),
        None => Ok((self.forward.common_noise > 0 && !has_sums).then_some(values)),
    }
    }
}

/// Where it is best to stop, waiting one step loses so little that a network's error can hide it. So Y
/// counts as on an obstacle within this share of it.
const CONTACT: f64 = 0.002;

/// `stop(y)` for each variable with an obstacle: 1 where it lies on one. On an obstacle of 0, such as
/// a worthless option, that takes a driver that presses Y onto it.
pub fn stopping_regions(
    graph: &mut Graph,
    variables: &[Variable],
    driver: &[Id],
    boundary: &Boundary,
) -> Vec<Quantity> {
    let has_obstacle = |it: &&Variable| {
        boundary
            .obstacles
            .get(it.range.start)
            .is_some_and(|both| *both != [None; 2])
    };
    let region = |Variable { name, range }: &Variable| {
        let stops = |i: usize| {
            let (y, [min, max], never) = (
                graph.input(Input::Y(i)),
                boundary.obstacles[i],
                graph.constant(0.0),
            );
            let mut touches = |obstacle: Id, side: f64| {
                let gap = graph.sub(y, obstacle);
                let (gap, push) = (graph.scale(side, gap), graph.scale(side, driver[i]));
                let size = graph.apply(Op::Abs, &[obstacle]);
                let margin = graph.scale(CONTACT, size);
                let (is_near, is_on) = (
                    graph.less(gap, margin),
                    graph.apply(Op::AtMost, &[gap, never]),
                );
                let is_pressed = graph.less(push, never);
                let is_held = graph.mul(is_on, is_pressed);
                graph.max(is_near, is_held)
            };
            let below = min.map_or(never, |min| touches(min, 1.0));
            let above = max.map_or(never, |max| touches(max, -1.0));
            graph.max(below, above)
        };
        Quantity {
            name: format!("stop({name})"),
            values: range.clone().map(stops).collect(),
        }
    };
    variables.iter().filter(has_obstacle).map(region).collect()
}
