//! Y at the horizon, which is the terminal condition and no network's.

use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Predict, Slots, quads};
use crate::problem::boundary::clamp;
use crate::problem::calendar::INSTANT;
use crate::solver::approx::solution::{DeviceSolution, Solution, TERMINAL};
use crate::solver::simulate::simulator::Simulator;

/// Puts it into those `records` that stand at the horizon. `moments` has the running ones for each.
pub(super) fn impose(
    queue: &mut Queue,
    Simulator {
        gpu, model, design, ..
    }: &Simulator,
    (solution, on_device): (&Solution, &DeviceSolution),
    records: &mut [f32],
    moments: &[f32],
) -> Result<()> {
    let (rows, mut graph) = (&design.rows, model.graph.clone());
    let is_at_end = |it: &(usize, &mut [f32])| {
        f64::from(it.1[rows.x_size]) >= (1.0 - 0.5 * INSTANT) * model.horizon
    };
    let mut ends = Vec::from_iter(
        records
            .chunks_mut(4 * rows.record)
            .enumerate()
            .filter(is_at_end),
    );
    // Under common noise it is known only if the scenario's summary gives it.
    let terminal = match &model.common {
        Some(common) => common.terminal.clone().filter(|it| model.can_evaluate(it)),
        None => Some(model.terminal.clone()),
    };
    let Some(terminal) = terminal.filter(|_| !ends.is_empty()) else {
        return Ok(());
    };
    let (mut fields, width) = (Vec::new(), 4 * quads(model.field_size(TERMINAL)));
    if let Some(shape) = &design.terminal_field {
        let points = Vec::from_iter(ends.iter().flat_map(|it| &it.1[..4 * rows.x]).copied());
        let (points, outputs) = (
            Array::with(gpu, "points", &points)?,
            Array::new(gpu, "points", ends.len() * width / 4)?,
        );
        let net = on_device.net(on_device.fields[TERMINAL].start);
        Predict::new(gpu, design.activation, shape)?.run(
            queue,
            net,
            points.rows(rows.x),
            0..ends.len(),
            &outputs,
        )?;
        fields = queue.read_all(&outputs)?;
    }
    let held = |(i, &obstacles): (usize, &[Option<Id>; 2])| {
        let y = graph.input(Input::Y(i));
        clamp(&mut graph, y, obstacles)
    };
    let held = Vec::from_iter(model.boundary.obstacles.iter().enumerate().map(held));
    let ([terminal, held], slots) = (
        [terminal, held].map(|it| graph.compile(&it)),
        model.laws().map(|law| Slots::of(&law.moments)),
    );
    for (end, (index, record)) in ends.iter_mut().enumerate() {
        if model
            .boundary
            .exit
            .as_ref()
            .is_some_and(|exit| record[exit.alive] == 0.0)
        {
            continue;
        }
        for (program, is_terminal) in [(&terminal, model.common.is_none()), (&held, false)] {
            let values = program.run(|input| {
                f64::from(match (input, is_terminal) {
                    (Input::Moment(k), true) => {
                        solution.laws[TERMINAL].moments[slots[TERMINAL].columns[k]]
                    }
                    (Input::Field(k), true) => fields[end * width + k],
                    (Input::Moment(k), false) => {
                        moments[4 * rows.moment * *index + slots[0].columns[k]]
                    }
                    _ => rows.column(input).map_or(f32::NAN, |column| record[column]),
                })
            });
            record[rows.y_columns()]
                .iter_mut()
                .zip(values)
                .for_each(|(y, value)| *y = value as f32);
        }
    }
    Ok(())
}
