use super::lowering::assert_contract;
use super::*;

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
        ("alpha^4", "not quadratic"),
        ("alpha^2 + abs(alpha)", "not quadratic"),
        ("alpha^2 + (alpha > 0)", "not quadratic"),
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
        (
            "forward.x.diffusion",
            "1 + E(alpha)",
            "controlled diffusion",
        ),
        ("objective.terminal", "alpha^2", "cannot use a control"),
        ("objective.kind", "gmae", "did you mean `game`?"),
        ("controls.alpha.min", "x", "only t and parameters"),
        ("controls.alpha", r#"{ "min": 1, "max": 0 }"#, "above `max`"),
        ("controls.alpha.optimal", "alpha", "cannot use a control"),
        ("backward.y.terminal", "0", "remove those or this"),
    ] {
        assert_refused(game.set(key, value), &[why]);
    }
    assert_refused(coupled("game").set("controls.u.max", "1"), &["couples `u`"]);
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
