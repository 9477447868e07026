//! The public Rust API.

use mvbsde::{Cancel, Error, Existing, Gpu, PairSum, Problem, Solution, Solve};

use crate::support::{Scratch, tiny_problem};

fn tiny() -> Problem {
    Problem::from_json(&format!("{:#}", tiny_problem())).unwrap()
}

#[test]
fn a_saved_solution_loads_with_the_same_values() {
    let (gpu, scratch) = (Gpu::new().unwrap(), Scratch::new());
    let mut solved = Solve::new(&gpu, &tiny()).run().unwrap();
    let (t, x) = ([0.0, 0.6], [0.5, -1.0, 0.25, 2.0]);
    let values = solved.evaluate(&t, &x).unwrap();
    assert_eq!(
        Vec::from_iter(values.names()),
        ["y", "Z(y)", "crowd", "centre", "gap"]
    );
    assert_eq!(values.get("Z(y)").unwrap().len(), 4);
    assert!(matches!(solved.evaluate(&t, &x[..3]), Err(Error::Input(_))));

    solved.save(scratch.path("run")).unwrap();
    assert!(matches!(
        solved.save(scratch.path("run")),
        Err(Error::Input(_))
    ));
    let mut loaded = Solution::load(&gpu, scratch.path("run")).unwrap();
    assert!(loaded.outcome() == solved.outcome());
    assert_eq!(loaded.evaluate(&t, &x).unwrap(), values);
    let population = loaded.simulate(10, 3).unwrap();
    assert_eq!(population.paths("x").unwrap().shape(), [10, 5, 2]);
    assert!(population == solved.simulate(10, 3).unwrap());
}

#[test]
fn a_cancelled_solve_resumes_at_the_next_stage() {
    let (gpu, scratch, problem) = (Gpu::new().unwrap(), Scratch::with_run(), tiny());
    let solve = || Solve::new(&gpu, &problem).folder(scratch.path("mine"), Existing::Resume);
    let cancel = Cancel::default();
    let stopped = solve()
        .cancel(cancel.clone())
        .on_stage(|_| cancel.cancel())
        .run();
    assert!(matches!(stopped, Err(Error::Interrupted)));

    let mut seen = Vec::new();
    solve()
        .on_stage(|stage| seen.push(stage.stage))
        .run()
        .unwrap();
    assert_eq!(seen, [2]);
    assert!(scratch.bytes("mine/model.safetensors") == scratch.bytes("run/model.safetensors"));
}

#[test]
fn pair_sums_agree_with_a_plain_loop() {
    let gpu = Gpu::new().unwrap();
    let cloud =
        |rows: u16, rate: f32| Vec::from_iter((0..2 * rows).map(|i| (rate * f32::from(i)).sin()));
    let (targets, sources) = (cloud(3, 0.7), cloud(131, 1.3));
    // The second entry separates, and the third is a moment.
    let expression = "[E((v' - v) / (1 + (x - x')^2)), E(v' - v), E(x)]";
    let sum = PairSum::new(expression, &[("x", 1), ("v", 1)]).unwrap();
    assert_eq!((sum.input_size(), sum.output_size()), (2, 3));

    let found = sum.compute(&gpu, &targets, &sources).unwrap();
    assert_eq!(found.len(), 9);
    for (own, found) in targets.chunks(2).zip(found.chunks(3)) {
        for (entry, found) in found.iter().enumerate() {
            let term = |other: &[f32]| {
                let (dx, dv) = (f64::from(other[0] - own[0]), f64::from(other[1] - own[1]));
                [dv / (1.0 + dx * dx), dv, f64::from(other[0])][entry]
            };
            let expected = sources.chunks(2).map(term).sum::<f64>() / 131.0;
            assert!(
                (f64::from(*found) - expected).abs() < 1e-5,
                "{found} and {expected}"
            );
        }
    }
    for bad in [&sources[..3], &[], &[0.0, f32::NAN]] {
        assert!(matches!(
            sum.compute(&gpu, &targets, bad),
            Err(Error::Input(_))
        ));
    }
}
