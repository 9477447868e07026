//! Walls, circles, exits and obstacles, in FBSDEs and games.

use serde_json::json;

use crate::solved::*;

#[test]
fn a_first_passage_has_the_inverse_gaussian_law() {
    let mut solution = converged(&json!({
        "horizon": 2, "exit": "x > 1", "solver": { "tolerance": 0.03 },
        "forward": { "x": { "initial": 0, "drift": 0.5, "diffusion": 1 } },
        "backward": { "hit": { "terminal": "x > 1" }, "wait": { "terminal": "t" } },
    }));
    assert_near(first_mean(&solution, "hit"), 0.713_79, 0.01);
    assert_near(first_mean(&solution, "wait"), 1.144_83, 0.015);
    let x = solution.outcome().population.paths("x").unwrap().values();
    assert_eq!(x.iter().copied().fold(0.0, f32::max), 1.0);
    let beyond = solution.evaluate(&[0.5], &[1.5]).unwrap();
    assert_eq!(
        [beyond.get("hit"), beyond.get("wait"), beyond.get("Z(hit)")],
        [[1.0], [0.5], [0.0]].each_ref().map(|it| Some(&it[..]))
    );
}

#[test]
fn a_start_beyond_the_exit_gets_its_terminal_value() {
    let solution = converged(&json!({
        "horizon": 1, "exit": "x >= 1", "solver": { "tolerance": 0.03 },
        "forward": { "x": { "initial": 2, "diffusion": 1 } },
        "backward": { "y": { "terminal": "x^2 + t + E(x)", "driver": 1 } },
    }));
    assert_near(first_mean(&solution, "y"), 6.0, 1e-4);
    assert_near(last_mean(&solution.outcome().population, "y"), 6.0, 1e-4);
}

#[test]
fn an_american_put_is_worth_what_a_binomial_tree_says() {
    let mut solution = converged(&json!({
        "horizon": 1, "solver": { "tolerance": 0.02 }, "define": { "payoff": "max(40 - s, 0)" },
        "forward": { "s": { "initial": 36, "drift": "0.06 * s", "diffusion": "0.2 * s" } },
        "backward": { "y": { "terminal": "payoff", "driver": "-0.06 * y", "min": "payoff" } },
    }));
    assert_near(first_mean(&solution, "y"), 4.4867, 0.03);
    assert_eq!(
        solution
            .evaluate(&[0.5; 6], &[28.0, 30.0, 32.0, 36.0, 40.0, 70.0])
            .unwrap()
            .get("stop(y)")
            .unwrap(),
        [1.0, 1.0, 1.0, 0.0, 0.0, 0.0]
    );
}

/// With H = -p² / 2 and unit noise, exp(-V) solves the heat equation. Here it is 1 + cos(x) exp(t - 1)^½ / 2,
/// which has no slope at 0 and π, has the period 2π, and is 1 at ±π / 2.
#[test]
fn games_with_walls_on_a_circle_and_with_exits_have_their_cole_hopf_value() {
    let wanted = -(1.0 + 0.5 * 0.7_f64.cos() * (-0.5_f64).exp()).ln();
    for (limits, exit) in [
        (json!({ "min": 0, "max": "pi" }), None),
        (json!({ "period": "2 * pi" }), None),
        (json!({}), Some("abs(x) >= pi / 2")),
    ] {
        let mut file = json!({
            "horizon": 1, "controls": { "u": {} }, "exit": exit,
            "solver": { "tolerance": 0.1, "steps": 12, "stages": 16, "iterations": 50 },
            "forward": { "x": limits },
            "objective": { "kind": "game", "running": "u^2 / 2", "terminal": "-log(1 + cos(x) / 2)" },
        });
        for (key, value) in [("initial", "0.7"), ("drift", "u"), ("diffusion", "1")] {
            file["forward"]["x"][key] = value.into();
        }
        let solution = converged(&file);
        assert_near(
            solution.outcome().population.cost.unwrap().mean,
            wanted,
            0.005,
        );
        assert_near(
            first_mean(&solution, "u"),
            -0.5 * 0.7_f64.sin() * (wanted - 0.5).exp(),
            0.012,
        );
    }
}
