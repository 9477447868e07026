//! Boundaries, common noise, functions of the law, further functions, and warnings.

use serde_json::{Value, json};

use crate::expr::Input;
use crate::problem::{Cloud, Problem};

fn with(changes: Value) -> crate::Result<Problem> {
    let file = json!({
        "horizon": 1,
        "params": { "Q": [[1, 0.6], [0.6, 2]] },
        "forward": { "x": { "initial": "normal(1)", "diffusion": 1 } },
    });
    let changes = changes.as_object().unwrap().iter();

    Problem::from_json(&file.to_string())?
        .set_all(changes.map(|(key, value)| (key, value.to_string())))
}

/// `expression` at each of a cloud of scalar points.
fn observed(expression: &str, mut changes: Value, points: &[f64]) -> Vec<Vec<f64>> {
    changes["observe.it"] = expression.into();
    let problem = with(changes).unwrap();
    let model = problem.model();
    let cloud = Cloud {
        x: points.iter().map(|&x| vec![x]).collect(),
        ..Cloud::default()
    };
    model
        .law
        .evaluate(&model.graph, &cloud)
        .per_particle(&model.graph, &model.observed_values())
}

/// Evenly spread points of a law with this inverse distribution function.
fn spread(count: usize, inverse: impl Fn(f64) -> f64) -> Vec<f64> {
    (0..count)
        .map(|k| inverse((k as f64 + 0.5) / count as f64))
        .collect()
}

#[test]
fn further_functions_have_numpys_values() {
    let cases: [(&str, f64, &[f64]); 10] = [
        ("floor(x)", -1.5, &[-2.0]),
        ("[x % 3, mod(x, -3), 2 * x % 3]", -1.0, &[2.0, -1.0, 1.0]),
        ("mod(x, 49)", 49.0, &[0.0]),
        ("normcdf(x)", 1.0, &[0.841_344_746_068_543]),
        (
            "interp([x, -9, 9, 1], [0, 1, 3], [5, 7, 3])",
            2.5,
            &[4.0, 5.0, 3.0, 7.0],
        ),
        ("cholesky(Q)[0]", 0.0, &[1.0, 0.0]),
        (
            "cholesky(Q) @ transpose(cholesky(Q))",
            0.0,
            &[1.0, 0.6, 0.6, 2.0],
        ),
        ("sqrtm(Q) @ sqrtm(Q)", 0.0, &[1.0, 0.6, 0.6, 2.0]),
        ("sqrtm(2 * ones(2, 2))", 0.0, &[1.0; 4]),
        ("cholesky(4)", 0.0, &[2.0]),
    ];
    for (expression, x, wanted) in cases {
        let found = &observed(expression, json!({}), &[x])[0];
        assert_eq!(found.len(), wanted.len(), "{expression}");
        assert!(
            found.iter().zip(wanted).all(|(a, b)| (a - b).abs() < 1e-7),
            "{expression}: {found:?}"
        );
    }
}

#[test]
fn variances_ranks_and_quantiles_are_those_of_the_cloud() {
    let points = spread(200, |u| -(1.0 - u).ln());
    let found = observed(
        "[Var(x), cdf(x), quantile(x, 0.1025), quantile(x, 0.9025)]",
        json!({}),
        &points,
    );
    let mean = points.iter().sum::<f64>() / 200.0;
    let variance = points.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 200.0;
    assert!((found[0][0] - variance).abs() < 1e-12);
    assert!((found[49][1] - 0.25).abs() < 1e-12);
    assert!(
        (found[0][2] - points[20]).abs() < 1e-3 && (found[0][3] - points[180]).abs() < 1e-3,
        "{:?}",
        found[0]
    );
}

#[test]
fn a_density_is_right_at_a_wall_and_on_a_circle_and_finite_in_the_tails() {
    let ramp = spread(400, |u| (1.0 + 3.0 * u).sqrt() - 1.0);
    let found = observed(
        "density(x)",
        json!({ "forward.x.min": 0, "forward.x.max": 1 }),
        &ramp,
    );
    for (found, x) in found.iter().zip(&ramp) {
        assert!(
            (found[0] - (1.0 + x) / 1.5).abs() < 0.005,
            "{found:?} at {x}"
        );
    }
    let found = observed(
        "density(x)",
        json!({ "forward.x.period": 4 }),
        &spread(400, |u| 4.0 * u),
    );
    assert!(
        found.iter().all(|found| (found[0] - 0.25).abs() < 0.002),
        "{:?}",
        found[0]
    );

    let mut logistic = spread(400, |u| (u / (1.0 - u)).ln());
    let found = observed("density(x)", json!({}), &logistic);
    assert!((found[200][0] - 0.25).abs() < 0.01, "{:?}", found[200]);
    logistic[0] = -1e3;
    assert!(
        observed("log(density(x))", json!({}), &logistic)
            .concat()
            .iter()
            .all(|it| it.is_finite())
    );
}

#[test]
fn a_start_outside_is_mirrored_in_or_wrapped() {
    let start = |changes: Value| {
        let problem = with(changes).unwrap();
        problem
            .model()
            .graph
            .evaluate(&problem.model().initial, |input| {
                if input == Input::Normal(0) {
                    -2.75
                } else {
                    0.0
                }
            })[0]
    };
    assert_eq!(start(json!({ "forward.x.min": -1 })), 0.75);
    assert_eq!(start(json!({ "forward.x.max": -3 })), -3.25);
    assert_eq!(
        start(json!({ "forward.x.min": 0, "forward.x.max": 1 })),
        0.75
    );
    assert_eq!(start(json!({ "forward.x.period": 2 })), 1.25);
}

#[test]
fn bad_input_names_its_place_and_its_remedy() {
    let game = json!({ "controls.u": {}, "forward.x.drift": "u", "objective": { "kind": "game", "running": "u^2" }, "exit": "x > 1" });
    let in_game = |key: &str, value: Value| {
        let mut changes = game.clone();
        changes[key] = value;
        changes
    };
    for (changes, words) in [
        (
            json!({ "forward.x.min": 1, "forward.x.max": 0 }),
            "forward.x.min: `min` is 1",
        ),
        (
            json!({ "forward.x.min": 0, "forward.x.period": 1 }),
            "not both",
        ),
        (json!({ "forward.x.period": 0 }), "positive length"),
        (json!({ "forward.x.min": "t" }), "must be a constant"),
        (json!({ "exit": "x" }), "an exit is a comparison"),
        (
            json!({ "exit": ["x > 1", "x < E(x)"] }),
            "only t and the forward",
        ),
        (json!({ "forward.x.drift": "alive" }), "needs an `exit`"),
        (
            json!({ "backward.y": { "terminal": "x", "min": 1, "max": 0 } }),
            "`min` is above `max`",
        ),
        (
            json!({ "backward.y": { "terminal": "x", "min": 0 }, "solver.method": "dbdp" }),
            "use `markovian`",
        ),
        (
            json!({ "backward.y.terminal": "cdf(x)", "exit": "x > 1" }),
            "cannot have a pair term",
        ),
        (
            in_game("solver.formulation", json!("costate")),
            "use `value`",
        ),
        (
            in_game("forward.v", json!({ "initial": "zeros(3)", "drift": "u" })),
            "noise of its own",
        ),
        (
            json!({ "observe.a": "cholesky([[1, 2], [2, 1]])" }),
            "not positive definite",
        ),
        (
            json!({ "observe.a": "sqrtm([[1, 2], [2, 1]])" }),
            "not positive definite",
        ),
        (
            json!({ "observe.a": "cholesky([[1, 0], [0.5, 1]])" }),
            "symmetric",
        ),
        (
            json!({ "observe.a": "interp(x, [0, 2, 1], [1, 2, 3])" }),
            "must be increasing",
        ),
        (
            json!({ "observe.a": "interp(x, [0, 2], [1, 2, 3])" }),
            "one size",
        ),
        (
            json!({ "forward.x.common_diffusion": 1 }),
            "add \"common_noise\": 1",
        ),
        (
            json!({ "common_noise": 2, "forward.x.common_diffusion": [1, 2, 3] }),
            "`common_noise` is 2",
        ),
        (
            json!({ "backward.y": { "terminal": "x", "driver": "Z0(y)" } }),
            "there is none",
        ),
        (json!({ "solver.scenarios": 4 }), "no common noise"),
        (
            json!({ "common_noise": 1, "solver": { "scenarios": 100, "particles": 100 } }),
            "too few",
        ),
        (
            json!({ "observe.a": "density(x * ones(4))" }),
            "1 to 3 components",
        ),
        (json!({ "observe.a": "quantile(x, 1)" }), "between 0 and 1"),
        (json!({ "observe.a": "cdf([x, x])" }), "needs a scalar"),
        (json!({ "observe.a": "Var(x')" }), "remove the prime"),
    ] {
        let message = with(changes.clone())
            .expect_err(&changes.to_string())
            .to_string();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn habits_from_elsewhere_keep_their_meaning_and_get_a_warning() {
    for (expression, words) in [
        ("sqrt(Q)", "cholesky"),
        ("Q^0.5", "cholesky"),
        ("Q^2", "`A @ A`"),
        ("Q * Q", "`@`"),
        ("1 / Q", "inv"),
        ("norm(Q)", "Frobenius"),
        ("mean(x)", "`E(...)`"),
    ] {
        let problem = with(json!({ "observe.a": expression })).unwrap();
        assert!(
            matches!(problem.warnings(), [only] if only.contains(words) && only.contains("observe.a")),
            "{expression}"
        );
    }
    assert_eq!(observed("sqrt(Q)", json!({}), &[0.0])[0][1], 0.6_f64.sqrt());
    assert!(
        with(json!({ "observe.a": "sqrt(diag([1, 4])) @ Q * 2" }))
            .unwrap()
            .warnings()
            .is_empty()
    );
    assert!(with(json!({ "exit": "x < 9" })).unwrap().warnings()[0].contains("everybody exits"));
    for example in Problem::examples() {
        assert_eq!(Problem::example(example.name).unwrap().warnings(), [""; 0]);
    }
}

#[test]
fn a_users_own_name_wins_over_a_built_in_one() {
    let names = json!({ "define": { "density": "2 * x", "alive": 3, "Var": 5, "Z0": 7, "floor": 11, "cdf": "E(x)" } });
    assert_eq!(
        observed("density + alive + Var + Z0 + floor + cdf", names, &[1.0]),
        [[29.0]]
    );
}
