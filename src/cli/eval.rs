//! `mvbsde eval`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::console;
use super::options::AdapterOption;
use crate::problem::{Model, Table};
use crate::run::text::to_csv;
use crate::run::values::state_columns;
use crate::run::{Solution, Values};
use crate::solver::Cancel;
use crate::{Error, Result};

const EXAMPLES: &str = "\
Examples:
  mvbsde eval runs/flocking --points points.csv > values.csv

The points need a header row with t and each component of the forward variables: x[0], x[1], ...,
or just x for a variable of size 1. Other columns are ignored.";

/// Print Y, Z, the mean-field terms, controls and observed quantities at given (t, x), as CSV
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// A finished run's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// A CSV file with one point a row
    #[arg(long, value_name = "FILE")]
    points: PathBuf,

    #[command(flatten)]
    adapter: AdapterOption,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let table = Table::read(&self.points)?;
        let cancel = console::cancel_on_interrupt();
        let mut solution = Solution::open(&self.adapter.open()?, &self.folder, cancel.clone())?;
        let points = Points::from_table(&table, solution.problem().model())?;
        drop(table);
        let values = solution
            .evaluate(&points.t, &points.x)
            .map_err(|error| match error {
                Error::Input(why) => Error::Input(format!("{}: {why}", self.points.display())),
                other => other,
            })?;
        console::write_with(|output| points.write(&values, output, &cancel))?;
        if cancel.is_cancelled() {
            return Err(Error::Interrupted);
        }
        warn_if_outside(&self.points, values.outside());
        Ok(())
    }
}

struct Points {
    /// The names of the components of X.
    columns: Vec<String>,
    t: Vec<f32>,
    x: Vec<f32>,
}

impl Points {
    fn from_table(table: &Table, model: &Model) -> Result<Self> {
        let t: Vec<f32> = table.column("t")?.iter().map(|&time| time as f32).collect();
        let columns = state_columns(model);
        let mut x = vec![0.0; t.len() * columns.len()];
        for (index, name) in columns.iter().enumerate() {
            for (row, value) in x.chunks_exact_mut(columns.len()).zip(table.column(name)?) {
                row[index] = value as f32;
            }
        }
        Ok(Self { columns, t, x })
    }

    /// Writes each point and its values, until cancelled.
    fn write(&self, values: &Values, output: &mut dyn Write, cancel: &Cancel) -> io::Result<()> {
        let mut header = vec!["t".to_owned()];
        header.extend_from_slice(&self.columns);
        let mut arrays = vec![(&self.x, self.columns.len())];
        for block in &values.blocks {
            header.extend_from_slice(&block.columns);
            arrays.push((&block.values, block.columns.len()));
        }
        // A user's own name wins.
        let marks_outside = !header.iter().any(|name| name == "outside");
        header.extend(marks_outside.then(|| "outside".to_owned()));
        output.write_all(&to_csv([header]))?;

        let mut digits = zmij::Buffer::new();
        let mut line = String::new();
        for (row, &time) in self
            .t
            .iter()
            .enumerate()
            .take_while(|_| !cancel.is_cancelled())
        {
            line.clear();
            line.push_str(digits.format_finite(time));
            for &(array, size) in &arrays {
                for &value in &array[row * size..][..size] {
                    line.push(',');
                    line.push_str(digits.format_finite(value));
                }
            }
            if marks_outside {
                line.push_str(if values.outside()[row] { ",1" } else { ",0" });
            }
            line.push('\n');
            output.write_all(line.as_bytes())?;
        }
        Ok(())
    }
}

fn warn_if_outside(file: &Path, outside: &[bool]) {
    if let Some(first) = outside.iter().position(|&it| it) {
        console::warn(format!(
            "{} of the {} points in {} lie far outside where the particles went, so their values \
             are extrapolated. The first is point {}. To cover such points, solve with a wider \
             initial law.",
            outside.iter().filter(|&&it| it).count(),
            outside.len(),
            file.display(),
            first + 1,
        ));
    }
}
