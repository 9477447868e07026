//! What an estimate is asked for.

use super::statistics::Snapshot;
use super::steepness::Steepness;
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::solution::Solution;
use crate::solver::simulate::population::Needs;
use crate::solver::tuning::estimate::{LEAST_LATER_BATCHES, MOST_BATCHES};

/// How far a small loss vouches for a method on these equations.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    Full,
    /// Training could steer the paths, but their noise is too weak to make that pay.
    WhileQuiet,
    None,
}

pub(crate) struct Request<'a> {
    pub solution: &'a Solution,
    /// Of the validation paths.
    pub marginals: &'a [Marginal],
    pub steepness: &'a Steepness,
    pub trust: Trust,
    pub earlier: Option<&'a Snapshot>,
    pub reported_steps: usize,
    pub tolerance: f64,
    /// The fresh population that the mean field is held against.
    pub fresh: Needs,
    pub budget: Budget,
    pub stage: usize,
}

/// The paths on the solve's own grid that each measurement may take. Noise that is left counts as error.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget(pub usize);

impl Budget {
    pub const UNLIMITED: Self = Self(usize::MAX);

    /// The most batches, if one costs as much as `paths` paths.
    pub fn batches(self, paths: usize) -> usize {
        (self.0 / paths).clamp(LEAST_LATER_BATCHES, MOST_BATCHES)
    }
}
