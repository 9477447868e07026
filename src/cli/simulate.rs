//! `mvbsde simulate`.

use std::path::PathBuf;

use clap::Args;

use super::console;
use super::options::{AdapterOption, count};
use crate::Result;

use crate::run::files::to_json;
use crate::run::folder::{Folder, REPORT};
use crate::run::{Solution, summary};

const EXAMPLES: &str = "\
Examples:
  mvbsde simulate runs/flocking --particles 1e6
  mvbsde simulate runs/flocking --particles 100 --interacting
  mvbsde simulate runs/flocking --particles 50 --seed 7 --out runs/small-flock";

/// Run a fresh population of any size under a saved solution
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// A finished run's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// The size of the population
    #[arg(long, value_name = "N", value_parser = count)]
    particles: usize,

    /// Let the agents feel each other, not the learned mean field
    #[arg(long)]
    interacting: bool,
    /// The seed of the population
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Write a run's folder with this population's statistics, paths and report
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Replace the run that --out holds
    #[arg(long, requires = "out")]
    force: bool,

    /// Print all the statistics as JSON, in place of the summary
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    adapter: AdapterOption,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let cancel = console::cancel_on_interrupt();
        let mut solution = Solution::open(&self.adapter.open()?, &self.folder, cancel)?;
        let out = self.out.as_deref().map(Folder::lock).transpose()?;
        if let Some(out) = &out {
            out.expect_no_sweep()?;
            if !self.force {
                out.expect_no_run("Add --force to replace it, or choose another folder.")?;
            }
        }

        let population = match self.interacting {
            true => solution.simulate_interacting(self.particles, self.seed)?,
            false => solution.simulate(self.particles, self.seed)?,
        };
        let particles = summary::count(population.particles, "particle");
        let mut text = format!("{}: {particles}\n", solution.outcome().name);
        text += &summary::of_population(solution.problem(), &population);
        solution.set_population(population);
        if let Some(out) = &out {
            solution.save_in(out)?;
            text += &format!("\nReport: {}", out.path().join(REPORT).display());
        }
        match self.json {
            true => console::print(to_json(&solution.outcome().population)),
            false => console::print(text),
        }
    }
}
