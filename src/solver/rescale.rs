//! Keeps the networks' scales in step with a stage's particles.

use super::approx::scales;
use super::approx::solution::RUNNING;
use super::estimate::steepness::{self, Steepness};
use super::simulate::simulator::Simulator;
use super::stage::Outcome;
use super::state::State;
use crate::problem::Model;

pub(crate) fn steepness_of(model: &Model, state: &State, outcome: &Outcome) -> Steepness {
    let loss = state.progress.stages.last().map_or(0.0, |stage| stage.loss);
    steepness::measure(
        model,
        &outcome.statistics.marginals,
        &state.solution.laws[RUNNING].moments,
        loss,
    )
}

pub(crate) fn rescale(simulator: &Simulator, state: &mut State, outcome: &Outcome, settled: bool) {
    let model = &simulator.model;
    let limits = state
        .solution
        .is_markovian
        .then(|| steepness_of(model, state, outcome).limits(model.horizon));
    let labels = outcome.laws.each_ref().map(|law| &law.labels[..]);
    scales::follow(
        &simulator.design,
        &mut state.solution,
        &outcome.statistics.marginals,
        (&outcome.features, &limits.unwrap_or_default()),
        labels,
        settled,
    );
}
