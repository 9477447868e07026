//! From a document to a checked model.

use std::path::PathBuf;

use super::check::data::Data;
use super::check::equations::{self, Backward};
use super::check::scope::{Role, Scope, check_name};
use super::check::settings::{check_against, read_settings};
use super::check::value::Context;
use super::derive::game::{self, Game};
use super::derive::saddle;
use super::exact::read_exact;
use super::grid_form::GridForm;
use super::print::notation::Derivation;
use super::read::document::{Document, Entry};
use super::read::schema::{SECTIONS, keys};
use super::statement::Statement;
use super::symbolic::{Label, Refusable};
use super::{Exact, Formulation, Model, Quantity, Settings, Variable};
use crate::{Error, Result};

/// The most components of all observed quantities together.
const MAX_OBSERVED: usize = 4096;

/// All that follows from a problem file.
#[derive(Debug)]
pub struct Compiled {
    /// The equations.
    pub model: Model,
    /// The same for a grid, or why there is none.
    pub grid_form: Refusable<GridForm>,
    /// Why no solve could be trusted, if that is so.
    pub refusal: Option<Error>,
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
    /// What may not be what was meant.
    pub warnings: Vec<String>,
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
    let grid_form = for_grid(&root, &settings, &model);
    if let Some(block) = root.get("solver") {
        check_against(&block, &settings, &model, grid_form.as_ref().err())?;
    }
    if let Some(why) = grid_form.as_ref().err().filter(|_| model.needs_grid()) {
        return Err(root.require("exit", "")?.key_error(format!(
            "a game with an exit needs a grid, or noise of each component's own that no control reaches, and no \
             grid can solve this, because {why}; change one of the two"
        )));
    }
    let refusal = model
        .calendar
        .refusal
        .clone()
        .map(|why| root.error_near(why))
        .or(scope.refusal.take())
        .or_else(|| Some(root.get("objective")?.key_error(saddle::refusal(&model)?)));
    if model
        .boundary
        .exit
        .as_ref()
        .is_some_and(|exit| exit.is_immediate)
    {
        let message = "this holds at every start, so everybody exits at t = 0 and takes the terminal value there";
        scope
            .warnings
            .push(root.require("exit", "")?.warning(message));
    }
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
    let warnings = std::mem::take(&mut scope.warnings);
    let derivation = game.map(|game| Derivation::new(scope, &forward, backward, game, value));
    Ok(Compiled {
        model,
        grid_form,
        refusal,
        exact,
        settings,
        data_file,
        moment_labels,
        derivation,
        warnings,
    })
}

/// Reads the file again, with the law and the controls as a grid has them.
fn for_grid(root: &Entry, settings: &Settings, model: &Model) -> Refusable<GridForm> {
    let by_key = || {
        Some(format!(
            "`solver.{}` is given",
            settings.key_against_grid()?
        ))
    };
    if let Some(why) = GridForm::obstacle(model).or_else(by_key) {
        return Err(why);
    }
    let mut scope = Scope::new(root).map_err(|error| error.to_string())?;
    scope.is_for_grid = true;
    let statement = read_statement(root, &mut scope, &mut Data::default());
    let statement = statement.map_err(|error| error.to_string())?;
    GridForm::new(&mut scope.symbolic, &statement, model)
}

fn read_statement<'a>(
    root: &Entry<'a>,
    scope: &mut Scope<'a>,
    data: &mut Data,
) -> Result<Statement> {
    let is_game = declare_variables(root, scope)?;
    scope.resolve_all(Role::Parameter)?;
    let horizon = read_horizon(root, scope)?;
    scope.dates = read_dates(root, scope, horizon)?;
    let (variables, initial) = equations::read_initial(root, scope, data)?;
    let mut forward = equations::read_space(root, scope, variables)?;
    let (backward, game): (Backward, _) = if is_game {
        let controls = game::bind_controls(root, scope, initial.len())?;
        equations::read_forward(root, scope, &mut forward)?;
        let (backward, game) = game::derive(root, scope, &forward, controls)?;
        (backward, Some(game))
    } else {
        let backward = equations::read_backward(root, scope, forward.noise)?;
        equations::read_forward(root, scope, &mut forward)?;
        (backward, None)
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
        dates: scope.dates.clone().unwrap_or_default(),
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
        (None, None) => Ok(false),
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

fn read_dates(root: &Entry, scope: &mut Scope, horizon: f64) -> Result<Option<Vec<f64>>> {
    let Some(entry) = root.get("dates") else {
        return Ok(None);
    };
    let dates = scope
        .value(&entry, Context::Equation)?
        .numbers(&scope.symbolic.graph);
    let dates = dates
        .ok_or_else(|| entry.refuse("these must be constants; use only numbers and parameters"))?;
    // A date that is computed may miss the horizon by a rounding.
    let at_end = |date: f64| {
        if (date / horizon - 1.0).abs() < 1e-12 {
            horizon
        } else {
            date
        }
    };
    let dates: Vec<f64> = dates.into_iter().map(at_end).collect();
    match dates.iter().find(|date| !(0.0..=horizon).contains(*date)) {
        Some(date) => Err(entry.error(format!(
            "{date} is outside the horizon; use dates from 0 to {horizon}"
        ))),
        None => Ok(Some(dates)),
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
