//! What is known of a game before any solve: its jumps, its convexity, and what is refused.

use serde_json::json;

use super::{assert_refused, problem, with};
use crate::problem::{Jumps, Problem};

fn game(changes: &[(&str, &str)]) -> Problem {
    let file = json!({
        "params": { "d": 5 },
        "horizon": 1,
        "noise": "d",
        "controls": { "u": { "size": "d" } },
        "forward": { "x": { "initial": "ones(d)", "drift": "u", "diffusion": 0.3 } },
        "objective": { "kind": "game", "running": "norm2(u)", "terminal": "norm2(x)" },
    });
    with(&problem(&file), changes)
}

#[test]
fn a_jump_is_found_however_small_its_region() {
    for (cost, wanted) in [
        ("x[0] > 1", Jumps::Widely),
        ("20 * (norm(x - 3) < 0.01)", Jumps::Locally),
        (
            "(abs(x[0] - 1) < 0.01) * (abs(x[1]) < 0.01) * (t > 0.5) * (t < 0.51)",
            Jumps::Locally,
        ),
        ("(x[0] > 0) * max(0, 0.001 - abs(x[1]))", Jumps::Locally),
        (
            "where(norm(x) < 0.01, norm2(x) / 0.02, norm(x) - 0.005)",
            Jumps::None,
        ),
        ("where(x[0] < 0, 0, where(x[0] < 1, x[0], 1))", Jumps::None),
        (
            "(x[0] < 1) * x[0] + (x[0] >= 1) + x[1] * (x[1] > 0) * (t > 0.5)",
            Jumps::None,
        ),
        ("x[0]^2 + 1 < 0", Jumps::None),
    ] {
        let game = game(&[("objective.running", &format!("norm2(u) + ({cost})"))]);
        assert_eq!(
            game.model().objective.as_ref().unwrap().jumps,
            wanted,
            "{cost}"
        );
    }
}

#[test]
fn a_wrong_formula_is_refused_with_a_better_control() {
    for formula in ["-Y_x", "Y_x / 2", "-Y_x / 2 + E(x)"] {
        let refusal = game(&[("controls.u.optimal", formula)]).expect_solvable();
        assert_refused(
            refusal,
            &[
                "controls.u.optimal",
                "not the best control: at Y_x[",
                "lowers the Hamiltonian",
            ],
        );
    }
}

#[test]
fn a_right_formula_is_kept_and_one_that_is_wrong_in_places_gives_way() {
    let crowded = ("objective.running", "norm2(u) / 2 + dot(u, E(u)) / 2");
    let saving = [
        ("forward.x.drift", "-u"),
        ("objective.running", "-sum(log(u))"),
        ("controls.u.optimal", "1 / max(-Y_x, 1e-6)"),
    ];
    for changes in [
        &[crowded, ("controls.u.optimal", "-Y_x - E(u) / 2")][..],
        &[crowded, ("controls.u.optimal", "-Y_x + E(Y_x) / 3")],
        &[
            crowded,
            ("objective.kind", "control"),
            ("controls.u.optimal", "-Y_x + E(Y_x) / 2"),
        ],
        &saving,
    ] {
        let game = game(changes);
        assert!(
            game.expect_solvable().is_ok() && game.warnings().is_empty(),
            "{changes:?}: {:?}",
            game.warnings()
        );
    }
    let one_sided = game(&[("controls.u.optimal", "-abs(Y_x) / 2")]);
    assert!(
        one_sided.expect_solvable().is_ok()
            && one_sided.warnings()[0].contains("finds the control itself")
    );
    let model = one_sided.model();
    assert_eq!(
        model.graph.evaluate(&model.observed[0].values, |_| -3.0)[0],
        1.5
    );
}

#[test]
fn a_quadratic_cost_with_no_minimum_is_refused_though_one_direction_in_forty_leads_down() {
    let with_weight = |weight: f64| {
        game(&[
            ("d", "40"),
            (
                "objective.terminal",
                &format!("norm2(x) - {weight} * sum(x)^2 / d"),
            ),
        ])
    };
    // Along the ones, the value's curvature is 2 / (1 / (1 - weight) + T - t).
    assert_refused(
        with_weight(3.0).expect_solvable(),
        &["objective", "no minimum: from t = 0.4"],
    );
    assert!(
        with_weight(1.9).expect_solvable().is_ok()
            && with_weight(1.9).model().may_have_local_optima()
    );
    assert!(!with_weight(0.9).model().may_have_local_optima());
}

#[test]
fn a_wall_that_would_hand_out_what_it_pushes_back_is_refused() {
    let saver = |changes: &[(&str, &str)]| {
        game(
            &[
                &[
                    ("d", "1"),
                    ("forward.x.min", "0"),
                    ("forward.x.drift", "1 - u"),
                ],
                changes,
            ]
            .concat(),
        )
        .expect_solvable()
    };
    for noise in ["0", "0.2 * x"] {
        assert_refused(
            saver(&[("forward.x.diffusion", noise)]),
            &["forward.x.min", "no noise reaches it"],
        );
    }
    assert!(saver(&[]).is_ok());
    assert!(saver(&[("forward.x.diffusion", "0"), ("controls.u.max", "1")]).is_ok());
    assert!(saver(&[("forward.x.diffusion", "0"), ("forward.x.drift", "-u * x")]).is_ok());
}

#[test]
fn the_best_control_may_lie_in_a_well_far_narrower_than_the_scan() {
    for well in ["exp(-((u - 2) / 1e-4)^2)", "1 / (1 + 1e8 * (u - 2)^2)"] {
        let game = game(&[
            ("d", "1"),
            ("objective.running", &format!("u^2 / 2 - 5 * {well}")),
        ]);
        let model = game.model();
        assert!(
            (model.graph.evaluate(&model.observed[0].values, |_| 0.1)[0] - 2.0).abs() < 1e-4,
            "{well}"
        );
    }
}
