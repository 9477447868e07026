//! The twin of a step that meets walls, a circle and an exit.

use super::{Comparison, Numbers, widen};
use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Map, Place};
use crate::problem::Problem;
use crate::problem::boundary::FreeStep;

const PROBLEM: &str = r#"{
    "horizon": 1, "noise": 3, "exit": "c >= 1",
    "forward": {
        "a": { "initial": 0, "diffusion": [0.7, 0, 0], "min": -1, "max": 1 },
        "b": { "initial": 0, "diffusion": [0, 1, 0.5], "period": 2 },
        "c": { "initial": 0, "diffusion": [0, 0, 1.2] }
    },
    "backward": { "y": { "terminal": "t + a" } }
}"#;
const DT: f64 = 0.1;

/// A row has (a, b, c, alive, held, t), the free end of the first three, and two draws.
fn step(row: &[f64]) -> Vec<f64> {
    let (from, time, end) = (&row[..3], row[5], &row[6..9]);
    if row[3] == 0.0 {
        return vec![from[0], from[1].rem_euclid(2.0), from[2], 0.0, row[4]];
    }
    let uniform = |draw: f64| 0.5 * libm::erfc(-draw / (2.0 * DT).sqrt());
    let range = ((end[0] - from[0]).powi(2) - 2.0 * 0.49 * DT * uniform(row[9]).ln()).sqrt();
    let [lowest, highest] = [-range, range].map(|range| 0.5 * (from[0] + end[0] + range));
    let a = (end[0] + (-1.0 - lowest).max(0.0) - (highest - 1.0).max(0.0)).clamp(-1.0, 1.0);

    let (before, after) = (1.0 - from[2], 1.0 - end[2]);
    if uniform(row[10]) <= 1.0 - (-2.0 * before * after.max(0.0) / (1.44 * DT)).exp() {
        return vec![a, end[1].rem_euclid(2.0), end[2], 1.0, 0.0];
    }
    let share = before / (before + after.abs());
    let between = |from: f64, to: f64| from + share * (to - from);
    // b shares noise with c, so it goes along on the way to the boundary.
    let b = between(from[1], end[1]) + 0.5 / 1.2 * between(before, after);
    vec![
        between(from[0], a),
        b.rem_euclid(2.0),
        1.0,
        0.0,
        time + share * DT + between(from[0], a),
    ]
}

pub(super) fn step_error(queue: &mut Queue, count: usize) -> Result<f64> {
    let (gpu, problem, numbers) = (
        queue.gpu().clone(),
        Problem::from_json(PROBLEM)?,
        &mut Numbers::new(8),
    );
    let (model, mut graph) = (problem.model(), problem.model().graph.clone());
    let free: Vec<Id> = (6..11)
        .map(|column| graph.input(Input::Free(column)))
        .collect();
    let end = [&free[..3], &[3, 4].map(|i| graph.input(Input::X(i)))].concat();
    let free_step = FreeStep {
        end: &end,
        dt: graph.constant(DT),
        diffusion: &model.diffusion,
        draws: &free[3..],
    };
    let confined = model.boundary.confine(&mut graph, &free_step);
    let map = Map::new(&gpu, "step", &graph, &confined, |input| match input {
        Input::X(column) | Input::Free(column) => Place::Column(0, column),
        _ => Place::Column(0, 5),
    })?;

    let row = |index: usize| {
        let from = [
            numbers.between(-1.0, 1.0),
            numbers.between(0.0, 2.0),
            numbers.between(0.0, 0.99),
        ];
        let mut row = [&from[..], &[f32::from(index % 5 != 4), 0.25, 0.5]].concat();
        row.extend(
            from.into_iter()
                .chain([0.0; 3])
                .map(|from| from + 0.3 * numbers.normal()),
        );
        row
    };
    let rows: Vec<f32> = (0..count).flat_map(row).collect();
    let results = Array::new(&gpu, "particles", count * map.quads)?;
    map.run(
        queue,
        count,
        &[Array::with(&gpu, "particles", &rows)?.rows(3)],
        results.rows(map.quads),
    )?;
    let mut comparison = Comparison::default();
    for (found, row) in queue
        .read_all(&results)?
        .chunks(4 * map.quads)
        .zip(rows.chunks(12))
    {
        comparison.add(found, &step(&widen(row)));
    }
    Ok(comparison.error())
}
