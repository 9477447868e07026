//! What `converged` means to a script, and on problems that the defaults were not chosen for.

use std::path::Path;

use crate::support::{Ended, MVBSDE, Scratch, assert_has};

#[test]
fn strict_exits_with_5_only_when_a_solve_has_not_converged() {
    let scratch = Scratch::new();
    scratch
        .run("solve tiny.json --out run --strict")
        .exits(5, &["the tolerance is 1%", "`solver.iterations`"]);
    let result = scratch.json("run/result.json");
    assert_eq!(result["status"], "not-converged");
    assert!(
        result["largest_error_estimate"]["relative"]
            .as_f64()
            .unwrap()
            > 0.01
    );
    for name in ["x", "y", "gap"] {
        assert!(
            result["error_estimate"][name]["statistics"]
                .as_f64()
                .unwrap()
                > 0.0
        );
    }
    scratch.run("solve run --resume --strict").exits(5, &[]);
    scratch
        .run("solve linear --strict --set solver.tolerance=0.1")
        .succeeds();
}

/// A Riccati, a Cole-Hopf and a manufactured draw. `make accuracy` runs sixty.
#[test]
fn quick_draws_of_the_generator_converge_to_their_known_answers() {
    let draws = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/draws.py");
    let mut python = Scratch::new().program("python3");
    python
        .current_dir(draws.parent().unwrap())
        .env("MVBSDE", MVBSDE)
        .env("JOBS", "1");
    let table = Ended::of(python.arg("-B").arg(&draws).args(["1", "3"])).succeeds();
    assert_has(&table, &["| 3 | 0 | 0 | 0 | 0 |"]);
}
