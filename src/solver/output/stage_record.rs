//! A stage's row of `stages.csv`.

use std::collections::BTreeMap;

use crate::kernels::MeanVariance;
use crate::problem::Settings;
use crate::solver::approx::solution::{RUNNING, TERMINAL, UNUSED};
use crate::solver::law::empirical::Summary;
use crate::solver::law::validation::ValidationStatistics;
use crate::solver::records::Stage;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::state::State;

/// `state` has the stage's solution, and the progress from before it.
pub(crate) fn record(
    simulator: &Simulator,
    settings: &Settings,
    state: &State,
    statistics: &ValidationStatistics,
    laws: &[Summary; 2],
) -> Stage {
    let (design, progress) = (&simulator.design, &state.progress);
    let (round, within) = (&progress.round.widened(settings).0, progress.round_stages);
    let mut lipschitz = BTreeMap::<String, f64>::new();
    let networks = state.solution.networks().into_iter();
    for (name, network) in networks.filter(|(name, network)| network.updates > 0 && name != UNUSED)
    {
        let kind = name.split('.').next().unwrap_or(&name);
        let bound = lipschitz.entry(kind.to_owned()).or_default();
        *bound = bound.max(network.lipschitz(design.activation));
    }

    let done = progress.stages.len();
    let earlier = progress.stages.last().map_or(0, |stage| stage.iterations);
    Stage {
        stage: done + 1,
        round: progress.round_number,
        round_end: done - within + round.stages,
        steps: round.steps,
        particles: round.particles_in(settings, within),
        batch: round.batch,
        iterations: earlier + round.iterations * round.segments,
        learning_rate: round.rate_at(settings, within as f64 / round.stages as f64),
        damping: progress.next_damping(&simulator.model, settings),
        loss: statistics
            .residuals
            .iter()
            .flat_map(|segment| &segment[..design.rows.y_size])
            .map(MeanVariance::mean_square)
            .sum(),
        fit_error: laws[RUNNING].fit_error,
        terminal_fit_error: laws[TERMINAL].fit_error,
        law_distance: statistics.distance,
        lipschitz,
        y0_mean: statistics.marginals[0].y.iter().map(|y| y.mean).collect(),
        error_estimate: None,
    }
}
