//! Run folders that released versions wrote. The fixtures are never edited.

use std::fs;
use std::path::Path;

use crate::support::{Scratch, assert_has, numbers};

/// A scratch folder with a copy of the fixture in `run`.
fn with_fixture(name: &str) -> Scratch {
    let scratch = Scratch::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/fixtures")
        .join(name);
    fs::create_dir(scratch.path("run")).unwrap();
    for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), scratch.path("run").join(file.file_name())).unwrap();
    }
    scratch
}

#[test]
fn a_finished_run_of_each_format_opens_whole() {
    for fixture in ["format-1", "format-2", "format-3", "format-3-dated"] {
        assert_opens_whole(&with_fixture(fixture));
    }
}

fn assert_opens_whole(scratch: &Scratch) {
    // The points, with the values that the version which wrote the run gave there.
    let stored = scratch.text("run/values.csv");
    let values = scratch.run("eval run --points run/values.csv").succeeds();
    let is_at_end = Vec::from_iter(numbers(&stored, "t").into_iter().map(|time| time == 1.0));
    for column in stored.lines().next().unwrap().split(',') {
        for (row, (now, then)) in numbers(&values, column)
            .iter()
            .zip(numbers(&stored, column))
            .enumerate()
        {
            // Formats 1 and 2 gave a network's Y at the horizon, where the terminal condition is x[0] + x[1].
            let x = |i: usize| numbers(&stored, &format!("x[{i}]"))[row];
            let wanted = match (column, is_at_end[row]) {
                ("y", true) => x(0) + x(1),
                ("gap", true) => -x(1),
                _ => then,
            };
            assert!(
                (now - wanted).abs() < 1e-4,
                "{column}: {now} against {wanted}"
            );
        }
    }
    let stages = format!("after {} stages", scratch.json("run/result.json")["stages"]);
    assert_has(
        &scratch.run("solve run --resume").succeeds(),
        &["Tiny", &stages],
    );
    scratch.run("report run").succeeds();
    assert_has(&scratch.text("run/report.html"), &["Tiny", "<svg"]);
    assert_has(
        &scratch.run("simulate run --particles 100").succeeds(),
        &["gap"],
    );
    scratch
        .run("solve run/problem.json --start-from run")
        .succeeds();
}

#[test]
fn a_stopped_run_of_each_format_resumes_with_its_tolerance() {
    for (fixture, tolerance) in [
        ("format-1-stopped", 0.05),
        ("format-2-stopped", 0.1),
        ("format-3-stopped", 0.02),
    ] {
        let scratch = with_fixture(fixture);
        let before = numbers(&scratch.text("run/stages.csv"), "seconds");
        scratch.run("solve run --resume").succeeds();
        let after = numbers(&scratch.text("run/stages.csv"), "seconds");
        assert!(after.len() > before.len() && after.starts_with(&before));
        let error = &scratch.json("run/result.json")["errors"]["y"]["initial"];
        assert!(error.as_f64().unwrap() < 0.1, "{error}");
        assert_eq!(
            scratch.json("run/result.json")["settings"]["tolerance"],
            tolerance
        );
    }
}
