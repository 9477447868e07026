//! What tells one problem from another, so that a run is never resumed with the wrong one.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::files::{self, sha256};
use super::folder::PROBLEM;
use crate::problem::{Formulation, Problem};
use crate::{Error, Result};

/// Keys that do not change what is solved.
const COSMETIC: [&str; 3] = ["$schema", "name", "description"];
/// Sections whose order lays out the solver's arrays.
const ORDERED: [&str; 4] = ["forward", "backward", "controls", "observe"];
const LISTED_DIFFERENCES: usize = 5;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// The problem file with its defaults filled in, but only the solver keys that its user gave.
    pub problem: Map<String, Value>,
    /// The checksum of the rows of the initial law's data, if it has any.
    pub data_sha256: Option<String>,
    /// What a game's networks stand for. In format 1 that is always the costate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub formulation: Option<Formulation>,
    /// Why a grid gave way to the method that solves it, if one did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handed_over: Option<String>,
}

impl Identity {
    /// `document` is the problem's own, or one that points to a copy of its data file.
    pub fn new(problem: &Problem, document: &Value) -> Self {
        let mut file = Map::from_iter([("name".to_owned(), json!(problem.name()))]);
        file.extend(document.as_object().cloned().unwrap_or_default());
        file.entry("noise").or_insert(json!(1));
        for (section, defaults) in [
            ("forward", &[("drift", 0), ("diffusion", 0)][..]),
            ("backward", &[("driver", 0)]),
            ("controls", &[("size", 1)]),
        ] {
            members(file.get_mut(section)).for_each(|variable| fill(variable, defaults));
        }
        if let Some(objective) = file.get_mut("objective") {
            fill(objective, &[("running", 0), ("terminal", 0)]);
        }
        let data = &problem.model().draws.data;
        let identity = Self {
            problem: file,
            handed_over: None,
            formulation: problem.model().formulation(),
            data_sha256: (!data.is_empty()).then(|| sha256(bytemuck::cast_slice(data))),
        };
        identity.with_settings(&json!(problem.settings()))
    }

    /// The same with another `solver` block, whose null keys are left out.
    pub fn with_settings(&self, settings: &Value) -> Self {
        let mut settings = settings.as_object().cloned().unwrap_or_default();
        settings.retain(|_, value| !value.is_null());
        let mut changed = self.clone();
        changed.problem.insert("solver".to_owned(), settings.into());
        changed
    }

    /// The problem itself, with its data file in the run's `folder`.
    pub fn to_problem(&self, folder: &Path) -> Result<Problem> {
        let mut file = self.problem.clone();
        for name in data_names(&mut file) {
            *name = json!(
                folder
                    .join(name.as_str().unwrap_or_default())
                    .to_string_lossy()
            );
        }
        let problem = Problem::from_json(&format!("{:#}", Value::from(file)));
        let formulation = self.formulation.unwrap_or(Formulation::Costate);
        problem
            .and_then(|problem| problem.in_formulation(formulation))
            .map_err(|why| {
                Error::Input(format!(
                    "cannot restore the problem of {}: {why}",
                    folder.display()
                ))
            })
    }

    /// How `problem` differs from this one, the problem of the run in `folder`. A solver key that it
    /// adds is no difference if the run took that value, as the folder's `problem.json` says.
    pub fn difference(&self, problem: &Problem, folder: &Path) -> Option<String> {
        let (given, mut taken) = (Self::new(problem, problem.document()), self.clone());
        let solved = files::read(&folder.join(PROBLEM)).ok();
        let solved = solved.and_then(|bytes| serde_json::from_slice::<Value>(&bytes).ok());
        let solved = solved.unwrap_or_default();
        for key in keys(&given.problem["solver"]) {
            if is_same(&given.problem["solver"][key], &solved["solver"][key]) {
                taken.problem["solver"][key] = solved["solver"][key].clone();
            }
        }
        let mut found = taken.differences(&given);
        if found.is_empty() {
            return None;
        }
        if found.len() > LISTED_DIFFERENCES {
            let more = found.split_off(LISTED_DIFFERENCES).len();
            found.push(format!("and {more} more"));
        }
        Some(found.join("; "))
    }

    /// Refuses to resume the run in `folder` with another problem.
    pub fn expect_same(&self, problem: &Problem, folder: &Path) -> Result<()> {
        self.difference(problem, folder).map_or(Ok(()), |difference| {
            let place = folder.display();
            Err(Error::Input(format!(
                "{place} holds a run of a different problem: {difference}. Carry it on as it was \
                 with `mvbsde solve {place} --resume`, or solve this one in another folder with \
                 `--start-from {place}`."
            )))
        })
    }

    fn differences(&self, given: &Self) -> Vec<String> {
        let [was, is] = [self, given].map(|identity| {
            let mut file = identity.problem.clone();
            file.retain(|key, _| !COSMETIC.contains(&key.as_str()));
            data_names(&mut file).for_each(|name| *name = Value::Null);
            Value::from(file)
        });
        let mut found = Vec::new();
        compare("", &was, &is, &mut found);
        if found.is_empty() {
            let order = |file: &Value, section: &str| Vec::from_iter(keys(&file[section]).cloned());
            let moved = ORDERED
                .iter()
                .filter(|section| order(&was, section) != order(&is, section));
            found.extend(moved.map(|section| format!("`{section}` is in another order")));
        }
        if self.data_sha256 != given.data_sha256 {
            found.push("the initial law's data differ".to_owned());
        }
        found
    }
}

fn members(section: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    section
        .and_then(Value::as_object_mut)
        .into_iter()
        .flat_map(Map::values_mut)
}

fn keys(value: &Value) -> impl Iterator<Item = &String> {
    value.as_object().into_iter().flat_map(Map::keys)
}

fn fill(object: &mut Value, defaults: &[(&str, u8)]) {
    for &(key, default) in defaults {
        if object.get(key).is_none() {
            object[key] = default.into();
        }
    }
}

/// Each place where an initial law names its data file.
pub fn data_names(file: &mut Map<String, Value>) -> impl Iterator<Item = &mut Value> {
    members(file.get_mut("forward")).filter_map(|variable| variable.pointer_mut("/initial/file"))
}

fn compare(path: &str, was: &Value, is: &Value, found: &mut Vec<String>) {
    if was.is_object() && is.is_object() {
        let dot = if path.is_empty() { "" } else { "." };
        for key in keys(was).chain(keys(is).filter(|key| was.get(key).is_none())) {
            compare(&format!("{path}{dot}{key}"), &was[key], &is[key], found);
        }
    } else if !is_same(was, is) {
        let shown = |value: &Value| match value {
            Value::Null => "not given".to_owned(),
            value => format!("{:.80}", value.to_string()),
        };
        found.push(format!(
            "{path} was {} and is now {}",
            shown(was),
            shown(is)
        ));
    }
}

/// Equality that takes 1 and 1.0 for the same number.
fn is_same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(_), Value::Number(_)) if a.is_f64() || b.is_f64() => {
            a.as_f64() == b.as_f64()
        }
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_same(a, b))
        }
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn difference(forward: &str, rest: &str) -> Option<String> {
        let problem = |forward: &str, rest: &str| {
            let text = format!(
                r#"{{"forward": {{{forward}}}, "backward": {{"y": {{"terminal": "a"}}}}, {rest}}}"#
            );
            Problem::from_json(&text).unwrap()
        };
        let saved = problem(
            r#""a": {"initial": 0}, "b": {"initial": 1}"#,
            r#""horizon": 1"#,
        );
        Identity::new(&saved, saved.document())
            .difference(&problem(forward, rest), Path::new("none"))
    }

    #[test]
    fn names_spelt_out_defaults_and_number_formats_are_no_difference() {
        let forward = r#""a": {"drift": 0, "initial": 0.0}, "b": {"initial": "1"}"#;
        assert_eq!(
            difference(forward, r#""name": "New", "noise": 1, "horizon": 1.0"#),
            None
        );
    }

    #[test]
    fn values_and_the_order_of_variables_are() {
        let swapped = r#""b": {"initial": 1}, "a": {"initial": 0}"#;
        let found = |rest| difference(swapped, rest).unwrap();
        assert_eq!(found(r#""horizon": 1"#), "`forward` is in another order");
        assert_eq!(found(r#""horizon": 2"#), "horizon was 1 and is now 2");
    }
}
