//! `bench`, its tuning, and `devices --test`. No test here holds a speed to any figure.

use std::fs;

use serde_json::Value;

use crate::support::{Ended, Scratch, assert_has};

/// Runs mvbsde with a config folder of its own.
fn run(scratch: &Scratch, arguments: &str) -> Ended {
    let mut command = scratch.command(arguments);
    Ended::of(command.env("MVBSDE_CONFIG_DIR", scratch.path("config")))
}

fn results(scratch: &Scratch, arguments: &str) -> Vec<Value> {
    let output = run(scratch, &format!("bench {arguments} --json")).succeeds();
    let parse = |line| serde_json::from_str(line).unwrap();
    output.lines().map(parse).collect()
}

#[test]
fn devices_test_lists_every_kernel_as_ok() {
    let table = run(&Scratch::new(), "devices --test").succeeds();
    assert_has(&table, &["threefry", "pairs", "adjoint", "adam", "ok"]);
    assert!(!table.contains("FAILED"), "{table}");
}

#[test]
fn pairs_count_n_squared_and_report_their_error() {
    let scratch = Scratch::new();
    for (arguments, errors) in [
        ("--kernel gaussian", 0.0..1e-5),
        ("--problem tiny.json --storage f16", 1e-6..5e-3),
    ] {
        let [result] = &results(&scratch, &format!("pairs {arguments} --particles 100"))[..] else {
            panic!("one size gives one result");
        };
        let number = |key: &str| result[key].as_f64().unwrap();
        assert!((number("pairs_per_second") * number("seconds") - 1e4).abs() < 1e-6);
        assert!(errors.contains(&number("error")), "{result}");
    }
}

#[test]
fn plain_bench_prints_a_table_of_every_job() {
    let arguments = "bench --kernel cucker-smale --set n=1 --set solver.hidden=[4] --particles 9";
    let table = run(&Scratch::new(), arguments).succeeds();
    assert_has(
        &table,
        &["pairs/s", "rollout", "train", "GFLOP/s", "of peak"],
    );
}

#[test]
fn bad_requests_are_refused() {
    let scratch = Scratch::new();
    for (arguments, words) in [
        ("pairs --problem flocking", "no running pair sum"),
        ("pairs --particles 1e12", "between 1 and"),
        ("train --problem tiny.json", "`bench pairs` only"),
        ("--save", "--tune"),
    ] {
        run(&scratch, &format!("bench {arguments}")).exits(2, &[words]);
    }
}

#[test]
#[ignore = "compiles a dozen variants of the kernels; `make portability` runs this"]
fn tuned_shapes_are_kept_used_and_forgotten() {
    let scratch = Scratch::new();
    let tiles = |arguments: &str| results(&scratch, arguments)[0]["tiles"].clone();
    let in_use = || tiles("pairs --problem tiny.json --particles 10");
    let built_in = in_use();
    assert_eq!(tiles("--tune --save --particles 64"), in_use());

    let file = fs::read_dir(scratch.path("config")).unwrap().next();
    let file = file.unwrap().unwrap().path();
    fs::write(&file, r#"{"pair_rows": 3}"#).unwrap();
    assert_eq!(in_use()["pair_rows"], 3);
    fs::write(&file, "{").unwrap();
    run(&scratch, "solve tiny.json").exits(2, &["tiles-", "mvbsde bench --forget"]);
    assert_has(&run(&scratch, "bench --forget").succeeds(), &["Removed"]);
    assert_eq!(in_use(), built_in);
}
