//! `report.html`, for a run or a sweep: one file that works offline.

mod axis;
mod exact;
mod feedback;
mod figure;
mod page;
mod single;
mod statistics;
mod sweep;
mod variable;
mod views;

use std::path::Path;

pub use page::Page;
pub use single::{answer, of_run};

use super::files::Batch;
use super::folder::{REPORT, SWEEP_PLAN, SWEEP_TABLE};
use super::record::Record;
use super::sweep::{Plan, Results};
use crate::Result;

/// Writes the report of the run or sweep in `folder`, and a sweep's `sweep.csv`.
pub fn write(folder: &Path) -> Result<(Page, Option<Results>)> {
    let mut batch = Batch::default();
    let (page, results) = if folder.join(SWEEP_PLAN).exists() {
        let results = Results::gather(folder, Plan::read(folder)?);
        batch.write(SWEEP_TABLE, results.to_csv());
        (sweep::of_sweep(&results), Some(results))
    } else {
        let record = Record::read(folder)?;
        let page = of_run(&record.problem, &record.history, record.outcome.as_ref());
        (page, None)
    };
    batch.write(REPORT, page.to_html()).commit(folder)?;
    Ok((page, results))
}
