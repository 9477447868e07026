//! Solves through the library, for tests that hold results to known answers.

use std::path::Path;
use std::sync::LazyLock;

use mvbsde::{Cancel, Error, Existing, Gpu, Population, Problem, Solution, Solve, Status};
use serde_json::Value;

pub static GPU: LazyLock<Gpu> = LazyLock::new(|| Gpu::new().unwrap());

pub fn solved(file: &Value) -> Solution {
    let problem = Problem::from_json(&file.to_string()).unwrap();
    Solve::new(&GPU, &problem).run().unwrap()
}

pub fn converged(file: &Value) -> Solution {
    let solution = solved(file);
    assert_eq!(
        solution.outcome().status,
        Status::Converged,
        "{:?}",
        solution.outcome().advice
    );
    solution
}

/// Solves in `folder`, with an interruption after the first stage.
pub fn resumed(file: &Value, folder: &Path) -> Solution {
    let (problem, cancel) = (
        Problem::from_json(&file.to_string()).unwrap(),
        Cancel::default(),
    );
    let solve = || Solve::new(&GPU, &problem).folder(folder, Existing::Resume);
    let interrupted = solve()
        .cancel(cancel.clone())
        .on_stage(|_| cancel.cancel())
        .run();
    assert!(matches!(interrupted, Err(Error::Interrupted)));
    solve().run().unwrap()
}

pub fn first_mean(solution: &Solution, name: &str) -> f64 {
    solution.outcome().population.variables[name].mean[0][0]
}

pub fn last_mean(population: &Population, name: &str) -> f64 {
    population.variables[name].mean.last().unwrap()[0]
}

#[track_caller]
pub fn assert_near(found: impl Into<f64>, wanted: f64, within: f64) {
    let found = found.into();
    assert!((found - wanted).abs() <= within, "{found}, not {wanted}");
}

/// The power of the first of each pair with which the second falls, by least squares.
pub fn order(points: &[(f64, f64)]) -> f64 {
    let logs: Vec<(f64, f64)> = points
        .iter()
        .map(|(size, error)| (size.ln(), error.abs().ln()))
        .collect();
    let centre = logs.iter().map(|it| it.0).sum::<f64>() / logs.len() as f64;
    let sum = |of: &dyn Fn(&(f64, f64)) -> f64| {
        logs.iter().map(|it| (it.0 - centre) * of(it)).sum::<f64>()
    };
    -sum(&|it| it.1) / sum(&|it| it.0)
}

pub fn root_mean_square(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|value| value * value).sum::<f64>() / count).sqrt()
}
