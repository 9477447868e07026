use super::*;
use crate::Error;

#[test]
fn a_starved_run_does_not_converge_and_says_what_to_change() {
    for (starved, key) in [
        ("solver.iterations=1 solver.stages=6", "solver.iterations"),
        (
            "solver.particles=2 solver.stages=12 solver.iterations=30",
            "solver.particles",
        ),
        ("solver.stages=2 solver.iterations=150", "solver.stages"),
        (
            "solver.scheme=euler solver.steps=2 solver.stages=12 solver.iterations=30",
            "solver.steps",
        ),
    ] {
        let solved = solve("sine", &format!("d=2 solver.steps=4 {starved}"));
        let advice = solved.verdict.advice.clone().unwrap_or_default();
        assert!(
            !solved.verdict.converged && advice.contains(key),
            "{starved}: {advice}"
        );
        let (error, estimate) = solved.error();
        assert!(
            error <= 3.0 * estimate,
            "{starved}: {error} against {estimate}"
        );
    }
}

#[test]
fn damping_tightens_where_plain_fictitious_play_oscillates() {
    // Each stage answers the last one's Y with -4.5 times as much.
    let (rho, a) = (4.0, 0.25_f64);
    let wanted = 2.0 * a.exp() / (1.0 + rho / a * a.exp_m1());
    let adapted = solve("linear", "rho=4 solver.tolerance=0.03");
    assert_converged(&adapted);
    assert_near(adapted.first("y"), wanted, 0.02 * wanted);

    let plain = "rho=4 solver.damping=0 solver.stages=8 solver.iterations=150 solver.steps=4";
    match try_solve(&profiles()[0], &problem("linear", plain)) {
        Ok(solved) => assert!(!solved.verdict.converged),
        Err(error) => assert!(matches!(error, Error::Diverged(_))),
    }
}

#[test]
fn newton_steps_reach_a_solution_that_repels_plain_stages() {
    // Each stage answers the last one's Y with 2.3 times as much.
    let (rho, a) = (-2.0, 0.25_f64);
    let wanted = 2.0 * a.exp() / (1.0 + rho / a * a.exp_m1());
    let solved = solve("linear", "rho=-2");
    assert_converged(&solved);
    assert_near(solved.first("y"), wanted, 0.002);
    assert_near(
        solved.verdict.repelling_gain.unwrap(),
        -rho / a * a.exp_m1(),
        0.05,
    );

    let plain = "rho=-2 solver.damping=0.5 solver.stages=8 solver.iterations=50 solver.steps=4";
    match try_solve(&profiles()[0], &problem("linear", plain)) {
        Ok(solved) => assert!(!solved.verdict.converged),
        Err(error) => assert!(matches!(error, Error::Diverged(_))),
    }
}

#[test]
fn of_three_solutions_the_default_is_the_middle_one_and_damping_gives_a_stable_one() {
    // Y = tanh(2 Y + 0.05), whose roots are near -0.95, -0.05 and 0.96.
    let herd = r#"{
        "horizon": 1,
        "forward": { "x": { "initial": 0.05, "drift": "2 * E(y)", "diffusion": 0.1 } },
        "backward": { "y": { "terminal": "tanh(x)" } }
    }"#;
    let (middle, outer) = (solve(herd, ""), solve(herd, "solver.damping=0"));
    assert_converged(&middle);
    assert_near(middle.first("y"), -0.0505, 0.002);
    assert_converged(&outer);
    assert_near(outer.first("y"), 0.962, 0.003);
    assert!(middle.verdict.repelling_gain.is_some() && outer.verdict.repelling_gain.is_none());
}

#[test]
fn a_solve_with_newton_steps_resumes_to_the_same_bits() {
    let problem = problem("linear", "rho=-2 solver.hidden=[4] solver.tolerance=0.1");
    let (gpu, model, settings) = (&profiles()[0], problem.model(), problem.settings());
    let mut solver = Solver::new(gpu, model, settings, Cancel::default()).unwrap();
    while solver.verdict().is_none() {
        let saved = solver.checkpoint();
        assert!(saved.progress.contains("newton"));
        solver = Solver::resume(gpu, model, settings, Cancel::default(), &saved).unwrap();
        solver.next_stage().unwrap();
    }
    assert_eq!(
        solver.checkpoint(),
        try_solve(gpu, &problem).unwrap().solver.checkpoint()
    );
}

#[test]
fn a_blow_up_names_the_variable_the_time_and_the_stage() {
    let model = |drift: &str, driver: &str, terminal: &str, observed: &str| {
        format!(
            r#"{{
                "horizon": 1,
                "forward": {{ "stock": {{ "initial": 0.2, "drift": "{drift}", "diffusion": 1 }} }},
                "backward": {{ "worth": {{ "terminal": "{terminal}", "driver": "{driver}" }} }},
                "observe": {{ "gauge": "{observed}" }}
            }}"#
        )
    };
    for (text, words) in [
        (
            model("log(stock)", "0", "stock", "1"),
            ["`stock`", "t = 0.25", "stage 1"],
        ),
        (
            model("0", "sqrt(stock)", "stock", "1"),
            ["`worth`", "t = 0.25", "stage 1"],
        ),
        (
            model("0", "0", "log(stock)", "1"),
            ["terminal condition of `worth`", "t = 1", "stage 1"],
        ),
        (
            model("0", "0", "stock", "log(stock)"),
            ["`gauge`", "t = 0.25", "stage 2"],
        ),
    ] {
        let budget = "solver.steps=4 solver.stages=2 solver.iterations=5 solver.hidden=[4]";
        let Err(Error::Diverged(message)) = try_solve(&profiles()[0], &problem(&text, budget))
        else {
            panic!("no blow-up in {text}");
        };
        assert!(words.iter().all(|word| message.contains(word)), "{message}");
    }
}

#[test]
fn dbdp_refuses_a_forward_equation_that_reads_y() {
    let coupled = problem("flocking", "solver.method=dbdp");
    let Err(Error::Input(message)) = try_solve(&profiles()[0], &coupled) else {
        panic!("DBDP took a coupled problem");
    };
    assert!(message.contains("deep-bsde"), "{message}");
}

#[test]
fn the_known_solution_changes_nothing_in_a_solve() {
    let budget = "d=2 solver.steps=4 solver.stages=2 solver.iterations=5";
    let [right, wrong] = ["", "exact.y=7"].map(|exact| solve("sine", &format!("{budget} {exact}")));
    assert_eq!(right.solver.checkpoint(), wrong.solver.checkpoint());
    assert!(wrong.error().0 > 5.0);
}

#[test]
fn an_error_in_z_is_seen_in_y_and_corrected_near_a_gain_of_1() {
    // So few steps leave Z far enough off to move Y at t = 0 by several per cent.
    for seed in [2, 6] {
        let solved = solve(
            "sine",
            &format!(
                "solver.seed={seed} solver.iterations=5 solver.batch=64 solver.tolerance=0.02"
            ),
        );
        assert_converged(&solved);
        let (error, estimate) = solved.error();
        let trained = solved.solver.stages().last().unwrap().y0_mean[0].abs();
        assert!(trained > 0.015, "seed {seed} needs no correction");
        assert!(
            error < trained / 2.0 && error < 2.0 * estimate,
            "seed {seed}: {error} from {trained}, against {estimate}"
        );
    }
}

#[test]
fn a_coarse_grids_whole_error_is_seen_under_a_discount_that_differs_by_path() {
    let changes = "d=6 forward.x.drift=0 solver.method=deep-bsde solver.steps=3 solver.tolerance=0.004 solver.iterations=30";
    let solved = try_solve(&profiles()[0], &problem("sine", changes)).unwrap();
    // Under the mean discount alone, a quarter of the error goes unseen.
    let (error, estimate) = solved.error();
    assert!(!solved.verdict.converged);
    assert_near(estimate / error, 1.0, 0.18);
}
