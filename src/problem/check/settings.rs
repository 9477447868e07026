//! Checks the `solver` block.

use serde_json::{Map, Value};

use super::scope::Scope;
use crate::Result;
use crate::problem::read::document::Entry;
use crate::problem::read::solver_keys::{
    Holds, KEYS, MAX_CUTS, MAX_LAYERS, MAX_WIDTH, NODES, SCHEDULES, solver_keys,
};
use crate::problem::read::text::suggestion;
use crate::problem::{MAX_MEMBERS, MOST_STATES, Model, Settings};

/// The settings in the `solver` block. A number may be an expression in the parameters.
pub fn read_settings(block: &Entry, scope: &mut Scope) -> Result<Settings> {
    block.allow_keys(solver_keys())?;
    let mut checked = Map::new();
    for (key, holds, _) in KEYS {
        if let Some(entry) = block.get(key) {
            checked.insert(key.to_string(), holds.read(&entry, scope)?);
        }
    }
    let settings: Settings =
        serde_json::from_value(checked.into()).map_err(|cause| block.error(cause.to_string()))?;
    if let (Some(labelled), Some(particles)) = (settings.labelled, settings.particles)
        && labelled > particles
    {
        return Err(block.error(format!(
            "`labelled` is {labelled}, but there are only {particles} particles; lower it"
        )));
    }
    Ok(settings)
}

/// Refuses settings that cannot serve these equations.
/// `against_grid` says why no grid can, if that is so.
pub fn check_against(
    block: &Entry,
    settings: &Settings,
    model: &Model,
    against_grid: Option<&String>,
) -> Result<()> {
    let key = |name: &str| block.require(name, "1");
    if let Some(why) = against_grid.filter(|_| settings.asks_for_grid()) {
        let asking = if settings.nodes.is_some() {
            "nodes"
        } else {
            "method"
        };
        return Err(key(asking)?.error(format!(
            "no grid can solve this, because {why}; remove this, or that"
        )));
    }
    let states = model.stated_size();
    if let Some(nodes) = settings
        .nodes
        .as_ref()
        .filter(|it| ![1, states].contains(&it.len()))
    {
        return Err(key("nodes")?.error(format!(
            "this has {} numbers for {states} states; give one for each, or one for all",
            nodes.len()
        )));
    }
    if settings.network_method().is_some()
        && !settings.is_markovian()
        && model.needs_decoupling_field()
        && !model.is_particle_system()
    {
        return Err(key("method")?.error(
            "walls, periods, exits, obstacles and common noise need Y as a function of the state; use `markovian`, or remove this",
        ));
    }
    let Some(scenarios) = settings.scenarios else {
        return Ok(());
    };
    let why = match settings.particles {
        _ if model.common.is_none() => {
            "there is no common noise; add \"common_noise\": 1, or remove this".into()
        }
        Some(particles) if particles < 2 * scenarios => format!(
            "{particles} particles are too few for {scenarios} scenarios, each of which needs at least 2, and some 32 to be accurate; raise `solver.particles`, or lower this"
        ),
        Some(particles) if particles / scenarios > MAX_MEMBERS => format!(
            "a scenario holds at most {MAX_MEMBERS} particles; raise this to {}, or lower `solver.particles`",
            particles.div_ceil(MAX_MEMBERS)
        ),
        _ => return Ok(()),
    };
    Err(key("scenarios")?.error(why))
}

/// The word among `choices` that `entry` holds, in any letter case.
pub fn choice(entry: &Entry, choices: &[&'static str]) -> Result<&'static str> {
    let word = entry.value.as_str().unwrap_or_default().trim();
    let found = choices
        .iter()
        .find(|choice| choice.eq_ignore_ascii_case(word));
    found.copied().ok_or_else(|| {
        let remedy = suggestion(word, choices.iter().copied());
        entry.error(format!("unknown value; {remedy}"))
    })
}

impl Holds {
    fn read(&self, entry: &Entry, scope: &mut Scope) -> Result<Value> {
        match self {
            Holds::Choice(choices) => Ok(choice(entry, choices)?.into()),
            Holds::Count(least, most) => Ok(scope.count(entry, *least..=*most)?.into()),
            Holds::Positive => match scope.number(entry)? {
                value if value > 0.0 && value <= 1.0 => Ok(value.into()),
                value => {
                    Err(entry.error(format!("{value} is out of range; use a number in (0, 1]")))
                }
            },
            Holds::Fraction => match scope.number(entry)? {
                value if (0.0..1.0).contains(&value) => Ok(value.into()),
                value => {
                    Err(entry.error(format!("{value} is out of range; use a number in [0, 1)")))
                }
            },
            Holds::UpTo(most) => match scope.number(entry)? {
                value if (0.0..=*most).contains(&value) => Ok(value.into()),
                value => Err(entry.error(format!(
                    "{value} is out of range; use a number from 0 to {most}"
                ))),
            },
            Holds::Widths => {
                Holds::Count(1, MAX_WIDTH).read_list(entry, scope, MAX_LAYERS, "[24, 24]")
            }
            Holds::Nodes if entry.value.is_array() => {
                NODES.read_list(entry, scope, MOST_STATES, "[64, 32]")
            }
            Holds::Nodes => Ok(vec![NODES.read(entry, scope)?].into()),
            Holds::Schedule if entry.value.is_string() => Ok(choice(entry, SCHEDULES)?.into()),
            Holds::Schedule => Holds::Fraction.read_list(entry, scope, MAX_CUTS, "[0.5, 0.75]"),
            Holds::Seed if entry.value.is_u64() => Ok(entry.value.clone()),
            Holds::Seed => Holds::Count(0, u32::MAX as usize).read(entry, scope),
        }
    }

    fn read_list(
        &self,
        entry: &Entry,
        scope: &mut Scope,
        most: usize,
        example: &str,
    ) -> Result<Value> {
        let items = entry
            .items()
            .filter(|items| items.len() <= most)
            .ok_or_else(|| {
                entry.error(format!(
                    "write a list of at most {most} numbers, such as {example}"
                ))
            })?;
        items.iter().map(|item| self.read(item, scope)).collect()
    }
}
