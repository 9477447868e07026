//! What a verdict that rests on sampled paths in single precision cannot see by itself.

mod passing;
mod rounding;
mod saddle;
mod snapshot;
mod tails;

use super::records::{Simulation, Verdict};
use crate::problem::Model;
use snapshot::Snapshot;

/// Fewer paths say nothing of a law's shape.
const LEAST_PATHS: usize = 128;

/// Holds a verdict to what rare paths, rounding and narrow features may add to its numbers, and a game's to a minimum.
/// `steps` is the finest grid's.
pub(crate) fn review(verdict: &mut Verdict, model: &Model, simulation: &Simulation, steps: usize) {
    let last = simulation.times.len() - 1;
    let snapshots = [0, last / 2, last].map(|node| Snapshot::new(model, simulation, node));
    if snapshots[0].count < LEAST_PATHS {
        return;
    }
    let of_tails = snapshots
        .iter()
        .flat_map(|it| tails::missed(it, simulation.particles));
    let of_rounding = snapshots.iter().flat_map(|it| rounding::lost(it, steps));
    let doubts = of_tails
        .chain(of_rounding)
        .chain(passing::stepped_over(&snapshots[1], simulation, steps))
        .filter(|it| it.relative > verdict.tolerance);
    if let Some(doubt) = doubts.max_by(|a, b| a.relative.total_cmp(&b.relative)) {
        verdict.hold(&doubt.number, doubt.relative, || doubt.advice.clone());
    }
    if let Some(advice) = saddle::found(model, simulation) {
        verdict.withhold(advice);
    }
}
