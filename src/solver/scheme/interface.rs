//! The trait of a method.

use crate::Result;
use crate::gpu::Cancel;
use crate::problem::{Exact, Model, Settings};
use crate::solver::records::{Checkpoint, PointValues, Simulation, Stage, Verdict};

/// One solve by one method.
pub(crate) trait Scheme: Send {
    /// After an error the state is still that of the last finished stage.
    fn next_stage(&mut self) -> Result<()>;

    /// Whether its last error only says why this method cannot serve, so that the next should try.
    fn hands_over(&self) -> bool {
        false
    }

    /// Whether a game's costate has failed where its value may not. No stage can follow until [`Scheme::reformulate`].
    fn wants_value(&self) -> bool {
        false
    }

    /// Begins again on another model of the same problem.
    fn reformulate(&mut self, _: &Model, _: Cancel) -> Result<()> {
        Ok(())
    }

    /// Whether it knows the solution only where sampled paths went.
    fn rests_on_paths(&self) -> bool {
        true
    }

    /// `Some` once the solve has ended.
    fn verdict(&self) -> Option<&Verdict>;

    fn stages(&self) -> &[Stage];

    fn checkpoint(&self) -> Checkpoint;

    /// Every setting that the method has a use for, with its present value where the user gave none.
    fn settings(&self) -> Settings;

    /// The solve's own reported population, unless a size is given, and its distance from `exact`.
    fn simulate(
        &mut self,
        particles: Option<usize>,
        seed: Option<u64>,
        exact: Option<&Exact>,
    ) -> Result<Simulation>;

    /// A finite population that follows the solution, and feels its own averages.
    fn simulate_interacting(&mut self, particles: usize, seed: u64) -> Result<Simulation>;

    /// The solution at the times `t` and the rows of `x`.
    fn evaluate(&mut self, t: &[f32], x: &[f32]) -> Result<PointValues>;
}
