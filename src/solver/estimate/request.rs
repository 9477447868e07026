//! What an estimate is asked for.

use super::samples::Budget;
use super::statistics::Snapshot;
use super::steepness::Steepness;
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::solution::Solution;
use crate::solver::simulate::population::Needs;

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
    /// Whether a shot may get a deferred correction.
    pub may_correct: bool,
    pub earlier: Option<&'a Snapshot>,
    pub reported_steps: usize,
    pub tolerance: f64,
    /// The fresh population that the mean field is held against.
    pub fresh: Needs,
    pub budget: Budget,
    pub stage: usize,
}
