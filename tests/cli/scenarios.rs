//! Common noise, and games that read functions of the law.

use mvbsde::{Problem, Solve, Status};
use serde_json::{Value, json};

use crate::solved::*;
use crate::support::{Scratch, assert_has};

/// y = x + E(x), since both are martingales.
fn shocked(common_diffusion: f64) -> Value {
    json!({
        "horizon": 1, "common_noise": 1,
        "forward": { "x": { "initial": "1 + normal(1)", "diffusion": 0.4, "common_diffusion": common_diffusion } },
        "backward": { "y": { "terminal": "x + E(x)", "driver": "E(y) - 2 * E(x)" } },
        "exact": { "y": "x + E(x)", "Z(y)": 0.4 },
        "solver": { "stages": 4, "iterations": 100, "steps": 4, "tolerance": 0.05, "particles": 16384, "scenarios": 512 },
    })
}

#[test]
fn averages_are_conditional_and_a_resume_gives_the_same_bits() {
    let (scratch, file) = (Scratch::new(), shocked(0.5));
    let mut solution = converged(&file);
    let population = solution.outcome().population.clone();
    assert!(
        population.errors["y"].path.unwrap() < 0.03,
        "{:?}",
        population.errors
    );
    assert_near(
        population.variables["y"].common_std.as_ref().unwrap()[4][0],
        1.0,
        0.05,
    );
    assert_eq!(solution.point_columns(), ["x", "E(x)", "Var(x)"]);
    let values = solution.evaluate(&[0.5], &[1.0, 1.3, 1.08]).unwrap();
    for (name, wanted) in [("y", 2.3), ("Z(y)", 0.4), ("Z0(y)", 1.0)] {
        assert_near(values.get(name).unwrap()[0], wanted, 0.05);
    }
    assert_eq!(
        solution.simulate_interacting(50, 1).unwrap().scenarios,
        Some(1)
    );

    assert_eq!(
        resumed(&file, &scratch.path("run")).outcome().population,
        population
    );
    let read =
        scratch.python("import numpy\nprint(numpy.load('run/paths.npz')['scenario'][30:34])");
    assert_has(&read.succeeds(), &["[0 0 1 1]"]);
    assert_has(
        &scratch.run("check run/problem.json").succeeds(),
        &["within each scenario", "E(x), Var(x)"],
    );
}

#[test]
fn no_runaway_path_of_the_pilot_stalls_investors() {
    for seed in 1..=4 {
        let solution = solved(&json!({
            "horizon": 1, "common_noise": 1, "controls": { "u": {} },
            "forward": { "x": { "initial": "0.2 * normal(1)", "drift": "0.3 * u", "diffusion": "0.4 * u", "common_diffusion": "0.5 * u" } },
            "objective": { "kind": "game", "terminal": "exp(0.5 * E(x) - x)" },
            "solver": { "seed": seed, "stages": 6, "iterations": 25, "steps": 6, "particles": 1024, "tolerance": 0.5 },
        }));
        // Lacker and Zariphopoulou's constant equilibrium.
        assert_near(first_mean(&solution, "u"), 1.05263, 0.2);
    }
}

#[test]
fn a_common_diffusion_of_zero_changes_nothing() {
    let solution = converged(&shocked(0.0));
    assert_near(
        first_mean(&solution, "y"),
        2.0,
        2.0 * solution.outcome().error_estimate["y"].initial,
    );
    assert_near(
        solution.outcome().population.variables["x"]
            .common_std
            .as_ref()
            .unwrap()[4][0],
        0.0,
        1e-4,
    );
}

#[test]
fn too_few_scenarios_do_not_converge() {
    let mut file = shocked(0.5);
    (file["solver"]["scenarios"], file["solver"]["particles"]) = (4.into(), 128.into());
    let solution = solved(&file);
    assert_eq!(solution.outcome().status, Status::NotConverged);
    assert_has(
        solution.outcome().advice.as_ref().unwrap(),
        &["`solver.scenarios`"],
    );
}

#[test]
fn the_error_falls_as_one_over_the_root_of_the_scenarios() {
    let mut solution = solved(&json!({
        "horizon": 1, "common_noise": 1, "observe": { "wave": "cos(8 * E(x))" },
        "forward": { "x": { "initial": 0, "diffusion": 1, "common_diffusion": 1 } },
        "solver": { "steps": 4, "scheme": "euler", "scenarios": 16, "particles": 128, "tolerance": 1 },
    }));
    let mut errors = |scenarios: usize| {
        let runs: Vec<_> = (0..24_u32)
            .map(|seed| solution.simulate(8 * scenarios, seed.into()).unwrap())
            .collect();
        [1_u8, 4].map(|node| {
            let exact = (-8.0 * f64::from(node)).exp();
            let errors = runs
                .iter()
                .map(|run| run.variables["wave"].mean[usize::from(node)][0] - exact);
            (scenarios as f64, root_mean_square(errors))
        })
    };
    let all = [16, 256, 4096].map(&mut errors);
    assert_near(order(&all.map(|both| both[0])), 0.5, 0.1);
    // Where the common noise ends is stratified.
    assert!(order(&all.map(|both| both[1])) > 0.75, "{all:?}");
}

#[test]
fn exploitability_is_measured_against_the_crowd_of_a_scenario() {
    let gain = |iterations: &str| {
        let budget = [
            ("solver.stages", "3"),
            ("solver.iterations", iterations),
            ("solver.steps", "4"),
            ("solver.tolerance", "0.1"),
        ];
        let problem = Problem::load_with("common-shock", budget)
            .unwrap()
            .set("q", "0")
            .unwrap();
        let solution = Solve::new(&GPU, &problem).run().unwrap();
        solution.outcome().exploitability.unwrap().mean
            / solution.outcome().population.cost.unwrap().mean
    };
    let (starved, trained) = (gain("1"), gain("60"));
    assert!(starved > 0.03 && trained < 0.01, "{starved}, {trained}");
}

#[test]
fn a_crowd_that_dislikes_its_density_keeps_its_stationary_law() {
    let problem = Problem::load_with(
        "congestion",
        [
            ("solver.tolerance", "0.04"),
            ("solver.steps", "6"),
            ("solver.stages", "12"),
        ],
    )
    .unwrap();
    let solution = Solve::new(&GPU, &problem).run().unwrap();
    let (outcome, spread) = (
        solution.outcome(),
        &solution.outcome().population.variables["x"].std,
    );
    assert_eq!(outcome.status, Status::Converged);
    assert_near(spread[spread.len() - 1][0], spread[0][0], 0.005);
    assert!(
        outcome.population.errors["u"].path.unwrap() < 0.02,
        "{:?}",
        outcome.population.errors
    );
}
