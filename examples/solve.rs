//! Solves a built-in problem with a progress callback, and reads its result.
//!
//! Run with `cargo run --example solve`.

use mvbsde::{Gpu, Problem, Solve};

fn main() -> mvbsde::Result<()> {
    let gpu = Gpu::new()?;
    let problem = Problem::example("flocking")?.set("beta", "0.2")?;

    let solution = Solve::new(&gpu, &problem)
        .on_stage(|stage| eprintln!("stage {}: loss {:.2e}", stage.stage, stage.loss))
        .run()?;

    let outcome = solution.outcome();
    println!("{} in {:.1} s", outcome.status, outcome.seconds.total);
    let population = &outcome.population;
    for (t, spread) in population.times.iter().zip(&population.variables["v"].std) {
        println!("t = {t:.3}: the spread of v[0] is {:.3}", spread[0]);
    }
    Ok(())
}
