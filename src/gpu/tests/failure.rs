//! A device that fails in the middle of a solve.

use std::path::Path;

use super::{profiles, queue_on};
use crate::gpu::{Array, Gpu, args};
use crate::{Error, Existing, Problem, Result, Solution, Solve};

const PROBLEM: &str = r#"{
    "horizon": 1,
    "forward": {
        "x": { "initial": "normal(1)", "drift": "E(exp(-abs(x - x'))) + E(x) - y", "diffusion": 1 }
    },
    "backward": { "y": { "terminal": "x" } },
    "solver": {
        "stages": 2, "iterations": 2, "fit_iterations": 2, "steps": 2, "particles": 64,
        "batch": 16, "hidden": [4], "scheme": "euler", "tolerance": 0.5
    }
}"#;

/// Solves or resumes in `folder`, and calls `after_stage` once each stage is saved.
fn solve(gpu: &Gpu, folder: &Path, mut after_stage: impl FnMut()) -> Result<Solution> {
    let problem = Problem::from_json(PROBLEM)?;
    let solve = Solve::new(gpu, &problem).folder(folder, Existing::Resume);
    solve.on_stage(|_| after_stage()).run()
}

/// Breaks a device of its own after the first stage, then resumes on a sound one.
fn assert_survives(sound: &Gpu, sabotage: impl Fn(&Gpu), cause: &str) {
    let folder = tempfile::tempdir().unwrap();
    let model = || std::fs::read(folder.path().join("model.safetensors")).unwrap();
    let mut doomed = Gpu::new().unwrap();
    doomed.tiles = sound.tiles;
    let mut saved = Vec::new();
    let after_stage = || {
        saved.push(model());
        sabotage(&doomed);
    };
    let error = solve(&doomed, folder.path(), after_stage).err().unwrap();
    let message = error.to_string();
    assert_eq!(error.exit_code(), 3, "{message}");
    assert!(
        message.contains(cause) && message.contains("resume"),
        "{message}"
    );
    assert!(saved == [model()], "the checkpoint changed");
    let again = solve(&doomed, folder.path(), || {});
    assert!(matches!(again, Err(Error::Device(_))));

    let mut stages = 0;
    let mut solution = solve(sound, folder.path(), || stages += 1).unwrap();
    assert_eq!(stages, 1);
    let values = solution.evaluate(&[0.5], &[0.0]).unwrap();
    assert!(values.get("y").unwrap()[0].is_finite());
}

#[test]
fn a_lost_device_leaves_a_checkpoint_that_resumes() {
    let [_, gpu] = profiles();
    assert_survives(&gpu, |gpu| gpu.shared.device.destroy(), "lost");
}

#[test]
fn a_failed_allocation_leaves_a_checkpoint_that_resumes() {
    let allocate = |gpu: &Gpu| {
        let mut boundless = gpu.clone();
        boundless.limits.array_quads = usize::MAX;
        let array = Array::new(&boundless, "terabyte", 1 << 36);
        assert!(matches!(array, Err(Error::Device(_))));
    };
    let [cpu, _] = profiles();
    assert_survives(&cpu, allocate, "terabyte");
}

#[test]
fn a_solve_goes_on_in_smaller_pieces_after_a_refusal() {
    let problem = Problem::from_json(PROBLEM).unwrap();
    let problem = problem
        .set_all([("solver.particles", "20000"), ("solver.labelled", "64")])
        .unwrap();
    let [mut gpu, _] = profiles();
    let mut mean_at_end = |granted_quads| {
        gpu.granted_quads = granted_quads;
        let solution = Solve::new(&gpu, &problem).run()?;
        Ok::<_, Error>(
            solution.outcome().population.variables["x"]
                .mean
                .last()
                .unwrap()[0],
        )
    };
    let (whole, in_pieces) = (
        mean_at_end(usize::MAX).unwrap(),
        mean_at_end(40_000).unwrap(),
    );
    assert!((whole - in_pieces).abs() < 1e-4, "{whole} and {in_pieces}");
    let message = mean_at_end(1000).unwrap_err().to_string();
    assert!(
        message.contains("has no memory") && message.contains("`solver."),
        "{message}"
    );
}

#[test]
fn where_a_pass_can_die_alone_the_device_counts_each() {
    let dispatches = |has_lone_passes| {
        let mut gpu = profiles()[1].metered();
        gpu.limits.has_lone_passes = has_lone_passes;
        let (queue, tally) = (
            &mut queue_on(&gpu),
            gpu.kernel("tally", "tally", serde_json::json!({})).unwrap(),
        );
        let [count, copy] = [(); 2].map(|()| Array::new(&gpu, "values", 1).unwrap());
        for _ in 0..3 {
            queue.run(&tally, 1, 1.0, &args![count = &count]).unwrap();
            queue.copy(&count, 0..1, &copy, 0);
        }
        assert_eq!(queue.read_all(&copy).unwrap()[0].to_bits(), 3);
        gpu.work().dispatches
    };
    assert_eq!([false, true].map(dispatches), [4, 7]);
}

#[test]
fn a_device_lost_under_recorded_work_fails_the_read() {
    let gpu = Gpu::new().unwrap();
    let mut queue = queue_on(&gpu);
    let [from, to] = [(); 2].map(|()| Array::with(&gpu, "values", &[1.0_f32; 4]).unwrap());
    queue.copy(&from, 0..1, &to, 0);
    gpu.shared.device.destroy();
    for _ in 0..2 {
        let message = queue.read_all(&to).unwrap_err().to_string();
        assert!(message.contains("lost"), "{message}");
    }
}
