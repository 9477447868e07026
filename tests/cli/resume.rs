//! Checkpoints: stopping, resuming and warm starts.

use crate::support::{Scratch, numbers};

/// Long enough that a signal sent after the first stage arrives well before the last.
const LONG: &str = "solve tiny.json --set solver.stages=40";

#[test]
fn a_stopped_run_resumes_to_the_same_bits() {
    let scratch = Scratch::new();
    scratch.run(&format!("{LONG} --out whole")).succeeds();
    let start = |name: &str| {
        scratch.run_until(
            &format!("{LONG} --out {name}"),
            &format!("{name}/problem.json"),
        )
    };
    let finish = |name: &str, arguments: &str| {
        assert!(!scratch.path(&format!("{name}/result.json")).exists());
        scratch.run(arguments).succeeds();
        for file in ["model.safetensors", "paths.npz", "problem.json"] {
            let bytes = |run: &str| scratch.bytes(&format!("{run}/{file}"));
            assert!(bytes(name) == bytes("whole"), "{name}/{file}");
        }
        let stages = |run: &str| scratch.text(&format!("{run}/stages.csv"));
        assert_eq!(
            numbers(&stages(name), "loss"),
            numbers(&stages("whole"), "loss")
        );
        assert!(numbers(&stages(name), "seconds").is_sorted());
    };

    assert_ne!(start("killed").kill().code, Some(0));
    scratch
        .run("simulate killed --particles 9")
        .exits(2, &["unfinished", "--resume"]);
    scratch.run("report killed").succeeds();
    assert!(scratch.text("killed/report.html").contains("unfinished"));
    finish("killed", "solve killed/problem.json --out killed --resume");

    #[cfg(unix)]
    {
        let interrupted = start("stopped").signal("INT").wait();
        interrupted.exits(130, &["mvbsde solve stopped --resume"]);
        finish("stopped", "solve stopped --resume");
    }
}

#[test]
fn resuming_a_finished_run_changes_nothing() {
    let scratch = Scratch::with_run();
    let before = scratch.run_files("run");
    scratch.run("solve tiny.json --out run --resume").succeeds();
    assert!(scratch.run_files("run") == before);
}

#[test]
fn resuming_a_different_problem_names_the_difference() {
    let scratch = Scratch::with_run();
    let before = scratch.run_files("run");
    for (change, words) in [
        ("--set a=2.5", ["params.a", "2.5"]),
        ("--set forward.x.drift=-x", ["forward.x.drift", "-x"]),
        ("--seed 9", ["solver.seed", "9"]),
    ] {
        scratch
            .run(&format!("solve tiny.json --out run --resume {change}"))
            .exits(2, &words);
    }
    assert!(scratch.run_files("run") == before);
}

#[test]
fn a_damaged_checkpoint_is_refused_by_name_and_never_replaced() {
    let scratch = Scratch::with_run();
    let whole = scratch.bytes("run/model.safetensors");
    let mut altered = whole.clone();
    altered[whole.len() - 5] ^= 1;
    for damaged in [&altered, &whole[..whole.len() / 2], &[]] {
        scratch.write("run/model.safetensors", damaged);
        for arguments in [
            "solve tiny.json --out run --resume",
            "solve tiny.json --start-from run",
            "simulate run --particles 9",
        ] {
            scratch
                .run(arguments)
                .exits(2, &["model.safetensors is damaged"]);
        }
        assert!(scratch.bytes("run/model.safetensors") == damaged);
    }
    std::fs::remove_file(scratch.path("run/model.safetensors")).unwrap();
    scratch
        .run("solve tiny.json --out run --resume")
        .exits(2, &["no model.safetensors"]);
}

#[test]
fn a_warm_start_begins_where_the_related_run_ended() {
    let scratch = Scratch::with_run();
    scratch
        .run("solve tiny.json --out trained --set solver.iterations=200")
        .succeeds();
    scratch
        .run("solve tiny.json --out warm --set a=1.05 --start-from trained")
        .succeeds();
    let first_loss = |run: &str| numbers(&scratch.text(&format!("{run}/stages.csv")), "loss")[0];
    assert!(first_loss("warm") < first_loss("run") / 2.0);
    scratch
        .run("solve flocking --start-from trained")
        .exits(2, &["size"]);
}
