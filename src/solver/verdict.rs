//! The stopping rule, and what to tell the user when it is not met.

use super::audit::Audit;
use super::checkpoint::Progress;
use super::engine::Engine;
use super::plan::{self, Round};
use super::{Estimate, Verdict};
use crate::problem::Settings;

const MOST_ROUNDS: usize = 8;
/// The arithmetic that a solve at the default tolerance may take: minutes on a CPU adapter.
const MOST_WORK: f64 = 1.5e12;

pub(super) enum Decision {
    GoOn(Round),
    Stop(Verdict),
}

/// A rough count of a round's arithmetic, with memory traffic and dispatches counted in.
pub(super) fn work(engine: &Engine, round: &Round) -> f64 {
    let slabs = (round.steps * engine.design.slabs_per_step()) as f64;
    let row = engine.rollout.flops() + 1000.0;
    let training = (round.iterations * round.batch) as f64 * slabs * 3.0 * row;
    let dispatches = (round.iterations * round.segments + round.fit_iterations) as f64 * 1e7;
    let averages = &engine.laws[0].averages;
    let targets = if averages.is_nested() {
        2 * round.particles
    } else {
        round.labelled
    };
    let per_particle = slabs * (row + 0.2 * targets as f64 * averages.pair_flops());
    let census = f64::from(engine.has_mean_field()) * round.particles as f64 * per_particle;
    round.stages as f64 * (training + dispatches + census)
}

pub(super) fn decide(
    engine: &Engine,
    settings: &Settings,
    progress: &Progress,
    audit: &Audit,
) -> Decision {
    let (model, tolerance) = (&engine.model, plan::tolerance(settings));
    let error = audit.over(0..model.y_size());
    let allowed = tolerance * audit.y_size;
    // With no mean field there is no fixed point to reach.
    let distance = progress.stages.last().and_then(|stage| stage.law_distance);
    let is_settled =
        !engine.has_mean_field() || distance.is_some_and(|d| d <= tolerance.max(0.002));
    let converged = error.initial <= allowed && is_settled;

    if !converged {
        let unsettled = Estimate {
            mean_field: if is_settled {
                error.mean_field
            } else {
                error.mean_field.max(allowed)
            },
            ..error
        };
        let budget = MOST_WORK * (plan::TOLERANCE / tolerance).max(1.0);
        let spent = progress.work + work(engine, &progress.round);
        let next = progress.round.after(model, settings, &unsettled, allowed);
        let next = next.filter(|next| spent + work(engine, next) <= budget);
        if let Some(next) =
            next.filter(|_| progress.round_number < plan::tune("MR", MOST_ROUNDS as f64) as usize)
        {
            return Decision::GoOn(next);
        }
    }
    let variables = model.backward.iter();
    Decision::Stop(Verdict {
        converged,
        advice: (!converged).then(|| advice(settings, progress, &error, allowed, is_settled)),
        estimates: variables
            .map(|variable| audit.over(variable.range.clone()))
            .collect(),
        relative_error: error.initial / audit.y_size.max(1e-30),
        tolerance,
    })
}

fn advice(
    settings: &Settings,
    progress: &Progress,
    error: &Estimate,
    allowed: f64,
    is_settled: bool,
) -> String {
    let round = &progress.round;
    let is_large = |part: f64| error.initial > allowed && part > 0.5 * error.initial;
    let mut remedies = Vec::new();
    if is_large(error.time_step) {
        let or_scheme = match settings.scheme {
            Some(crate::problem::Scheme::Euler) => ", or use `solver.scheme=richardson`",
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
            round.iterations, round.batch, progress.architecture.z
        ));
    }
    if is_large(error.mean_field) {
        remedies.push(format!(
            "The mean field is not accurate enough: raise `solver.particles` from {}, \
             `solver.stages` from {} or, for pair terms, `solver.fit_iterations` from {}.",
            round.particles,
            progress.stages.len(),
            round.fit_iterations
        ));
    }
    if !is_settled {
        remedies.push(format!(
            "The law has not settled from one stage to the next: raise `solver.stages` from {}, \
             and `solver.damping` if the stages oscillate.",
            progress.stages.len()
        ));
    }
    if error.initial > allowed {
        remedies.push("Or accept the result with a larger `solver.tolerance`.".to_owned());
    }
    remedies.join(" ")
}
