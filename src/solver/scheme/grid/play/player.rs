//! The sweeps of one problem, on any of its grids.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::super::failure::{Attempt, Failure};
use super::super::frame::Level;
use super::ends::Ends;
use super::flow::{Flow, MeanField, mean};
use super::law::{Measure, Measured};
use super::start;
use super::switching::Switching;
use crate::Result;
use crate::expr::{Input, Reads};
use crate::gpu::{Cancel, Gpu, Queue};
use crate::kernels::grid::{Equations, Guess, Step, Sweeps};
use crate::problem::GridForm;

/// Work is counted in about the nanoseconds of one core of lavapipe: for a node that a step reads or writes, for
/// the rest of a node's step, for a step's dispatches, and for an operation on a pair.
const READ_WORK: f64 = 9.0;
const NODE_WORK: f64 = 150.0;
const STEP_WORK: f64 = 40_000.0;
const PAIR_WORK: f64 = 0.12;
/// A sweep that loses more of the mass has met a drift that is undefined.
const MOST_LOST_MASS: f64 = 0.01;

/// What the fixed point on one grid has learned for the next.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Habits {
    /// The share of a residual that is safe to take.
    pub share: f64,
    /// The largest step that mixing has taken for a unit of residual, and how far a unit step moves the solution.
    pub stride: f64,
    pub sensitivity: Option<f64>,
}

impl Default for Habits {
    fn default() -> Self {
        Self {
            share: 1.0,
            stride: 1.0,
            sensitivity: None,
        }
    }
}

pub(crate) struct Player {
    pub equations: Equations,
    pub ends: Ends,
    pub queue: Queue,
    sweeps: Sweeps,
    switching: Option<Switching>,
    measures: [Measure; 2],
    /// Per law, the moments and pair terms that the sweeps read. Any others are only reported.
    pub(super) read: [BTreeSet<Input>; 2],
    /// Whether X reads the law, and whether it reads a record, at any remove.
    follows_law: bool,
    pub is_steered: bool,
    averages_records: bool,
    pub habits: Habits,
    pub work: f64,
}

impl Player {
    pub fn new(gpu: &Gpu, form: &GridForm, cancel: Cancel) -> Result<Self> {
        let equations = Equations::of(form);
        let (form, dynamic) = (&equations.form, equations.dynamic_inputs());
        let is_average = |input: &Input| matches!(input, Input::Moment(_) | Input::Field(_));
        let is_record = |input: &Input| {
            [*input, input.swapped()]
                .map(Reads::of)
                .contains(&Reads::BACKWARD)
        };
        let controls = form.choice.iter().flat_map(|choice| &choice.optimal);
        let running = form
            .rates
            .iter()
            .chain(&equations.exits.settled)
            .chain(&form.exit_values)
            .chain(controls);
        let mut read = [
            form.graph.inputs(&Vec::from_iter(running.copied())),
            form.graph.inputs(&form.terminal),
        ];
        read[0].extend(&dynamic);
        read.iter_mut().for_each(|inputs| inputs.retain(is_average));
        let follows_law = dynamic.iter().any(is_average);
        let averages_records = form
            .graph
            .inputs(&form.laws[0].bodies())
            .iter()
            .any(is_record);
        Ok(Self {
            is_steered: dynamic.iter().any(is_record) || follows_law && averages_records,
            follows_law,
            averages_records,
            read,
            ends: Ends::of(&equations),
            switching: Switching::of(&equations),
            queue: Queue::new(gpu, cancel)?,
            sweeps: Sweeps::new(gpu, &equations)?,
            measures: [
                Measure::new(gpu, &equations, 0)?,
                Measure::new(gpu, &equations, 1)?,
            ],
            habits: Habits::default(),
            work: 0.0,
            equations,
        })
    }

    /// Whether the solution is a fixed point, and no single sweep gives it.
    pub fn iterates(&self) -> bool {
        self.read.iter().any(|it| !it.is_empty()) && (self.is_steered || self.averages_records)
    }

    /// Whether any pair sum is taken on the lattice, and whether one of them jumps.
    pub fn lattice_needs(&self) -> Option<bool> {
        self.measures
            .iter()
            .flat_map(Measure::lattice_sums)
            .map(|it| it.jumps)
            .max()
    }

    /// About the work of one sweep in one direction.
    pub fn sweep_work(&self, level: &Level) -> f64 {
        let step = |rules: &Vec<_>| {
            STEP_WORK
                + level.mesh.count() as f64
                    * (NODE_WORK + READ_WORK * self.sweeps.reads(rules) as f64)
        };
        level.substeps as f64 * level.rules.iter().map(step).sum::<f64>()
    }

    fn steps<'a>(
        &self,
        level: &'a Level,
        law: &'a MeanField,
        steps: Range<usize>,
    ) -> Vec<Step<'a>> {
        let step = |index: usize| {
            let (moments, fields) = law[index].split_at(self.equations.law_sizes(0)[0]);
            Step {
                times: [level.times[index], level.times[index + 1]],
                rules: &level.rules[index / level.substeps],
                moments,
                fields,
            }
        };
        steps.map(step).collect()
    }

    /// Gives `flow` the records of its mean field.
    pub fn backward(&mut self, flow: &mut Flow, guess: Guess) -> Attempt<()> {
        if self.equations.form.rates.is_empty() {
            return Ok(());
        }
        self.ends
            .terminal_records(&self.equations, flow, guess == Guess::Later);
        self.ends.pay(flow, 0);
        let Flow {
            level,
            records,
            law,
            ..
        } = flow;
        let (window, each) = (
            self.sweeps.window(self.queue.gpu(), level.mesh.count()),
            records.len() / level.times.len(),
        );
        for first in (0..level.steps()).step_by(window).rev() {
            let end = (first + window).min(level.steps());
            let (steps, records) = (
                self.steps(level, law, first..end),
                &mut records[first * each..(end + 1) * each],
            );
            self.sweeps
                .backward(&mut self.queue, &level.mesh, &steps, records, guess)?;
        }
        self.work += self.sweep_work(level);
        if let Some(switching) = self.switching.as_ref().filter(|_| guess != Guess::Kept) {
            switching.soften_controls(&self.equations, flow);
        }
        match flow.records_at(0).iter().all(|it| it.is_finite()) {
            true => Ok(()),
            false => Err(Failure::Unsuited(
                "a backward equation blows up, or is undefined somewhere on the grid".into(),
            )),
        }
    }

    /// Gives `flow` the masses of its records. With `is_live`, each step feels the law of its own start, and not `flow`'s.
    pub fn forward(
        &mut self,
        flow: &mut Flow,
        start: &[Vec<f64>; 2],
        is_live: bool,
    ) -> Attempt<()> {
        let (steps, is_live) = (flow.level.steps(), is_live && self.follows_law);
        let window = if is_live {
            1
        } else {
            self.sweeps
                .window(self.queue.gpu(), flow.level.mesh.count())
        };
        let mut masses: Vec<f32> = start[0].iter().map(|&mass| mass as f32).collect();
        flow.exited.clear();
        self.ends
            .meet_barrier(flow, start[1].iter().copied(), 0, 0.0);
        self.ends.arrive(&self.equations, flow, &masses, 0);
        self.ends.pay(flow, 0);
        for first in (0..steps).step_by(window) {
            if is_live {
                flow.law[first] = defined(self.measure_rows(flow, first..first + 1)?.remove(0).row);
            }
            let (end, each, paid) = (
                (first + window).min(steps),
                flow.records_at(0).len(),
                flow.exited.len(),
            );
            let (own, records) = (
                self.steps(&flow.level, &flow.law, first..end),
                &flow.records[first * each..end * each],
            );
            let moved =
                self.sweeps
                    .forward(&mut self.queue, &flow.level.mesh, &own, records, &masses)?;
            for (step, moved) in (first..).zip(moved) {
                let times = &flow.level.times;
                let time = times[step] + moved.share * (times[step + 1] - times[step]);
                self.ends.meet_barrier(
                    flow,
                    moved.exited.into_iter().map(f64::from),
                    step + 1,
                    time,
                );
                self.ends
                    .arrive(&self.equations, flow, &moved.masses, step + 1);
                masses = moved.masses;
            }
            self.ends.pay(flow, paid);
        }
        self.work +=
            self.sweep_work(&flow.level) + f64::from(is_live) * 10.0 * STEP_WORK * steps as f64;
        let masses = flow.masses[steps].iter().map(|&mass| f64::from(mass));
        let total: f64 = masses.chain(flow.exited.iter().map(|it| it.mass)).sum();
        match (total - 1.0).abs() < MOST_LOST_MASS {
            true => Ok(()),
            false => Err(Failure::Unsuited(
                "a forward equation blows up, or is undefined where the population goes".into(),
            )),
        }
    }

    pub fn start(&self, level: &Level) -> [Vec<f64>; 2] {
        start::masses(&self.equations, &level.mesh)
    }

    fn measure_rows(&mut self, flow: &Flow, rows: Range<usize>) -> Result<Vec<Measured>> {
        let (law, mut pairs) = (rows.start / flow.level.times.len(), 0.0);
        if self.equations.law_sizes(law) == [0; 2] {
            return Ok(rows.map(|_| Measured::default()).collect());
        }
        self.work += NODE_WORK * (rows.len() * flow.level.mesh.count()) as f64;
        let measured =
            self.measures[law].run(&mut self.queue, &self.equations, flow, rows, &mut pairs);
        self.work += PAIR_WORK * pairs;
        measured
    }

    /// The mean field of `flow`'s masses and records, and the weight of each of its entries in a relative error. That is 0 for
    /// one that no sweep reads.
    pub fn measure(&mut self, flow: &Flow) -> Result<(MeanField, Vec<f32>)> {
        self.weigh(flow, false)
    }

    /// The same, with weights for those that are only reported too.
    pub fn measure_all(&mut self, flow: &Flow) -> Result<(MeanField, Vec<f32>)> {
        self.weigh(flow, true)
    }

    fn weigh(&mut self, flow: &Flow, weighs_all: bool) -> Result<(MeanField, Vec<f32>)> {
        let (times, mut law, mut weights) = (flow.level.times.len(), Vec::new(), Vec::new());
        for (which, rows) in [0..times, times..times + 1].into_iter().enumerate() {
            let measured = self.measure_rows(flow, rows.clone())?;
            let (count, [moments, fields]) = (rows.len() as f64, self.equations.law_sizes(which));
            let masses = |row: usize| {
                Vec::from_iter(
                    flow.masses[row.min(times - 1)]
                        .iter()
                        .map(|it| f64::from(it.abs()) / count),
                )
            };
            let masses: Vec<Vec<f64>> = rows.map(masses).take(fields * times).collect();
            let weight = |input: Input, size: f64| match (self.read[which].contains(&input)
                || weighs_all && matches!(input, Input::Field(_)))
                && size > 0.0
            {
                true => 1.0 / size,
                false => 0.0,
            };
            let of_moment = |k: usize| {
                weight(
                    Input::Moment(k),
                    measured.iter().map(|it| it.sizes[k]).sum::<f64>() / count.sqrt(),
                )
            };
            let of_field = |k: usize| {
                let over_all = |of: &dyn Fn(f64) -> f64| -> f64 {
                    let values = |it: &Measured| {
                        Vec::from_iter(
                            it.row[moments + k..]
                                .iter()
                                .step_by(fields)
                                .map(|&it| of(it.into())),
                        )
                    };
                    masses
                        .iter()
                        .zip(&measured)
                        .map(|(masses, it)| mean(masses, values(it)))
                        .sum()
                };
                // A constant moves no agent, so a pair term is measured mostly by how it varies.
                let level = over_all(&|value| value) / over_all(&|_| 1.0);
                weight(
                    Input::Field(k),
                    over_all(&|value| (value - level).powi(2))
                        .sqrt()
                        .hypot(0.1 * level),
                )
            };
            let (of_moments, of_fields): (Vec<f64>, Vec<f64>) = (
                (0..moments).map(of_moment).collect(),
                (0..fields).map(of_field).collect(),
            );
            for row in 0..measured.len() {
                weights.extend(of_moments.iter().map(|&it| it as f32));
                let roots = masses
                    .get(row)
                    .into_iter()
                    .flatten()
                    .map(|mass| mass.sqrt());
                weights.extend(
                    roots.flat_map(|root| of_fields.iter().map(move |it| (root * it) as f32)),
                );
            }
            law.extend(measured.into_iter().map(|it| it.row));
        }
        Ok((law, weights))
    }
}

/// Before any sweep has given Y, an average of it may be undefined.
pub(super) fn defined(mut row: Vec<f32>) -> Vec<f32> {
    row.iter_mut()
        .filter(|it| !it.is_finite())
        .for_each(|it| *it = 0.0);
    row
}
