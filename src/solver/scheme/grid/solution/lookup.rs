//! A table's values at any points, in f64.

use std::collections::BTreeMap;

use super::super::play::ends::Ends;
use super::table::Table;
use crate::expr::{Column, Id, Input, Program};
use crate::kernels::grid::{Equations, Mesh, Point, Walls, lagrange};
use crate::problem::boundary::clamp;
use crate::problem::calendar::INSTANT;

/// A point is outside if the population's density there is never above this share of its peak, which is at 5.3
/// standard deviations of a normal law.
const REMOTE: f32 = 1e-6;

pub(crate) struct Lookup<'a> {
    pub equations: &'a Equations,
    pub table: &'a Table,
    ends: &'a Ends,
    columns: Vec<Input>,
    terminal: Program,
    obstacles: Program,
    /// Whether each exit holds, and then the exit's values.
    exits: Program,
}

/// Every input of a problem's expressions, at some points.
pub(crate) struct Sampled {
    pub count: usize,
    pub inputs: BTreeMap<Input, Vec<f64>>,
}

impl Sampled {
    pub fn column(&self, input: Input) -> Column {
        self.inputs
            .get(&input)
            .map_or(Column::Same(0.0), |values| Column::Each(values.clone()))
    }

    pub fn run(&self, program: &Program) -> Vec<Vec<f64>> {
        program.run_many(self.count, |input| self.column(input))
    }

    fn point(&self, index: usize, states: usize) -> Point {
        [0, 1, 2].map(|i| {
            if i < states {
                self.inputs[&Input::X(i)][index]
            } else {
                0.0
            }
        })
    }

    /// Gives `inputs` these `values` wherever `is_chosen`.
    fn assign(
        &mut self,
        inputs: impl Iterator<Item = Input>,
        values: &[Vec<f64>],
        is_chosen: &[bool],
    ) {
        for (input, new) in inputs.zip(values) {
            let old = self
                .inputs
                .entry(input)
                .or_insert_with(|| vec![0.0; new.len()]);
            old.iter_mut()
                .zip(new)
                .zip(is_chosen)
                .filter(|it| *it.1)
                .for_each(|((old, new), _)| *old = *new);
        }
    }
}

impl<'a> Lookup<'a> {
    pub fn new(equations: &'a Equations, ends: &'a Ends, table: &'a Table) -> Self {
        let (form, mut graph) = (&equations.form, equations.form.graph.clone());
        let clamped = |(value, &obstacles): (usize, &[Option<Id>; 2])| {
            let value = graph.input(Input::Y(value));
            clamp(&mut graph, value, obstacles)
        };
        let obstacles: Vec<Id> = form
            .values()
            .zip(&form.boundary.obstacles)
            .map(clamped)
            .collect();
        Self {
            columns: Table::columns(equations),
            terminal: graph.compile(&form.terminal),
            obstacles: graph.compile(&obstacles),
            exits: graph.compile(&[&form.exits[..], &form.exit_values].concat()),
            equations,
            table,
            ends,
        }
    }

    /// The table's times around `time`, with their weights. None lies across a date, where a value may jump.
    fn times_around(&self, time: f64) -> Vec<(usize, f64)> {
        let (times, dates) = (
            &self.table.layout.times,
            &self.equations.form.calendar.dates,
        );
        let instant = 0.5 * INSTANT * self.equations.form.horizon;
        let after = times
            .partition_point(|&it| it < time - instant)
            .min(times.len() - 1);
        if times[after] <= time + instant {
            return vec![(after, 1.0)];
        }
        let date = dates.partition_point(|&it| it < time);
        let first = date
            .checked_sub(1)
            .map_or(0, |before| times.partition_point(|&it| it <= dates[before]));
        let end = dates
            .get(date)
            .map_or(times.len(), |&next| times.partition_point(|&it| it <= next));
        let first = after
            .saturating_sub(2)
            .min(end.saturating_sub(4))
            .max(first);
        (first..)
            .zip(lagrange(&times[first..end.min(first + 4)], time))
            .collect()
    }

    /// The tables at these `times` and states `x`, which are then made to agree with the terminal condition and any
    /// obstacle. With `wants_hessian`, a game gets the one that its records do not hold.
    pub fn sample(&self, times: Vec<f64>, x: &[Vec<f64>], wants_hessian: bool) -> Sampled {
        let (form, table, count) = (&self.equations.form, self.table, times.len());
        let mut sampled = Sampled {
            count,
            inputs: (0..)
                .map(Input::X)
                .zip(x.iter().cloned().chain([vec![1.0; count]]))
                .collect(),
        };
        let (width, moments) = (self.columns.len(), self.equations.law_sizes(0)[0]);
        let entries = if wants_hessian && form.choice.is_some() && form.z_size == 0 {
            form.states * form.states
        } else {
            0
        };
        let (mut columns, mut around) = (
            vec![vec![0.0; count]; width + moments + entries],
            (f64::NAN, Vec::new()),
        );
        let mut row = vec![0.0; width];
        for (index, &time) in times.iter().enumerate() {
            if time != around.0 {
                around = (time, self.times_around(time));
            }
            let point = sampled.point(index, form.states);
            let read = |orders: [usize; 3], row: &mut [f64]| {
                row.fill(0.0);
                table
                    .mesh
                    .around(&point, orders, Walls::Blank, |node, weight| {
                        for &(time, share) in &around.1 {
                            let stored = &table.values
                                [(time * table.mesh.count() + node) * width..][..width];
                            row.iter_mut().zip(stored).for_each(|(sum, &value)| {
                                *sum += weight * share * f64::from(value)
                            });
                        }
                    });
            };
            read([0; 3], &mut row);
            columns
                .iter_mut()
                .zip(&row)
                .for_each(|(column, &value)| column[index] = value);
            for k in 0..moments {
                columns[width + k][index] = around
                    .1
                    .iter()
                    .map(|&(time, share)| share * f64::from(table.moments[time * moments + k]))
                    .sum();
            }
            for j in 0..entries / form.states {
                read([0, 1, 2].map(|axis| usize::from(axis == j)), &mut row);
                (0..form.states)
                    .for_each(|i| columns[width + moments + i * form.states + j][index] = row[i]);
            }
        }
        let inputs = self
            .columns
            .iter()
            .copied()
            .chain((0..moments).map(Input::Moment))
            .chain((0..).map(Input::Z));
        sampled.inputs.extend(inputs.zip(columns));
        let is_at_end: Vec<bool> = times
            .iter()
            .map(|&time| time >= (1.0 - 0.5 * INSTANT) * form.horizon)
            .collect();
        sampled.inputs.insert(Input::Time, times);
        if is_at_end.contains(&true) {
            self.end(&mut sampled, &is_at_end);
        }
        sampled.inputs.extend(
            form.values()
                .map(Input::Y)
                .zip(sampled.run(&self.obstacles)),
        );
        if form.choice.is_some() {
            sampled.inputs.extend(
                (form.states..)
                    .map(Input::Y)
                    .zip(sampled.run(&self.ends.completion)),
            );
        }
        sampled
    }

    fn end(&self, sampled: &mut Sampled, is_at_end: &[bool]) {
        let (form, table, [moments, fields]) = (
            &self.equations.form,
            self.table,
            self.equations.law_sizes(1),
        );
        let column = |input: Input| match input {
            Input::Moment(k) => Column::Same(table.terminal[k].into()),
            Input::Field(k) => (0..sampled.count)
                .map(|index| {
                    let mut sum = 0.0;
                    let add = |node: usize, weight: f64| {
                        sum += weight * f64::from(table.terminal[moments + node * fields + k])
                    };
                    table.mesh.around(
                        &sampled.point(index, form.states),
                        [0; 3],
                        Walls::Blank,
                        add,
                    );
                    sum
                })
                .collect(),
            other => sampled.column(other),
        };
        let values = self.terminal.run_many(sampled.count, column);
        let derivatives = self
            .ends
            .derivatives
            .as_ref()
            .map(|it| it.run_many(sampled.count, column));
        sampled.assign(form.values().map(Input::Y), &values, is_at_end);
        let Some(derivatives) = derivatives else {
            return;
        };
        if form.choice.is_some() {
            return sampled.assign(
                (0..form.states).map(Input::Y).chain((0..).map(Input::Z)),
                &derivatives,
                is_at_end,
            );
        }
        sampled
            .inputs
            .extend((0..).map(Input::Free).zip(derivatives));
        let z = sampled.run(&self.ends.completion);
        sampled.assign((0..).map(Input::Z), &z, is_at_end);
    }

    /// Which points lie beyond an exit, and the values that they would leave with.
    pub fn exits(&self, sampled: &Sampled) -> (Vec<bool>, Vec<Vec<f64>>) {
        let mut holds = sampled.run(&self.exits);
        let values = holds.split_off(self.equations.form.exits.len());
        (
            (0..sampled.count)
                .map(|index| holds.iter().any(|it| it[index] != 0.0))
                .collect(),
            values,
        )
    }

    /// Makes the points that `have_exited` hold these `values`, with no slope and no control.
    pub fn retire(&self, sampled: &mut Sampled, have_exited: &[bool], values: &[Vec<f64>]) {
        let form = &self.equations.form;
        for (input, column) in sampled.inputs.iter_mut() {
            if matches!(input, Input::Y(_) | Input::Z(_)) || *input == Input::X(form.states) {
                column
                    .iter_mut()
                    .zip(have_exited)
                    .filter(|it| *it.1)
                    .for_each(|it| *it.0 = 0.0);
            }
        }
        sampled.assign(form.values().map(Input::Y), values, have_exited);
    }

    /// Whether each point lies where the population never goes.
    pub fn outside(&self, sampled: &Sampled) -> Vec<bool> {
        let mesh: &Mesh = &self.table.mass_mesh;
        let mut is_reached = vec![false; mesh.count()];
        for masses in self.table.masses.chunks(mesh.count()) {
            let peak = masses.iter().copied().fold(0.0, f32::max);
            is_reached
                .iter_mut()
                .zip(masses)
                .for_each(|(it, &mass)| *it |= mass > REMOTE * peak);
        }
        let is_outside = |index: usize| {
            let (point, mut is_near) = (sampled.point(index, mesh.axes.len()), false);
            mesh.around(&point, [0; 3], Walls::Blank, |node, _| {
                is_near |= is_reached[node]
            });
            !is_near
                || mesh
                    .axes
                    .iter()
                    .zip(point)
                    .any(|(axis, x)| axis.within(x) != x)
        };
        (0..sampled.count).map(is_outside).collect()
    }
}
