//! Best responses where a stationary point is not enough, and the exploitability that proves them.

use super::*;

/// The value is p x² / 2 + q, with p = 1 / (1 + T - t) and q' = -p / 8.
const REGULATOR: &str = r#"{
    "horizon": 1,
    "controls": { "u": {} },
    "forward": { "x": { "initial": 1, "drift": "u", "diffusion": 0.5 } },
    "objective": { "kind": "game", "running": "u^2 / 2", "terminal": "x^2 / 2" }
}"#;

/// With no noise, staying at 0 is stationary and costs 1. The best is to walk to ±√3 / 2, for 7 / 16.
const RIDGE: &str = r#"{
    "horizon": 1,
    "controls": { "u": {} },
    "forward": { "x": { "initial": 0, "drift": "u" } },
    "objective": { "kind": "control", "running": "u^2 / 2", "terminal": "(x^2 - 1)^2" }
}"#;

const QUICK: &str = "solver.tolerance=0.04";

#[track_caller]
fn assert_costs(solved: &Solved, wanted: f64, share: f64) {
    assert_converged(solved);
    let (cost, gain) = (solved.simulation.cost, solved.verdict.exploitability);
    assert_near(cost.unwrap().mean, wanted, share * wanted.abs());
    assert_near(gain.unwrap().mean, 0.0, share * wanted.abs());
}

#[test]
fn the_exploitability_of_a_wrong_policy_is_what_the_closed_form_says() {
    // At a rate of about 0, a solve keeps the policy that it starts from: here the best one for
    // a target at `aim`, which is u* + p aim. That loses ∫ (p aim)² / 2 dt = aim² / 4.
    let (gpu, aim) = (&profiles()[0], 0.6);
    let game = "solver.hidden=[12,12] solver.method=markovian objective.running=u^2/2+E(x)";
    let misled = problem(
        REGULATOR,
        &format!("{game} {QUICK} objective.terminal=(x-{aim})^2/2"),
    );
    let wrong = try_solve(gpu, &misled).unwrap().solver.checkpoint();
    let still = "solver.stages=1 solver.iterations=1 solver.learning_rate=1e-9 solver.steps=12";
    let judged = problem(REGULATOR, &format!("{game} {still}"));
    let (model, settings) = (judged.model(), judged.settings());
    let mut solver = Solver::start_from(gpu, model, settings, Cancel::default(), &wrong).unwrap();
    solver.next_stage().unwrap();
    let verdict = solver.verdict().unwrap();
    let wanted = aim * aim / 4.0;
    assert_near(verdict.exploitability.unwrap().mean, wanted, 0.1 * wanted);
    assert!(!verdict.converged);
}

#[test]
fn an_untrained_policy_is_exploitable() {
    let solved = solve("systemic-risk", "solver.stages=1 solver.iterations=1");
    let gain = solved.verdict.exploitability.unwrap();
    assert!(
        gain.mean > 0.03 * solved.simulation.cost.unwrap().mean,
        "{gain:?}"
    );
    assert!(gain.mean > 3.0 * gain.standard_error && !solved.verdict.converged);
}

#[test]
fn the_value_gives_the_costates_answer() {
    let solved = solve(REGULATOR, &format!("{QUICK} solver.formulation=value"));
    let value = 0.25 + 2.0_f64.ln() / 8.0;
    assert_costs(&solved, value, 0.02);
    assert_near(solved.first("value"), value, 0.02 * value);
    assert_near(solved.first("Y_x"), 0.5, 0.02);
}

#[test]
fn the_search_leaves_a_stationary_point_and_names_the_other_optimum() {
    let solved = solve(RIDGE, QUICK);
    assert_costs(&solved, 7.0 / 16.0, 0.01);
    let other = solved.verdict.other_solution.as_ref().unwrap();
    assert_near(other.terminal_mean[0], -solved.last("x"), 0.1);
}

#[test]
fn a_terminal_cost_that_jumps_is_seen() {
    // By Cole and Hopf, with a chance of 1/2 to end below 1.
    let changes =
        "solver.tolerance=0.15 solver.steps=16 solver.grading=4 objective.terminal=(x<1)/2";
    let solved = solve(REGULATOR, changes);
    assert_costs(&solved, -0.25 * (0.5 + 0.5 * (-2.0_f64).exp()).ln(), 0.06);
    let times = &solved.simulation.times;
    assert!(times[times.len() - 2] <= 0.95 && times[times.len() - 1] == 1.0);
    assert_eq!(solved.series("u").paths.len() % times.len(), 0);
}

#[test]
fn a_control_in_the_diffusion_finds_mertons_share() {
    let solved = solve("merton", QUICK);
    assert_costs(&solved, (-0.1056_f64).exp(), 0.01);
    assert_near(solved.first("u"), 0.64, 0.02);
}

#[test]
fn consumption_stays_where_its_utility_is_defined() {
    // With no interest, the wealth 1 + 4 T is spread evenly over the horizon and the bequest.
    let text = r#"{
        "horizon": 4,
        "controls": { "c": {} },
        "forward": { "a": { "initial": 1, "drift": "4 - c" } },
        "objective": { "kind": "control", "running": "1 / c", "terminal": "1 / a" }
    }"#;
    let solved = solve(text, QUICK);
    assert_costs(&solved, 5.0 / 3.4, 0.01);
    assert_near(solved.first("c"), 3.4, 0.03);
}

#[test]
fn a_steep_terminal_cost_gets_a_graded_grid() {
    // The cost is p / 2, with 1 / p = 1 / 60 + T.
    let changes = "forward.x.diffusion=0 objective.terminal=30*x^2";
    let solved = solve(REGULATOR, &format!("{QUICK} {changes}"));
    assert_costs(&solved, 30.0 / 61.0, 0.02);
    let times = &solved.simulation.times;
    assert!(times[1] > 5.0 * (1.0 - times[times.len() - 2]));
}
