//! The statistics of a fresh population under a solution.

use super::columns::Columns;
use super::comparison::Comparison;
use super::cost;
use super::health;
use super::population::{Needs, Population};
use super::simulator::Simulator;
use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Averages, Between, Block, Cloud, Map, Place, Predict, Stream, Totals};
use crate::problem::{Exact, Model, Storage};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution, TERMINAL};
use crate::solver::records::Simulation;
use crate::solver::tuning::sample::*;

/// The population that is wanted.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub particles: usize,
    /// Its random numbers, and their grains.
    pub noise: (Stream, usize),
    /// Whether a sample of paths is wanted, which the cost's size and standard error need too.
    pub keeps_paths: bool,
    pub exact: Option<&'a Exact>,
    pub stage: usize,
}

pub(crate) fn simulate(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &[Averages; 2],
    solution: &Solution,
    request: Request,
) -> Result<Simulation> {
    let Request {
        particles,
        exact,
        stage,
        ..
    } = request;
    let (gpu, model) = (&simulator.gpu, &simulator.model);
    let (steps, on_device) = (solution.steps, solution.upload(gpu)?);
    let (averages, timeline) = (&laws[RUNNING], simulator.design.timeline);
    let mut roots = model.observed_values();
    roots.extend(model.cost.map(|cost| cost.running));
    let observe = Map::new(gpu, "observe", &model.graph, &roots, |i| averages.place(i))?;
    let observed = Totals::new(gpu, steps + 1, observe.quads)?;
    let comparison = exact.map(|exact| Comparison::new(simulator, exact, steps + 1));
    let comparison = comparison.transpose()?;

    let needs = Needs {
        particles,
        ends_on_terminal: true,
        z: model.reads_z(&roots) || comparison.as_ref().is_some_and(|c| c.reads_z),
        scratch_quads: observe
            .quads
            .max(comparison.as_ref().map_or(0, |c| c.scratch_quads())),
        ..Needs::default()
    };
    let population = Population::new(simulator, laws, steps, solution.segments.len(), needs)?;
    let cloud = &population.cloud;
    let scratch = comparison
        .as_ref()
        .map(|c| c.scratch(queue, cloud))
        .transpose()?;
    let per_path = (steps + 1) * (model.x_size() + model.y_size() + roots.len());
    let kept = SAMPLE_PATHS.min((SAMPLE_VALUES / per_path).max(LEAST_SAMPLE_PATHS) & !1);
    let kept = usize::from(request.keeps_paths) * kept.min(cloud.blocks[0].particles);

    // Moments that read pair sums would cost the square of the population: take the solve's own.
    let mut inputs = model.graph.inputs(&roots).into_iter();
    let is_fresh = inputs.any(|input| matches!(input, Input::Moment(_))) && !averages.is_nested();
    let fresh = Totals::new(gpu, 1, averages.moments.quads)?;
    let (members, state_quads) = (simulator.design.members, simulator.design.rows.state);
    let between = |quads| Between::new(gpu, cloud.rows_of(&cloud.blocks[0]), quads, steps + 1);
    let between = (members > 0)
        .then(|| Ok([between(state_quads)?, between(observe.quads)?]))
        .transpose()?;
    let (mut records, mut values) = (Vec::new(), Vec::new());
    let visit = |queue: &mut Queue, node: usize, cloud: &Cloud| {
        let mut moments = on_device.moments[RUNNING]
            .rows(fresh.quads)
            .repeat(2 * node);
        if is_fresh {
            averages.measure(queue, cloud, None, 0, &fresh, 0)?;
            moments = fresh.means().repeat(0);
        }
        for ([of_states, of_observed], (index, block)) in
            between.iter().cycle().zip(cloud.blocks.iter().enumerate())
        {
            let (weighting, values) = (cloud.weighting(index), cloud.scratch.rows(observe.quads));
            let size = members >> u32::from(solution.is_halved);
            of_states.add(queue, block.records(), weighting, size, node)?;
            observe.run(queue, weighting.rows, &[block.records()], values)?;
            of_observed.add(queue, values, weighting, size, node)?;
        }
        records.push(sample(
            queue,
            model,
            cloud,
            cloud.blocks[0].records(),
            kept,
        )?);
        averages.average(queue, &observe, cloud, moments, observed.cell(node, 0))?;
        values.push(sample_of(queue, model, &observe, cloud, moments, kept)?);
        match comparison.as_ref().zip(scratch.as_ref()) {
            Some((with, scratch)) => with.measure(queue, cloud, node, moments, scratch),
            None => Ok(()),
        }
    };
    population.run(queue, simulator, &on_device, request.noise, visit)?;
    health::check_paths(model, &population.marginals(queue)?, stage)?;
    let mut between = |part: usize| {
        between
            .as_ref()
            .map(|both| both[part].totals.read(queue))
            .transpose()
    };
    let (of_states, of_observed) = (between(0)?, between(1)?);
    let states = Columns {
        statistics: population.columns(queue)?,
        between: of_states,
        samples: records,
    };
    let observations = Columns {
        statistics: observed.read(queue)?,
        between: of_observed,
        samples: values,
    };

    let mut variables = Vec::new();
    for (first, list) in [
        (0, &model.forward),
        (simulator.design.rows.y_columns().start, &model.backward),
    ] {
        for variable in list {
            let columns = first + variable.range.start..first + variable.range.end;
            variables.push(states.series(&variable.name, columns, timeline, stage)?);
        }
    }
    let mut first = 0;
    for quantity in &model.observed {
        let columns = first..first + quantity.values.len();
        first = columns.end;
        variables.push(observations.series(&quantity.name, columns, timeline, stage)?);
    }
    let cost = model.cost.map(|cost| -> Result<_> {
        let running =
            observations.series("objective.running", first..first + 1, timeline, stage)?;
        let terminal = terminal_cost(
            queue,
            simulator,
            &laws[TERMINAL],
            &on_device,
            &population,
            cost.terminal,
            kept,
        )?;
        let terminal = terminal.series("objective.terminal", 0..1, timeline, stage)?;
        Ok(cost::expected(
            &running,
            &terminal,
            timeline,
            (cloud.particles(), members.max(2)),
        ))
    });
    let cost = cost.transpose()?;
    let errors = comparison.map(|comparison| comparison.errors(queue));
    Ok(Simulation {
        particles: cloud.particles(),
        members: (members > 0).then_some(members),
        times: timeline.times(steps),
        variables,
        cost,
        errors: errors.transpose()?.unwrap_or_default(),
    })
}

/// Whether the statistics at this time are among the results. Just before a terminal cost that jumps,
/// the control's spread is unbounded, and no relative error would mean anything.
pub(crate) fn is_reported(model: &Model, time: f64) -> bool {
    let left = 1.0 - time / model.horizon;
    !(model.ends_on_a_jump() && left > 0.0 && left < SINGULAR_SHARE)
}

/// The simulation at its reported times.
pub(crate) fn reported(model: &Model, mut simulation: Simulation) -> Simulation {
    fn keep<T>(values: &mut Vec<T>, each: usize, kept: &[bool]) {
        let mut index = 0..;
        values.retain(|_| index.next().is_some_and(|i| kept[i / each % kept.len()]));
    }
    let times = simulation.times.iter();
    let kept: Vec<bool> = times.map(|&time| is_reported(model, time)).collect();
    keep(&mut simulation.times, 1, &kept);
    for series in &mut simulation.variables {
        keep(&mut series.mean, 1, &kept);
        keep(&mut series.std, 1, &kept);
        series
            .common_std
            .iter_mut()
            .for_each(|spreads| keep(spreads, 1, &kept));
        keep(&mut series.paths, series.size, &kept);
    }
    simulation
}

/// A map's values for the first `kept` particles.
fn sample_of(
    queue: &mut Queue,
    model: &Model,
    map: &Map,
    cloud: &Cloud,
    moments: Table,
    kept: usize,
) -> Result<Vec<f32>> {
    let (block, values) = (&cloud.blocks[0], cloud.scratch.rows(map.quads));
    // With one block, an average has just left them there.
    if cloud.blocks.len() > 1 && kept > 0 {
        let tables = [block.records(), block.sums(), moments];
        map.run(queue, cloud.rows_of(block), &tables, values)?;
    }
    sample(queue, model, cloud, values, kept)
}

/// The first `kept` rows of a table over the first block, extrapolated from the paths' two copies.
fn sample(
    queue: &mut Queue,
    model: &Model,
    cloud: &Cloud,
    table: Table,
    kept: usize,
) -> Result<Vec<f32>> {
    if kept == 0 {
        return Ok(Vec::new());
    }
    let (block, width) = (&cloud.blocks[0], 4 * table.stride);
    let mut read =
        |first: usize| queue.read(table.array, table.skip(first).span(kept, table.stride));
    let mut values = read(0)?;
    // Where one copy meets a boundary and the other does not, their difference means nothing.
    if cloud.levels == 1 || model.boundary.confines_x() || model.boundary.stops_y() {
        return Ok(values);
    }
    let coarse = read(block.particles)?;
    for column in 0..width {
        let extremes = |values: &[f32]| {
            let values = values[column..].iter().step_by(width);
            values.fold((f32::MAX, f32::MIN), |(low, high), &v| {
                (low.min(v), high.max(v))
            })
        };
        // An extreme that both copies share is a bound, and a sign that both share may be one.
        let ((low, high), (coarse_low, coarse_high)) = (extremes(&values), extremes(&coarse));
        let floor = match low {
            _ if low == coarse_low => low,
            _ if low.min(coarse_low) > 0.0 && low < high => FLOOR_SHARE * low.min(coarse_low),
            _ => f32::MIN,
        };
        let ceiling = if high == coarse_high { high } else { f32::MAX };
        for (value, coarse) in values[column..]
            .iter_mut()
            .zip(&coarse[column..])
            .step_by(width)
        {
            *value = (2.0 * *value - coarse).max(floor).min(ceiling);
        }
    }
    Ok(values)
}

/// The terminal cost of a cloud that stands at the horizon.
fn terminal_cost(
    queue: &mut Queue,
    simulator: &Simulator,
    averages: &Averages,
    on_device: &DeviceSolution,
    population: &Population,
    cost: Id,
    kept: usize,
) -> Result<Columns> {
    let (gpu, model, cloud) = (&simulator.gpu, &simulator.model, &population.cloud);

    // Records hold the running pair terms only, so the terminal ones go where the sums would.
    let place = |input: Input| match input {
        Input::Field(k) => Place::Column(1, k),
        other => averages.place(other),
    };
    let map = Map::new(gpu, "terminal cost", &model.graph, &[cost], place)?;
    let shape = simulator.design.terminal_field.as_ref();
    let mut blocks = Vec::new();
    for (index, block) in cloud.blocks.iter().enumerate() {
        let (rows, sum_quads) = (cloud.rows_of(block), model.field_size(TERMINAL).div_ceil(4));
        let sums = match model.common {
            Some(_) => population.terminal_averages(index),
            None => Array::new(gpu, "pair terms", rows * sum_quads)?,
        };
        if let Some(shape) = shape {
            let net = on_device.net(on_device.fields[TERMINAL].start);
            let predict = Predict::new(gpu, simulator.design.activation, shape)?;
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
    let (moments, totals) = (on_device.moments[TERMINAL].rows(0), Totals::new(gpu, 1, 1)?);
    averages.average(queue, &map, &cloud, moments, totals.cell(0, 0))?;
    Ok(Columns {
        samples: vec![sample_of(queue, model, &map, &cloud, moments, kept)?],
        statistics: totals.read(queue)?,
        between: None,
    })
}
