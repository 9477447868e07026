//! The keys of a problem file. The checks and the JSON Schema both read these tables.

use serde_json::{Map, Value, json};

use super::solver_keys::solver_schema;

/// A key, what it holds, and what it means.
pub struct Key(&'static str, Holds, &'static str);

enum Holds {
    Text,
    Expression,
    /// Expressions under names of the user's choice.
    Expressions,
    /// Objects with these keys, under names of the user's choice.
    Objects(&'static [Key], &'static [&'static str]),
    Initial,
    Objective,
    Kind,
    Columns,
    Solver,
}

#[rustfmt::skip]
pub const SECTIONS: &[Key] = &[
    Key("$schema", Holds::Text, "Where an editor finds this schema."),
    Key("name", Holds::Text, "The title of reports."),
    Key("description", Holds::Text, "A note for the reader."),
    Key("params", Holds::Expressions, "Named constants: numbers, vectors or matrices."),
    Key("horizon", Holds::Expression, "The final time T."),
    Key("dates", Holds::Expression, "Times that every grid holds, at which `on_date` is 1."),
    Key("noise", Holds::Expression, "The number of Brownian motions. The default is 1."),
    Key("common_noise", Holds::Expression, "The number of Brownian motions that all agents share. The default is 0."),
    Key("define", Holds::Expressions, "Named sub-expressions, in any order."),
    Key("mean_field", Holds::Expressions,
        "Functions of t, the agent's forward variables and the law, each learned as a whole."),
    Key("forward", Holds::Objects(FORWARD, &["initial"]), "dX = drift dt + diffusion dW."),
    Key("backward", Holds::Objects(BACKWARD, &["terminal"]), "dY = -driver dt + Z dW."),
    Key("exit", Holds::Expression, "A comparison in t and the forward variables, or a list of them. An agent stops when one first holds."),
    Key("controls", Holds::Objects(CONTROL, &[]), "What each agent chooses."),
    Key("objective", Holds::Objective, "The cost to minimise, in place of `backward`."),
    Key("observe", Holds::Expressions, "More quantities to report and plot."),
    Key("exact", Holds::Expressions, "A known solution, used only to report errors."),
    Key("exact_when", Holds::Expression, "The condition on the parameters for `exact` to hold."),
    Key("solver", Holds::Solver, "Settings to fix. The solver chooses those left out."),
];

#[rustfmt::skip]
pub const FORWARD: &[Key] = &[
    Key("initial", Holds::Initial, "The value at t = 0, which sets the variable's size."),
    Key("drift", Holds::Expression, "The coefficient of dt. The default is 0."),
    Key("diffusion", Holds::Expression, "The coefficient of dW. The default is 0."),
    Key("common_diffusion", Holds::Expression, "The coefficient of the common noise. The default is 0."),
    Key("min", Holds::Expression, "A reflecting wall below."),
    Key("max", Holds::Expression, "A reflecting wall above."),
    Key("period", Holds::Expression, "The length of the circle that the variable lives on."),
];

#[rustfmt::skip]
pub const BACKWARD: &[Key] = &[
    Key("terminal", Holds::Expression, "The value at T, which sets the variable's size."),
    Key("driver", Holds::Expression, "Minus the coefficient of dt. The default is 0."),
    Key("min", Holds::Expression, "An obstacle below, as for optimal stopping."),
    Key("max", Holds::Expression, "An obstacle above."),
];

#[rustfmt::skip]
pub const CONTROL: &[Key] = &[
    Key("size", Holds::Expression, "The number of components. The default is 1."),
    Key("min", Holds::Expression, "A lower bound."),
    Key("max", Holds::Expression, "An upper bound."),
    Key("optimal", Holds::Expression, "The minimiser of a Hamiltonian that is not quadratic."),
];

#[rustfmt::skip]
pub const OBJECTIVE: &[Key] = &[
    Key("kind", Holds::Kind, "`game` for a Nash equilibrium, `control` for the planner's optimum."),
    Key("running", Holds::Expression, "The cost per unit of time. The default is 0."),
    Key("terminal", Holds::Expression, "The cost at T. The default is 0."),
    Key("discount", Holds::Expression, "A rate: costs at time t are weighted by exp(-rate * t). The default is 0."),
];

#[rustfmt::skip]
pub const DATA: &[Key] = &[
    Key("file", Holds::Text, "A CSV or .npy file, relative to the problem file."),
    Key("columns", Holds::Columns, "Names, or positions from 0. The default is every column."),
];

/// The names in a table of keys.
pub fn keys(table: &'static [Key]) -> impl Iterator<Item = &'static str> {
    table.iter().map(|key| key.0)
}

/// The JSON Schema of a problem file.
pub fn schema() -> Value {
    let mut schema = object(SECTIONS, &["horizon", "forward"]);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "mvbsde problem".into();
    schema["dependencies"] = json!({
        "controls": ["objective"],
        "objective": ["controls"],
        "backward": { "not": { "required": ["objective"] } },
    });
    schema
}

fn object(table: &[Key], required: &[&str]) -> Value {
    let property = |Key(name, holds, meaning): &Key| {
        let mut schema = holds.schema();
        schema["description"] = (*meaning).into();
        (name.to_string(), schema)
    };
    let properties: Map<String, Value> = table.iter().map(property).collect();
    json!({
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": false,
    })
}

impl Holds {
    fn schema(&self) -> Value {
        let named = |each: Value| json!({ "type": "object", "additionalProperties": each });
        match self {
            Holds::Text => json!({ "type": "string" }),
            Holds::Expression => json!({ "type": ["number", "string", "array", "boolean"] }),
            Holds::Expressions => named(Holds::Expression.schema()),
            Holds::Objects(table, required) => named(object(table, required)),
            Holds::Initial => {
                json!({ "anyOf": [Holds::Expression.schema(), object(DATA, &["file"])] })
            }
            Holds::Objective => object(OBJECTIVE, &["kind"]),
            Holds::Kind => json!({ "enum": ["game", "control"] }),
            Holds::Columns => json!({
                "type": ["array", "string", "integer"],
                "items": { "type": ["string", "integer"] },
            }),
            Holds::Solver => solver_schema(),
        }
    }
}
