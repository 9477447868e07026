//! `stages.csv`: one row of named numbers per stage.

use std::collections::BTreeMap;
use std::path::Path;

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;
use serde_json::Value;

use super::files::{self, unreadable};
use super::outcome::Seconds;
use super::text::{component, number_cell, to_csv};
use crate::Result;
use crate::solver::{Errors, Stage};

/// Numbers by column name.
pub type Row = IndexMap<String, f64>;

pub const STAGE: &str = "stage";
pub const SECONDS: &str = "seconds";
pub const COMPILE_SECONDS: &str = "compile_seconds";

/// Columns that come first, and are there even if no stage fills them.
const LEADING: [&str; 8] = [
    STAGE,
    SECONDS,
    COMPILE_SECONDS,
    "loss",
    "fit_error",
    "terminal_fit_error",
    "law_distance",
    "error_estimate",
];

#[derive(Debug, Clone, Default, PartialEq)]
pub struct History {
    pub rows: Vec<Row>,
}

impl History {
    pub fn push(&mut self, stage: &Stage, seconds: Seconds, errors: &BTreeMap<String, Errors>) {
        let mut row = flatten("", stage);
        for (column, value) in [(SECONDS, seconds.total), (COMPILE_SECONDS, seconds.compile)] {
            row.insert(column.to_owned(), (value * 1e3).round() / 1e3);
        }
        row.extend(flatten("errors", errors));
        self.rows.push(row);
    }

    /// Makes the rows those of `stages`, keeping the times and errors that only this file holds.
    /// A kill can leave the file one stage away from the checkpoint.
    pub fn align(&mut self, stages: &[Stage]) {
        self.rows.resize_with(stages.len(), Row::new);
        for (row, stage) in self.rows.iter_mut().zip(stages) {
            row.extend(flatten("", stage));
        }
    }

    /// The time that the stages so far have taken.
    pub fn seconds(&self) -> Seconds {
        let last = |column| {
            self.points(STAGE, column)
                .last()
                .map_or(0.0, |point| point.1)
        };
        Seconds {
            total: last(SECONDS),
            compile: last(COMPILE_SECONDS),
        }
    }

    pub fn columns(&self) -> IndexSet<&str> {
        let filled = self.rows.iter().flat_map(Row::keys).map(String::as_str);
        LEADING.into_iter().chain(filled).collect()
    }

    /// Two columns against each other, in the rows that have both.
    pub fn points(&self, x: &str, y: &str) -> Vec<(f64, f64)> {
        let point = |row: &Row| Some((*row.get(x)?, *row.get(y)?));
        self.rows.iter().filter_map(point).collect()
    }

    /// One column against the seconds that were not spent compiling.
    pub fn points_by_work(&self, y: &str) -> Vec<(f64, f64)> {
        let point = |row: &Row| Some((row.get(SECONDS)? - row.get(COMPILE_SECONDS)?, *row.get(y)?));
        self.rows.iter().filter_map(point).collect()
    }

    pub fn to_csv(&self) -> Vec<u8> {
        let columns = self.columns();
        let header = columns.iter().map(|name| name.to_string()).collect();
        let rows = self.rows.iter().map(|row| {
            let values = columns.iter().map(|name| row.get(*name).copied());
            values.map(number_cell).collect()
        });
        to_csv(std::iter::once(header).chain(rows))
    }

    pub fn read(path: &Path) -> Result<Self> {
        let bytes = files::read(path)?;
        let mut reader = csv::Reader::from_reader(bytes.as_slice());
        let columns = reader
            .headers()
            .map_err(|why| unreadable(path, why))?
            .clone();
        let mut rows = Vec::new();
        for record in reader.records() {
            let record = record.map_err(|why| unreadable(path, why))?;
            let mut row = Row::new();
            for (name, cell) in columns.iter().zip(&record) {
                match cell.parse::<f64>() {
                    Ok(value) if value.is_finite() => drop(row.insert(name.to_owned(), value)),
                    _ if cell.is_empty() => {}
                    _ => {
                        return Err(unreadable(
                            path,
                            format!("{name} is `{cell}`, not a number"),
                        ));
                    }
                }
            }
            rows.push(row);
        }
        Ok(Self { rows })
    }
}

/// The finite numbers in `value`, each named by its path from `root`: `errors.y.mean`, `a[0]`.
pub fn flatten(root: &str, value: &impl Serialize) -> Row {
    fn collect(name: String, value: &Value, row: &mut Row) {
        match value {
            Value::Object(fields) => {
                let dot = if name.is_empty() { "" } else { "." };
                for (key, field) in fields {
                    collect(format!("{name}{dot}{key}"), field, row);
                }
            }
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    collect(component(&name, index, items.len()), item, row);
                }
            }
            _ => row.extend(value.as_f64().map(|number| (name, number))),
        }
    }
    let mut row = Row::new();
    let value = serde_json::to_value(value).expect("every map has text keys");
    collect(root.to_owned(), &value, &mut row);
    row
}
