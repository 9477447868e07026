//! `sweep.json`: which runs a sweep has, and the folder of each.

use std::collections::HashSet;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::run::files::{self, FORMAT, damaged, sha256};
use crate::run::folder::SWEEP_PLAN;
use crate::run::text::file_name;
use crate::{Error, Result};

pub const SEED_KEY: &str = "solver.seed";

/// Far more runs than anyone can wait for, and few enough to list.
const MOST_RUNS: usize = 10_000;

/// Keys that move together, each with its values. The first names the dimension.
pub type Dimension = Vec<(String, Vec<String>)>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    format: u32,
    /// The first key of each dimension.
    pub over: Vec<String>,
    /// The product of the dimensions.
    pub cases: Vec<Case>,
}

/// One value for each key.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Case {
    /// Each key with its value, as typed.
    pub set: Vec<(String, String)>,
    /// The sub-folders of its seeds 1, 2, ...
    pub runs: Vec<String>,
}

impl Plan {
    pub fn new(dimensions: &[Dimension], seeds: usize) -> Result<Self> {
        check(dimensions, seeds)?;
        let mut cases = vec![Case::default()];
        for dimension in dimensions {
            let extended = |case: &Case, index: usize| {
                let mut case = case.clone();
                let values = dimension.iter();
                case.set
                    .extend(values.map(|(key, values)| (key.clone(), values[index].clone())));
                case
            };
            let indices = || 0..dimension[0].1.len();
            let product = cases
                .iter()
                .flat_map(|case| indices().map(|i| extended(case, i)));
            cases = product.collect();
        }

        let over: Vec<_> = dimensions.iter().map(|keys| keys[0].0.clone()).collect();
        let mut taken = HashSet::new();
        for case in &mut cases {
            let named = case.set.iter().filter(|(key, _)| over.contains(key));
            let named: String = named
                .map(|(key, value)| format!("{}={value}_", short(key)))
                .collect();
            let mut prefix = if named.is_empty() {
                named
            } else {
                file_name(&named)
            };
            // Different values can give one name, once shortened or on a disk that ignores case.
            if !taken.insert(prefix.to_lowercase()) {
                prefix += &format!("{}_", &sha256(format!("{:?}", case.set).as_bytes())[..8]);
            }
            case.runs = (1..=seeds)
                .map(|seed| format!("{prefix}seed={seed}"))
                .collect();
        }
        Ok(Self {
            format: FORMAT,
            over,
            cases,
        })
    }

    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(SWEEP_PLAN);
        let plan: Self = files::parse_json(&path, &files::read(&path)?)?;
        let keys = |case: &Case| {
            case.set
                .iter()
                .map(|(key, _)| key.clone())
                .collect::<Vec<_>>()
        };
        let Some(first) = plan.cases.first().map(keys) else {
            return Err(damaged(&path, "it has no cases"));
        };
        if plan.cases.iter().any(|case| keys(case) != first) {
            return Err(damaged(&path, "its cases differ in their keys"));
        }
        Ok(plan)
    }
}

impl Case {
    pub fn value(&self, key: &str) -> &str {
        let pair = self.set.iter().find(|pair| pair.0 == key);
        pair.map_or("", |pair| &pair.1)
    }

    /// The values of these keys, for a legend: `d = 5, method = dbdp`.
    pub fn label(&self, keys: &[String]) -> String {
        let parts = keys
            .iter()
            .map(|key| format!("{} = {}", short(key), self.value(key)));
        parts.collect::<Vec<_>>().join(", ")
    }
}

/// A key without the block that it is in.
pub fn short(key: &str) -> &str {
    let mut blocks = ["solver.", "params."].into_iter();
    blocks
        .find_map(|block| key.strip_prefix(block))
        .unwrap_or(key)
}

fn check(dimensions: &[Dimension], seeds: usize) -> Result<()> {
    let refuse = |message| Err(Error::Input(message));
    let mut keys = HashSet::new();
    let mut runs = seeds;
    for dimension in dimensions {
        let (first, first_values) = &dimension[0];
        let count = first_values.len();
        for (key, values) in dimension {
            if !keys.insert(key.strip_prefix("params.").unwrap_or(key)) {
                return refuse(format!(
                    "`{key}` is swept twice. Give all its values in one list."
                ));
            }
            if values.len() != count {
                return refuse(format!(
                    "`{key}` moves with `{first}`, so it needs {count} values, but it has {}.",
                    values.len()
                ));
            }
        }
        let row = |index: usize| dimension.iter().map(move |(_, values)| &values[index]);
        let mut rows = HashSet::new();
        if let Some(index) = (0..count).find(|&index| !rows.insert(Vec::from_iter(row(index)))) {
            let value = &first_values[index];
            return refuse(format!(
                "`{first}` has the value {value} twice. Leave one out."
            ));
        }
        runs = runs.saturating_mul(count);
    }
    if !(1..=MOST_RUNS).contains(&runs) {
        return refuse(format!(
            "a sweep has 1 to {MOST_RUNS} runs, but its values and seeds make {runs}."
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(key: &str, values: &[&str]) -> (String, Vec<String>) {
        (
            key.into(),
            values.iter().map(|value| value.to_string()).collect(),
        )
    }

    #[test]
    fn dimensions_multiply_and_their_keys_move_together() {
        let sizes = vec![
            key("d", &["5", "8"]),
            key("solver.particles", &["500", "800"]),
        ];
        let methods = vec![key("solver.method", &["deep-bsde", "dbdp"])];
        let plan = Plan::new(&[sizes, methods], 2).unwrap();
        let particles: Vec<_> = plan
            .cases
            .iter()
            .map(|case| case.value("solver.particles"))
            .collect();
        assert_eq!(particles, ["500", "500", "800", "800"]);
        assert_eq!(
            plan.cases[3].runs,
            ["d=8_method=dbdp_seed=1", "d=8_method=dbdp_seed=2"]
        );
    }

    #[test]
    fn values_that_look_alike_get_folders_of_their_own() {
        let plan = Plan::new(&[vec![key("a", &["x+y", "x*y", "X/y"])]], 1).unwrap();
        let folders: HashSet<_> = plan
            .cases
            .iter()
            .map(|case| case.runs[0].to_lowercase())
            .collect();
        assert_eq!(folders.len(), 3);
    }

    #[test]
    fn uneven_or_repeated_lists_are_refused() {
        let refusal = |dimensions: &[Dimension]| Plan::new(dimensions, 1).unwrap_err().to_string();
        assert!(refusal(&[vec![key("a", &["1", "2"]), key("b", &["1"])]]).contains("needs 2"));
        assert!(refusal(&[vec![key("a", &["1", "1"])]]).contains("value 1 twice"));
        assert!(
            refusal(&[vec![key("a", &["1"])], vec![key("params.a", &["2"])]])
                .contains("swept twice")
        );
    }
}
