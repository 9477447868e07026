//! Particle systems, and finite populations under a policy.

use mvbsde::{Problem, Solve, Status};
use serde_json::{Value, json};

use crate::solved::*;
use crate::support::{Scratch, assert_has, numbers};

fn order_in_the_step(mut file: Value, name: &str, wanted: f64) -> f64 {
    let mut error = |steps: u32| {
        file["solver"] =
            json!({ "scheme": "euler", "steps": steps, "particles": 1 << 19, "tolerance": 1 });
        (
            f64::from(steps),
            last_mean(&solved(&file).outcome().population, name) - wanted,
        )
    };
    order(&[error(6), error(12), error(24)])
}

#[test]
fn a_wall_and_an_exit_keep_eulers_first_order() {
    // Reflected at its mean, an Ornstein-Uhlenbeck process is its own absolute value.
    let wall = json!({ "horizon": 1, "forward": { "x": { "initial": 0, "drift": "-x", "diffusion": 1, "min": 0 } } });
    let found = order_in_the_step(
        wall,
        "x",
        ((1.0 - (-2.0_f64).exp()) / std::f64::consts::PI).sqrt(),
    );
    assert_near(found, 1.0, 0.2);
    // Until it hits its mean, it is a Brownian motion on another clock: erf(1 / sqrt(e² - 1)) survive.
    let exit = json!({
        "horizon": 1, "exit": "x <= 0", "observe": { "left": "alive" },
        "forward": { "x": { "initial": 1, "drift": "-x", "diffusion": 1 } },
    });
    assert_near(order_in_the_step(exit, "left", 0.424_176), 1.0, 0.2);
}

#[test]
fn a_covariance_is_that_of_either_factor() {
    for factor in ["cholesky(Q)", "sqrtm(Q)"] {
        let solution = converged(&json!({
            "horizon": 1, "noise": 2, "params": { "Q": [[1, 0.6], [0.6, 2]] }, "observe": { "product": "x[0] * x[1]" },
            "forward": { "x": { "initial": [0, 0], "drift": "-x", "diffusion": factor } },
            "solver": { "steps": 16, "particles": 1 << 20, "tolerance": 0.02 },
        }));
        assert_near(
            last_mean(&solution.outcome().population, "product"),
            0.2594,
            0.0026,
        );
    }
}

#[test]
fn a_starved_system_does_not_converge_and_says_what_to_raise() {
    for (steps, particles, words) in [
        ("2", "20000", "`solver.steps`"),
        ("4", "32", "`solver.particles`"),
    ] {
        let budget = [("solver.steps", steps), ("solver.particles", particles)];
        let problem = Problem::load_with("contagion", budget).unwrap();
        let solution = Solve::new(&GPU, &problem).run().unwrap();
        assert_eq!(solution.outcome().status, Status::NotConverged);
        assert_has(solution.outcome().advice.as_ref().unwrap(), &[words]);
    }
}

#[test]
fn a_system_with_pair_terms_resumes_to_the_same_bits_and_is_evaluated() {
    let scratch = Scratch::new();
    let file = json!({
        "horizon": 1, "observe": { "near": "E(exp(-(x - x')^2))", "rank": "cdf(x)" },
        "forward": { "x": { "initial": "normal(1)", "diffusion": 1 } },
        "solver": { "steps": 4, "particles": 4096, "tolerance": 0.05 },
    });
    assert_eq!(
        resumed(&file, &scratch.path("run")).outcome().population,
        converged(&file).outcome().population
    );

    scratch.write("points.csv", "t,x\n0,0\n0.6,1\n");
    let values = scratch.run("eval run --points points.csv").succeeds();
    assert_near(numbers(&values, "near")[0], 3.0_f64.sqrt().recip(), 0.01);
    assert_near(numbers(&values, "rank")[1], 0.785, 0.02);
    assert_has(
        &scratch.run("simulate run --particles 101").succeeds(),
        &["101 particles"],
    );
    assert_has(
        &scratch.run("check kuramoto").succeeds(),
        &["A particle system", "on a circle"],
    );
}

#[test]
fn ranks_steer_more_particles_than_any_pair_sum_could() {
    // With no noise the order stays, so each moves by its first rank: a uniform law stretches twofold.
    let solution = converged(&json!({
        "horizon": 1, "forward": { "x": { "initial": "uniform(1)", "drift": "cdf(x)" } },
        "solver": { "steps": 2, "particles": 200_000 },
    }));
    let spread = solution.outcome().population.variables["x"]
        .std
        .last()
        .unwrap()[0];
    assert_near(spread, 2.0 / 12.0_f64.sqrt(), 1e-3);
}

#[test]
fn a_population_in_uneven_waves_has_the_averages_of_the_whole() {
    let solution = solved(&json!({
        "horizon": 1,
        "forward": { "x": { "initial": "normal(1)", "drift": "E(x^2) - E(x)^2", "diffusion": 1 } },
        "backward": { "y": { "terminal": 0 } },
        "solver": { "particles": 600_001, "stages": 4, "iterations": 1, "steps": 2, "damping": 0, "tolerance": 0.5 },
    }));
    // The variance is 1 + t, and the mean its integral.
    assert_near(last_mean(&solution.outcome().population, "x"), 1.5, 0.01);
}

#[test]
fn an_interacting_population_nears_the_mean_field_as_one_over_its_root() {
    let mut solution = converged(&json!({
        "horizon": 1, "controls": { "u": {} },
        "forward": { "x": { "initial": "1 + normal(1)", "drift": "u - E(x)", "diffusion": 0.5 } },
        "objective": { "kind": "game", "running": "u^2 / 2 + (x - E(x))^2 / 2" },
        "solver": { "tolerance": 0.03, "steps": 4, "stages": 10 },
    }));
    // The controls cancel on average, so the mean decays by itself.
    let mut gap = |particles: usize| {
        let gaps = (0..16_u32).map(|seed| {
            last_mean(
                &solution
                    .simulate_interacting(particles, seed.into())
                    .unwrap(),
                "x",
            ) - (-1.0_f64).exp()
        });
        (particles as f64, root_mean_square(gaps))
    };
    assert_near(order(&[gap(8), gap(64), gap(512)]), 0.5, 0.15);
}
