//! The runs of a sweep gathered from their folders, and their statistics over seeds.

use std::path::Path;

use indexmap::IndexSet;

use super::plan::{Case, Plan};
use crate::run::folder::earlier_file;
use crate::run::history::{COMPILE_SECONDS, Row, SECONDS, flatten};
use crate::run::outcome::{Outcome, Status};
use crate::run::record::Record;
use crate::run::summary::{Table, mean_and_std};
use crate::run::text::{number_cell, significant, to_csv};

pub struct Results {
    pub plan: Plan,
    /// Per case of the plan, its runs that have a solution.
    pub solved: Vec<Vec<Record>>,
    /// The sub-folder of each other run, and why it has none.
    pub missing: Vec<(String, String)>,
    /// Per case and solved run, its key numbers.
    numbers: Vec<Vec<Row>>,
}

impl Results {
    /// Gathers whatever has finished. A damaged run counts as missing.
    pub fn gather(folder: &Path, plan: Plan) -> Self {
        let mut missing = Vec::new();
        let mut solved = Vec::new();
        for case in &plan.cases {
            let mut records = Vec::new();
            for run in &case.runs {
                match read_solved(&folder.join(run)) {
                    Ok(record) => records.push(record),
                    Err(why) => missing.push((run.clone(), why)),
                }
            }
            solved.push(records);
        }
        let numbers = |runs: &Vec<Record>| runs.iter().filter_map(key_numbers).collect();
        let numbers = solved.iter().map(numbers).collect();
        Self {
            plan,
            solved,
            missing,
            numbers,
        }
    }

    /// The number of runs with a solution, and how many of those converged.
    pub fn counts(&self) -> (usize, usize) {
        let solved = self.solved.iter().map(Vec::len).sum();
        (solved, self.solved.iter().map(|runs| converged(runs)).sum())
    }

    /// The key numbers that any run has, named by their places in `result.json`.
    pub fn measures(&self) -> IndexSet<&str> {
        let rows = self.numbers.iter().flatten();
        rows.flat_map(Row::keys).map(String::as_str).collect()
    }

    /// One key number's mean and standard deviation over the solved seeds of one case.
    pub fn statistic(&self, case: usize, measure: &str) -> Option<(f64, f64)> {
        let rows = self.numbers[case].iter();
        mean_and_std(
            &rows
                .filter_map(|row| row.get(measure).copied())
                .collect::<Vec<_>>(),
        )
    }

    /// One row per case, with the main numbers as mean ± standard deviation.
    pub fn table(&self) -> Table {
        let mut measures = self.measures();
        let has_errors = measures.iter().any(|name| name.starts_with("errors."));
        measures.retain(|name| match name.split_once('.') {
            Some(("errors", _)) => !name.ends_with(".path"),
            Some(("error_estimate", _)) => !has_errors,
            _ => ["cost", "y0_mean", SECONDS].contains(name),
        });
        let cell = |case: usize, name: &str| {
            let digits = if ["cost", "y0_mean"].contains(&name) {
                5
            } else {
                3
            };
            vec![match self.statistic(case, name) {
                None => "-".to_owned(),
                Some((mean, _)) if self.solved[case].len() == 1 => significant(mean, digits),
                Some((mean, std)) => {
                    format!("{} ± {}", significant(mean, digits), significant(std, 2))
                }
            }]
        };
        self.rows(&measures, |name| vec![name.to_owned()], cell)
    }

    /// `sweep.csv`: one row per case, with every number in full.
    pub fn to_csv(&self) -> Vec<u8> {
        let header = |name: &str| vec![format!("{name}.mean"), format!("{name}.std")];
        let cells = |case: usize, name: &str| {
            let (mean, std) = self.statistic(case, name).unzip();
            let std = std.filter(|_| self.solved[case].len() > 1);
            vec![number_cell(mean), number_cell(std)]
        };
        to_csv(self.rows(&self.measures(), header, cells))
    }

    fn rows(
        &self,
        measures: &IndexSet<&str>,
        header: impl Fn(&str) -> Vec<String>,
        cells: impl Fn(usize, &str) -> Vec<String>,
    ) -> Table {
        let keys = self.plan.cases[0].set.iter().map(|pair| pair.0.clone());
        let counts = ["seeds", "solved", "converged"].map(String::from);
        let headers = measures.iter().flat_map(|name| header(name));
        let mut table = vec![keys.chain(counts).chain(headers).collect()];
        for (index, (Case { set, runs }, solved)) in
            self.plan.cases.iter().zip(&self.solved).enumerate()
        {
            let counts = [runs.len(), solved.len(), converged(solved)].map(|n| n.to_string());
            let values = set.iter().map(|pair| pair.1.clone());
            let numbers = measures.iter().flat_map(|name| cells(index, name));
            table.push(values.chain(counts).chain(numbers).collect());
        }
        table
    }
}

fn converged(runs: &[Record]) -> usize {
    let outcomes = runs.iter().filter_map(Record::solved);
    outcomes
        .filter(|found| found.status == Status::Converged)
        .count()
}

fn read_solved(folder: &Path) -> Result<Record, String> {
    if earlier_file(folder).is_none() {
        return Err("no stage has been solved".to_owned());
    }
    let record = Record::read(folder).map_err(|error| error.to_string())?;
    match &record.outcome {
        Some(outcome) if outcome.has_solution() => Ok(record),
        Some(Outcome { advice, .. }) => {
            Err(format!("diverged: {}", advice.as_deref().unwrap_or("")))
        }
        None => Err(format!(
            "unfinished after stage {}",
            record.history.rows.len()
        )),
    }
}

fn key_numbers(record: &Record) -> Option<Row> {
    let outcome = record.solved()?;
    let mut row = flatten("errors", &outcome.population.errors);
    let backward = &record.problem.model().backward;
    let estimates = outcome.error_estimate.iter();
    for (name, estimate) in
        estimates.filter(|(name, _)| backward.iter().any(|it| it.name == **name))
    {
        row.insert(format!("error_estimate.{name}.initial"), estimate.initial);
    }
    row.extend(
        outcome
            .population
            .cost
            .map(|cost| ("cost".to_owned(), cost.mean)),
    );
    let backward = record.problem.model().backward.iter();
    let y0 = backward.flat_map(|y| &outcome.population.variables[&y.name].mean[0]);
    row.extend(flatten("y0_mean", &y0.collect::<Vec<_>>()));
    let loss = record.history.rows.last().and_then(|last| last.get("loss"));
    row.extend(loss.map(|&loss| ("loss".to_owned(), loss)));
    row.insert("stages".to_owned(), outcome.stages as f64);
    row.insert(SECONDS.to_owned(), outcome.seconds.total);
    row.insert(COMPILE_SECONDS.to_owned(), outcome.seconds.compile);
    Some(row)
}
