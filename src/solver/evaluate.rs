//! A finished solution's values at any points.

use super::PointValues;
use super::engine::Engine;
use super::solution::{RUNNING, Resident, Solution};
use crate::expr::{Id, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Map, Place, Predict, Shape, quads};
use crate::{Error, Result};

/// The most points on the device at once.
const POINTS: usize = 1 << 16;

pub(super) fn evaluate(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    times: &[f32],
    points: &[f32],
) -> Result<PointValues> {
    let Some(value) = &solution.value else {
        return Err(Error::Input(
            "this solve has not ended, and Y is fitted for all (t, x) only at its end. Finish it \
             with `mvbsde solve --resume`"
                .to_owned(),
        ));
    };
    let (model, rows) = (&engine.model, &engine.design.rows);
    let averages = &engine.laws[RUNNING].averages;
    let named = model.mean_field.iter().chain(&model.observed);
    let observed: Vec<Id> = named
        .flat_map(|quantity| &quantity.values)
        .copied()
        .collect();
    let place = |input: Input| match averages.place(input) {
        Place::Column(2, column) => Place::Column(1, column),
        other => other,
    };
    let evaluator = Evaluator {
        engine,
        solution,
        resident: solution.upload(&engine.gpu)?,
        value: &value.shape,
        named_size: observed.len(),
        observe: Map::new(&engine.gpu, "observe", &model.graph, &observed, place)?,
    };
    let widest = rows.record.max(rows.moment).max(evaluator.observe.quads);
    let most = POINTS.min(engine.gpu.limits.array_quads / widest);
    let mut values = PointValues::default();
    for (times, points) in times.chunks(most).zip(points.chunks(most * rows.x_size)) {
        evaluator.extend(queue, times, points, &mut values)?;
    }
    Ok(values)
}

struct Evaluator<'a> {
    engine: &'a Engine,
    solution: &'a Solution,
    resident: Resident,
    value: &'a Shape,
    observe: Map,
    named_size: usize,
}

impl Evaluator<'_> {
    fn extend(
        &self,
        queue: &mut Queue,
        times: &[f32],
        points: &[f32],
        values: &mut PointValues,
    ) -> Result<()> {
        let (engine, resident) = (self.engine, &self.resident);
        let (model, design, rows) = (&engine.model, &engine.design, &engine.design.rows);
        let width = 4 * rows.record;
        let mut records = vec![0.0_f32; times.len() * width];
        for ((record, point), &t) in records
            .chunks_mut(width)
            .zip(points.chunks(rows.x_size))
            .zip(times)
        {
            record[..rows.x_size].copy_from_slice(point);
            record[rows.x_size] = t;
        }

        // Threads share their weights' loads, so points go to the device sorted by segment.
        let segment = |&point: &usize| {
            let step = f64::from(times[point]) / resident.dt + 1e-4;
            resident.segment_of((step as usize).min(resident.steps))
        };
        let mut order: Vec<usize> = (0..times.len()).collect();
        order.sort_by_key(segment);
        let sorted = order
            .iter()
            .flat_map(|&point| &records[point * width..][..4 * rows.x]);
        let sorted = Array::with(
            &engine.gpu,
            "points",
            &sorted.copied().collect::<Vec<f32>>(),
        )?;
        let mut predict = |shape: &Shape, first_quad: usize, at: &dyn Fn(usize) -> usize| {
            let kernel = Predict::new(&engine.gpu, design.activation, shape)?;
            let quads = quads(shape.size);
            let outputs = Array::new(&engine.gpu, "points", order.len() * quads)?;
            let mut first = 0;
            for run in order.chunk_by(|a, b| segment(a) == segment(b)) {
                let net = resident.net(at(segment(&run[0])));
                kernel.run(
                    queue,
                    net,
                    sorted.rows(rows.x),
                    first..first + run.len(),
                    &outputs,
                )?;
                first += run.len();
            }
            let outputs = queue.read_all(&outputs)?;
            for (&point, row) in order.iter().zip(outputs.chunks(4 * quads)) {
                records[point * width + 4 * first_quad..][..row.len()].copy_from_slice(row);
            }
            Ok::<(), Error>(())
        };
        predict(self.value, rows.x, &|_| resident.value.start)?;
        if let Some(shape) = &design.field {
            predict(shape, rows.state, &|_| resident.fields[RUNNING].start)?;
        }
        if let Some(shape) = &design.z {
            predict(shape, rows.state + rows.field, &|s| resident.z(s).at)?;
        }

        let mut moments = Vec::new();

        for (record, &t) in records.chunks(width).zip(times) {
            let part = |quad: usize, size: usize| &record[4 * quad..][..size];
            values.y.extend(part(rows.x, model.y_size()));
            values.fields.extend(part(rows.state, rows.field_size));
            values
                .z
                .extend(part(rows.state + rows.field, model.z_size()));
            let row = self.at_time(&self.solution.laws[RUNNING].moments, 4 * rows.moment, t);

            moments.extend(row);
            values
                .remoteness
                .push(self.remoteness(t, part(0, rows.x_size)));
        }

        let quads = self.observe.quads;
        if quads > 0 {
            let records = Array::with(&engine.gpu, "points", &records)?;
            let moments = Array::with(&engine.gpu, "points", &moments)?;
            let results = Array::new(&engine.gpu, "points", times.len() * quads)?;
            let tables = [records.rows(rows.record), moments.rows(rows.moment)];
            self.observe
                .run(queue, times.len(), &tables, results.rows(quads))?;
            let (results, size) = (queue.read_all(&results)?, self.named_size);
            values
                .named
                .extend(results.chunks(4 * quads).flat_map(|row| &row[..size]));
        }
        Ok(())
    }

    /// Interpolates a table whose rows span the horizon.
    fn at_time(&self, table: &[f32], width: usize, t: f32) -> Vec<f32> {
        let Some(rows) = table.len().checked_div(width) else {
            return Vec::new();
        };
        let place = (t / self.solution.horizon as f32).clamp(0.0, 1.0) * (rows - 1) as f32;
        let row = (place as usize).min(rows - 2);
        let (left, right) = (&table[row * width..][..width], &table[(row + 1) * width..]);
        let between = |(left, right): (&f32, &f32)| left + (right - left) * (place - row as f32);
        left.iter().zip(right).map(between).collect()
    }

    fn remoteness(&self, t: f32, point: &[f32]) -> f32 {
        let (extent, size) = (&self.solution.extent, point.len());
        let here = self.at_time(extent, 2 * size, t);
        let distance = |i: usize| {
            // Near a fixed start the spread is all but 0, yet the fit reaches as far as a step goes.
            let spread = here[size + i].max(0.5 * extent[3 * size + i]);
            (point[i] - here[i]).abs() / spread.max(1e-3 * here[i].abs()).max(1e-30)
        };
        (0..size).map(distance).fold(0.0, f32::max)
    }
}
