//! The stopping rule: end with a verdict, or go on with a larger round.

use super::round::Round;
use super::round::growth::Shortfall;
use super::work::Costs;
use super::{accuracy, advice, refits, sizes};
use crate::problem::{Model, Settings};
use crate::solver::approx::architecture::Architecture;
use crate::solver::estimate::ErrorEstimate;
use crate::solver::estimate::headline::{Headline, Parts, Subject};
use crate::solver::estimate::request::Trust;
use crate::solver::estimate::start::Foreseen;
use crate::solver::records::{Estimate, Exploitability, LargestError, Verdict};
use crate::solver::tuning::estimate::ROUNDING;
use crate::solver::tuning::rounds::CONFIRMING;
use crate::solver::tuning::sizes::TOLERANCE;
use crate::solver::tuning::stopping::*;

pub(crate) enum Decision {
    GoOn(Round, Architecture),
    /// Begin again by Markovian iteration.
    ChangeMethod,
    /// Begin again with the value in the costate's place.
    ChangeFormulation,
    Stop(Verdict),
}

/// Where a solve stands at the end of a round.
pub(crate) struct Standing<'a> {
    pub round: &'a Round,
    /// The round's number, counted from the solve's last fresh start.
    pub round_number: usize,
    pub architecture: &'a Architecture,
    /// The stages done, and the work of the rounds before this one.
    pub stages: usize,
    pub work: f64,
    pub law_distance: Option<f64>,
    pub repelling_gain: Option<f64>,
    pub trust: Trust,
    /// Whether a refit sees to Y at the start.
    pub is_refitted: bool,
    /// Whether Markovian iteration may take over.
    pub may_change_method: bool,
    /// Whether Newton steps were called for and failed, so that plain stages may have left the solution sought.
    pub may_have_missed_one: bool,
}

pub(crate) fn decide(
    model: &Model,
    settings: &Settings,
    costs: &Costs,
    standing: &Standing,
    estimate: &ErrorEstimate,
) -> Decision {
    let (tolerance, round) = (accuracy::tolerance(settings), standing.round);
    let spent = standing.work + costs.of(settings, round);
    let particles =
        sizes::reported_particles(model, settings, costs, (round, spent), &estimate.headlines);
    let reported = |headline: &Headline| {
        let mut headline = headline.clone();
        headline.parts.sampling /= (particles as f64).sqrt();
        headline.at_start.sampling /= (particles as f64).sqrt();
        headline
    };
    let headlines: Vec<Headline> = estimate.headlines.iter().map(reported).collect();
    let worst = headlines
        .iter()
        .max_by(|a, b| a.relative_error().total_cmp(&b.relative_error()));
    let worst = worst.expect("Y at t = 0 is a headline");
    let is_accurate = worst.relative_error() <= tolerance;
    // With no mean field there is no fixed point to reach.
    let settled = SETTLED_SHARE * accuracy::resolution(settings).max(FINEST_SETTLING);
    let is_settled = !model.has_mean_field() || standing.law_distance.is_some_and(|d| d <= settled);
    let blind_spot = blind_spot(model, estimate.start.y_size);
    let converged = is_accurate && is_settled && blind_spot.is_none();

    // Each part at its worst over the numbers that miss the tolerance.
    let relative = |headline: &Headline| {
        headline
            .parts
            .zip(headline.parts, |part, _| headline.relative(part))
    };
    let missing = headlines
        .iter()
        .filter(|headline| headline.relative_error() > AIM * tolerance);
    let mut errors = missing
        .map(relative)
        .fold(Parts::default(), |a, b| a.zip(b, f64::max));
    if errors.training < errors.time_step && !settings.is_markovian() {
        // What a shot misses after t = 0 is then mostly the coarse grid's doing.
        errors.training = relative(&headlines[0]).training;
    }
    let (mut wishes, most_work) = (Vec::new(), accuracy::most_work(settings, costs.patience));
    if !converged {
        let mut shortfall = Shortfall::of(errors, AIM * tolerance);
        shortfall.moments =
            shortfall
                .moments
                .max(if is_settled { 0.0 } else { UNSETTLED_SHORTFALL });
        if standing.is_refitted {
            // The next refit is longer, and does more for Y at the start than further training would.
            shortfall.training = shortfall.training.min(CONFIRMING);
        }
        wishes.push((shortfall, most_work));
        if is_noisy(errors) {
            // If all that is too dear, settling on this grid may show that it is fine enough.
            let settling = Shortfall {
                time_step: 0.0,
                ..shortfall.capped(CONFIRMING)
            };
            wishes.push((settling, most_work));
        }
        wishes.push((shortfall.times(AIM / LAST_AIM), most_work));
    }
    // A round would undo a refit, and a second one is never cheap.
    if settings.tolerance.is_none() && !(converged && standing.is_refitted) {
        polish(&mut wishes, estimate, relative(&headlines[0]), converged);
    }

    let may_go_on = settings.stages.is_none() && blind_spot.is_none();
    let is_suspect = match standing.trust {
        Trust::Full => false,
        Trust::WhileQuiet => estimate.start.unseen > tolerance * estimate.start.y_size,
        Trust::None => true,
    };
    // With little noise a shot is the more precise, however slowly it learns.
    let is_outdone = standing.trust == Trust::Full
        && model.diffuses()
        && errors.training > tolerance
        && standing.round_number > SHOOTING_ROUNDS;
    if may_go_on && standing.may_change_method && (is_suspect || is_outdone) {
        return Decision::ChangeMethod;
    }
    let has_heavy_tails = settings.is_markovian()
        && model.may_have_local_optima()
        && errors.training > HEAVY_TAILS * tolerance.max(TOLERANCE);
    if may_go_on && has_heavy_tails && may_reformulate(model, settings) {
        return Decision::ChangeFormulation;
    }
    let mut is_too_dear = false;
    for (shortfall, budget) in wishes
        .into_iter()
        .filter(|_| may_go_on && standing.round_number < MOST_ROUNDS)
    {
        // Networks grow only once long training has not been enough.
        let grows = |shortfall: f64, iterations: usize| {
            !converged && shortfall > WIDENING_SHORTFALL && iterations >= LONG_TRAINING
        };
        let wider = standing.architecture.widened(
            settings,
            grows(shortfall.training, round.iterations),
            grows(shortfall.misfit, round.fit_iterations),
        );
        let dearer = if wider == *standing.architecture {
            1.0
        } else {
            WIDENING_COST
        };
        let affords = |next: &Round| spent + dearer * costs.of(settings, next) <= budget;
        let wanted = round.after(model, settings, shortfall);
        // Polishing is done in full or not at all.
        let least = if budget == most_work { round } else { &wanted };
        let Some(next) = wanted.shortened(least, affords) else {
            is_too_dear = true;
            continue;
        };
        // An error that is too large on its own, and whose remedy the user has fixed, stays.
        let is_stuck = next == *round
            || (errors.time_step > tolerance && next.steps == round.steps && !is_noisy(errors));
        if !is_stuck {
            return Decision::GoOn(next, wider);
        }
    }

    let mut advice: Vec<String> = blind_spot.iter().map(|&why| why.to_owned()).collect();
    if !is_accurate && blind_spot.is_none() {
        let mut missing: Vec<&Headline> = headlines
            .iter()
            .filter(|it| it.relative_error() > tolerance)
            .collect();
        missing.retain(|it| *it == worst || it.subject == Subject::Start);
        for headline in missing {
            let said = advice::on_error(
                headline,
                tolerance,
                settings,
                &round.widened(settings).0,
                standing.stages,
                &standing.architecture.z,
            );
            let new: Vec<String> = said
                .into_iter()
                .filter(|line| !advice.contains(line))
                .collect();
            advice.extend(new);
        }
        advice.extend(is_too_dear.then(|| advice::ON_BUDGET.to_owned()));
        advice.extend(is_suspect.then(|| advice::ON_SUSPECT_METHOD.to_owned()));
    }
    advice.extend((!is_settled).then(|| advice::on_unsettled_law(standing.stages)));
    advice.extend((!is_accurate && blind_spot.is_none()).then(|| advice::OR_ACCEPT.to_owned()));
    advice.extend(
        standing
            .may_have_missed_one
            .then(|| advice::ON_OTHER_SOLUTIONS.to_owned()),
    );
    let converged = converged && !standing.may_have_missed_one;
    let of_variables = headlines
        .iter()
        .filter(|it| matches!(it.subject, Subject::Statistics(_)));
    let with_path = |headline: &Headline| {
        let is_its = |it: &&Headline| matches!((&it.subject, &headline.subject), (Subject::Path(a), Subject::Statistics(b)) if a == b);
        Estimate {
            path: headlines
                .iter()
                .find(is_its)
                .map(|it| it.parts.whole().min(f64::MAX)),
            ..published(headline)
        }
    };
    let mut others: Vec<Estimate> = of_variables.map(with_path).collect();
    let backward = model.forward.len()..model.forward.len() + model.backward.len();
    Decision::Stop(Verdict {
        converged,
        advice: (!converged).then(|| advice.join(" ")),
        estimates: others.drain(backward).collect(),
        others,
        cost_error: headlines
            .iter()
            .find(|it| it.subject == Subject::Cost)
            .map(|it| it.parts.whole().min(f64::MAX)),
        relative_error: headlines[0].relative_error().min(f64::MAX),
        exploitability: None,
        other_solution: None,
        largest_error: Some(LargestError {
            number: worst.subject.to_string(),
            relative: worst.relative_error().min(f64::MAX),
        }),
        particles: Some(particles),
        tolerance,
        repelling_gain: standing.repelling_gain,
    })
}

/// The `next` round, on a grid that should bring the `warm_up`'s errors in Y and in X within their aim.
pub(crate) fn on_foreseen_grid(
    model: &Model,
    settings: &Settings,
    costs: &Costs,
    (warm_up, next): (&Round, Round),
    Foreseen {
        of_y,
        noise,
        of_paths,
    }: Foreseen,
) -> Round {
    let error = of_y.max(PATHS_SHARE * of_paths);
    if !error.is_finite() {
        return next;
    }
    let aiming_at = |aim: f64| next.resolving(settings, warm_up.steps, error / aim);
    // The residuals' noise would drown a polished grid's gain, and so would what a refit leaves.
    let polished = Some(aiming_at(POLISHED_TIME_STEP.0.max(noise))).filter(|round| {
        settings.tolerance.is_none()
            && !refits::are_allowed(model, settings)
            && costs.of(settings, round) <= POLISHED_ON_THE_WAY
    });
    polished.unwrap_or_else(|| aiming_at(AIM * accuracy::tolerance(settings)))
}

pub(crate) fn may_reformulate(model: &Model, settings: &Settings) -> bool {
    model.may_take_value() && settings.formulation.is_none() && settings.stages.is_none()
}

/// Holds a verdict to what the best deviation saves, as a share of the cost's `size`.
pub(crate) fn judge_deviation(verdict: &mut Verdict, gain: Exploitability, size: f64) {
    verdict.exploitability = Some(gain);
    let relative = (gain.mean / size).min(f64::MAX) * f64::from(gain.mean > 0.0);
    verdict.hold("exploitability", relative, || {
        advice::on_exploitability(gain.mean, relative)
    });
}

/// Whether errors that more training would remove are large enough to pose as the time step's.
fn is_noisy(errors: Parts) -> bool {
    errors.training.max(errors.change) > errors.time_step
}

/// Why no estimate can vouch for this solution, if that is so.
fn blind_spot(model: &Model, y_size: f64) -> Option<&'static str> {
    let is_zero = |ids: &[_]| ids.iter().all(|&id| model.graph.is_zero(id));
    if model.hides_a_jump() {
        Some(advice::ON_COST_THAT_JUMPS)
    } else if y_size == 0.0
        && !model
            .boundary
            .exit
            .as_ref()
            .is_some_and(|exit| exit.is_immediate)
        && !(is_zero(&model.terminal) && is_zero(&model.driver))
    {
        Some(advice::ON_BLIND_PATHS)
    } else {
        None
    }
}

/// With no tolerance given, a solve goes on beyond the default while that is cheap. `errors` are
/// those of Y at t = 0, relative to its size.
fn polish(
    wishes: &mut Vec<(Shortfall, f64)>,
    estimate: &ErrorEstimate,
    errors: Parts,
    converged: bool,
) {
    let start = &estimate.start;
    // A finer grid is of no use while the other errors are larger.
    let rest = Parts {
        time_step: 0.0,
        ..errors
    }
    .whole();
    // Where Y steers X, a good Y at the start can still hide a poor X.
    let time_step = (start.clear_time_step / start.y_size).max(PATHS_SHARE * start.path_time_step);
    let time_step = time_step / POLISHED_TIME_STEP.0.max(rest);
    let polished = Shortfall {
        time_step,
        ..Shortfall::of(errors, POLISH_AIM * POLISHED_REST.0)
    };
    if !converged {
        // The next round is owed anyway, so let it polish too if that stays cheap.
        let (owed, _) = wishes[0];
        let time_step = time_step.max(owed.time_step);
        wishes.insert(0, (Shortfall { time_step, ..owed }, POLISHED_ON_THE_WAY));
        return;
    }
    if start.clear_rest > POLISHED_REST.0 * start.y_size {
        wishes.push((polished.capped(POLISH_SHORTFALL), POLISHED_REST.1));
    }
    if time_step > POLISH_WORTH_A_ROUND {
        wishes.push((polished.capped(1.0), POLISHED_TIME_STEP.1));
    }
}

/// A variable's estimate as the results give it.
pub(crate) fn published(headline: &Headline) -> Estimate {
    let finite = |error: f64| error.min(f64::MAX);
    let first = headline.at_start;
    // No sampled number is known exactly, not even one that is 0 on every path.
    let rounding = (ROUNDING * headline.size).max(f32::MIN_POSITIVE.into());
    let mean_field = first.moments.hypot(first.misfit).hypot(first.sampling);
    let training = first.training.max(rounding);
    let initial = first.time_step.hypot(mean_field).hypot(training);
    Estimate {
        initial: finite(initial),
        time_step: finite(first.time_step),
        mean_field: finite(mean_field),
        training: finite(training),
        path: None,
        statistics: Some(finite(headline.parts.whole().max(rounding))),
    }
}
