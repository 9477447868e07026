//! Tests of problem files, through the values of their models on small clouds.

mod audits;
mod calendar;
mod examples;
mod files;
mod games;
mod language;
mod limits;
mod lowering;
mod tables;
mod wider;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::{Cloud, Model, Problem};
use crate::expr::Id;

/// `x` of size 2, `s` of size 1 and a scalar `y`, driven by 2 Brownian motions.
fn base() -> Problem {
    let file = json!({
        "params": { "A": [[1, 2], [3, 4]], "b": [5, 6, 7], "c": 2 },
        "horizon": 2,
        "noise": 2,
        "forward": { "x": { "initial": "normal(2)", "diffusion": 1 }, "s": { "initial": 0 } },
        "backward": { "y": { "terminal": "s" } },
    });
    problem(&file)
}

fn problem(file: &Value) -> Problem {
    Problem::from_json(&file.to_string()).unwrap_or_else(|error| panic!("{error}"))
}

fn with(problem: &Problem, overrides: &[(&str, &str)]) -> Problem {
    let changed = problem.set_all(overrides.iter().copied());
    changed.unwrap_or_else(|error| panic!("{error}"))
}

#[track_caller]
fn assert_refused<T>(outcome: crate::Result<T>, parts: &[&str]) {
    let Err(error) = outcome else {
        panic!("accepted, though {parts:?} was expected");
    };
    assert_eq!(error.exit_code(), 2);
    for part in parts {
        assert!(error.to_string().contains(part), "no {part:?} in: {error}");
    }
}

/// `count` particles whose every component is uniform on (-1, 1), at t = 0.3.
fn cloud(model: &Model, count: usize) -> Cloud {
    let mut random = StdRng::seed_from_u64(7);
    let mut rows = |size| {
        let mut row = || (0..size).map(|_| random.random_range(-1.0..1.0)).collect();
        (0..count).map(|_| row()).collect()
    };
    Cloud {
        time: 0.3,
        x: rows(model.x_size()),
        y: rows(model.y_size()),
        z: rows(model.z_size()),
        weights: Vec::new(),
    }
}

/// The values of `roots`, particle after particle.
fn values(model: &Model, cloud: &Cloud, roots: &[Id]) -> Vec<f64> {
    let averages = model.law.evaluate(&model.graph, cloud);
    averages.per_particle(&model.graph, roots).concat()
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let values: Vec<f64> = values.collect();
    values.iter().sum::<f64>() / values.len() as f64
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len(), "{found:?} for {expected:?}");
    for (a, b) in found.iter().zip(expected) {
        assert!((a - b).abs() <= tolerance, "{found:?} for {expected:?}");
    }
}
