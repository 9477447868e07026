//! Sweeps, in one process and spread by GNU parallel.

use crate::support::{Ended, Scratch, assert_has, cells, numbers};

#[test]
fn a_sweep_gives_statistics_over_seeds_and_skips_finished_runs() {
    let scratch = Scratch::new();
    let sweep = "sweep tiny.json --out sweep --over a=1,0.5 --track-errors";
    scratch.run(sweep).succeeds();
    let before = scratch.run_files("sweep/a=1_seed=1");
    let table = scratch
        .run(&format!("{sweep} --seeds 2"))
        .exits(0, &["a=1_seed=1: finished earlier"]);
    assert!(scratch.run_files("sweep/a=1_seed=1") == before);
    assert_has(&table, &["errors.y.initial", "±"]);

    let error = |seed: u8| {
        let result = scratch.json(&format!("sweep/a=0.5_seed={seed}/result.json"));
        result["errors"]["y"]["initial"].as_f64().unwrap()
    };
    let csv = scratch.text("sweep/sweep.csv");
    assert_eq!(
        (numbers(&csv, "a"), numbers(&csv, "solved")),
        (vec![1.0, 0.5], vec![2.0, 2.0])
    );
    let (mean, std) = (
        (error(1) + error(2)) / 2.0,
        (error(1) - error(2)).abs() / 2f64.sqrt(),
    );
    assert!((numbers(&csv, "errors.y.initial.mean")[1] - mean).abs() < 1e-12);
    assert!(std > 0.0 && (numbers(&csv, "errors.y.initial.std")[1] - std).abs() < 1e-12);

    scratch.run("report sweep --figures figures").succeeds();
    for name in [
        "errors-y-initial-by-stage",
        "errors-y-mean-by-seconds",
        "density-gap-0.6T",
        "spread-x",
    ] {
        let figure = scratch.text(&format!("figures/{name}.svg"));
        assert_has(&figure, &["a = 1", "a = 0.5", "<polygon"]);
    }
    assert_has(
        &scratch.text("figures/errors-y-initial-by-value.svg"),
        &["<circle"],
    );

    scratch
        .run(&format!("{sweep} --set horizon=2"))
        .exits(2, &["different problem", "horizon"]);
    scratch
        .run("solve tiny.json --out sweep --force")
        .exits(2, &["holds a sweep"]);
}

#[test]
fn failed_runs_do_not_stop_the_rest() {
    let scratch = Scratch::new();
    let ended =
        scratch.run("sweep tiny.json --out sweep --over 'backward.y.driver=log(x[0]),oops,0'");
    ended.exits(4, &["2 of 3 runs failed", "oops"]);
    assert_eq!(
        numbers(&scratch.text("sweep/sweep.csv"), "solved"),
        [0.0, 0.0, 1.0]
    );
    assert_has(
        &scratch.text("sweep/report.html"),
        &["1 of 3 runs solved", "diverged"],
    );
}

#[test]
fn gnu_parallel_runs_the_printed_commands_and_report_gathers_them() {
    let scratch = Scratch::new();
    let commands = scratch.run(
        r#"sweep tiny.json --out "Ann's $weep" --set "mean_field.crowd=E(exp(-norm2(x' - x)))"
           --over a=1,0.5 --with solver.hidden=[8],[8,8] --print-commands"#,
    );
    scratch.write("commands", commands.succeeds());
    assert_eq!(scratch.text("commands").lines().count(), 2);
    let mut parallel = scratch.program("parallel");
    parallel.env("PARALLEL_HOME", scratch.path(""));
    Ended::of(parallel.args(["--will-cite", "-j2", "-a", "commands"])).succeeds();

    scratch.run(r#"report "Ann's $weep""#).succeeds();
    let csv = scratch.text("Ann's $weep/sweep.csv");
    assert_eq!(cells(&csv, "solver.hidden"), ["[8]", "[8,8]"]);
    assert_eq!(numbers(&csv, "solved"), [1.0, 1.0]);
    let solved = scratch.json("Ann's $weep/a=0.5_seed=1/problem.json");
    assert_eq!(solved["solver"]["hidden"], serde_json::json!([8, 8]));
}
