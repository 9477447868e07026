//! The statistics of a fresh population under a solution. Nothing here feeds back into a solve.

use std::ops::Range;

use super::engine::Engine;
use super::health;
use super::population::{Needs, Population};
use super::solution::{RUNNING, Resident, Solution, TERMINAL};
use super::{Errors, Series, Survey};
use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Averages, Block, Cloud, Map, Place, Predict, Spread, Stream, Totals};
use crate::problem::{Exact, Model, Storage};

/// The most paths, and the most values, in the sample that is handed back.
const SAMPLE_PATHS: usize = 2048;
const SAMPLE_VALUES: usize = 1 << 20;

/// Expressions averaged over the population at every node.
struct Gauge {
    map: Map,
    /// With the time step's bias removed, and over the fine copies alone.
    totals: [Totals; 2],
}

impl Gauge {
    fn new(engine: &Engine, map: Map, nodes: usize) -> Result<Self> {
        let totals = || Totals::new(&engine.gpu, nodes, map.quads);
        Ok(Self {
            totals: [totals()?, totals()?],
            map,
        })
    }

    /// Measures one node, and returns the values of the first `kept` particles.
    fn measure(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        (cloud, node): (&Cloud, usize),
        moments: Table,
        kept: usize,
    ) -> Result<Vec<f32>> {
        let (quads, mut sample) = (self.map.quads, Vec::new());
        for (index, block) in cloud.blocks.iter().enumerate().filter(|_| quads > 0) {
            let (values, tables) = (
                cloud.scratch.rows(quads),
                [block.records(), block.sums(), moments],
            );
            self.map.run(queue, cloud.rows_of(block), &tables, values)?;
            let weightings = [cloud.weighting(index), cloud.fine_weighting(index)];
            for (totals, weighting) in self.totals.iter().zip(weightings) {
                let cell = totals.cell(node, 0);
                engine.moments.run(queue, values, quads, weighting, cell)?;
            }
            if index == 0 && kept > 0 {
                sample = queue.read(&cloud.scratch, 0..kept * quads)?;
            }
        }
        Ok(sample)
    }
}

/// Distances from a reference: each component of Y less its reference, then per variable the
/// squared distance of Z and the reference Z's square.
struct Comparison<'a> {
    exact: &'a Exact,
    averages: Averages,
    moments: Totals,
    gauge: Gauge,
}

impl<'a> Comparison<'a> {
    fn new(engine: &Engine, exact: &'a Exact, nodes: usize) -> Result<Self> {
        let (gpu, model) = (&engine.gpu, &engine.model);
        let mut graph = model.graph.clone();
        let mut roots = vec![graph.constant(0.0); model.y_size() + 2 * model.backward.len()];
        for (index, variable) in model.backward.iter().enumerate() {
            let mut gaps = |kind: fn(usize) -> Input, first: usize, known: &[Id]| -> Vec<Id> {
                let gap = |(i, &known): (usize, &Id)| {
                    let own = graph.input(kind(first + i));
                    graph.sub(own, known)
                };
                known.iter().enumerate().map(gap).collect()
            };
            let first = variable.range.start;
            if let Some(known) = &exact.y[index] {
                roots[variable.range.clone()].copy_from_slice(&gaps(Input::Y, first, known));
            }
            if let Some(known) = &exact.z[index] {
                let gaps = gaps(Input::Z, first * model.noise, known);
                roots[model.y_size() + 2 * index] = graph.dot(&gaps, &gaps);
                roots[model.y_size() + 2 * index + 1] = graph.dot(known, known);
            }
        }
        let averages = Averages::new(gpu, &graph, &exact.law, engine.design.rows, Storage::F32)?;
        let map = Map::new(gpu, "errors", &graph, &roots, |input| averages.place(input))?;
        Ok(Self {
            exact,
            moments: Totals::new(gpu, 1, averages.moments.quads)?,
            gauge: Gauge::new(engine, map, nodes)?,
            averages,
        })
    }

    fn errors(&self, queue: &mut Queue, model: &Model) -> Result<Vec<Errors>> {
        let [unbiased, fine] = &self.gauge.totals;
        let (unbiased, fine) = (unbiased.read(queue)?, fine.read(queue)?);
        let mean = |rows: &[Vec<Spread>], columns: Range<usize>, of: fn(&Spread) -> f64| {
            let values = rows.iter().flat_map(|row| &row[columns.clone()]);
            values.map(of).sum::<f64>() / (rows.len() * columns.len()) as f64
        };
        let errors = model.backward.iter().enumerate().map(|(index, variable)| {
            // A reference that is not finite on these paths gives no figure.
            let root = |square: f64| Some(square.sqrt()).filter(|root| root.is_finite());
            let y = |rows: &[Vec<Spread>], of: fn(&Spread) -> f64| {
                root(mean(rows, variable.range.clone(), of))
                    .filter(|_| self.exact.y[index].is_some())
            };
            // No step uses Z at the horizon.
            let z = |column: usize| mean(&fine[..fine.len() - 1], column..column + 1, |s| s.mean);
            let (gap, size) = (
                z(model.y_size() + 2 * index),
                z(model.y_size() + 2 * index + 1),
            );
            let entries = (variable.range.len() * model.noise) as f64;
            let z = root(gap / if size > 0.0 { size } else { entries });
            Errors {
                initial: y(&fine[..1], Spread::mean_square),
                mean: y(&unbiased, |spread| spread.mean.powi(2)),
                path: y(&fine, Spread::mean_square),
                z: z.filter(|_| self.exact.z[index].is_some()),
            }
        });
        Ok(errors.collect())
    }
}

pub(super) fn survey(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    (particles, stream): (usize, Stream),
    exact: Option<&Exact>,
    stage: usize,
) -> Result<Survey> {
    let (gpu, model) = (&engine.gpu, &engine.model);
    let (steps, resident) = (solution.steps, solution.upload(gpu)?);
    let averages = &engine.laws[RUNNING].averages;
    let mut roots = model.observed_values();
    roots.extend(model.cost.map(|cost| cost.running));
    let map = Map::new(gpu, "observe", &model.graph, &roots, |i| averages.place(i))?;
    let observed = Gauge::new(engine, map, steps + 1)?;
    let comparison = exact.map(|exact| Comparison::new(engine, exact, steps + 1));
    let comparison = comparison.transpose()?;

    let compared = comparison.iter();
    let compared = compared.map(|c| c.gauge.map.quads.max(c.averages.scratch_quads()));
    let needs = Needs {
        particles,
        z: model.reads_z(&roots) || exact.is_some_and(|exact| exact.z.iter().any(Option::is_some)),
        scratch_quads: compared.fold(observed.map.quads, usize::max),
        ..Needs::default()
    };
    let population = Population::new(engine, steps, solution.segments.len(), needs)?;
    let block = &population.cloud.blocks[0];
    let per_path = (steps + 1) * (model.x_size() + model.y_size() + roots.len());
    let kept = SAMPLE_PATHS
        .min((SAMPLE_VALUES / per_path).max(64) & !1)
        .min(block.particles);

    // Moments that read pair sums would cost the square of the population: take the solve's own.
    let reads_moments = model
        .graph
        .inputs(&roots)
        .iter()
        .any(|i| matches!(i, Input::Moment(_)));
    let is_fresh = reads_moments && !averages.is_nested();
    let fresh = Totals::new(gpu, 1, averages.moments.quads)?;
    let (mut records, mut values) = (Vec::new(), Vec::new());
    let visit = |queue: &mut Queue, node: usize, cloud: &Cloud| {
        let mut moments = resident.moments[RUNNING].rows(fresh.quads).repeat(2 * node);
        if is_fresh {
            averages.measure(queue, cloud, None, 0, &fresh, 0)?;
            moments = fresh.means().repeat(0);
        }
        values.push(observed.measure(queue, engine, (cloud, node), moments, kept)?);
        records.push(queue.read(&block.records, 0..kept * block.record_quads)?);
        if let Some(comparison) = &comparison {
            let (averages, totals) = (&comparison.averages, &comparison.moments);
            averages.measure(queue, cloud, None, 0, totals, 0)?;
            let moments = totals.means().repeat(0);
            comparison
                .gauge
                .measure(queue, engine, (cloud, node), moments, 0)?;
        }
        Ok(())
    };
    population.run(queue, engine, &resident, (stream, 1), visit)?;
    let spreads = population.spreads(queue)?;
    health::check_paths(model, &spreads, stage)?;

    let states = Columns {
        spreads,
        samples: records,
    };
    let observations = Columns {
        spreads: observed.totals[0].read(queue)?,
        samples: values,
    };
    let mut variables = Vec::new();
    for (first, list) in [
        (0, &model.forward),
        (4 * engine.design.rows.x, &model.backward),
    ] {
        for variable in list {
            variables.push(states.series(
                &variable.name,
                first + variable.range.start,
                variable.range.len(),
            ));
        }
    }
    let mut first = 0;
    for quantity in &model.observed {
        observations.check(
            &quantity.name,
            first..first + quantity.values.len(),
            resident.dt,
            stage,
        )?;
        variables.push(observations.series(&quantity.name, first, quantity.values.len()));
        first += quantity.values.len();
    }
    let cost = model.cost.map(|cost| {
        observations.check("objective.running", first..first + 1, resident.dt, stage)?;
        let terminal = terminal_cost(
            queue,
            engine,
            &resident,
            &population.cloud,
            cost.terminal,
            kept,
        )?;
        terminal.check("objective.terminal", 0..1, 0.0, stage)?;
        let running = observations.series("", first, 1);
        Ok(expected_cost(
            &running,
            &terminal.series("", 0, 1),
            resident.dt,
            particles,
        ))
    });
    let cost = cost.transpose()?;
    let errors = comparison.map(|comparison| comparison.errors(queue, model));
    Ok(Survey {
        particles,
        times: (0..=steps)
            .map(|node| model.horizon * node as f64 / steps as f64)
            .collect(),
        variables,
        cost,
        errors: errors.transpose()?.unwrap_or_default(),
    })
}

/// Per node, each column's spread and a sample of rows.
struct Columns {
    spreads: Vec<Vec<Spread>>,
    samples: Vec<Vec<f32>>,
}

impl Columns {
    fn series(&self, name: &str, first: usize, size: usize) -> Series {
        let over_time = |of: fn(&Spread) -> f64| -> Vec<Vec<f64>> {
            let row = |row: &Vec<Spread>| row[first..first + size].iter().map(of).collect();
            self.spreads.iter().map(row).collect()
        };
        let width = self.spreads[0].len();
        let path = |particle: usize| {
            let nodes = self.samples.iter();
            nodes.flat_map(move |rows| &rows[particle * width + first..][..size])
        };
        Series {
            name: name.to_owned(),
            size,
            mean: over_time(|spread| spread.mean),
            std: over_time(Spread::std),
            paths: (0..self.samples[0].len() / width)
                .flat_map(path)
                .copied()
                .collect(),
        }
    }

    fn check(&self, name: &str, columns: Range<usize>, dt: f64, stage: usize) -> Result<()> {
        let mut nodes = self.spreads.iter();
        match nodes.position(|row| !row[columns.clone()].iter().all(health::is_sound)) {
            Some(node) => Err(health::diverged(
                &format!("`{name}`"),
                node as f64 * dt,
                stage,
            )),
            None => Ok(()),
        }
    }
}

/// The terminal cost of a cloud that stands at the horizon.
fn terminal_cost(
    queue: &mut Queue,
    engine: &Engine,
    resident: &Resident,
    cloud: &Cloud,
    cost: Id,
    kept: usize,
) -> Result<Columns> {
    let (gpu, model) = (&engine.gpu, &engine.model);
    let moments = resident.moments[TERMINAL].rows(0);
    let averages = &engine.laws[TERMINAL].averages;
    // Records hold the running pair terms only, so the terminal ones go where the sums would.
    let place = |input: Input| match input {
        Input::Field(k) => Place::Column(1, k),
        other => averages.place(other),
    };
    let map = Map::new(gpu, "terminal cost", &model.graph, &[cost], place)?;
    let gauge = Gauge::new(engine, map, 1)?;
    let mut blocks = Vec::new();
    for block in &cloud.blocks {
        let (rows, shape) = (cloud.rows_of(block), engine.design.terminal_field.as_ref());
        let sum_quads = shape.map_or(0, |shape| shape.outputs);
        let sums = Array::new(gpu, "pair terms", rows * sum_quads)?;
        if let Some(shape) = shape {
            let net = resident.net(resident.fields[TERMINAL].start);
            let predict = Predict::new(gpu, engine.design.activation, shape)?;
            predict.run(queue, net, block.records(), 0..rows, &sums)?;
        }
        blocks.push(Block {
            records: block.records.clone(),
            sums,
            sum_quads,
            ..*block
        });
    }
    let cloud = Cloud::new(gpu, blocks, cloud.levels, 1, Storage::F32)?;
    Ok(Columns {
        samples: vec![gauge.measure(queue, engine, (&cloud, 0), moments, kept)?],
        spreads: gauge.totals[0].read(queue)?,
    })
}

/// The mean cost, and its standard error from the spread of the sampled twins' costs.
fn expected_cost(running: &Series, terminal: &Series, dt: f64, particles: usize) -> (f64, f64) {
    let steps = running.mean.len() - 1;
    // Simpson's rule where the steps are even in number, and otherwise the trapezoid rule.
    let weight = |node: usize| match (node % steps == 0, steps.is_multiple_of(2)) {
        (true, true) => dt / 3.0,
        (false, true) => dt * (2 + 2 * (node % 2)) as f64 / 3.0,
        (true, false) => dt / 2.0,
        (false, false) => dt,
    };
    let integral = |values: &mut dyn Iterator<Item = f64>| -> f64 {
        values
            .enumerate()
            .map(|(node, value)| weight(node) * value)
            .sum()
    };
    let mean = integral(&mut running.mean.iter().map(|row| row[0])) + terminal.mean[0][0];
    let paths = running.paths.chunks(steps + 1).zip(&terminal.paths);
    let costs =
        paths.map(|(path, &end)| integral(&mut path.iter().map(|&v| v.into())) + f64::from(end));
    let costs: Vec<f64> = costs.collect();
    let twins = costs
        .chunks(2)
        .map(|twins| twins.iter().sum::<f64>() / twins.len() as f64);
    let twins = nalgebra::DVector::from_iterator(costs.len().div_ceil(2), twins);
    (
        mean,
        (twins.variance() / particles.div_ceil(2) as f64).sqrt(),
    )
}
