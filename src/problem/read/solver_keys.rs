//! The keys of the `solver` block, and what each holds.

use serde_json::{Map, Value, json};

use crate::problem::MOST_STATES;
use crate::problem::calendar::MAX_STEPS;

/// The coarsest grid of an error estimate has half of these.
pub const NODES: Holds = Holds::Count(16, 16_384);
pub const MAX_LAYERS: usize = 6;
pub const MAX_WIDTH: usize = 512;
pub const MAX_CUTS: usize = 16;
pub const SCHEDULES: &[&str] = &["cosine", "constant"];

pub enum Holds {
    Choice(&'static [&'static str]),
    Count(usize, usize),
    /// A number in (0, 1].
    Positive,
    /// A number in [0, 1).
    Fraction,
    /// A number from 0 to this.
    UpTo(f64),
    Widths,
    Nodes,
    Schedule,
    Seed,
}

#[rustfmt::skip]
pub const KEYS: &[(&str, Holds, &str)] = &[
    ("formulation", Holds::Choice(&["costate", "value"]), "The backward equation of a game or control problem."),
    ("method", Holds::Choice(&["deep-bsde", "dbdp", "markovian", "grid"]), "The method."),
    ("mean_field", Holds::Choice(&["learned", "direct"]), "How pair terms enter the FBSDE."),
    ("tolerance", Holds::Positive, "The wanted relative error of Y at t = 0, the statistics and the cost."),
    ("scheme", Holds::Choice(&["euler", "richardson"]), "The time-stepping scheme."),
    ("steps", Holds::Count(1, MAX_STEPS), "The number of time steps."),
    ("nodes", Holds::Nodes, "A grid's nodes along each state, or one number for all."),
    ("grading", Holds::UpTo(8.0), "The log of how much shorter the last steps are than the first."),
    ("particles", Holds::Count(1, 1_000_000_000), "The population per stage."),
    ("scenarios", Holds::Count(1, 1_000_000_000), "The paths of the common noise that the population is shared among."),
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
            Holds::UpTo(most) => {
                json!({ "type": ["number", "string"], "minimum": 0, "maximum": most })
            }
            Holds::Widths => list(Holds::Count(1, MAX_WIDTH), MAX_LAYERS),
            Holds::Nodes => json!({ "anyOf": [NODES.schema(), list(NODES, MOST_STATES)] }),
            Holds::Schedule => {
                json!({ "anyOf": [{ "enum": SCHEDULES }, list(Holds::Fraction, MAX_CUTS)] })
            }
            Holds::Seed => json!({ "type": ["integer", "string"], "minimum": 0 }),
        }
    }
}
