use super::lowering::assert_contract;
use super::*;
use crate::problem::Formulation;

const STEP: f64 = 1e-5;

/// A scalar state whose drift is the control, with the cost `running`.
fn simple(kind: &str, running: &str) -> crate::Result<Problem> {
    let overrides = [
        ("objective.kind", kind),
        ("objective.running", running),
        ("exact", "null"),
    ];
    Problem::load_with("lq-game", overrides)
}

fn controls(model: &Model, cloud: &Cloud) -> Vec<f64> {
    values(model, cloud, &model.observed[0].values)
}

#[test]
fn derived_flocking_equals_the_written_one() {
    let overrides = [("beta", "0.3"), ("Q", "1.5"), ("R", "0.7")];
    let [written, derived] = ["flocking", "flocking-game"].map(|name| {
        let problem = Problem::load_with(name, overrides).unwrap();
        let model = problem.model();
        let parts = [
            &model.drift,
            &model.diffusion,
            &model.driver,
            &model.terminal,
            &model.observed[0].values,
        ];
        values(model, &cloud(model, 6), &parts.map(Vec::clone).concat())
    });
    assert_close(&derived, &written, 1e-12);
}

// A problem with moments, pair terms and means of the control, nested in one another.
const DRIFT: &str = "u + E(exp(-norm2(x - x')) * (x' - x)) + sin(E(x)) * x";
const DIFFUSION: &str = "1 + x * E(x^2)";
const RUNNING: &str = "(2 + x[0]^2) * norm2(u) + u[0] * u[1] + norm2(u - E(u)) + dot(x, E(u))
    + dot(u, E(x[0] * u)) + dot(u, E(x' / (2 + norm2(x - x'))))
    + log(E((1 + norm2(x - x'))^-0.3 * (2 + x'[0]))) + E(norm2(x - E(x))^2)
    + E(cos(x[1] * E(x[0]) * x'[0])) + E(E(exp(x[0] * x'[1]))^2)";
const TERMINAL: &str = "E(norm(x - x'))^2 + x[0] * E(x[1]^3)";

fn coupled(kind: &str) -> Problem {
    problem(&json!({
        "horizon": 1,
        "noise": 2,
        "controls": { "u": { "size": 2 } },
        "forward": { "x": { "initial": "normal(2)", "drift": DRIFT, "diffusion": DIFFUSION } },
        "objective": { "kind": kind, "running": RUNNING, "terminal": TERMINAL },
    }))
}

/// The Hamiltonian and the terminal cost as observed quantities of the states (x, u).
fn written_out() -> Problem {
    let hamiltonian = format!("dot({DRIFT}, y) + dot({DIFFUSION}, diag(Z(y))) + {RUNNING}");
    problem(&json!({
        "horizon": 1,
        "noise": 2,
        "forward": { "x": { "initial": [0, 0] }, "u": { "initial": [0, 0] } },
        "backward": { "y": { "terminal": [0, 0] } },
        "observe": { "H": hamiltonian, "g": TERMINAL },
    }))
}

/// Checks the driver, the optimality condition and the terminal value against `slope`, which
/// differentiates a quantity by one component of one particle of a cloud.
fn check_against(kind: &str, slope: impl Fn(&Model, &Cloud, &[Id], usize, usize) -> f64) {
    let (derived, written) = (coupled(kind), written_out());
    let (model, written) = (derived.model(), written.model());
    assert_contract(model);
    let mut cloud = cloud(model, 4);
    let driver = values(model, &cloud, &model.driver);
    let at_end = model.terminal_law.evaluate(&model.graph, &cloud);
    let terminal = at_end.per_particle(&model.graph, &model.terminal);
    let optimal = controls(model, &cloud);
    for (x, u) in cloud.x.iter_mut().zip(optimal.chunks(2)) {
        x.extend(u);
    }
    let [hamiltonian, cost] = [0, 1].map(|k| &written.observed[k].values);
    for i in 0..4 {
        let by_state = [0, 1, 2, 3].map(|k| slope(written, &cloud, hamiltonian, i, k));
        assert_close(
            &by_state,
            &[driver[2 * i], driver[2 * i + 1], 0.0, 0.0],
            1e-6,
        );
        assert_close(
            &[0, 1].map(|k| slope(written, &cloud, cost, i, k)),
            &terminal[i],
            1e-4,
        );
    }
}

#[test]
fn the_planners_derivatives_are_those_of_the_total_over_all_agents() {
    check_against("control", |model, cloud, quantity, particle, component| {
        let [below, above] = [-STEP, STEP].map(|shift| {
            let mut moved = cloud.clone();
            moved.x[particle][component] += shift;
            values(model, &moved, quantity).iter().sum::<f64>()
        });
        (above - below) / (2.0 * STEP)
    });
}

#[test]
fn a_players_derivatives_hold_the_law_fixed() {
    check_against("game", |model, cloud, quantity, particle, component| {
        let mut probed = cloud.clone();
        probed.weights = vec![1.0; cloud.x.len()];
        for shift in [-STEP, STEP] {
            let mut x = cloud.x[particle].clone();
            x[component] += shift;
            probed.x.push(x);
            probed.y.push(cloud.y[particle].clone());
            probed.z.push(cloud.z[particle].clone());
            probed.weights.push(0.0);
        }
        let probes = values(model, &probed, quantity).split_off(cloud.x.len());
        (probes[1] - probes[0]) / (2.0 * STEP)
    });
}

#[test]
fn bounds_clip_a_control_and_optimal_replaces_it() {
    let game = simple("game", "alpha^2 / 2").unwrap();
    let cloud = cloud(game.model(), 8);
    let expected = |rule: fn(f64) -> f64| cloud.y.iter().map(|y| rule(y[0])).collect::<Vec<_>>();
    let bounded = with(
        &game,
        &[("controls.alpha", r#"{ "min": -0.2, "max": "t" }"#)],
    );
    let clipped = expected(|y| (-y).clamp(-0.2, 0.3));
    assert_close(&controls(bounded.model(), &cloud), &clipped, 1e-12);

    let overrides = [
        ("objective.running", "exp(alpha) - alpha"),
        ("controls.alpha.optimal", "log(1 - Y_x)"),
    ];
    let given = with(&game, &overrides);
    let (model, best) = (given.model(), expected(|y| (1.0 - y).ln()));
    assert_close(&values(model, &cloud, &model.drift), &best, 1e-12);
    let cost = values(model, &cloud, &[model.cost.unwrap().running]);
    assert_close(&cost, &expected(|y| 1.0 - y - (1.0 - y).ln()), 1e-12);
}

#[test]
fn a_control_with_no_formula_is_found_numerically() {
    type Rule = fn(f64) -> f64;
    let cases: [(&str, &str, Rule); 6] = [
        ("alpha^4 / 4", "{}", |y| -y.cbrt()),
        ("alpha^2 / 2 + abs(alpha) / 4", "{}", |y| {
            -y.signum() * (y.abs() - 0.25).max(0.0)
        }),
        ("2 * alpha - log(alpha)", "{}", |y| 1.0 / (2.0 + y)),
        ("2 * alpha - 2 * sqrt(alpha)", r#"{ "max": 0.3 }"#, |y| {
            (2.0 + y).powi(-2).min(0.3)
        }),
        ("0 * alpha", r#"{ "min": -1, "max": 2 }"#, |y| {
            if y < 0.0 { 2.0 } else { -1.0 }
        }),
        // Two wells, of which the costate picks one.
        ("(abs(alpha) - 1)^2", r#"{ "min": -3, "max": 3 }"#, |y| {
            -y.signum() - y / 2.0
        }),
    ];
    for (running, bounds, rule) in cases {
        let changes = [("objective.running", running), ("controls.alpha", bounds)];
        let game = with(&simple("game", "alpha^2").unwrap(), &changes);
        let cloud = cloud(game.model(), 16);
        let best: Vec<f64> = cloud.y.iter().map(|y| rule(y[0])).collect();
        assert_close(&controls(game.model(), &cloud), &best, 1e-3);
    }
}

#[test]
fn bounded_controls_that_the_cost_couples_beat_every_point_of_a_grid() {
    let game = problem(&json!({
        "horizon": 1,
        "controls": { "u": { "size": 2, "min": -0.2, "max": 0.3 } },
        "forward": { "x": { "initial": [0, 0], "drift": "u" } },
        "objective": { "kind": "game", "running": "norm2(u) + u[0] * u[1]" },
    }));
    let cloud = cloud(game.model(), 12);
    for (u, y) in controls(game.model(), &cloud).chunks(2).zip(&cloud.y) {
        let hamiltonian = |a: f64, b: f64| a * a + b * b + a * b + a * y[0] + b * y[1];
        let grid = |k: i32| -0.2 + 0.01 * f64::from(k);
        let values = (0..51 * 51).map(|k| hamiltonian(grid(k / 51), grid(k % 51)));
        assert!(hamiltonian(u[0], u[1]) <= values.fold(f64::MAX, f64::min) + 1e-7);
        assert!(u.iter().all(|u| (-0.2..=0.3).contains(u)));
    }
}

#[test]
fn a_discount_weighs_the_cost_and_wears_down_the_costate() {
    let game = with(
        &simple("game", "alpha^2 + x").unwrap(),
        &[("objective.discount", "0.5")],
    );
    let (model, cloud) = (game.model(), cloud(game.model(), 1));
    let (x, y) = (cloud.x[0][0], cloud.y[0][0]);
    let found = values(
        model,
        &cloud,
        &[model.driver[0], model.cost.unwrap().running],
    );
    assert_close(
        &found,
        &[1.0 - 0.5 * y, (-0.15_f64).exp() * (y * y / 4.0 + x)],
        1e-12,
    );
}

#[test]
fn a_values_driver_is_the_running_cost_with_a_planners_effect_on_others() {
    for (kind, share) in [("game", 1.0), ("control", 2.0)] {
        let game = simple(kind, "alpha^2 / 2 + E(cos(x - x'))").unwrap();
        let game = with(&game, &[("solver.formulation", "value")]);
        let (model, cloud) = (game.model(), cloud(game.model(), 5));
        // The diffusion is 1/2, so the costate is twice Z.
        let driver = |i: usize| {
            let crowding = mean(cloud.x.iter().map(|x| (x[0] - cloud.x[i][0]).cos()));
            2.0 * cloud.z[i][0].powi(2) + share * crowding
        };
        let wanted: Vec<f64> = (0..5).map(driver).collect();
        assert_close(&values(model, &cloud, &model.driver), &wanted, 1e-12);
        assert!(game.describe().contains("formulation: value"));
    }
}

#[test]
fn the_formulation_and_the_search_follow_from_the_costs_shape() {
    for (cost, formulation, is_convex) in [
        ("abs(x - 3)", Formulation::Costate, true),
        ("where(x < 1, x^2, 2 * x - 1)", Formulation::Costate, true),
        ("(x^2 - 1)^2 / 4", Formulation::Costate, false),
        ("2 * (x^2 - 1)^2", Formulation::Value, false),
        ("x^2 * (E(x) > 0)", Formulation::Costate, true),
        ("x < 40", Formulation::Value, false),
    ] {
        let game = with(
            &simple("game", "alpha^2").unwrap(),
            &[("objective.terminal", cost)],
        );
        assert_eq!(game.model().formulation(), Some(formulation), "{cost}");
        let is_costate = formulation == Formulation::Costate;
        assert!(
            !is_costate || game.model().may_have_local_optima() != is_convex,
            "{cost}"
        );
    }
}

#[test]
fn exact_and_observe_may_name_controls_and_costates() {
    let overrides = [
        ("exact.alpha", "-Y_x"),
        ("observe.effort", "alpha^2 - Y_x^2 + E(alpha + Y_x)"),
    ];
    let problem = Problem::load_with("lq-game", overrides).unwrap();
    let (model, exact) = (problem.model(), problem.exact().unwrap());
    let cloud = cloud(model, 3);
    assert_close(
        &values(model, &cloud, &model.observed[1].values),
        &[0.0; 3],
        1e-12,
    );
    let [y, alpha] =
        [&exact.y[0], &exact.observed[0]].map(|ids| values(model, &cloud, ids.as_ref().unwrap()));
    assert_eq!(alpha, y.iter().map(|y| -y).collect::<Vec<_>>());
}

#[test]
fn what_is_not_covered_is_refused_with_the_reason() {
    for (running, why) in [
        ("x^2", "no single minimum in `alpha`"),
        ("-alpha^2", "no single minimum in `alpha`"),
        ("alpha^2 + alpha * E(alpha)^2", "its own mean"),
        ("alpha^2 + alpha * sign(E(alpha))", "its own mean"),
        ("(alpha - E(alpha))^2", "does not determine `E(alpha)`"),
        (
            "alpha^2 + alpha * E(abs(x - x') * alpha')",
            "a pair term of the controls",
        ),
        ("alpha^2 + Y_x", "no costates"),
    ] {
        assert_refused(simple("game", running), &["objective", why]);
    }
    let game = Problem::example("lq-game").unwrap();
    for (key, value, why) in [
        ("objective.discount", "1000", "out of range"),
        ("objective.discount", "x", "must be a constant"),
        ("objective.terminal", "alpha^2", "cannot use a control"),
        ("objective.kind", "gmae", "did you mean `game`?"),
        ("controls.alpha.min", "x", "only t and parameters"),
        ("controls.alpha", r#"{ "min": 1, "max": 0 }"#, "above `max`"),
        ("controls.alpha.optimal", "alpha", "cannot use a control"),
        ("backward.y.terminal", "0", "remove those or this"),
    ] {
        assert_refused(game.set(key, value), &[why]);
    }
    let still = [
        ("forward.x.diffusion", "0"),
        ("solver.formulation", "value"),
    ];
    assert_refused(game.set_all(still), &["every direction", "use `costate`"]);
    let merton = Problem::example("merton").unwrap();
    assert_refused(
        merton.set("solver.method", "deep-bsde"),
        &["use `markovian`"],
    );
    assert_refused(base().set("solver.formulation", "value"), &["`objective`"]);
}

#[test]
fn derived_equations_are_printed_as_vectors() {
    let overrides = [
        (
            "define",
            r#"{ "gap": "1 + norm2(x - x')", "w": "gap^(-beta)", "pull": "E(w * (v' - v))" }"#,
        ),
        ("objective.running", "R * norm2(u) + Q * norm2(pull)"),
    ];
    let text = Problem::load_with("flocking-game", overrides)
        .unwrap()
        .describe();
    for line in [
        "u = -Y_v",
        "dY_x = -(-0.8 * sum_j(E((v'[j] - v[j]) * (x - x') * w / gap) * pull[j])) dt + Z(Y_x) dW",
        "dY_v = -(Y_x - 2 * E(w) * pull) dt + Z(Y_v) dW",
        "size 3, driven by W[0:3]",
    ] {
        assert!(text.contains(line), "no {line:?} in\n{text}");
    }
}
