//! What the Python package needs besides the public interface. It is no part of that interface.

use std::path::Path;

use crate::run::files::{Batch, to_json};
use crate::run::folder::{DATA_STEM, PROBLEM};
use crate::run::{report, summary};
use crate::{Cancel, Gpu, Paths, Population, Problem, Result, Solution};

/// Writes `problem.json` and any data file into `folder`.
pub fn write_problem(problem: &Problem, folder: &Path) -> Result<()> {
    let mut document = problem.document_for(folder, DATA_STEM)?;
    document["name"] = problem.name().into();
    Batch::default()
        .write(PROBLEM, to_json(&document))
        .commit(folder)
}

/// The equations as `mvbsde check` prints them.
pub fn describe(problem: &Problem) -> String {
    problem.describe()
}

/// The name and size of each part of a point: the forward variables, then any summary of a scenario.
pub fn point_parts(problem: &Problem) -> Vec<(String, usize)> {
    let states = problem
        .model()
        .forward
        .iter()
        .map(|it| (it.name.clone(), it.range.len()));
    states
        .chain(
            problem
                .model()
                .summary()
                .iter()
                .map(|it| (it.name.clone(), 1)),
        )
        .collect()
}

/// [`Solution::load`], under a flag that stops later work.
pub fn open(gpu: &Gpu, folder: &Path, cancel: Cancel) -> Result<Solution> {
    Solution::open(gpu, folder, cancel)
}

/// Clears a flag once the work that it stopped has ended.
pub fn reset(cancel: &Cancel) {
    cancel.reset();
}

/// The summary for a terminal, and the page with the main plots.
pub fn views(solution: &Solution) -> (String, String) {
    let (problem, outcome) = (solution.problem(), solution.outcome());
    (
        summary::of_solve(problem, outcome),
        report::answer(problem, outcome).to_html(),
    )
}

/// Every variable's sampled paths.
pub fn sample(population: &Population) -> &[Paths] {
    &population.sample
}

/// The number of kernels that the device has compiled.
pub fn compiled_kernels(gpu: &Gpu) -> usize {
    gpu.shaders().len()
}

/// What a solve says at its start, if the adapter is a CPU.
pub fn slow_note(gpu: &Gpu) -> Option<String> {
    gpu.slow_note()
}
