use super::*;

/// Checks paths over the horizon, and each segment's gradient.
#[track_caller]
fn assert_agrees(queue: &mut Queue, problem: &Problem, steps: usize, segments: usize) {
    let (rig, tiles) = (rig(queue, problem, steps, segments), queue.gpu().tiles);
    for paths in [1, 67] {
        let errors = rig.path_errors(queue, paths, 12).unwrap();
        assert_within(Ok(errors.worst()), ROUNDING, (paths, errors, tiles));
    }
    for segment in 0..segments {
        let error = rig.gradient_error(queue, segment, 7);
        assert_within(error, ROUNDING, ("gradient", segment, tiles));
    }
}

#[test]
fn euler_paths_and_gradients_agree() {
    for queue in &mut queues() {
        assert_agrees(queue, &coupled(&[("solver.scheme", "euler")]), 3, 1);
    }
}

#[test]
fn paths_and_gradients_agree_on_a_graded_grid() {
    for queue in &mut queues() {
        assert_agrees(queue, &coupled(&[("solver.grading", "3")]), 4, 2);
    }
}

#[test]
fn direct_sums_and_their_gradients_agree() {
    for queue in &mut queues() {
        assert_agrees(queue, &coupled(&[("solver.mean_field", "direct")]), 2, 1);
    }
}

#[test]
fn inner_segments_aim_at_the_next_start_network() {
    for queue in &mut network_queues() {
        assert_agrees(queue, &coupled(&[]), 6, 3);
    }
}

#[test]
fn gated_networks_agree_along_paths_and_in_their_gradients() {
    let problem = coupled(&[]);
    let (model, settings) = (problem.model(), problem.settings());
    let mut architecture = crate::solver::Architecture::first(model, settings);
    architecture.gated = true;
    for queue in &mut network_queues() {
        let rig = Rig::of_design(
            queue,
            model,
            architecture.design(model, settings, true),
            4,
            2,
        )
        .unwrap();
        assert!(rig.simulator.design.start.is_gated());
        assert_within(
            rig.path_errors(queue, 67, 12).map(|it| it.worst()),
            ROUNDING,
            "paths",
        );
        assert_within(rig.gradient_error(queue, 0, 7), ROUNDING, "gradient");
    }
}

#[test]
fn networks_that_read_invariants_agree_along_paths_and_in_their_gradients() {
    let changes = [("d", "7"), ("forward.x.initial", "[1, 0, 0, 0, 0, 0, 0]")];
    let problem = Problem::example("sine").unwrap().set_all(changes).unwrap();
    for queue in &mut network_queues() {
        let invariants = rig(queue, &problem, 2, 1).simulator.design.invariants;
        assert_eq!(invariants.unwrap().axes.len(), 2);
        assert_agrees(queue, &problem, 2, 1);
    }
}

#[test]
fn a_scalar_y_carries_its_likelihood_ratios_and_its_martingale_or_density() {
    let changes = [("d", "3"), ("solver.hidden", "[5]")];
    let problem = Problem::example("sine").unwrap().set_all(changes).unwrap();
    for queue in &mut queues() {
        assert_agrees(queue, &problem, 2, 1);
        let mut rig = rig(queue, &problem, 2, 2);
        assert!(rig.simulator.design.weighted && rig.simulator.design.rows.has_martingale);
        rig.twin.tilt = 0.6;
        assert_within(
            rig.path_errors(queue, 9, 9).map(|it| it.worst()),
            ROUNDING,
            "tilted",
        );
    }
}

#[test]
fn milsteins_term_agrees_along_paths_and_in_the_gradient() {
    for (queue, (d, factors)) in network_queues()
        .iter_mut()
        .zip([("3", 2), ("1", 1), ("4", 2)])
    {
        let problem = Problem::example("sine").unwrap().set("d", d).unwrap();
        assert_agrees(queue, &problem, 2, 1);
        let mut rig = rig(queue, &problem, 2, 2);
        assert_eq!(rig.simulator.design.gamma(), factors);
        rig.twin.tilt = 0.6;
        let errors = rig.path_errors(queue, 9, 9);
        assert_within(errors.map(|it| it.worst()), ROUNDING, "tilted");
    }
}

#[test]
fn dbdp_agrees_from_data_rows_and_wide_draws() {
    let folder = tempfile::tempdir().unwrap();
    let row = |i: i32| format!("{i},0.{i},-0.{i},{},1\n", i % 3);
    let rows: String = (0..7).map(row).collect();
    std::fs::write(folder.path().join("rows.csv"), format!("a,b,c,d,e\n{rows}")).unwrap();
    let text = r#"{
        "horizon": 0.5,
        "noise": 5,
        "forward": {
            "p": { "initial": { "file": "rows.csv" }, "drift": "-p * E(y)" },
            "x": { "initial": "normal(5) * uniform(5)", "drift": "p / 5", "diffusion": 0.5 }
        },
        "backward": {
            "y": { "terminal": "sin(x + p)", "driver": "y * E(exp(-norm(x - x'))) + Z(y) @ x / 5" }
        },
        "solver": { "hidden": [3], "method": "dbdp", "scheme": "euler" }
    }"#;
    std::fs::write(folder.path().join("wide.json"), text).unwrap();
    let problem = Problem::from_file(folder.path().join("wide.json")).unwrap();
    for queue in &mut queues() {
        assert_agrees(queue, &problem, 3, 3);
    }
}

#[test]
fn pair_terms_that_read_the_radius_agree_and_steer_the_gradient() {
    let text = r#"{
        "params": { "d": 21 },
        "horizon": 0.5,
        "define": { "crowd": "E(exp(-norm2(x - x') / d))" },
        "forward": { "x": { "initial": "normal(d)", "drift": "y * crowd - x", "diffusion": "outer(ones(d), [0.3])" } },
        "noise": 1,
        "backward": { "y": { "terminal": "crowd", "driver": "crowd" } },
        "solver": { "hidden": [3], "scheme": "euler" }
    }"#;
    for (queue, d) in queues().iter_mut().zip(["21", "23"]) {
        let problem = Problem::from_json(text).unwrap().set("d", d).unwrap();
        let simulator = rig(queue, &problem, 2, 1).simulator;
        let field = simulator.design.field.as_ref().unwrap();
        assert!(field.radial);
        assert_within(
            crate::verify::learning::fit_error(queue, &simulator, field, 9),
            ROUNDING,
            d,
        );
        assert_agrees(queue, &problem, 2, 1);
    }
}

#[test]
fn a_fixed_start_and_a_problem_without_noise_agree() {
    let text = r#"{
        "horizon": 1,
        "forward": { "x": { "initial": "[0.5, -1, 2]", "drift": "-y * x" } },
        "backward": { "y": { "terminal": "norm2(x)", "driver": "sum(x) - y" } }
    }"#;
    for queue in &mut queues() {
        assert_agrees(queue, &Problem::from_json(text).unwrap(), 3, 1);
    }
}

#[test]
fn a_batch_in_parts_and_in_many_dispatches_has_the_same_gradient() {
    for mut gpu in profiles() {
        gpu.tiles.tape_paths = 8;
        gpu.tiles.gradient_rows = 2;
        gpu.limits.flops = 1e4;
        let queue = &mut queue_on(&gpu);
        let rig = rig(queue, &coupled(&[]), 3, 1);
        assert_within(rig.gradient_error(queue, 0, 19), ROUNDING, gpu.tiles);
        assert_within(rig.step_error(queue, 19), ROUNDING, gpu.tiles);
        let errors = rig.path_errors(queue, 9, 9).unwrap();
        assert_within(Ok(errors.worst()), ROUNDING, errors);
    }
}

#[test]
fn a_subgroup_with_many_turns_at_wide_networks_agrees() {
    let [mut gpu, _] = profiles();
    gpu.tiles.subgroup_rows = 1 << 20;
    let queue = &mut queue_on(&gpu);
    let rig = rig(queue, &coupled(&[("solver.hidden", "[33]")]), 2, 1);
    assert_eq!(rig.simulator.design.in_subgroups, gpu.tiles.share);
    assert_within(rig.gradient_error(queue, 0, 43), ROUNDING, "gradient");
    let errors = rig.path_errors(queue, 43, 43).unwrap();
    assert_within(Ok(errors.worst()), ROUNDING, errors);
}

#[test]
fn the_gradients_of_many_parts_fit_one_array() {
    for mut gpu in profiles() {
        gpu.tiles.tape_paths = 4;
        gpu.tiles.gradient_rows = 1;
        gpu.limits.array_quads = 50_000;
        let queue = &mut queue_on(&gpu);
        let rig = rig(queue, &coupled(&[]), 3, 1);
        assert_within(rig.gradient_error(queue, 0, 48), ROUNDING, gpu.tiles);
    }
}

/// lavapipe ends a thread's loops after 65,535 iterations, and reports nothing.
#[test]
fn a_path_may_take_more_steps_than_a_thread_may_loop() {
    let text = r#"{
        "horizon": 1,
        "forward": { "x": { "initial": 1, "drift": "-x", "diffusion": 0.3 } },
        "backward": { "y": { "terminal": "x", "driver": "x" } },
        "solver": { "hidden": [1], "scheme": "euler" }
    }"#;
    // A team loops ten times or more in each step.
    for (queue, steps) in queues().iter_mut().zip([70_000, 8_000]) {
        let rig = rig(queue, &Problem::from_json(text).unwrap(), steps, 1);
        let errors = rig.path_errors(queue, 1, 1).unwrap();
        assert_within(Ok(errors.worst()), 3e-4, errors);
    }
}
