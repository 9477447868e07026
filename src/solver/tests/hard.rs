//! One small problem of each kind on which a small loss or a rough start misleads a solver.

use super::*;
use crate::problem::Method;

/// Y₀ is 0.106324, by a spectral solution of the quasilinear PDE.
const COUPLED: &str = r#"{
    "params": { "pull": 3 },
    "horizon": 0.5,
    "forward": { "x": { "initial": 0, "drift": "pull * cos(y)", "diffusion": 1 } },
    "backward": { "y": { "terminal": "sin(2 * x)" } }
}"#;

/// A quadratic cost under a control that Z gives. The value is p x² + q, with p' = 4p² and q' = -p / 4.
const STEERED_BY_Z: &str = r#"{
    "horizon": 0.5,
    "forward": { "x": { "initial": 1, "drift": "-4 * Z(y)", "diffusion": 0.5 } },
    "backward": { "y": { "terminal": "x^2", "driver": "4 * Z(y)^2" } },
    "exact": { "y": "x^2 / (1 + 4 * (T - t)) + log(1 + 4 * (T - t)) / 16" }
}"#;

/// By Cole and Hopf, Y₀ = -log E[exp(-k g)] / k. Plain paths see the mean of g, which is 10.
const STEEP: &str = r#"{
    "params": { "d": 10, "k": 1 },
    "noise": "d",
    "horizon": 1,
    "forward": { "x": { "initial": "zeros(d)", "diffusion": 1 } },
    "backward": { "y": { "terminal": "norm2(x)", "driver": "-k / 2 * norm2(Z(y))" } },
    "exact": { "y": "norm2(x) / (1 + 2 * k * (T - t)) + d / (2 * k) * log(1 + 2 * k * (T - t))" }
}"#;

const QUICK: &str = "solver.tolerance=0.04";

#[track_caller]
fn assert_right(solved: &Solved, found: f64, wanted: f64, share: f64) {
    assert_converged(solved);
    assert_near(found, wanted, share * wanted.abs());
}

#[test]
fn a_drift_in_y_cannot_steer_the_answer() {
    let solved = solve(COUPLED, QUICK);
    assert_converged(&solved);
    assert_near(solved.first("y"), 0.106324, 0.008);
    assert_eq!(solved.solver.settings().method, Some(Method::Markovian));
}

#[test]
fn a_drift_in_z_cannot_steer_the_answer() {
    let solved = solve(STEERED_BY_Z, QUICK);
    assert_right(
        &solved,
        solved.first("y"),
        1.0 / 3.0 + 3.0_f64.ln() / 16.0,
        0.02,
    );
}

#[test]
fn paths_go_where_a_steep_driver_is_decided() {
    let mut solved = solve(STEEP, QUICK);
    assert_right(&solved, solved.first("y"), 5.0 * 3.0_f64.ln(), 0.02);
    // |x|² is 5 at the point, and the exact Y there is 5 / 2 + 5 log 2, and Z is x.
    let values = solved
        .solver
        .evaluate(&[0.5], &[0.5_f32.sqrt(); 10])
        .unwrap();
    assert_near(values.y[0].into(), 2.5 + 5.0 * 2.0_f64.ln(), 0.15);
    assert_near(values.z[3].into(), 0.5_f64.sqrt(), 0.07);
}

#[test]
fn shooting_is_not_believed_where_it_can_be_misled() {
    let budget = "solver.method=deep-bsde solver.stages=6 solver.steps=8 solver.iterations=60";
    for (source, changes) in [(COUPLED, "pull=5"), (STEEP, "k=3")] {
        let verdict = solve(source, &format!("{budget} {changes}")).verdict;
        assert!(!verdict.converged && verdict.advice.unwrap().contains("`markovian`"));
    }
}

#[test]
fn a_square_root_in_a_diffusion_survives_zero() {
    // The variance breaks Feller's condition, and its mean relaxes from 0.1 to 0.04.
    let text = r#"{
        "horizon": 0.5,
        "forward": { "v": { "initial": 0.1, "drift": "0.04 - v", "diffusion": "0.6 * sqrt(v)" } },
        "backward": { "y": { "terminal": "v" } }
    }"#;
    let solved = solve(text, QUICK);
    assert_right(
        &solved,
        solved.first("y"),
        0.04 + 0.06 * (-0.5_f64).exp(),
        0.02,
    );
}

#[test]
fn multiplicative_noise_under_a_logarithm_survives_a_rough_start() {
    // The pull is 0 on the solution. Under a constant Y it takes X below 0.
    let text = r#"{
        "horizon": 1,
        "define": { "known": "log(x) - (T - t) / 8" },
        "forward": { "x": { "initial": 2, "drift": "(known - y) / 2", "diffusion": "x / 2" } },
        "backward": { "y": { "terminal": "log(x)" } }
    }"#;
    let solved = solve(text, QUICK);
    assert_right(&solved, solved.first("y"), 2.0_f64.ln() - 0.125, 0.02);
}

#[test]
fn ranks_are_right_from_a_start_where_all_particles_tie() {
    // The mean rank is 1/2 at every time after 0.
    let text = r#"{
        "horizon": 0.5,
        "forward": { "x": { "initial": 0, "drift": "E(x' >= x)", "diffusion": 0.5 } },
        "backward": { "y": { "terminal": "x" } }
    }"#;
    let solved = solve(text, QUICK);
    assert_right(&solved, solved.first("y"), 0.25, 0.02);
    assert_near(
        solved.series("x").mean[1][0] / solved.simulation.times[1],
        0.5,
        0.03,
    );
}

#[test]
fn the_verdict_sees_a_bias_in_x_that_y_does_not_show() {
    // Y is 1 on any grid. X settles at a spread of 1, which 20 Euler steps put at 1.15.
    let text = r#"{
        "horizon": 10,
        "forward": { "x": { "initial": 0, "drift": "-x", "diffusion": "sqrt(2)" } },
        "backward": { "y": { "terminal": 1 } }
    }"#;
    let verdict = solve(text, "solver.scheme=euler solver.steps=20").verdict;
    let advice = verdict.advice.unwrap();
    assert!(
        advice.contains("`x`") && advice.contains("`solver.steps`"),
        "{advice}"
    );
    let solved = solve(text, "solver.tolerance=0.02");
    assert_right(
        &solved,
        solved.series("x").std.last().unwrap()[0],
        1.0,
        0.02,
    );
}

#[test]
fn a_solve_that_cannot_see_its_error_does_not_converge() {
    let out_of_reach = r#"{
        "horizon": 1,
        "forward": { "x": { "initial": 0, "diffusion": 1 } },
        "backward": { "y": { "terminal": "max(x - 7, 0)" } }
    }"#;
    let verdict = solve(out_of_reach, "").verdict;
    assert!(!verdict.converged && verdict.advice.unwrap().contains("0 on every path"));
    assert!(verdict.estimates[0].initial > 0.0);
}

#[test]
fn a_starved_decoupling_field_does_not_converge() {
    for starved in [
        "solver.iterations=1 solver.stages=8",
        "solver.steps=2 solver.stages=8",
    ] {
        let verdict = solve(COUPLED, starved).verdict;
        assert!(!verdict.converged, "{starved}: {verdict:?}");
    }
}

#[test]
fn markovian_iteration_resumes_to_the_same_bits_and_warms_a_related_solve() {
    let near = problem(COUPLED, "pull=1.1 solver.hidden=[6] solver.tolerance=0.2");
    let problem = near.clone().set("pull", "1").unwrap();
    let (gpu, model, settings) = (&profiles()[0], problem.model(), problem.settings());
    let mut solver = Solver::new(gpu, model, settings, Cancel::default()).unwrap();
    while solver.verdict().is_none() {
        solver = Solver::resume(
            gpu,
            model,
            settings,
            Cancel::default(),
            &solver.checkpoint(),
        )
        .unwrap();
        solver.next_stage().unwrap();
    }
    let saved = solver.checkpoint();
    assert_eq!(saved, try_solve(gpu, &problem).unwrap().solver.checkpoint());

    let mut warm = Solver::start_from(
        gpu,
        near.model(),
        near.settings(),
        Cancel::default(),
        &saved,
    )
    .unwrap();
    warm.next_stage().unwrap();
    assert!(warm.stages()[0].loss < solver.stages()[0].loss);
}

#[test]
fn a_start_that_training_leaves_short_is_refitted() {
    let source = r#"{
        "horizon": 0.5,
        "forward": { "x": { "initial": "normal(3)", "drift": 0 } },
        "backward": { "y": { "terminal": "sin(x[0]) * x[1] + cos(x[2])", "driver": "-y" } },
        "exact": { "y": "exp(t - T) * (sin(x[0]) * x[1] + cos(x[2]))" }
    }"#;
    let problem = problem(source, "solver.tolerance=0.015 solver.learning_rate=0.002");
    let solved = try_solve(&profiles()[0], &problem).unwrap();
    assert_converged(&solved);
    // Training alone would take further rounds at this rate.
    assert_eq!(solved.solver.stages().last().unwrap().round, 2);
    let tensors = solved.solver.checkpoint().tensors;
    assert!(
        tensors.contains_key("gated.start.0.gate_layer.weight")
            && tensors.contains_key("start.0.layer0.weight")
    );
    let (error, estimate) = solved.error();
    assert!(
        error < 0.012 && error < 2.0 * estimate,
        "{error} and {estimate}"
    );
}
