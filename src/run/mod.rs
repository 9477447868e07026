//! Runs: a solve from start to end, the folder that keeps it, and what is done with a solution.

mod coverage;
pub(crate) mod files;
pub(crate) mod folder;
pub(crate) mod history;
pub(crate) mod identity;
pub(crate) mod model_file;
pub(crate) mod outcome;
mod pair_sum;
mod paths;
pub(crate) mod record;
pub(crate) mod report;
mod slices;
mod solution;
mod solve;
pub(crate) mod summary;
pub(crate) mod sweep;
pub(crate) mod text;
pub(crate) mod values;
mod writer;

pub use outcome::{Cost, Outcome, Population, Seconds, Statistics, Status};
pub use pair_sum::PairSum;
pub use paths::Paths;
pub use solution::Solution;
pub use solve::{Existing, Solve};
pub use values::Values;
