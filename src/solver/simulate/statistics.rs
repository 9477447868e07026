//! The statistics of a fresh population under a solution.

use super::columns::Columns;
use super::comparison::Comparison;
use super::cost;
use super::health;
use super::population::{Needs, Population};
use super::sample::{self, Sample};
use super::simulator::Simulator;
use crate::Result;
use crate::expr::{Id, Input};
use crate::gpu::{Array, Pending, Queue};
use crate::kernels::{
    Averages, Between, Block, Cloud, Map, Place, Predict, Slicing, Stream, Totals,
};
use crate::problem::{Exact, Model, Storage};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution, TERMINAL};
use crate::solver::records::{ExpectedCost, Series, Simulation};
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

pub(crate) fn simulate<'a>(
    queue: &mut Queue,
    simulator: &'a Simulator,
    laws: &[Averages; 2],
    solution: &Solution,
    request: Request,
) -> Result<Pending<'a, Simulation>> {
    let Request {
        particles,
        exact,
        stage,
        ..
    } = request;
    let (gpu, model) = (&simulator.gpu, &simulator.model);
    let (steps, on_device) = (solution.steps, solution.upload(gpu)?);
    let (averages, timeline) = (&laws[RUNNING], simulator.design.timeline.clone());
    let mut roots = model.observed_values();
    roots.extend(model.cost.map(|cost| cost.running));
    let observe = Map::new(gpu, "observe", &model.graph, &roots, |i| averages.place(i))?;
    let observed = Totals::new(gpu, steps + 1, observe.quads)?;
    let comparison = exact.map(|exact| Comparison::new(simulator, exact, steps + 1));
    let comparison = comparison.transpose()?;

    // Moments that read pair sums would cost the square of the population: take the solve's own.
    let mut inputs = model.graph.inputs(&roots).into_iter();
    // A kernel estimate was learned under the solve's own bandwidth, which is a moment too.
    let is_fresh = inputs.any(|input| matches!(input, Input::Moment(_)))
        && !averages.is_nested()
        && !model.has_bandwidth();
    let mut needs = Needs {
        particles,
        ends_on_terminal: true,
        z: model.reads_z(&roots) || comparison.as_ref().is_some_and(|c| c.reads_z),
        scratch_quads: observe
            .quads
            .max(comparison.as_ref().map_or(0, |c| c.scratch_quads())),
        ..Needs::default()
    };
    // Waves that each fit one window need no second pass, but have moments of their own.
    let has_moments = is_fresh || exact.is_some_and(|exact| !exact.law.moments.is_empty());
    let per_path = (steps + 1) * (model.x_size() + model.y_size() + roots.len());
    let kept = SAMPLE_PATHS.min((SAMPLE_VALUES / per_path).max(LEAST_SAMPLE_PATHS) & !1);
    let least = if has_moments { WAVE_WITH_MOMENTS } else { kept };
    needs.wave = Some(needs.most_in_one_window(simulator, steps).max(least));
    let population = Population::new(simulator, laws, steps, solution.segments.len(), needs)?;
    let cloud = &population.cloud;
    let scratch = comparison
        .as_ref()
        .map(|c| c.scratch(queue, &population))
        .transpose()?;
    let kept = usize::from(request.keeps_paths) * kept.min(cloud.blocks[0].particles);
    let fresh = Totals::new(gpu, population.window, averages.moments.quads)?;
    let (members, state_quads) = (simulator.design.members, simulator.design.rows.state);
    let between = |quads| Between::new(gpu, cloud.rows_of(&cloud.blocks[0]), quads, steps + 1);
    let between = (members > 0)
        .then(|| Ok([between(state_quads)?, between(observe.quads)?]))
        .transpose()?;
    let terminal = model
        .cost
        .map(|cost| TerminalCost::new(simulator, &laws[TERMINAL], cost.terminal))
        .transpose()?;
    let (mut records, mut values, mut ends) = (Vec::new(), Vec::new(), Vec::new());
    let visit = |queue: &mut Queue, cloud: &Cloud| {
        let (first, kept) = (cloud.nodes.start, usize::from(cloud.wave.is_first()) * kept);
        let mut moments = on_device.moments[RUNNING]
            .rows(2 * fresh.quads)
            .repeat(first);
        if is_fresh {
            averages.measure(queue, cloud, None, 0, &fresh, 0)?;
            moments = fresh.means().repeat(0);
        }
        for (node, [of_states, of_observed]) in cloud.nodes.clone().zip(between.iter().cycle()) {
            let (cloud, size) = (cloud.at(node), members >> u32::from(solution.is_halved));
            for (index, block) in cloud.blocks.iter().enumerate() {
                let (weighting, values) = (
                    cloud.wave.of(cloud.weighting(index)),
                    cloud.scratch.rows(observe.quads),
                );
                of_states.add(queue, block.records(), weighting, size, node)?;
                observe.run(queue, weighting.rows, &[block.records()], values)?;
                of_observed.add(queue, values, weighting, size, node)?;
            }
        }
        records.extend(sample::of_table(
            queue,
            model,
            cloud,
            cloud.blocks[0].records(),
            kept,
        ));
        averages.average(queue, &observe, cloud, moments, observed.cell(first, 0))?;
        values.extend(sample::of_map(
            queue, model, &observe, cloud, moments, kept,
        )?);
        if let Some(terminal) = terminal.as_ref().filter(|_| cloud.nodes.contains(&steps)) {
            ends.extend(terminal.add(queue, &on_device, (&population, &cloud.at(steps)), kept)?);
        }
        match comparison.as_ref().zip(scratch.as_ref()) {
            Some((with, scratch)) => with.measure(queue, cloud, moments, scratch),
            None => Ok(()),
        }
    };
    population.run(queue, simulator, &on_device, request.noise, visit)?;

    let marginals = population.marginals(queue);
    let between = [0, 1].map(|part| between.as_ref().map(|both| both[part].totals.fetch(queue)));
    let [of_states, of_observed] = between;
    let states = Columns::pending(population.columns(queue), of_states, records);
    let observations = Columns::pending(observed.fetch(queue), of_observed, values);
    let terminal = terminal.map(|it| Columns::pending(it.totals.fetch(queue), None, ends));
    let errors = Pending::if_any(comparison.map(|comparison| comparison.errors(queue)));
    let particles = population.particles;
    Ok(Pending::new(move |queue| {
        health::check_paths(model, &marginals.wait(queue)?, stage)?;
        let terminal = Pending::if_any(terminal).wait(queue)?;
        let (variables, cost) = named(
            simulator,
            [states.wait(queue)?, observations.wait(queue)?],
            terminal,
            (particles, stage),
        )?;
        Ok(Simulation {
            particles,
            members: (members > 0).then_some(members),
            times: timeline.times(steps),
            variables,
            cost,
            errors: errors.wait(queue)?.unwrap_or_default(),
        })
    }))
}

/// Each variable's series, and the expected cost.
fn named(
    simulator: &Simulator,
    [states, observations]: [Columns; 2],
    terminal: Option<Columns>,
    (particles, stage): (usize, usize),
) -> Result<(Vec<Series>, Option<ExpectedCost>)> {
    let (model, timeline) = (&simulator.model, &simulator.design.timeline);
    let mut variables = Vec::new();
    for (first, list) in [
        (0, &model.forward),
        (simulator.design.rows.y_columns().start, &model.backward),
    ] {
        for variable in list {
            let columns = first + variable.range.start..first + variable.range.end;
            variables.push(states.series(&variable.name, columns, (model, timeline), stage)?);
        }
    }
    let mut first = 0;
    for quantity in &model.observed {
        let columns = first..first + quantity.values.len();
        first = columns.end;
        variables.push(observations.series(&quantity.name, columns, (model, timeline), stage)?);
    }
    let cost = terminal.map(|terminal| -> Result<_> {
        let running = observations.series(
            "objective.running",
            first..first + 1,
            (model, timeline),
            stage,
        )?;
        let terminal = terminal.series("objective.terminal", 0..1, (model, timeline), stage)?;
        Ok(cost::expected(
            &running,
            &terminal,
            timeline,
            (particles, simulator.design.members.max(2)),
        ))
    });
    Ok((variables, cost.transpose()?))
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

/// The terminal cost of a population, wave by wave.
struct TerminalCost<'a> {
    simulator: &'a Simulator,
    averages: &'a Averages,
    map: Map,
    totals: Totals,
}

impl<'a> TerminalCost<'a> {
    fn new(simulator: &'a Simulator, averages: &'a Averages, cost: Id) -> Result<Self> {
        let gpu = &simulator.gpu;
        // Records hold the running pair terms only, so the terminal ones go where the sums would.
        let place = |input: Input| match input {
            Input::Field(k) => Place::Column(1, k),
            other => averages.place(other),
        };
        let map = Map::new(gpu, "terminal cost", &simulator.model.graph, &[cost], place)?;
        Ok(Self {
            simulator,
            averages,
            map,
            totals: Totals::new(gpu, 1, 1)?,
        })
    }

    /// Takes in a wave that stands at the horizon, and gives the cost of its first `kept` paths.
    fn add<'b>(
        &self,
        queue: &mut Queue,
        on_device: &DeviceSolution,
        (population, cloud): (&Population, &Cloud),
        kept: usize,
    ) -> Result<Vec<Sample<'b>>> {
        let Simulator {
            gpu, model, design, ..
        } = self.simulator;
        let mut blocks = Vec::new();
        for (index, block) in cloud.blocks.iter().enumerate() {
            let (rows, sum_quads) = (cloud.rows_of(block), model.field_size(TERMINAL).div_ceil(4));
            let sums = match model.common {
                Some(_) => population.terminal_averages(index),
                None => Array::new(gpu, "pair terms", rows * sum_quads)?,
            };
            if let Some(shape) = &design.terminal_field {
                let net = on_device.net(on_device.fields[TERMINAL].start);
                Predict::new(gpu, design.activation, shape)?.run(
                    queue,
                    net,
                    block.records(),
                    0..rows,
                    &sums,
                )?;
            }
            let slicing = Slicing {
                sums: 0,
                ..block.slicing
            };
            blocks.push(Block {
                records: block.records.clone(),
                sums,
                sum_quads,
                slicing,
                ..*block
            });
        }
        let cloud = Cloud {
            wave: cloud.wave,
            ..Cloud::new(gpu, blocks, cloud.levels, 1, Storage::F32)?
        };
        let moments = on_device.moments[TERMINAL].rows(0);
        self.averages
            .average(queue, &self.map, &cloud, moments, self.totals.cell(0, 0))?;
        sample::of_map(queue, model, &self.map, &cloud, moments, kept)
    }
}
