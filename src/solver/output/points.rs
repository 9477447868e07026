//! From the points that a user gives to the records that kernels read.

use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Rows, Slots};
use crate::problem::Model;
use crate::problem::boundary::{Domain, moved_to};

/// What gives records their Y and Z.
pub(crate) trait Policy {
    /// Fills those into records at one time, which hold all else.
    fn steer(&self, queue: &mut Queue, time: f32, records: &Array) -> Result<()>;
}

/// A record for each time and point, with no Y or Z yet. A point is brought into its domain, and one
/// beyond an exit leaves there and then. `moments` has a row for each point, or none.
pub(crate) fn records(model: &Model, times: &[f32], points: &[f32], moments: &[f32]) -> Vec<f32> {
    let (rows, slots, mut graph) = (
        Rows::of(model),
        Slots::of(&model.law.moments),
        model.graph.clone(),
    );
    let folded = |(i, domain): (usize, &Domain)| {
        let x = graph.input(Input::X(i));
        domain.fold(&mut graph, x)
    };
    let mut state: Vec<Id> = model
        .boundary
        .domains
        .iter()
        .enumerate()
        .map(folded)
        .collect();
    if let Some(exit) = &model.boundary.exit {
        let (hidden, time) = (
            [vec![exit.is_inside(&mut graph)], exit.values.clone()].concat(),
            graph.input(Input::Time),
        );
        state.extend(moved_to(&mut graph, &hidden, time, &state));
    }
    let (program, stated) = (
        model.boundary.confines_x().then(|| graph.compile(&state)),
        model.stated_size(),
    );

    let mut records = vec![0.0_f32; times.len() * 4 * rows.record];
    let given = times
        .iter()
        .zip(points.chunks(stated + model.summary().len()));
    for (index, (record, (&time, point))) in
        records.chunks_mut(4 * rows.record).zip(given).enumerate()
    {
        record[..stated].copy_from_slice(&point[..stated]);
        record[rows.x_size] = time;
        for (summary, &value) in model.summary().iter().zip(&point[stated..]) {
            record[rows.field_columns().start + summary.field] = value;
        }
        let Some(program) = &program else { continue };
        let state = program.run(|input| {
            let value = match input {
                Input::Moment(k) => moments.get(4 * rows.moment * index + slots.columns[k]),
                other => rows.column(other).map(|column| &record[column]),
            };
            value.map_or(0.0, |&value| value.into())
        });
        record
            .iter_mut()
            .zip(state)
            .for_each(|(entry, value)| *entry = value as f32);
    }
    records
}
