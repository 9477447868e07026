//! Arguments that several commands share.

use std::path::PathBuf;

use clap::Args;

use crate::Result;
use crate::TileProfile;
use crate::gpu::Gpu;
use crate::problem::Problem;

/// A key of the problem file and the text of its new value.
pub type Assignment = (String, String);

#[derive(Args)]
pub struct ProblemOptions {
    /// A problem file, or the name of a built-in example
    pub problem: PathBuf,

    /// Change any path in the file (solver.steps=40, horizon=2) or a param (d=5)
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    pub set: Vec<Assignment>,
}

impl ProblemOptions {
    /// The problem, with `--set` and then `more` applied.
    pub fn load(&self, more: &[Assignment]) -> Result<Problem> {
        let problem = Problem::load_with(&self.problem, self.changes(more))?;
        problem.warnings().iter().for_each(super::console::warn);
        Ok(problem)
    }

    pub fn changes<'a>(
        &'a self,
        more: &'a [Assignment],
    ) -> impl Iterator<Item = (&'a str, &'a str)> {
        let all = self.set.iter().chain(more);
        all.map(|(key, value)| (key.as_str(), value.as_str()))
    }
}

#[derive(Args)]
pub struct AdapterOption {
    /// The GPU to use: its number in `mvbsde devices`, or a part of its name [default: $MVBSDE_ADAPTER, or the best]
    #[arg(long, value_name = "NAME")]
    pub adapter: Option<String>,
    /// Force a tile profile [default: that of the adapter's kind]
    #[arg(long, value_parser = ["cpu", "gpu"])]
    pub tiles: Option<String>,
    /// Change a tile shape or a switch of the kernels, to time it (pair_rows=4, count_loops=0)
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment, hide_short_help = true)]
    pub shape: Vec<Assignment>,
}

impl AdapterOption {
    pub fn open(&self) -> Result<Gpu> {
        let profile = self.tiles.as_deref().map(|name| {
            if name == "cpu" {
                TileProfile::Cpu
            } else {
                TileProfile::Gpu
            }
        });
        Gpu::open_shaped(self.adapter.as_deref(), profile, &self.shape)
    }
}

pub fn assignment(text: &str) -> std::result::Result<Assignment, String> {
    match text
        .split_once('=')
        .map(|(key, value)| (key.trim(), value.trim()))
    {
        Some((key, value)) if !key.is_empty() => Ok((key.to_owned(), value.to_owned())),
        _ => Err("write a key, `=` and a value, as in solver.steps=40".to_owned()),
    }
}

/// A count of at least 1, which may be written as `1e6` or `1_000_000`.
pub fn count(text: &str) -> std::result::Result<usize, String> {
    let number = text.replace('_', "").parse::<f64>().ok();
    let number = number.filter(|number| (1.0..=1e15).contains(number) && number.fract() == 0.0);
    let count = number.and_then(|number| usize::try_from(number as u64).ok());
    count.ok_or_else(|| "write a whole number of at least 1".to_owned())
}
