//! The stopping rule, and what to tell the user when it is not met.

use super::architecture::Architecture;
use super::audit::Audit;
use super::checkpoint::Progress;
use super::engine::Engine;
use super::newton::Newton;
use super::plan::{self, Round, Shortfall};
use super::{Estimate, Verdict};
use crate::problem::{Scheme, Settings};

const MOST_ROUNDS: usize = 8;
/// The [`work`] that a solve at the default tolerance may take: a few minutes on lavapipe.
const MOST_WORK: f64 = 1.6e12;
/// With no tolerance given, a solve that has converged goes on while that is cheap: until the
/// time step's error is below this share of Y's size, and its work below this bound.
const POLISHED_TIME_STEP: (f64, f64) = (0.002, 1.2e11);
/// The same for the other errors. The larger they are, the more work they are worth.
const POLISHED_REST: [(f64, f64); 2] = [(0.02, 3.5e11), (0.005, 8e10)];

pub(super) enum Decision {
    GoOn(Round, Architecture),
    Stop(Verdict),
}

/// A rough count of a round's arithmetic, with memory traffic and dispatches counted in.
pub(super) fn work(engine: &Engine, settings: &Settings, round: &Round) -> f64 {
    let design = &engine.design;
    let slabs = (round.steps * design.slabs_per_step()) as f64;
    let averages = &engine.laws[0].averages;
    let pair = 0.15 * averages.pair_flops();
    let direct = f64::from(design.direct) * 2.0 * 2048.0 * pair;
    let row = engine.rollout.flops() + 1000.0 + direct;
    let passes = if design.coupled { 3.0 } else { 2.0 };
    let training = (round.iterations * round.batch) as f64 * slabs * passes * row;
    let fits = f64::from(design.field.is_some()) * round.fit_iterations as f64;
    let dispatches = ((round.iterations * round.segments) as f64 + fits) * 5e6;
    let targets = if averages.is_nested() {
        2 * round.particles
    } else {
        round.labelled
    };
    let per_particle = slabs * (row + targets as f64 * pair);
    let census = f64::from(engine.has_mean_field()) * round.mean_particles(settings) * per_particle;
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
    let is_settled = !engine.has_mean_field()
        || distance.is_some_and(|d| d <= 0.5 * plan::resolution(settings).max(0.004));
    let converged = error.initial <= allowed && is_settled;

    let shortfall = |aim: f64| Shortfall {
        time_step: error.time_step / aim,
        training: error.training / aim,
        moments: (error.mean_field.powi(2) - audit.misfit.powi(2))
            .max(0.0)
            .sqrt()
            / aim,
        misfit: audit.misfit / aim,
    };
    let mut wishes = Vec::new();
    if !converged {
        let mut shortfall = shortfall(0.45 * allowed);
        shortfall.moments = shortfall.moments.max(if is_settled { 0.0 } else { 1.5 });
        wishes.push((
            shortfall,
            MOST_WORK * (plan::RESOLUTION / tolerance).clamp(1.0, 30.0),
        ));
    }
    if settings.tolerance.is_none() {
        // A finer grid is of no use while the other errors are larger.
        let rest = error.training.hypot(error.mean_field) / audit.y_size;
        // Where Y steers X, a good Y at the start can still hide a poor X.
        let in_paths = f64::from(model.is_coupled()) * 0.5 * audit.path_time_step;
        let time_step = (audit.clear_time_step / audit.y_size).max(in_paths);
        let time_step = time_step / POLISHED_TIME_STEP.0.max(rest);
        let polished = |share: f64| Shortfall {
            time_step,
            ..shortfall(0.6 * share * audit.y_size)
        };
        if converged {
            for (share, budget) in POLISHED_REST {
                if audit.clear_rest > share * audit.y_size {
                    wishes.push((polished(share).capped(1.75), budget));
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
        &progress.round,
        progress.work + work(engine, settings, &progress.round),
    );
    let may_go_on = settings.stages.is_none() && progress.round_number < MOST_ROUNDS;
    for (shortfall, budget) in wishes.into_iter().filter(|_| may_go_on) {
        let next = round.after(model, settings, shortfall);
        // An error that is too large on its own, and whose remedy the user has fixed, stays.
        let is_stuck = next == *round || (error.time_step > allowed && next.steps == round.steps);
        if !is_stuck && spent + work(engine, settings, &next) <= budget {
            // Networks grow only once longer training has not been enough.
            let grows = |shortfall: f64| !converged && shortfall > 1.5 && progress.round_number > 2;
            let architecture = &progress.architecture;
            let wider =
                architecture.widened(settings, grows(shortfall.training), grows(shortfall.misfit));
            return Decision::GoOn(next, wider);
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
        repelling_gain: progress.newton.as_ref().and_then(Newton::repelling_gain),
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
