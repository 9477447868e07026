//! The stopping rule, and what to tell the user when it is not met.

use super::round::{Round, Shortfall};
use super::sizes;
use super::work::Costs;
use crate::problem::{Model, Scheme, Settings};
use crate::solver::approx::architecture::Architecture;
use crate::solver::estimate::ErrorEstimate;
use crate::solver::records::{Estimate, Verdict};
use crate::solver::tuning::sizes::RESOLUTION;
use crate::solver::tuning::stopping::*;

pub(crate) enum Decision {
    GoOn(Round, Architecture),
    Stop(Verdict),
}

/// Where a solve stands at the end of a round.
pub(crate) struct Standing<'a> {
    pub round: &'a Round,
    pub round_number: usize,
    pub architecture: &'a Architecture,
    /// The stages done, and the work of the rounds before this one.
    pub stages: usize,
    pub work: f64,
    pub law_distance: Option<f64>,
    pub repelling_gain: Option<f64>,
}

pub(crate) fn decide(
    model: &Model,
    settings: &Settings,
    costs: &Costs,
    standing: &Standing,
    estimate: &ErrorEstimate,
) -> Decision {
    let tolerance = sizes::tolerance(settings);
    let error = estimate.over(0..model.y_size());
    let allowed = tolerance * estimate.y_size;
    // With no mean field there is no fixed point to reach.

    let is_settled = !model.has_mean_field()
        || standing
            .law_distance
            .is_some_and(|d| d <= SETTLED_SHARE * sizes::resolution(settings).max(FINEST_SETTLING));
    let converged = error.initial <= allowed && is_settled;

    let shortfall = |aim: f64| Shortfall {
        time_step: error.time_step / aim,
        training: error.training / aim,
        moments: (error.mean_field.powi(2) - estimate.misfit.powi(2))
            .max(0.0)
            .sqrt()
            / aim,
        misfit: estimate.misfit / aim,
    };
    let mut wishes = Vec::new();
    if !converged {
        let mut shortfall = shortfall(AIM * allowed);
        shortfall.moments =
            shortfall
                .moments
                .max(if is_settled { 0.0 } else { UNSETTLED_SHORTFALL });
        wishes.push((
            shortfall,
            MOST_WORK * (RESOLUTION / tolerance).clamp(1.0, MOST_WORK_GROWTH),
        ));
    }
    if settings.tolerance.is_none() {
        // A finer grid is of no use while the other errors are larger.
        let rest = error.training.hypot(error.mean_field) / estimate.y_size;
        // Where Y steers X, a good Y at the start can still hide a poor X.
        let in_paths = PATHS_SHARE * estimate.path_time_step;
        let time_step = (estimate.clear_time_step / estimate.y_size).max(in_paths);
        let time_step = time_step / POLISHED_TIME_STEP.0.max(rest);
        let polished = |share: f64| Shortfall {
            time_step,
            ..shortfall(POLISH_AIM * share * estimate.y_size)
        };
        if converged {
            for (share, budget) in POLISHED_REST {
                if estimate.clear_rest > share * estimate.y_size {
                    wishes.push((polished(share).capped(POLISH_SHORTFALL), budget));
                }
            }
            if time_step > 1.0 {
                let only_grid = polished(POLISHED_REST[1].0).capped(1.0);
                wishes.push((only_grid, POLISHED_TIME_STEP.1));
            }
        } else {
            // The next round is owed anyway, so let it polish too if that stays cheap.
            let (owed, _) = wishes[0];
            let time_step = time_step.max(owed.time_step);
            wishes.insert(0, (Shortfall { time_step, ..owed }, POLISHED_TIME_STEP.1));
        }
    }

    let (round, spent) = (
        standing.round,
        standing.work + costs.of(settings, standing.round),
    );
    let may_go_on = settings.stages.is_none() && standing.round_number < MOST_ROUNDS;
    for (shortfall, budget) in wishes.into_iter().filter(|_| may_go_on) {
        let next = round.after(model, settings, shortfall);
        // An error that is too large on its own, and whose remedy the user has fixed, stays.
        let is_stuck = next == *round || (error.time_step > allowed && next.steps == round.steps);
        if !is_stuck && spent + costs.of(settings, &next) <= budget {
            // Networks grow only once longer training has not been enough.
            let grows = |shortfall: f64| {
                !converged
                    && shortfall > WIDENING_SHORTFALL
                    && standing.round_number > NARROW_ROUNDS
            };
            let architecture = standing.architecture;
            let wider =
                architecture.widened(settings, grows(shortfall.training), grows(shortfall.misfit));
            return Decision::GoOn(next, wider);
        }
    }
    let variables = model.backward.iter();
    Decision::Stop(Verdict {
        converged,
        advice: (!converged).then(|| advice(settings, standing, &error, allowed, is_settled)),
        estimates: variables
            .map(|variable| estimate.over(variable.range.clone()))
            .collect(),
        relative_error: error.initial / estimate.y_size.max(1e-30),
        tolerance,
        repelling_gain: standing.repelling_gain,
    })
}

fn advice(
    settings: &Settings,
    standing: &Standing,
    error: &Estimate,
    allowed: f64,
    is_settled: bool,
) -> String {
    let round = standing.round;
    let is_large = |part: f64| error.initial > allowed && part > 0.5 * error.initial;
    let mut remedies = Vec::new();
    if is_large(error.time_step) {
        let or_scheme = match settings.scheme {
            Some(Scheme::Euler) => ", or use `solver.scheme=richardson`",
            _ => "",
        };
        let steps = round.steps;
        remedies.push(format!(
            "The time step is too long: raise `solver.steps` from {steps}{or_scheme}."
        ));
    }
    if is_large(error.training) {
        remedies.push(format!(
            "Y and Z need more training: raise `solver.iterations` from {} or `solver.batch` from \
             {}, or widen `solver.hidden` from {:?}.",
            round.iterations, round.batch, standing.architecture.z
        ));
    }
    if is_large(error.mean_field) {
        remedies.push(format!(
            "The mean field is not accurate enough: raise `solver.particles` from {}, \
             `solver.stages` from {} or, for pair terms, `solver.fit_iterations` from {}.",
            round.particles, standing.stages, round.fit_iterations
        ));
    }
    if !is_settled {
        remedies.push(format!(
            "The law has not settled from one stage to the next: raise `solver.stages` from {}, \
             and `solver.damping` if the stages oscillate.",
            standing.stages
        ));
    }
    if error.initial > allowed {
        remedies.push("Or accept the result with a larger `solver.tolerance`.".to_owned());
    }
    remedies.join(" ")
}
