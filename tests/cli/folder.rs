//! What a solve leaves in its folder, and what it must never destroy there.

use std::fs;

use serde_json::json;

use crate::support::{Ended, MVBSDE, RUN_FILES, Scratch, assert_has, numbers, tiny_problem};

#[test]
fn a_run_has_the_documented_fields() {
    let scratch = Scratch::with_run();
    let result = scratch.json("run/result.json");
    assert_eq!(
        (&result["format"], &result["stages"]),
        (&json!(3), &json!(2))
    );
    assert_eq!(result["status"], "not-converged");
    assert_eq!(result["times"], json!([0.0, 0.25, 0.5, 0.75, 1.0]));
    for text in ["/advice", "/adapter", "/version", "/settings/method"] {
        assert!(
            result.pointer(text).is_some_and(|value| value.is_string()),
            "{text}"
        );
    }
    for number in [
        "/seconds/total",
        "/seconds/compile",
        "/errors/y/initial",
        "/errors/y/z",
        "/error_estimate/y/initial",
        "/error_estimate/y/training",
        "/variables/x/mean/4/1",
        "/variables/gap/std/4/0",
    ] {
        assert!(
            result.pointer(number).is_some_and(|value| value.is_f64()),
            "{number}"
        );
    }

    let stages = scratch.text("run/stages.csv");
    assert_eq!(numbers(&stages, "stage"), [1.0, 2.0]);
    for column in ["seconds", "loss", "errors.y.initial"] {
        assert!(
            numbers(&stages, column).iter().all(|&value| value > 0.0),
            "{column}"
        );
    }
    assert!(scratch.json("run/problem.json")["solver"]["learning_rate"].is_f64());
}

#[test]
fn numpy_and_safetensors_read_a_run() {
    let printed = Scratch::with_run().python(
        r#"
import json, numpy as np, safetensors
paths = np.load("run/paths.npz")
x, y, gap = paths["x"], paths["y"], paths["gap"]
assert len(x) == len(y) >= 100 and np.isfinite(x).all()
assert np.allclose(gap, x[:, :, :1] - y, atol=1e-4)
model = safetensors.safe_open("run/model.safetensors", "numpy")
assert model.keys() and all(np.isfinite(model.get_tensor(key)).all() for key in model.keys())
print(paths["t"].tolist(), x.shape[1:], json.loads(model.metadata()["mvbsde"])["problem"]["name"])
"#,
    );
    assert_eq!(
        printed.succeeds().trim(),
        "[0.0, 0.25, 0.5, 0.75, 1.0] (5, 2) Tiny"
    );
}

#[test]
fn one_seed_gives_the_same_bits_and_default_folders_are_numbered() {
    let scratch = Scratch::with_run();
    let summary = scratch
        .run("solve tiny.json")
        .exits(0, &["warning: not converged"]);
    assert_has(
        &summary,
        &["Tiny: not-converged after 2 stages", "report.html"],
    );
    assert_eq!(
        scratch.run("solve tiny.json --seed 77 --quiet").succeeds(),
        ""
    );
    // `run` tracked its errors, which must not disturb the solve.
    for file in ["model.safetensors", "paths.npz"] {
        let first = scratch.bytes(&format!("run/{file}"));
        assert!(
            first == scratch.bytes(&format!("runs/tiny/{file}")),
            "{file}"
        );
        assert!(
            first != scratch.bytes(&format!("runs/tiny-2/{file}")),
            "{file}"
        );
    }
    assert_has(
        &scratch.run("solve tiny.json --resume").succeeds(),
        &["tiny/report.html"],
    );
}

#[test]
fn an_earlier_run_is_replaced_only_when_asked() {
    let scratch = Scratch::with_run();
    let before = scratch.run_files("run");
    scratch
        .run("solve tiny.json --out run")
        .exits(2, &["already holds", "--force"]);
    scratch
        .run("simulate run --particles 9 --out run")
        .exits(2, &["already holds"]);
    scratch
        .run("sweep tiny.json --out run")
        .exits(2, &["already holds"]);
    assert!(scratch.run_files("run") == before);

    let forced =
        scratch.run("solve run/problem.json --out run --force --set solver.stages=1 --profile");
    assert_has(&forced.succeeds(), &["GFLOP/s", "total"]);
    assert_eq!(numbers(&scratch.text("run/stages.csv"), "stage"), [1.0]);
}

#[test]
fn two_solves_cannot_share_a_folder() {
    let scratch = Scratch::new();
    let endless = "solve tiny.json --out run --set solver.stages=10000";
    let first = scratch.run_until(endless, "run/model.safetensors");
    for flag in ["--force", "--resume"] {
        scratch
            .run(&format!("{endless} {flag}"))
            .exits(2, &["in use"]);
    }
    drop(first);
    scratch.run(endless).exits(2, &["already holds"]);
}

#[test]
fn a_diverged_run_exits_4_and_reports_no_numbers() {
    let scratch = Scratch::with_run();
    let mut problem = tiny_problem();
    problem["backward"]["y"]["driver"] = json!("log(x[0])");
    scratch.write("bad.json", problem.to_string());
    scratch
        .run("solve bad.json --out run --force")
        .exits(4, &["y", "stage"]);

    let result = scratch.json("run/result.json");
    assert_eq!(
        (&result["status"], &result["variables"]),
        (&json!("diverged"), &json!({}))
    );
    assert!(!scratch.path("run/paths.npz").exists());
    assert_has(&scratch.text("run/report.html"), &["diverged"]);
    scratch
        .run("simulate run --particles 9")
        .exits(2, &["diverged"]);
    scratch
        .run("solve bad.json --out run --resume")
        .exits(4, &["stage"]);
}

#[test]
#[cfg(unix)]
fn a_full_disk_loses_no_earlier_result() {
    let scratch = Scratch::with_run();
    let before = scratch.run_files("run");
    for arguments in ["solve tiny.json --out run --force --seed 2", "report run"] {
        // Past a limit on file size, writes fail part-way as they do on a full disk.
        let script = format!("trap '' XFSZ; ulimit -f 2; exec \"$0\" {arguments}");
        let mut limited = scratch.program("sh");
        limited
            .args(["-c", &script, MVBSDE])
            .env("MESA_SHADER_CACHE_DISABLE", "true");
        Ended::of(&mut limited).exits(2, &["cannot write", "Free some space"]);
        assert!(scratch.run_files("run") == before);
    }
    let with_the_lock = RUN_FILES.len() + 1;
    assert_eq!(
        fs::read_dir(scratch.path("run")).unwrap().count(),
        with_the_lock
    );
}

#[test]
#[cfg(unix)]
fn a_read_only_folder_can_be_used_and_loses_nothing() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};

    let scratch = Scratch::with_run();
    let before = scratch.run_files("run");
    let set_mode =
        |mode| fs::set_permissions(scratch.path("run"), fs::Permissions::from_mode(mode));
    let run = |arguments: &str| {
        if fs::metadata(scratch.path("run")).unwrap().uid() != 0 {
            return scratch.run(arguments);
        }
        // Root writes anywhere, unless it gives up the capability to.
        let mut command = scratch.program("setpriv");
        command.args([
            "--bounding-set=-dac_override",
            "--inh-caps=-dac_override",
            MVBSDE,
        ]);
        Ended::of(command.args(arguments.split(' ')))
    };
    set_mode(0o555).unwrap();
    let solved = run("solve tiny.json --out run --force");
    let simulated = run("simulate run --particles 10");
    set_mode(0o755).unwrap();

    solved.exits(2, &["cannot write", "writable"]);
    assert_has(&simulated.succeeds(), &["10 particles"]);
    assert!(scratch.run_files("run") == before);
}

#[test]
fn a_run_keeps_its_own_copy_of_the_initial_data() {
    let scratch = Scratch::new();
    let mut problem = tiny_problem();
    problem["forward"]["x"]["initial"] = json!({ "file": "birds.csv", "columns": ["p", "q"] });
    scratch.write("birds.json", problem.to_string());
    scratch.write("birds.csv", "p,q\n1,5\n2,5\n");
    scratch.run("solve birds.json --out run").succeeds();

    scratch.write("birds.csv", "p,q\n1,5\n3,5\n");
    scratch
        .run("solve birds.json --out run --resume")
        .exits(2, &["data"]);
    fs::remove_file(scratch.path("birds.csv")).unwrap();
    fs::rename(scratch.path("run"), scratch.path("moved")).unwrap();
    scratch
        .run("simulate moved --particles 50 --out again")
        .succeeds();
    assert_eq!(
        scratch.json("again/result.json")["variables"]["x"]["mean"][0][1],
        5.0
    );
    assert_has(
        &scratch.run("check again/problem.json").succeeds(),
        &["Tiny"],
    );
}

#[test]
fn a_run_never_replaces_a_file_that_no_run_wrote() {
    let scratch = Scratch::new();
    let mut problem = tiny_problem();
    problem["forward"]["x"]["initial"] = json!({ "file": "initial.csv" });
    let (text, data) = (format!("// Mine.\n{problem}"), "p,q\n1,5\n2,5\n");
    scratch.write("problem.json", &text);
    scratch.write("initial.csv", data);
    scratch.write("other.csv", "p,q\n3,5\n4,5\n");
    scratch
        .run("solve problem.json --out . --force")
        .exits(2, &["problem.json, which no run wrote"]);
    assert_eq!(scratch.text("problem.json"), text);

    fs::rename(scratch.path("problem.json"), scratch.path("mine.json")).unwrap();
    scratch.run("solve mine.json --out .").succeeds();
    scratch
        .run("solve mine.json --out . --force --set forward.x.initial.file=other.csv")
        .succeeds();
    assert_eq!(scratch.text("initial.csv"), data);
    assert_eq!(scratch.text("initial-2.csv"), scratch.text("other.csv"));
}

#[test]
fn damaged_paths_and_stages_block_no_model_and_a_resume_restores_them() {
    let scratch = Scratch::with_run();
    let (paths, stages) = (
        scratch.bytes("run/paths.npz"),
        scratch.text("run/stages.csv"),
    );
    scratch.write("run/paths.npz", &paths[..paths.len() / 2]);
    scratch.write("run/stages.csv", &stages[..stages.len() - 40]);
    scratch.run("simulate run --particles 9").succeeds();
    scratch
        .run("report run")
        .exits(2, &["paths.npz", "--resume"]);
    scratch.run("solve run --resume").succeeds();
    assert!(scratch.bytes("run/paths.npz") == paths);
    assert_eq!(
        numbers(&scratch.text("run/stages.csv"), "loss"),
        numbers(&stages, "loss")
    );
}
