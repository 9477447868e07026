use super::refits::{self, Call};
use super::round::Round;
use super::round::growth::Shortfall;
use super::round::schedule::widened;
use super::stiffness::Stiffness;
use super::stopping::{Decision, Standing, decide};
use super::work::Costs;
use crate::Problem;
use crate::solver::approx::architecture::Architecture;
use crate::solver::estimate::ErrorEstimate;
use crate::solver::estimate::headline::{Headline, Parts, Subject};
use crate::solver::estimate::request::Trust;
use crate::solver::estimate::start::Start;

fn problem(changes: &[(&str, &str)]) -> Problem {
    Problem::load_with("linear", changes.iter().copied()).unwrap()
}

fn full_round(problem: &Problem) -> Round {
    let (model, settings) = (problem.model(), problem.settings());
    Round::first(model, settings, Stiffness::default()).after_warm_up(model, settings)
}

/// The decision after a round whose only error is the time step's, in `worst`: a variable or `start`.
/// With `choice`, the doubt is which solution has been found.
fn decision(
    problem: &Problem,
    (worst, time_step): (&str, f64),
    law_distance: f64,
    work: f64,
) -> Decision {
    let (model, settings) = (problem.model(), problem.settings());
    let standing = Standing {
        round: &full_round(problem),
        round_number: 2,
        architecture: &Architecture::first(model, settings),
        stages: 44,
        work,
        law_distance: Some(law_distance),
        repelling_gain: None,
        trust: Trust::Full,
        is_refitted: false,
        may_change_method: false,
        may_have_missed_one: worst == "choice",
    };
    let parts = Parts {
        time_step,
        ..Parts::default()
    };
    let headline = |subject, parts| Headline {
        subject,
        size: 1.0,
        parts,
        at_start: parts,
    };
    let of_variable = |name: &str| {
        headline(
            Subject::Statistics(name.into()),
            if name == worst {
                parts
            } else {
                Parts::default()
            },
        )
    };
    let at_start = if worst == "start" {
        parts
    } else {
        Parts::default()
    };
    let estimate = ErrorEstimate {
        corrected: None,
        start: Start {
            y_size: 1.0,
            ..Start::default()
        },
        headlines: vec![
            headline(Subject::Start, at_start),
            of_variable("x"),
            of_variable("y"),
        ],
        batches: 1,
    };
    let costs = Costs {
        patience: 1.0,
        substeps_per_step: 3,
        wave: usize::MAX,
        ..Costs::default()
    };
    decide(model, settings, &costs, &standing, &estimate)
}

#[test]
fn a_round_gets_more_of_only_what_falls_short() {
    let problem = problem(&[]);
    let round = full_round(&problem);
    let after = |shortfall| round.after(problem.model(), problem.settings(), shortfall);
    let enough = Shortfall {
        time_step: 0.9,
        training: 0.9,
        moments: 0.9,
        misfit: 0.0,
        change: 0.0,
    };
    assert_eq!(after(enough), round);
    // The scheme has order 2.
    let finer = after(Shortfall {
        time_step: 9.0,
        ..enough
    });
    assert_eq!(
        finer,
        Round {
            steps: 3 * round.steps,
            ..round
        }
    );
    let larger = after(Shortfall {
        moments: 2.0,
        ..enough
    });
    assert_eq!(
        (larger.particles, larger.steps),
        (4 * round.particles, round.steps)
    );
}

#[test]
fn a_given_key_is_obeyed_in_every_round() {
    let problem = problem(&[
        ("solver.steps", "7"),
        ("solver.batch", "33"),
        ("solver.particles", "50"),
    ]);
    let everything = Shortfall {
        time_step: 9.0,
        training: 9.0,
        moments: 9.0,
        misfit: 9.0,
        change: 9.0,
    };
    let next = full_round(&problem).after(problem.model(), problem.settings(), everything);
    assert_eq!((next.steps, next.batch, next.particles), (7, 33, 50));
}

#[test]
fn fast_growth_cuts_the_horizon_into_segments_that_divide_the_steps() {
    let problem = problem(&[]);
    for growth in [0.0, 2.9, 3.1, 10.0, 1e4] {
        let stiffness = Stiffness {
            least_steps: 0,
            turns: growth,
            growth,
        };
        let round = Round::first(problem.model(), problem.settings(), stiffness);
        assert_eq!(round.segments > 1, growth > 3.0);
        assert!(round.steps.is_multiple_of(round.segments));
    }
}

#[test]
fn a_solve_converges_only_with_every_number_within_its_tolerance_and_on_a_settled_law() {
    let problem = problem(&[("solver.tolerance", "0.02")]);
    for worst in ["start", "x", "y"] {
        let stops = |error, distance| match decision(&problem, (worst, error), distance, 0.0) {
            Decision::Stop(verdict) => verdict.converged,
            _ => false,
        };
        assert!(stops(0.019, 0.001));
        assert!(!stops(0.021, 0.001));
        assert!(!stops(0.001, 0.1));
        assert!(!stops(f64::NAN, 0.001));
    }
}

#[test]
fn a_solve_whose_newton_steps_failed_does_not_vouch_for_where_plain_stages_settle() {
    let Decision::Stop(verdict) = decision(&problem(&[]), ("choice", 0.0), 0.001, 0.0) else {
        panic!("it went on");
    };
    assert!(!verdict.converged && verdict.advice.unwrap().contains("several solutions"));
}

#[test]
fn a_solve_gives_up_with_advice_when_its_remedy_is_fixed_or_its_work_is_spent() {
    for (changes, work) in [(&[("solver.steps", "4")][..], 0.0), (&[], 1e20)] {
        let Decision::Stop(verdict) = decision(&problem(changes), ("x", 0.2), 0.001, work) else {
            panic!("{changes:?} went on");
        };
        let advice = verdict.advice.unwrap();
        assert!(!verdict.converged && advice.contains("`solver.steps`") && advice.contains("`x`"));
    }
}

#[test]
fn a_random_start_may_be_refitted_where_budgets_are_open_and_for_longer_each_time() {
    let may_refit = |name: &str, changes: &[(&str, &str)]| {
        let problem = Problem::load_with(name, changes.iter().copied()).unwrap();
        refits::are_allowed(problem.model(), problem.settings())
    };
    let [first, later] = [2, 3].map(|round| Vec::from_iter(refits::iterations(round)));
    assert!(first.is_sorted() && first[0] < later[0]);
    assert!(may_refit("flocking", &[("beta", "0.2")]) && !may_refit("sine", &[]));
    for given in [
        ("solver.iterations", "9"),
        ("solver.stages", "9"),
        ("solver.method", "dbdp"),
    ] {
        assert!(!may_refit("flocking", &[("beta", "0.2"), given]));
    }
}

#[test]
fn a_warm_up_ends_early_only_on_a_level_loss_that_can_be_trusted() {
    let ends = |changes: &[(&str, &str)], stages: i32, power: f64| {
        let problem = Problem::load_with("sine", changes.iter().copied()).unwrap();
        let (model, settings) = (problem.model(), problem.settings());
        let losses: Vec<f64> = (1..=stages)
            .map(|stage| f64::from(stage).powf(-power))
            .collect();
        Round::first(model, settings, Stiffness::default()).has_warmed_up(model, settings, &losses)
    };
    assert!(ends(&[], 12, 0.2) && ends(&[], 13, 0.2) && ends(&[], 14, 0.2));
    assert!(!ends(&[], 11, 0.2));
    assert!((12..24).all(|stages| !ends(&[], stages, 1.0)));
    // A loss that still falls, but is small.
    assert!(ends(&[], 12, 2.0) && !ends(&[], 11, 2.0));
    for change in [
        ("solver.method", "markovian"),
        ("solver.stages", "30"),
        ("forward.x.initial", "normal(d)"),
        ("forward.x.drift", "crowd - y"),
        ("mean_field.crowd", "E(y' * exp(-norm2(x - x')))"),
    ] {
        assert!(!ends(&[change], 12, 0.2), "{change:?}");
    }
}

#[test]
fn a_round_after_a_short_warm_up_lasts_as_long_as_its_gain_needs() {
    let problem = Problem::example("sine").unwrap();
    let whole = Round::first(problem.model(), problem.settings(), Stiffness::default());
    let short = Round {
        stages: 12,
        ..whole.clone()
    };
    let stages = |warm_up, gain| {
        full_round(&problem)
            .for_gain(problem.model(), warm_up, gain)
            .stages
    };
    assert_eq!(
        [0.0, 0.7, 0.9, 3.0].map(|gain| stages(&short, gain)),
        [10, 16, 20, 20]
    );
    assert_eq!(stages(&whole, 0.0), 20);
}

#[test]
fn a_wide_device_takes_larger_batches_and_fewer_steps() {
    assert_eq!(
        [0, 128, 1024].map(|full| widened((128, 21), full)),
        [(128, 21), (128, 21), (1024, 11)]
    );
}

#[test]
fn a_refit_is_called_for_where_it_can_end_the_solve() {
    let call = |[training, misfit, time_step]: [f64; 3], is_first| {
        let parts = Parts {
            training,
            misfit,
            time_step,
            ..Parts::default()
        };
        refits::call(
            &Headline {
                subject: Subject::Start,
                size: 100.0,
                parts,
                at_start: parts,
            },
            0.01,
            is_first,
        )
    };
    assert_eq!(call([0.5, 0.5, 0.5], true), Call::None);
    assert_eq!(call([0.8, 0.1, 0.1], true), Call::Start);
    assert_eq!(call([0.8, 0.1, 0.1], false), Call::None);
    assert_eq!(call([0.8, 0.8, 0.1], false), Call::StartAndFields);
    assert_eq!(call([0.8, 0.8, 1.5], true), Call::Later);
}
