//! A finished solution's values at any points.

use super::ending;
use super::points::{self, Policy};
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Ansatz, Averages, Map, Net, Place, Predict, Rows, Shape, quads};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution};
use crate::solver::records::PointValues;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::batching::POINTS;
use crate::solver::tuning::remoteness::*;
use crate::{Error, Result};

/// A row of `points` has the stated components of X, then any summary of a scenario's law.
pub(crate) fn evaluate(
    queue: &mut Queue,
    evaluator: &Evaluator,
    times: &[f32],
    points: &[f32],
) -> Result<PointValues> {
    let (model, mut values) = (&evaluator.simulator.model, PointValues::default());
    values.field_names = model
        .law
        .fields
        .iter()
        .map(|it| (it.name.clone(), it.values.len()))
        .collect();
    let width = model.stated_size() + model.summary().len();
    for (times, points) in times
        .chunks(evaluator.most)
        .zip(points.chunks(evaluator.most * width))
    {
        evaluator.extend(queue, times, points, &mut values)?;
    }
    // What is learned under a density's own name is the bare sum of its kernels, which only its derivative reads.
    let names = Vec::from_iter(
        model
            .law
            .fields
            .iter()
            .flat_map(|it| it.values.iter().map(|_| &it.name)),
    );
    for (own, name) in names
        .iter()
        .enumerate()
        .filter(|it| it.1.starts_with("density("))
    {
        if let Some(logarithm) = names.iter().position(|it| **it == format!("log({name})")) {
            values
                .fields
                .chunks_mut(names.len())
                .for_each(|row| row[own] = row[logarithm].exp());
        }
    }
    Ok(values)
}

impl<'a> Evaluator<'a> {
    pub fn new(
        simulator: &'a Simulator,
        averages: &Averages,
        solution: &'a Solution,
    ) -> Result<Self> {
        let Some(value) = &solution.value else {
            return Err(Error::Input(
            "this solve has not ended, and Y is fitted for all (t, x) only at its end. Finish it \
             with `mvbsde solve --resume`"
                .to_owned(),
        ));
        };
        let (model, rows) = (&simulator.model, &simulator.design.rows);

        let named = model.mean_field.iter().chain(&model.observed);
        let mut observed: Vec<Id> = named
            .flat_map(|quantity| &quantity.values)
            .copied()
            .collect();
        let (mut graph, named_size) = (model.graph.clone(), observed.len());
        if model.hessian().is_some() {
            observed.extend(model.z_values(&mut graph));
        }
        let place = |input: Input| match averages.place(input) {
            Place::Column(2, column) => Place::Column(1, column),
            other => other,
        };
        let observe = Map::new(&simulator.gpu, "observe", &graph, &observed, place)?;
        let outputs = simulator
            .design
            .z
            .as_ref()
            .map_or(0, |z| z.outputs.max(z.point));
        let widest = rows.record.max(outputs).max(rows.moment).max(observe.quads);
        Ok(Self {
            simulator,
            solution,
            on_device: solution.upload(&simulator.gpu)?,
            value: &value.shape,
            named_size,
            field: Field::of(simulator, place)?,
            reduction: Reduction::of(simulator)?,
            observe,
            most: POINTS.min(simulator.gpu.limits.array_quads / widest),
        })
    }
}

pub(crate) struct Evaluator<'a> {
    simulator: &'a Simulator,
    solution: &'a Solution,
    on_device: DeviceSolution,
    value: &'a Shape,
    field: Option<Field>,
    reduction: Option<Reduction>,
    observe: Map,
    named_size: usize,
    /// The most points on the device at once.
    most: usize,
}

/// From (X, t) to what reduced networks read, and from that and their factors to Z.
struct Reduction {
    point: Map,
    z: Map,
}

impl Reduction {
    fn of(Simulator { gpu, design, .. }: &Simulator) -> Result<Option<Self>> {
        let Some((invariants, shape)) = design.invariants.as_ref().zip(design.z.as_ref()) else {
            return Ok(None);
        };
        let mut graph = Graph::default();
        let factors: Vec<Id> = (0..shape.size - shape.gamma)
            .map(|k| graph.input(Input::Free(k)))
            .collect();
        let (point, z) = (
            invariants.point(&mut graph),
            invariants.z(&mut graph, &factors),
        );
        let place = |input: Input| match input {
            Input::Free(k) => Place::Column(1, k),
            other => Place::Column(0, design.rows.column(other).expect("the rest are X and t")),
        };
        Ok(Some(Self {
            point: Map::new(gpu, "features", &graph, &point, place)?,
            z: Map::new(gpu, "solution", &graph, &z, place)?,
        }))
    }
}

/// The three steps of a decoupling field: its features, its network, and Y and Z.
struct Field {
    features: Map,
    network: Predict,
    output_quads: usize,
    solution: Map,
}

impl Field {
    /// `place` finds inputs in the tables of records and moments.
    fn of(simulator: &Simulator, place: impl Fn(Input) -> Place) -> Result<Option<Self>> {
        let (gpu, design) = (&simulator.gpu, &simulator.design);
        let Some((ansatz, shape)) = design.ansatz.as_ref().zip(design.z.as_ref()) else {
            return Ok(None);
        };
        let mut graph = ansatz.graph.clone();
        let features = ansatz.finite_features(&mut graph);
        let mut solution = ansatz.y.clone();
        solution.resize(4 * design.rows.y, graph.constant(0.0));
        let z = ansatz.closed_z(&mut graph);
        solution.extend(Ansatz::finite(&mut graph, &z));
        let place = |input: Input| match input {
            Input::Free(k) => Place::Column(2, k),
            other => place(other),
        };
        Ok(Some(Self {
            features: Map::new(gpu, "features", &graph, &features, place)?,
            network: Predict::new(gpu, design.activation, shape)?,
            output_quads: quads(shape.size),
            solution: Map::new(gpu, "solution", &graph, &solution, place)?,
        }))
    }

    /// Writes Y and Z into records that hold all else.
    fn fill(
        &self,
        queue: &mut Queue,
        rows: &Rows,
        net: Net,
        records: &mut [f32],
        moments: &[f32],
    ) -> Result<()> {
        let (gpu, count) = (queue.gpu().clone(), records.len() / (4 * rows.record));
        let widths = [self.features.quads, self.output_quads, self.solution.quads];
        let room = |index: usize| Array::new(&gpu, "points", count * widths[index]);
        let (features, outputs, results) = (room(0)?, room(1)?, room(2)?);
        let (points, moments) = (
            Array::with(&gpu, "points", records)?,
            Array::with(&gpu, "points", moments)?,
        );
        let tables = [
            points.rows(rows.record),
            moments.rows(rows.moment),
            outputs.rows(widths[1]),
        ];
        self.features
            .run(queue, count, &tables[..1], features.rows(widths[0]))?;
        self.network
            .run(queue, net, features.rows(widths[0]), 0..count, &outputs)?;
        self.solution
            .run(queue, count, &tables, results.rows(widths[2]))?;
        let results = queue.read_all(&results)?;
        for (record, found) in records
            .chunks_mut(4 * rows.record)
            .zip(results.chunks(4 * widths[2]))
        {
            record[rows.y_columns()].copy_from_slice(&found[..rows.y_size]);
            record[rows.z_columns()].copy_from_slice(&found[4 * rows.y..][..rows.z_size]);
        }
        Ok(())
    }
}

impl Policy for Evaluator<'_> {
    fn steer(&self, queue: &mut Queue, time: f32, records: &mut [f32]) -> Result<()> {
        let width = 4 * self.simulator.design.rows.record;
        for records in records.chunks_mut(self.most * width) {
            let times = vec![time; records.len() / width];
            self.fill(queue, &times, records, &self.moments_at(&times))?;
        }
        Ok(())
    }
}

impl Evaluator<'_> {
    fn moments_at(&self, times: &[f32]) -> Vec<f32> {
        let (table, width) = (
            &self.solution.laws[RUNNING].moments,
            4 * self.simulator.design.rows.moment,
        );
        times
            .iter()
            .flat_map(|&t| self.at_time(table, width, t))
            .collect()
    }

    fn fill(
        &self,
        queue: &mut Queue,
        times: &[f32],
        records: &mut [f32],
        moments: &[f32],
    ) -> Result<()> {
        let (simulator, on_device) = (self.simulator, &self.on_device);
        let (design, rows) = (&simulator.design, &simulator.design.rows);
        let width = 4 * rows.record;

        // Threads share their weights' loads, so points go to the device sorted by segment.
        let segment = |&point: &usize| {
            let step = design.timeline.share(times[point].into()) * on_device.steps as f64 + 1e-4;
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
        let mut predicted = Vec::new();
        let mut predict = |shape: &Shape, first_quad: usize, at: &dyn Fn(usize) -> usize| {
            let kernel = Predict::new(&simulator.gpu, design.activation, shape)?;
            let room = |quads: usize| Array::new(&simulator.gpu, "points", order.len() * quads);
            let (mut quads, mut read) = (quads(shape.size), sorted.clone());
            let mut size = shape.size - shape.gamma;
            let (mut outputs, reduction) = (
                room(quads)?,
                self.reduction.as_ref().filter(|_| shape.reduced),
            );
            if let Some(reduction) = reduction {
                read = room(shape.point)?;
                reduction.point.run(
                    queue,
                    order.len(),
                    &[sorted.rows(rows.x)],
                    read.rows(shape.point),
                )?;
            }
            let mut first = 0;
            for run in order.chunk_by(|a, b| segment(a) == segment(b)) {
                let net = on_device.net(at(segment(&run[0])));
                kernel.run(
                    queue,
                    net,
                    read.rows(shape.point),
                    first..first + run.len(),
                    &outputs,
                )?;
                first += run.len();
            }
            if let Some(reduction) = reduction.filter(|_| 4 * first_quad == rows.z_columns().start)
            {
                let z = room(rows.z)?;
                reduction.z.run(
                    queue,
                    order.len(),
                    &[sorted.rows(rows.x), outputs.rows(quads)],
                    z.rows(rows.z),
                )?;
                (outputs, quads, size) = (z, rows.z, rows.z_size);
            }
            predicted.push((first_quad, quads, size, queue.fetch_all(&outputs)));
            Ok::<(), Error>(())
        };

        if let Some(shape) = &design.field {
            predict(shape, rows.state, &|_| on_device.fields[RUNNING].start)?;
        }
        if design.ansatz.is_none() {
            predict(self.value, rows.x, &|_| on_device.value.start)?;
            if let Some(shape) = &design.z {
                predict(shape, rows.state + rows.field, &|s| on_device.z(s).at)?;
            }
        }

        for (first_quad, quads, size, outputs) in predicted {
            for (&point, row) in order.iter().zip(outputs.wait(queue)?.chunks(4 * quads)) {
                records[point * width + 4 * first_quad..][..size].copy_from_slice(&row[..size]);
            }
        }

        match &self.field {
            Some(field) => field.fill(queue, rows, on_device.z(0), records, moments),
            None => Ok(()),
        }
    }

    fn extend(
        &self,
        queue: &mut Queue,
        times: &[f32],
        points: &[f32],
        values: &mut PointValues,
    ) -> Result<()> {
        let (simulator, rows) = (self.simulator, &self.simulator.design.rows);
        let (width, moments) = (4 * rows.record, self.moments_at(times));
        let mut records = points::records(&simulator.model, times, points, &moments);
        self.fill(queue, times, &mut records, &moments)?;
        ending::impose(
            queue,
            simulator,
            (self.solution, &self.on_device),
            &mut records,
            &moments,
        )?;
        for (record, &t) in records.chunks(width).zip(times) {
            values.y.extend(&record[rows.y_columns()]);
            values.fields.extend(&record[rows.field_columns()]);
            values.z.extend(&record[rows.z_columns()]);

            let remoteness = self.remoteness(t, record);
            values.remoteness.push(remoteness);
            values.outside.push(remoteness > REMOTE);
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
            if simulator.model.hessian().is_some() {
                values
                    .z
                    .truncate(values.z.len() - times.len() * rows.z_size);
                values.z.extend(
                    results
                        .chunks(4 * quads)
                        .flat_map(|row| &row[size..size + rows.z_size]),
                );
            }
        }
        Ok(())
    }

    /// Interpolates a table whose rows span the horizon.
    fn at_time(&self, table: &[f32], width: usize, t: f32) -> Vec<f32> {
        let Some(rows) = table.len().checked_div(width) else {
            return Vec::new();
        };
        let place = self.simulator.design.timeline.share(t.into()) as f32 * (rows - 1) as f32;
        let row = (place as usize).min(rows - 2);
        let (left, right) = (&table[row * width..][..width], &table[(row + 1) * width..]);
        let between = |(left, right): (&f32, &f32)| left + (right - left) * (place - row as f32);
        left.iter().zip(right).map(between).collect()
    }

    fn remoteness(&self, t: f32, point: &[f32]) -> f32 {
        let (extent, size) = (&self.solution.extent, self.simulator.model.x_size());
        let here = self.at_time(extent, 2 * size, t);
        let distance = |i: usize| {
            // Near a fixed start the spread is all but 0, yet the fit reaches as far as a step goes.
            let spread = here[size + i].max(FIRST_STEP_SHARE * extent[3 * size + i]);
            (point[i] - here[i]).abs() / spread.max(SPREAD_IN_MEAN * here[i].abs()).max(1e-30)
        };
        (0..self.simulator.model.stated_size())
            .map(distance)
            .fold(0.0, f32::max)
    }
}
