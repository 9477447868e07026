//! What the fuzz targets check. The front end is included by path, so that wgpu is not built.

#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/expr/mod.rs"]
mod expr;
#[path = "../../src/problem/mod.rs"]
mod problem;

use error::{Error, Result};
use problem::{Problem, Table};
use serde_json::json;

/// Any text, as a driver and as a planner's cost, is refused or makes a sound problem.
pub fn expression(text: &str) {
    let forward =
        |drift| json!({ "x": { "initial": "normal(2)", "drift": drift, "diffusion": 1 } });
    let params = json!({ "A": [[1, 2], [3, 4]], "d": 2 });
    let equation = json!({
        "params": params, "horizon": 1, "noise": 2, "forward": forward("0"),
        "backward": { "y": { "terminal": 0, "driver": text } },
    });
    let planner = json!({
        "params": params, "horizon": 1, "noise": 2, "forward": forward("y"), "controls": { "y": {} },
        "objective": { "kind": "control", "running": format!("y^2 + {text}") },
    });
    problem(&equation.to_string());
    problem(&planner.to_string());
}

/// A problem that loads can be described, and loads again from what it writes.
pub fn problem(text: &str) {
    if let Ok(problem) = Problem::from_json(text) {
        let again = Problem::from_json(&problem.to_json()).expect("its own output loads");
        assert_eq!(problem.describe(), again.describe());
    }
}

/// A column that is read has one finite number per row.
pub fn table(bytes: &[u8]) {
    let Ok(table) = Table::parse(bytes, "table") else {
        return;
    };
    for values in table.headers().iter().flat_map(|name| table.column(name)) {
        assert_eq!(values.len(), table.rows());
        assert!(values.iter().all(|value| value.is_finite()));
    }
}
