//! `mvbsde report`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::console;
use crate::Result;
use crate::run::folder::REPORT;
use crate::run::{report, summary};

const EXAMPLES: &str = "\
Examples:
  mvbsde report runs/sine
  mvbsde report sweeps/beta --figures talk/figures";

/// Write report.html for a run or a sweep, and a sweep's sweep.csv. Needs no GPU
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The folder of a run or a sweep
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// Also write each figure to this folder, as an SVG file
    #[arg(long, value_name = "OUT")]
    figures: Option<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        write(&self.folder, self.figures.as_deref())
    }
}

/// Writes the report, and prints where it is under a sweep's table.
pub fn write(folder: &Path, figures: Option<&Path>) -> Result<()> {
    let (page, sweep) = report::write(folder)?;
    let mut text = String::new();
    if let Some(sweep) = sweep {
        text = console::table(&sweep.table()).trim_start().to_owned() + "\n";
        let (solved, converged) = sweep.counts();
        if converged < solved {
            console::warn(format!(
                "{} of {solved} solved runs did not converge. Each one's report says what to change.",
                solved - converged
            ));
        }
        if let Some((run, why)) = sweep.missing.first() {
            let missing = summary::count(sweep.missing.len(), "run");
            console::warn(format!(
                "the report leaves out {missing}. The first is {run}: {why}"
            ));
        }
    }
    text += &format!("Report: {}\n", folder.join(REPORT).display());
    if let Some(figures) = figures {
        let count = summary::count(page.write_figures(figures)?, "figure");
        text += &format!("{count} in {}", figures.display());
    }
    console::print(text)
}
