use super::*;
use crate::kernels::Course;

/// The diffusion reads Y, and the equations read |x|², so Z has a term along its gradient.
const SUMMARISED: &str = r#"{
    "params": { "d": 3 },
    "noise": "d",
    "horizon": 0.2,
    "forward": {
        "x": { "initial": "normal(d)", "drift": "Z(y) / 2 - y * x / 4", "diffusion": "0.5 + 0.2 * tanh(y)" }
    },
    "backward": { "y": { "terminal": "cos(norm2(x) / d)", "driver": "norm2(Z(y)) - y * norm2(x) / 9" } },
    "solver": { "hidden": [5], "method": "markovian" }
}"#;

#[track_caller]
fn assert_agrees(queue: &mut Queue, problem: &Problem, steps: usize) {
    let (mut rig, tiles) = (rig(queue, problem, steps, 1), queue.gpu().tiles);
    let early = Course {
        share: 0.6,
        reach: Some(1.3),
        ..Course::PLAIN
    };
    for course in [Course::PLAIN, early] {
        for (paths, tilted_from) in [(1, 0), (67, steps - 1)] {
            let course = Course {
                tilted_from: Some(tilted_from),
                ..course
            };
            for error in rig.feedback_errors(queue, paths, course).unwrap() {
                assert_within(Ok(error), ROUNDING, (paths, course, tiles));
            }
        }
        rig.on_device.course = course;
        assert_within(
            rig.regression_error(queue, 23),
            ROUNDING,
            ("gradient", course, tiles),
        );
    }
}

#[test]
fn paths_targets_and_gradients_agree_where_every_term_is_at_work() {
    for queue in &mut network_queues() {
        assert_agrees(queue, &coupled(&MARKOVIAN), 3);
    }
}

#[test]
fn they_agree_under_euler_steps_and_direct_sums() {
    let changes = [("solver.scheme", "euler"), ("solver.mean_field", "direct")];
    for queue in &mut queues() {
        assert_agrees(queue, &coupled(&[MARKOVIAN, changes].concat()), 2);
    }
}

#[test]
fn they_agree_with_summaries_beside_x_and_in_its_place() {
    for (queue, (d, inputs)) in queues().iter_mut().zip([("3", 7), ("9", 4)]) {
        let problem = Problem::from_json(SUMMARISED).unwrap().set("d", d).unwrap();
        let design = rig(queue, &problem, 1, 1).simulator.design;
        assert_eq!(design.z.unwrap().sizes[0], inputs);
        assert_agrees(queue, &problem, 4);
    }
}

#[test]
fn they_agree_without_noise_and_over_many_dispatches() {
    let text = r#"{
        "horizon": 1,
        "forward": { "x": { "initial": "uniform(2)", "drift": "-y * x" } },
        "backward": { "y": { "terminal": "x[0]", "driver": "x[1] - y" } },
        "solver": { "hidden": [3], "method": "markovian" }
    }"#;
    for mut gpu in profiles() {
        gpu.limits.flops = 1e4;
        assert_agrees(&mut queue_on(&gpu), &Problem::from_json(text).unwrap(), 5);
    }
}

/// The value of a game with two states. Its control reads Z, and its field learns Γ.
const VALUE: &str = r#"{
    "horizon": 0.5,
    "noise": 2,
    "controls": { "u": { "size": 2 } },
    "forward": { "x": { "initial": "normal(2)", "drift": "u - x", "diffusion": [[0.8, 0.2], [0, 0.6]] } },
    "objective": { "kind": "game", "running": "norm2(u) + x[0] * E(x[1])", "terminal": "cos(sum(x))" },
    "solver": { "hidden": [5], "method": "markovian", "formulation": "value" }
}"#;

#[test]
fn they_agree_for_a_value_on_even_and_graded_grids() {
    for (queue, grading) in network_queues().iter_mut().zip(["2.5", "0", "0.7"]) {
        let problem = Problem::from_json(VALUE).unwrap();
        let problem = problem.set("solver.grading", grading).unwrap();
        let design = rig(queue, &problem, 1, 1).simulator.design;
        assert_eq!(design.ansatz.unwrap().gamma.len(), 3);
        assert_agrees(queue, &problem, 4);
    }
}

#[test]
fn they_agree_where_the_network_gives_a_hessian() {
    let text = r#"{
        "horizon": 0.5,
        "controls": { "u": {} },
        "forward": { "x": { "initial": "normal(1)", "drift": "u", "diffusion": "0.5 + u / 9" } },
        "objective": { "kind": "control", "running": "2 * u^2", "terminal": "x^2 / 2" },
        "solver": { "hidden": [5], "method": "markovian" }
    }"#;
    for queue in &mut queues() {
        assert_agrees(queue, &Problem::from_json(text).unwrap(), 3);
    }
}

#[test]
fn they_agree_on_a_grid_that_holds_dates() {
    for queue in &mut queues() {
        let changes = [
            ("forward.x.drift", "u - x * (t > 0.1) * (t < 0.13)"),
            ("solver.steps", "3"),
        ];
        assert_agrees(
            queue,
            &Problem::from_json(VALUE).unwrap().set_all(changes).unwrap(),
            3,
        );
    }
}
