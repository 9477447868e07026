//! Checks the `solver` block, and describes it for editors.

use serde_json::{Map, Value, json};

use super::Settings;
use super::document::Entry;
use super::scope::Scope;
use super::text::suggestion;
use crate::Result;

const MAX_LAYERS: usize = 6;
const MAX_WIDTH: usize = 512;
const MAX_CUTS: usize = 16;
const SCHEDULES: &[&str] = &["cosine", "constant"];

enum Holds {
    Choice(&'static [&'static str]),
    Count(usize, usize),
    /// A number in (0, 1].
    Positive,
    /// A number in [0, 1).
    Fraction,
    Widths,
    Schedule,
    Seed,
}

#[rustfmt::skip]
const KEYS: &[(&str, Holds, &str)] = &[
    ("method", Holds::Choice(&["deep-bsde", "dbdp"]), "The BSDE solver."),
    ("mean_field", Holds::Choice(&["learned", "direct"]), "How pair terms enter the FBSDE."),
    ("tolerance", Holds::Positive, "The wanted relative error of Y at t = 0."),
    ("scheme", Holds::Choice(&["euler", "richardson"]), "The time-stepping scheme."),
    ("steps", Holds::Count(1, 10_000), "The number of time steps."),
    ("particles", Holds::Count(1, 1_000_000_000), "The population per stage."),
    ("labelled", Holds::Count(1, 1_000_000_000), "How many particles get pair-term labels."),
    ("stages", Holds::Count(1, 100_000), "Stages of fictitious play."),
    ("iterations", Holds::Count(1, 10_000_000), "Optimiser steps on the BSDE per stage."),
    ("fit_iterations", Holds::Count(1, 10_000_000), "Optimiser steps on the fit per stage."),
    ("batch", Holds::Count(1, 1 << 20), "Paths per optimiser step."),
    ("hidden", Holds::Widths, "The widths of the hidden layers."),
    ("activation", Holds::Choice(&["ramp", "relu", "tanh", "silu"]), "The hidden layers' activation."),
    ("learning_rate", Holds::Positive, "The starting learning rate."),
    ("schedule", Holds::Schedule, "How the rate falls, or the fractions at which it is cut."),
    ("damping", Holds::Fraction, "The weight kept on the previous stage's mean field."),
    ("storage", Holds::Choice(&["f32", "f16"]), "How the pair kernel stores the population."),
    ("seed", Holds::Seed, "One seed on one device gives the same bits."),
];

/// The keys of the `solver` block.
pub fn solver_keys() -> impl Iterator<Item = &'static str> {
    KEYS.iter().map(|key| key.0)
}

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

/// The JSON Schema of the `solver` block.
pub fn solver_schema() -> Value {
    let property = |(key, holds, meaning): &(&str, Holds, &str)| {
        let mut schema = holds.schema();
        schema["description"] = (*meaning).into();
        (key.to_string(), schema)
    };
    let properties: Map<String, Value> = KEYS.iter().map(property).collect();
    json!({ "type": "object", "properties": properties, "additionalProperties": false })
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
            Holds::Widths => {
                Holds::Count(1, MAX_WIDTH).read_list(entry, scope, MAX_LAYERS, "[24, 24]")
            }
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

    fn schema(&self) -> Value {
        let list = |each: Holds, most: usize| {
            let items = each.schema();
            json!({ "type": "array", "items": items, "maxItems": most })
        };
        match self {
            Holds::Choice(choices) => json!({ "enum": choices }),
            Holds::Count(least, most) => {
                json!({ "type": ["integer", "string"], "minimum": least, "maximum": most })
            }
            Holds::Positive => {
                json!({ "type": ["number", "string"], "exclusiveMinimum": 0, "maximum": 1 })
            }
            Holds::Fraction => {
                json!({ "type": ["number", "string"], "minimum": 0, "exclusiveMaximum": 1 })
            }
            Holds::Widths => list(Holds::Count(1, MAX_WIDTH), MAX_LAYERS),
            Holds::Schedule => {
                json!({ "anyOf": [{ "enum": SCHEDULES }, list(Holds::Fraction, MAX_CUTS)] })
            }
            Holds::Seed => json!({ "type": ["integer", "string"], "minimum": 0 }),
        }
    }
}
