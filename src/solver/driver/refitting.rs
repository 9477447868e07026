//! Tries a refit of Y at a random start, once a round has left that short of the tolerance.

use super::Solver;
use crate::solver::approx::marginal;
use crate::solver::estimate::ErrorEstimate;
use crate::solver::estimate::headline::Parts;
use crate::solver::estimate::request::Trust;
use crate::solver::estimate::steepness::Steepness;
use crate::solver::plan::{accuracy, method};
use crate::solver::refit::refit_start;
use crate::solver::stage::Outcome;
use crate::solver::state::State;
use crate::{Error, Result};

pub(super) enum Refit {
    None,
    /// One is called for, but the other errors are too large for it to end the solve.
    Later,
    Done(Box<State>),
}

impl Solver {
    /// The round's estimate or, if a refit does better, that one's with its state. A further round
    /// goes on from the state as it was, since a wide network would slow every step.
    pub(super) fn best_estimate(
        &mut self,
        state: &mut State,
        outcome: &Outcome,
        steepness: &Steepness,
        trust: Trust,
    ) -> Result<(ErrorEstimate, Refit)> {
        let plain = self.estimate(state, outcome, steepness, trust)?;
        let (model, standing) = (&self.simulator.model, state.progress.standing(trust, false));
        let start = &plain.headlines[0];
        let training = start.relative(start.parts.training);
        let Some(iterations) =
            method::refit_iterations(model, &self.settings, standing.round_number, training)
        else {
            return Ok((plain, Refit::None));
        };
        if start.relative(
            Parts {
                training: 0.0,
                ..start.parts
            }
            .whole(),
        ) > accuracy::tolerance(&self.settings)
        {
            return Ok((plain, Refit::Later));
        }

        let mut refitted = state.clone();
        let wide = state
            .progress
            .architecture
            .with_widest_start(&self.settings);
        self.take_architecture(&mut refitted, wide)?;
        let y_sizes = marginal::y_sizes(&outcome.statistics.marginals);
        let budget = (state.progress.stages.len(), iterations);
        refit_start(
            &mut self.queue,
            &self.simulator,
            &mut refitted.solution,
            y_sizes,
            budget,
        )?;
        let estimate = self.estimate(&mut refitted, outcome, steepness, trust);
        self.compile_for(state)?;
        match estimate {
            Ok(estimate) if estimate.headlines[0].parts.whole() < start.parts.whole() => {
                state.progress.stages.clone_from(&refitted.progress.stages);
                Ok((estimate, Refit::Done(Box::new(refitted))))
            }
            Ok(_) | Err(Error::Diverged(_)) => Ok((plain, Refit::None)),
            Err(error) => Err(error),
        }
    }
}
