//! States a game in code, keeps its run in a folder, and uses the saved solution.
//!
//! Run with `cargo run --example own_problem`. A second run finds the first one's solution.

use mvbsde::{Existing, Gpu, Problem, Solution, Solve};
use serde_json::json;

const FOLDER: &str = "runs/own-problem";

fn main() -> mvbsde::Result<()> {
    // Each agent pays for its effort, and for its distance from half the population's mean.
    let game = json!({
        "name": "Drift to the centre",
        "horizon": 1,
        "controls": { "u": {} },
        "forward": { "x": { "initial": "1 + 0.2 * normal(1)", "drift": "u", "diffusion": 0.5 } },
        "objective": { "kind": "game", "running": "u^2 / 2 + (x - E(x) / 2)^2 / 2" }
    });
    let problem = Problem::from_json(&game.to_string())?;
    let gpu = Gpu::new()?;
    Solve::new(&gpu, &problem)
        .folder(FOLDER, Existing::Resume)
        .run()?;

    let mut solution = Solution::load(&gpu, FOLDER)?;
    let x = [0.5, 1.0, 1.5];
    let values = solution.evaluate(&[0.5; 3], &x)?;
    for (x, u) in x.iter().zip(values.get("u").unwrap_or_default()) {
        println!("at t = 0.5 and x = {x}, the best control is {u:.3}");
    }

    if let Some(cost) = solution.simulate(100_000, 1)?.cost {
        println!(
            "expected cost: {:.4} ± {:.4}",
            cost.mean, cost.standard_error
        );
    }
    Ok(())
}
