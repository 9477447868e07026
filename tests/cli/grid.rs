//! Solves on a grid, held against closed forms and a network.

use mvbsde::{Problem, Solution, Solve, Status};
use serde_json::{Value, json};

use crate::solved::{GPU, assert_near, converged, first_mean, last_mean, order, resumed, solved};
use crate::support::{Scratch, assert_has, numbers};

/// Y is E exp(-X_T² / 2), for an Ornstein-Uhlenbeck process.
fn bell(solver: Value) -> (Value, f64) {
    let file = json!({
        "horizon": 1,
        "forward": { "x": { "initial": 1, "drift": "-x", "diffusion": 1 } },
        "backward": { "y": { "terminal": "exp(-x^2 / 2)" } },
        "solver": solver,
    });
    let (mean, spread) = ((-1.0_f64).exp(), 1.0 + 0.5 * (1.0 - (-2.0_f64).exp()));
    (file, (-0.5 * mean * mean / spread).exp() / spread.sqrt())
}

/// A game on a line whose agents pay u² / 2 and these costs.
fn game(initial: &str, running: &str, terminal: &str) -> Value {
    json!({
        "horizon": 1,
        "controls": { "u": {} },
        "forward": { "x": { "initial": initial, "drift": "u", "diffusion": 0.5 } },
        "objective": { "kind": "game", "running": format!("u^2 / 2 + {running}"), "terminal": terminal },
    })
}

fn cost(solution: &Solution) -> f64 {
    solution.outcome().population.cost.unwrap().mean
}

fn on_grid(file: &Value) -> Solution {
    let solution = converged(file);
    assert_eq!(json!(solution.outcome())["settings"]["method"], "grid");
    solution
}

#[test]
fn the_error_falls_as_the_step_or_its_square() {
    for (scheme, wanted) in [("euler", 1.0), ("richardson", 2.0)] {
        let error = |steps: usize| {
            let (file, exact) = bell(json!({ "scheme": scheme, "steps": steps, "nodes": 150 }));
            (steps as f64, first_mean(&solved(&file), "y") - exact)
        };
        assert_near(order(&[4, 8, 16].map(error)), wanted, 0.2);
    }
}

#[test]
fn the_error_falls_faster_than_the_square_of_the_spacing() {
    let price = |nodes: usize| {
        first_mean(
            &solved(&bell(json!({ "scheme": "euler", "steps": 8, "nodes": nodes })).0),
            "y",
        )
    };
    let limit = price(400);
    let found = order(&[16, 24, 36].map(|nodes| (nodes as f64, price(nodes) - limit)));
    assert!((2.5..5.0).contains(&found), "{found}");
}

#[test]
fn a_grid_and_a_network_agree_on_a_crowd_with_no_closed_form() {
    let mut file = game("0.5 + 0.3 * normal(1)", "0.5 * E(exp(-(x - x')^2))", "x^2");
    let mut grid = on_grid(&file);
    file["solver"] = json!({ "method": "deep-bsde", "hidden": [12, 12], "tolerance": 0.03 });
    let mut network = converged(&file);
    assert_near(cost(&network), cost(&grid), 0.02 * cost(&grid));
    let [on_grid, on_network] =
        [&mut grid, &mut network].map(|it| it.evaluate(&[0.0, 0.5], &[0.5, 0.0]).unwrap());
    for (one, other) in on_grid
        .get("u")
        .unwrap()
        .iter()
        .zip(on_network.get("u").unwrap())
    {
        assert_near(*one, f64::from(*other), 0.03);
    }
}

#[test]
fn a_kinked_terminal_cost_has_its_cole_hopf_value() {
    // The cost is -σ² log E exp(-|W| / σ), which is -1/2 - log(2 Φ(-2)) / 4.
    let solution = on_grid(&game("0", "0", "abs(x)"));
    assert_near(cost(&solution), 0.272_509, 5e-4);
    assert_near(
        solution.outcome().population.variables["u"]
            .std
            .last()
            .unwrap()[0],
        1.0,
        0.01,
    );
}

#[test]
fn an_uncertain_volatility_switches_and_prices_the_butterfly() {
    // The price is that of Pooley, Forsyth and Vetzal (2003).
    let mut solution = on_grid(&json!({
        "horizon": 0.25,
        "controls": { "v": { "min": 0.15, "max": 0.25 } },
        "forward": { "s": { "initial": 100, "drift": "0.1 * s", "diffusion": "v * s" } },
        "objective": {
            "kind": "control", "discount": 0.1,
            "terminal": "max(s - 90, 0) - 2 * max(s - 100, 0) + max(s - 110, 0)",
        },
        "solver": { "tolerance": 0.03 },
    }));
    assert_near(cost(&solution), 2.2977, 0.005);
    let values = solution.evaluate(&[0.2; 2], &[100.0, 115.0]).unwrap();
    assert_eq!(values.get("v").unwrap(), [0.25, 0.15]);
}

#[test]
fn a_drift_that_blows_up_where_nobody_goes_does_no_harm() {
    // 1 / X solves a linear equation: its mean is 1 / 0.96 + (2 - 1 / 0.96) exp(-0.96 t).
    let solution = on_grid(&json!({
        "horizon": 3,
        "forward": { "x": { "initial": 0.5, "drift": "x * (1 - x)", "diffusion": "0.2 * x" } },
        "backward": { "y": { "terminal": "min(1 / max(x, 0.001), 100)" } },
    }));
    assert_near(
        first_mean(&solution, "y"),
        1.0 / 0.96 + (2.0 - 1.0 / 0.96) * (-2.88_f64).exp(),
        2e-3,
    );
}

#[test]
fn exercise_and_monitoring_keep_to_their_dates() {
    let put = on_grid(&json!({
        "horizon": 1, "dates": "linspace(0, T, 5)",
        "forward": { "s": { "initial": 100, "drift": "0.05 * s", "diffusion": "0.2 * s" } },
        "backward": { "y": { "terminal": "max(100 - s, 0)", "driver": "-0.05 * y", "min": "on_date * max(100 - s, 0)" } },
    }));
    assert_near(first_mean(&put, "y"), 5.956, 0.005);
    // The price is that of Broadie, Glasserman and Kou (1997).
    let mut call = on_grid(&json!({
        "horizon": 0.5, "dates": "linspace(0, T, 26)", "exit": "s < 95 * on_date",
        "forward": { "s": { "initial": 100, "drift": "0.1 * s", "diffusion": "0.2 * s" } },
        "backward": { "y": { "terminal": "alive * max(s - 100, 0)", "driver": "-0.1 * y" } },
    }));
    assert_near(first_mean(&call, "y"), 6.6316, 0.005);
    let solved = last_mean(&call.outcome().population, "s");
    assert_near(last_mean(&call.simulate(500, 1).unwrap(), "s"), solved, 1.5);
    assert_near(
        last_mean(&call.simulate_interacting(500, 1).unwrap(), "s"),
        solved,
        1.5,
    );
}

#[test]
fn it_leaves_an_equilibrium_that_repels_and_names_the_other() {
    // The mean solves m = 2 tanh m.
    let solution = on_grid(&game("0.3 * normal(1)", "0", "-2 * x * tanh(E(x))"));
    let mean = last_mean(&solution.outcome().population, "x");
    assert_near(mean.abs(), 1.915, 2e-3);
    assert_near(
        solution
            .outcome()
            .other_solution
            .as_ref()
            .unwrap()
            .terminal_mean[0],
        -mean,
        0.05,
    );
}

#[test]
fn two_correlated_states_price_an_exchange_option() {
    // Margrabe's formula, with a volatility of 0.2 for the ratio.
    let solution = on_grid(&json!({
        "horizon": 1, "noise": 2,
        "forward": { "s": { "initial": [100, 100], "diffusion": "diag(s) @ [[0.2, 0], [0.1, sqrt(0.03)]]" } },
        "backward": { "y": { "terminal": "max(s[0] - s[1], 0)" } },
    }));
    assert_near(first_mean(&solution, "y"), 7.965_567, 0.03);
}

#[test]
fn a_grid_that_cannot_serve_hands_over_and_says_why() {
    // From the ridge between two wells, a law with no noise is either of two paths.
    let mut file = game("0", "0", "(x^2 - 1)^2");
    (file["forward"]["x"]["diffusion"], file["objective"]["kind"]) = (json!(0), json!("control"));
    let solution = solved(&file);
    assert_has(
        solution.outcome().handed_over.as_ref().unwrap(),
        &["uncertain"],
    );
    assert_near(cost(&solution), 0.4375, 0.005);
}

#[test]
fn a_stopped_grid_resumes_to_the_same_bits() {
    let (file, scratch) = (
        game("normal(1)", "(x - E(x) / 2)^2", "cos(x)"),
        Scratch::new(),
    );
    let (whole, again) = (on_grid(&file), resumed(&file, &scratch.path("run")));
    assert_eq!(whole.outcome().population, again.outcome().population);
    assert_eq!(whole.stages(), again.stages());

    let nearby =
        Problem::from_json(&game("normal(1)", "(x - E(x) / 3)^2", "cos(x)").to_string()).unwrap();
    let warm = Solve::new(&GPU, &nearby)
        .start_from(scratch.path("run"))
        .run()
        .unwrap();
    assert_eq!(warm.outcome().status, Status::Converged);
    assert_near(cost(&warm), cost(&whole), 1e-3);
}

#[test]
fn every_command_works_on_a_grid() {
    let scratch = Scratch::new();
    scratch.write("birds.csv", "x\n-1\n0.5\n2\n");
    let mut file = game("0", "0 * E(x)", "a * x^2 / 2");
    (file["forward"]["x"]["initial"], file["params"]) = (
        json!({ "file": "birds.csv", "columns": ["x"] }),
        json!({ "a": 1 }),
    );
    scratch.write("game.json", file.to_string());
    assert_has(
        &scratch.run("check game.json").succeeds(),
        &["Method: grid"],
    );
    scratch
        .run("sweep game.json --out sweep --over a=1,3")
        .succeeds();
    // The value is a x² / (2 + 2 a (T - t)) + σ² log(1 + a (T - t)) / 2.
    for (found, a) in numbers(&scratch.text("sweep/sweep.csv"), "cost.mean")
        .into_iter()
        .zip([1.0_f64, 3.0])
    {
        assert_near(found, 1.75 * a / (2.0 + 2.0 * a) + 0.125 * a.ln_1p(), 1e-3);
    }
    let run = "sweep/a=1_seed=1";
    scratch.write("points.csv", "t,x\n0.5,0.6\n1,0.6\n0,50\n");
    let values = scratch
        .run(&format!("eval {run} --points points.csv"))
        .exits(0, &["point 3"]);
    assert_near(numbers(&values, "u")[0], -0.4, 1e-3);
    assert_eq!(
        (numbers(&values, "u")[1], numbers(&values, "outside")),
        (-0.6, vec![0.0, 0.0, 1.0])
    );
    for how in ["", "--interacting"] {
        let printed = scratch
            .run(&format!("simulate {run} --particles 2000 --json {how}"))
            .succeeds();
        let simulated: Value = serde_json::from_str(&printed).unwrap();
        assert_near(simulated["cost"]["mean"].as_f64().unwrap(), 0.524, 0.04);
    }
    assert_has(
        &scratch.text(&format!("{run}/report.html")),
        &["Sample paths of x", "u against x"],
    );
    scratch
        .run("solve game.json --set solver.method=grid --set solver.batch=64")
        .exits(2, &["solver.batch"]);
}
