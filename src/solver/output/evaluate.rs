//! A finished solution's values at any points.

use std::ops::Range;

use super::ending;
use super::points::{self, Policy};
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Queue, Table};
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

    /// Writes Y and Z into `count` records that hold all else.
    fn fill(
        &self,
        queue: &mut Queue,
        rows: &Rows,
        net: Net,
        (records, count): (Table, usize),
        moments: Table,
    ) -> Result<()> {
        let (gpu, widths) = (
            queue.gpu().clone(),
            [self.features.quads, self.output_quads, self.solution.quads],
        );
        let room = |index: usize| Array::new(&gpu, "points", count * widths[index]);
        let (features, outputs, results) = (room(0)?, room(1)?, room(2)?);
        let tables = [records, moments, outputs.rows(widths[1])];
        self.features
            .run(queue, count, &tables[..1], features.rows(widths[0]))?;
        self.network
            .run(queue, net, features.rows(widths[0]), 0..count, &outputs)?;
        self.solution
            .run(queue, count, &tables, results.rows(widths[2]))?;
        for (first, columns) in [(0, rows.y_columns()), (4 * rows.y, rows.z_columns())] {
            Map::copying(&gpu, first, columns.len())?.run(
                queue,
                count,
                &[results.rows(widths[2])],
                records.skip_quads(columns.start / 4),
            )?;
        }
        Ok(())
    }
}

impl Policy for Evaluator<'_> {
    fn steer(&self, queue: &mut Queue, time: f32, records: &Array) -> Result<()> {
        let rows = &self.simulator.design.rows;
        let (count, moments) = (
            records.quads() / rows.record,
            Array::with(&self.simulator.gpu, "points", &self.moments_at(&[time]))?,
        );
        (0..count).step_by(self.most).try_for_each(|first| {
            let some = (
                records.rows(rows.record).skip(first),
                self.most.min(count - first),
            );
            self.fill_segment(queue, self.segment_at(time), some, moments.rows(0))
        })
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

    fn segment_at(&self, time: f32) -> usize {
        let step =
            self.simulator.design.timeline.share(time.into()) * self.on_device.steps as f64 + 1e-4;
        self.on_device
            .segment_of((step as usize).min(self.on_device.steps))
    }

    /// Writes the pair terms, Y and Z into `count` records of one segment.
    fn fill_segment(
        &self,
        queue: &mut Queue,
        segment: usize,
        (records, count): (Table, usize),
        moments: Table,
    ) -> Result<()> {
        let (Simulator { gpu, design, .. }, on_device) = (self.simulator, &self.on_device);
        let (rows, room) = (&design.rows, |quads: usize| {
            Array::new(gpu, "points", count * quads)
        });
        let mut predict = |shape: &Shape, columns: Range<usize>, at: usize| {
            let (reduction, mut width) = (
                self.reduction.as_ref().filter(|_| shape.reduced),
                quads(shape.size),
            );
            let (reduced, mut outputs, mut points) = (
                room(usize::from(shape.reduced) * shape.point)?,
                room(width)?,
                records,
            );
            if let Some(reduction) = reduction {
                points = reduced.rows(shape.point);
                reduction.point.run(queue, count, &[records], points)?;
            }
            Predict::new(gpu, design.activation, shape)?.run(
                queue,
                on_device.net(at),
                points,
                0..count,
                &outputs,
            )?;
            if let Some(reduction) = reduction.filter(|_| columns == rows.z_columns()) {
                let z = room(rows.z)?;
                reduction.z.run(
                    queue,
                    count,
                    &[records, outputs.rows(width)],
                    z.rows(rows.z),
                )?;
                (outputs, width) = (z, rows.z);
            }
            Map::copying(gpu, 0, columns.len())?.run(
                queue,
                count,
                &[outputs.rows(width)],
                records.skip_quads(columns.start / 4),
            )
        };
        if let Some(shape) = &design.field {
            predict(shape, rows.field_columns(), on_device.fields[RUNNING].start)?;
        }
        if let Some(field) = &self.field {
            return field.fill(queue, rows, on_device.z(0), (records, count), moments);
        }
        predict(self.value, rows.y_columns(), on_device.value.start)?;
        design
            .z
            .iter()
            .try_for_each(|shape| predict(shape, rows.z_columns(), on_device.z(segment).at))
    }

    /// The same for records at any `times`, each with its row of `moments`.
    fn fill(
        &self,
        queue: &mut Queue,
        times: &[f32],
        records: &mut [f32],
        moments: &[f32],
    ) -> Result<()> {
        let (rows, segment) = (&self.simulator.design.rows, |&point: &usize| {
            self.segment_at(times[point])
        });
        let mut order = Vec::from_iter(0..times.len());
        order.sort_by_cached_key(segment);
        let sorted = |table: &[f32], quads: usize| {
            let values = order
                .iter()
                .flat_map(|&point| &table[4 * quads * point..][..4 * quads]);
            Array::with(
                &self.simulator.gpu,
                "points",
                &Vec::from_iter(values.copied()),
            )
        };
        let (on_device, moments, mut first) = (
            sorted(records, rows.record)?,
            sorted(moments, rows.moment)?,
            0,
        );
        for run in order.chunk_by(|a, b| segment(a) == segment(b)) {
            let some = (on_device.rows(rows.record).skip(first), run.len());
            self.fill_segment(
                queue,
                segment(&run[0]),
                some,
                moments.rows(rows.moment).skip(first),
            )?;
            first += run.len();
        }
        for (&point, record) in order
            .iter()
            .zip(queue.read_all(&on_device)?.chunks(4 * rows.record))
        {
            records[point * record.len()..][..record.len()].copy_from_slice(record);
        }
        Ok(())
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
