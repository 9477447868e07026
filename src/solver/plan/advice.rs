//! What to tell the user when a solve has not converged.

use super::round::Round;
use crate::problem::Settings;
use crate::solver::estimate::headline::Headline;
use crate::solver::tuning::stopping::LARGE_PART;

/// Which number is uncertain, by how much, why, and which setting would help.
pub(super) fn on_error(
    worst: &Headline,
    tolerance: f64,
    settings: &Settings,
    round: &Round,
    stages: usize,
    hidden: &[usize],
) -> Vec<String> {
    let parts = worst.parts;
    let is_large = |part: f64| part >= LARGE_PART * parts.whole();
    let mut advice = vec![on_size(worst, tolerance)];
    if is_large(parts.time_step) {
        let or_scheme = if settings.is_euler() {
            ", or use `solver.scheme=richardson`"
        } else {
            ""
        };
        advice.push(format!(
            "The time step is too long: raise `solver.steps` from {}{or_scheme}.",
            round.steps
        ));
    }
    if is_large(parts.training) {
        advice.push(format!(
            "Y and Z need more training: raise `solver.iterations` from {} or `solver.batch` from \
             {}, or widen `solver.hidden` from {hidden:?}.",
            round.iterations, round.batch
        ));
    }
    if is_large(parts.moments) && round.members > 0 {
        advice.push(format!("Scenarios of {} particles are too small: raise `solver.particles` beside `solver.scenarios`.", round.members));
    } else if is_large(parts.moments.hypot(parts.misfit)) {
        advice.push(format!(
            "The mean field is not accurate enough: raise `solver.particles` from {}, \
             `solver.stages` from {stages} or, for pair terms, `solver.fit_iterations` from {}.",
            round.particles, round.fit_iterations
        ));
    }
    if is_large(parts.change) {
        advice.push(format!(
            "It still moved in the last round: raise `solver.steps` from {} and `solver.iterations` from {}.",
            round.steps, round.iterations
        ));
    }
    if is_large(parts.sampling) && round.members > 0 {
        advice.push("There are too few scenarios: raise `solver.scenarios`.".to_owned());
    } else if is_large(parts.sampling) {
        advice.push("Rare paths decide it, so its sample is noisy: `mvbsde simulate --particles` takes a larger one.".to_owned());
    }
    advice
}

pub(crate) fn on_size(worst: &Headline, tolerance: f64) -> String {
    on_number(
        &worst.subject.to_string(),
        worst.parts.whole(),
        worst.relative_error(),
        tolerance,
    )
}

pub(crate) fn on_number(number: &str, error: f64, relative: f64, tolerance: f64) -> String {
    format!(
        "The error of {number} is about {error:.2e}, or {:.1}% of its size, and the tolerance is {}%.",
        100.0 * relative,
        (1e8 * tolerance).round() / 1e6
    )
}

pub(super) fn on_exploitability(gain: f64, relative: f64) -> String {
    format!(
        "Another policy saves {gain:.2e}, or {:.1}% of the cost, so this one is no best response. See that the \
         cost has a minimum, leave `solver.stages` and `solver.iterations` out, or if the crowd keeps switching between \
         policies, raise `solver.damping`.",
        100.0 * relative
    )
}

pub(crate) fn on_final_fit(number: &str, error: f64) -> String {
    format!(
        "The error of {number} is about {error:.2e}, though the means, the spreads and the values at t = 0 meet the \
         tolerance: raise `solver.iterations`, widen `solver.hidden`, or set `solver.method=markovian`."
    )
}

pub(super) fn on_unsettled_law(stages: usize) -> String {
    format!(
        "The law has not settled from one stage to the next: raise `solver.stages` from {stages}, \
         and `solver.damping` if the stages oscillate."
    )
}

pub(super) const ON_SUSPECT_METHOD: &str = "On such equations this method's loss can be small while Y is wrong: leave \
    `solver.method` out, or set it to `markovian`.";

pub(super) const ON_BLIND_PATHS: &str = "Y is 0 on every path, so no error can be measured. Either the paths never reach \
    where it is not, or they rest on a stationary point: move the start, or add noise.";

pub(super) const ON_COST_THAT_JUMPS: &str = "The cost or the drift jumps as the state moves, and the maximum principle sees only its \
    derivative, so the control ignores the jump. Use `solver.formulation=value`, which needs noise in every \
    direction, or smooth the jump, as with `sigmoid`.";

pub(super) const ON_OTHER_SOLUTIONS: &str = "The equations may have several solutions. The mean field amplifies errors \
    near the first guess, and Newton steps failed there, so this is only where plain stages settle. \
    If a solution that is stable under fictitious play will do, set `solver.damping=0`.";

pub(crate) const OR_ACCEPT: &str = "Or accept the result with a larger `solver.tolerance`.";

pub(super) const ON_BUDGET: &str = "A further round would pass the bound on this device's work, which settings that are given do not obey.";
