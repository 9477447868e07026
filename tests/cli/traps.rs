//! Small inputs on which sampled paths, or two time grids that agree, would vouch for a wrong answer.

use mvbsde::{Error, Problem, Solution, Solve, Status};
use serde_json::{Value, json};

use crate::solved::{GPU, assert_near, converged, first_mean, last_mean, root_mean_square, solved};

/// One Brownian motion, by a network.
fn expectation(backward: Value) -> Value {
    json!({
        "horizon": 1,
        "forward": { "x": { "initial": 0, "diffusion": 1 } },
        "backward": backward,
        "solver": { "method": "deep-bsde" },
    })
}

fn system(forward: Value, observe: Value) -> Value {
    json!({ "horizon": 1, "forward": forward, "observe": observe, "solver": { "particles": 65536 } })
}

#[track_caller]
fn assert_declined(solution: &Solution, cause: &str) {
    let outcome = solution.outcome();
    assert_eq!(outcome.status, Status::NotConverged);
    assert!(
        outcome.advice.as_ref().unwrap().contains(cause),
        "{:?}",
        outcome.advice
    );
}

#[test]
fn networks_and_particles_meet_a_pulse_and_a_narrow_bump_in_time() {
    let pulse = "182.5 * (t >= 100 / 365) * (t < 101 / 365)";
    assert_near(
        first_mean(
            &converged(&expectation(
                json!({ "y": { "terminal": "1 + x", "driver": pulse } }),
            )),
            "y",
        ),
        1.5,
        0.005,
    );
    let bump = json!({ "x": { "initial": 1, "drift": "100 * exp(-((t - 0.37) / 0.002)^2)" } });
    let mut file = system(bump, json!({}));
    file["solver"]["particles"] = json!(64);
    assert_near(
        last_mean(&converged(&file).outcome().population, "x"),
        1.0 + 0.2 * std::f64::consts::PI.sqrt(),
        0.002,
    );
}

#[test]
fn a_payoff_that_no_path_meets_is_named() {
    assert_declined(
        &solved(&expectation(
            json!({ "y": { "terminal": "1 + 0.1 * x + 1e6 * (x > 5.5)" } }),
        )),
        "too rare to be sampled",
    );
}

#[test]
fn what_particles_cannot_show_is_named() {
    let clock = json!({ "c": { "initial": 0, "drift": 1 }, "x": { "initial": 1, "drift": "100 * (c > 0.37) * (c < 0.372)" } });
    for (forward, observe, cause) in [
        (
            json!({ "x": { "initial": "uniform(1)^(-1 / 2.5)" } }),
            json!({}),
            "too rare to be sampled",
        ),
        (
            json!({ "x": { "initial": 1e6, "drift": 0.1 } }),
            json!({ "gain": "x - 1e6" }),
            "single precision loses its steps",
        ),
        (
            clock,
            json!({}),
            "step over a narrow feature in `c`, which adds about 2.00e-1",
        ),
    ] {
        assert_declined(&solved(&system(forward, observe)), cause);
    }
}

#[test]
fn a_stationary_policy_that_is_a_saddle_does_not_converge() {
    let file = json!({
        "horizon": 3,
        "controls": { "u": { "size": 4 } },
        "forward": { "x": { "initial": [1, 0, 1, 1], "drift": "u" } },
        "objective": { "kind": "control", "running": "norm2(u) / 2 + norm2(x) / 2 - x[1]^2 + x[1]^4 / 20" },
    });
    assert_declined(&solved(&file), "saddle");
}

#[test]
fn a_blow_up_is_found_at_once_and_names_what_the_file_has() {
    let message = |file: &Value| match Solve::new(
        &GPU,
        &Problem::from_json(&file.to_string()).unwrap(),
    )
    .run()
    {
        Err(Error::Diverged(message)) => message,
        other => panic!("{other:?}"),
    };
    let mut file = expectation(json!({ "y": { "terminal": "log(-1 - x^2)" } }));
    file["solver"]["method"] = json!("markovian");
    let undefined = message(&file);
    assert!(
        undefined.contains("in the pilot")
            && undefined.contains("`log`")
            && !undefined.contains("sqrt"),
        "{undefined}"
    );

    let weighted = json!({ "x": { "initial": "normal(1)", "drift": "E(exp(-200 - x^2) * x) / E(exp(-200 - x^2))" } });
    let mut file = system(weighted, json!({}));
    file["solver"]["steps"] = json!(4);
    let underflow = message(&file);
    assert!(
        underflow.contains("underflows") && !underflow.contains("learning_rate"),
        "{underflow}"
    );
}

#[test]
fn a_small_y_and_a_function_are_each_held_to_their_own_size() {
    // Y is 1000 + x, and (x² + 1 - t) / 1000.
    let mut file = expectation(
        json!({ "large": { "terminal": "1000 + x" }, "y": { "terminal": "x^2 / 1000" } }),
    );
    file["solver"] = json!({ "method": "markovian", "stages": 12, "tolerance": 0.02 });
    let mut solution = solved(&file);
    let population = solution.outcome().population.clone();
    let (paths, mut points) = (population.paths("x").unwrap(), (Vec::new(), Vec::new()));
    for (node, &time) in population.times.iter().enumerate() {
        (0..200).for_each(|path| points.extend([(time as f32, paths.at(path, node)[0])]));
    }
    let values = solution.evaluate(&points.0, &points.1).unwrap();
    let gaps = points.0.iter().zip(&points.1).zip(values.get("y").unwrap());
    let error = root_mean_square(gaps.map(|((t, x), y)| f64::from(y - (x * x + 1.0 - t) / 1000.0)));
    let outcome = solution.outcome();
    let estimate = outcome.error_estimate["y"].path.unwrap();
    assert!(
        error < 2.0 * estimate && estimate < 3.0 * error,
        "{error} against {estimate}"
    );
    assert_eq!(
        outcome.status == Status::Converged,
        estimate < 0.04 * 1.3e-3,
        "{:?}",
        outcome.advice
    );
}

#[test]
fn eval_is_exact_at_the_horizon_and_knows_where_the_population_is() {
    let file = json!({
        "horizon": 1,
        "noise": 2,
        "forward": {
            "x": { "initial": "2 * sign(normal(1))", "diffusion": [0.05, 0] },
            "v": { "initial": 1, "diffusion": [0.1, 0.001], "min": 0 },
        },
        "backward": { "y": { "terminal": "x * v + E(v)", "min": "x - t" } },
        "solver": { "stages": 2, "iterations": 5, "steps": 4, "hidden": [4] },
    });
    let mut solution = solved(&file);
    let mean = last_mean(&solution.outcome().population, "v");
    // On a line of the crowd, between its two parts, off the line, and on the obstacle.
    let points = [2.05, 1.1, 0.0, 1.0, 2.05, 0.9, 30.0, 0.0];
    let values = solution.evaluate(&[1.0; 4], &points).unwrap();
    assert_eq!(values.outside(), [false, true, true, true]);
    let y = values.get("y").unwrap();
    assert_near(y[0] - y[1], 2.05 * 1.1, 1e-5);
    assert_near(y[1], mean, 0.01);
    assert_eq!(y[3], 29.0);
    let behind = solution
        .evaluate(&[0.5], &[2.0, -0.1])
        .unwrap_err()
        .to_string();
    assert!(
        behind.contains("v = -0.1") && behind.contains("never below 0"),
        "{behind}"
    );
}

#[test]
fn a_learned_density_is_the_same_in_any_population_and_agrees_with_its_logarithm() {
    let file = json!({
        "horizon": 1,
        "controls": { "u": {} },
        "forward": { "x": { "initial": "0.5 * normal(1)", "drift": "u", "diffusion": 0.5 } },
        "objective": { "kind": "game", "running": "(1 + density(x)) * u^2 / 2", "terminal": "(x - 1)^2" },
        "solver": { "stages": 6, "iterations": 20, "steps": 4, "hidden": [8], "particles": 1024 },
    });
    let mut solution = solved(&file);
    let [few, many] =
        [2048, 65536].map(|particles| solution.simulate(particles, 1).unwrap().cost.unwrap().mean);
    assert_near(few, many, 0.02 * many);
    let values = solution.evaluate(&[0.0], &[0.0]).unwrap();
    assert_near(
        values.get("density(x)").unwrap()[0],
        values.get("log(density(x))").unwrap()[0].exp().into(),
        1e-4,
    );
}
