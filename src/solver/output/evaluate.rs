//! A finished solution's values at any points.

use crate::expr::{Id, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Averages, Map, Place, Predict, Shape, quads};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution};
use crate::solver::records::PointValues;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::batching::POINTS;
use crate::solver::tuning::remoteness::*;
use crate::{Error, Result};

pub(crate) fn evaluate(
    queue: &mut Queue,
    simulator: &Simulator,
    averages: &Averages,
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
    let (model, rows) = (&simulator.model, &simulator.design.rows);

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
        simulator,
        solution,
        on_device: solution.upload(&simulator.gpu)?,
        value: &value.shape,
        named_size: observed.len(),
        observe: Map::new(&simulator.gpu, "observe", &model.graph, &observed, place)?,
    };
    let widest = rows.record.max(rows.moment).max(evaluator.observe.quads);
    let most = POINTS.min(simulator.gpu.limits.array_quads / widest);
    let mut values = PointValues::default();
    for (times, points) in times.chunks(most).zip(points.chunks(most * rows.x_size)) {
        evaluator.extend(queue, times, points, &mut values)?;
    }
    Ok(values)
}

struct Evaluator<'a> {
    simulator: &'a Simulator,
    solution: &'a Solution,
    on_device: DeviceSolution,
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
        let (simulator, on_device) = (self.simulator, &self.on_device);
        let (design, rows) = (&simulator.design, &simulator.design.rows);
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
            let step = f64::from(times[point]) / on_device.dt + 1e-4;
            on_device.segment_of((step as usize).min(on_device.steps))
        };
        let mut order: Vec<usize> = (0..times.len()).collect();
        order.sort_by_key(segment);
        let sorted = order
            .iter()
            .flat_map(|&point| &records[point * width..][..4 * rows.x]);
        let sorted = Array::with(
            &simulator.gpu,
            "points",
            &sorted.copied().collect::<Vec<f32>>(),
        )?;
        let mut predict = |shape: &Shape, first_quad: usize, at: &dyn Fn(usize) -> usize| {
            let kernel = Predict::new(&simulator.gpu, design.activation, shape)?;
            let quads = quads(shape.size);
            let outputs = Array::new(&simulator.gpu, "points", order.len() * quads)?;
            let mut first = 0;
            for run in order.chunk_by(|a, b| segment(a) == segment(b)) {
                let net = on_device.net(at(segment(&run[0])));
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
        predict(self.value, rows.x, &|_| on_device.value.start)?;
        if let Some(shape) = &design.field {
            predict(shape, rows.state, &|_| on_device.fields[RUNNING].start)?;
        }
        if let Some(shape) = &design.z {
            predict(shape, rows.state + rows.field, &|s| on_device.z(s).at)?;
        }

        let mut moments = Vec::new();

        for (record, &t) in records.chunks(width).zip(times) {
            values.y.extend(&record[rows.y_columns()]);
            values.fields.extend(&record[rows.field_columns()]);
            values.z.extend(&record[rows.z_columns()]);
            let row = self.at_time(&self.solution.laws[RUNNING].moments, 4 * rows.moment, t);

            moments.extend(row);
            values
                .remoteness
                .push(self.remoteness(t, &record[..rows.x_size]));
        }

        let quads = self.observe.quads;
        if quads > 0 {
            let records = Array::with(&simulator.gpu, "points", &records)?;
            let moments = Array::with(&simulator.gpu, "points", &moments)?;
            let results = Array::new(&simulator.gpu, "points", times.len() * quads)?;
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
            let spread = here[size + i].max(FIRST_STEP_SHARE * extent[3 * size + i]);
            (point[i] - here[i]).abs() / spread.max(SPREAD_IN_MEAN * here[i].abs()).max(1e-30)
        };
        (0..size).map(distance).fold(0.0, f32::max)
    }
}
