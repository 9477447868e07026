//! The verdict on a particle system.

use crate::solver::estimate::headline::{Headline, Parts};
use crate::solver::estimate::later::worse;
use crate::solver::plan::advice;
use crate::solver::plan::stopping::published;
use crate::solver::records::{LargestError, Verdict};
use crate::solver::swarm::Plan;
use crate::solver::tuning::stopping::LARGE_PART;

/// The largest relative error of one kind.
pub(super) fn largest(headlines: &[Headline], part: impl Fn(Parts) -> f64) -> f64 {
    headlines
        .iter()
        .map(|it| it.relative(part(it.parts)))
        .fold(0.0, worse)
}

pub(super) fn of(headlines: &[Headline], tolerance: f64, plan: &Plan) -> Verdict {
    let worst = headlines
        .iter()
        .max_by(|a, b| a.relative_error().total_cmp(&b.relative_error()));
    let worst = worst.expect("there is a forward variable");
    let (parts, relative) = (worst.parts, worst.relative_error().min(f64::MAX));
    let mut advice = vec![advice::on_size(worst, tolerance)];
    if parts.time_step >= LARGE_PART * parts.whole() {
        advice.push(format!(
            "The time step is too long: raise `solver.steps` from {}.",
            plan.steps
        ));
    }
    if parts.sampling.hypot(parts.moments) >= LARGE_PART * parts.whole() {
        let scenarios = if plan.members.0 > 1 {
            ", and `solver.scenarios` with it"
        } else {
            ""
        };
        advice.push(format!("The population is too small for its limit: raise `solver.particles` from {}{scenarios}.", plan.particles));
    }
    advice.push(advice::OR_ACCEPT.to_owned());
    Verdict {
        converged: relative <= tolerance,
        advice: (relative > tolerance).then(|| advice.join(" ")),
        estimates: Vec::new(),
        others: headlines.iter().map(published).collect(),
        cost_error: None,
        exploitability: None,
        other_solution: None,
        largest_error: Some(LargestError {
            number: worst.subject.to_string(),
            relative,
        }),
        particles: Some(plan.particles),
        relative_error: relative,
        tolerance,
        repelling_gain: None,
    }
}
