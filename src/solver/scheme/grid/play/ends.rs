//! Where paths end: the records at the horizon, and the masses that exit before it.

use super::flow::{Crowd, Exited, Flow};
use crate::expr::{Column, Id, Input, Program};
use crate::kernels::grid::{Equations, Point, Walls};

/// A control this large is the end of its search, and no guess for the step before.
const RUNAWAY: f64 = 1e15;

pub(crate) struct Ends {
    terminal: Program,
    /// The terminal values' gradients, and a game's Hessian. A pair term has none that can be written down.
    pub derivatives: Option<Program>,
    settled: Program,
    gains: Program,
    /// From the gradients as `Free` inputs to Z, or else a game's controls.
    pub completion: Program,
    /// Each check's share, and the barrier's nearest place.
    shares: Program,
    place: Option<Program>,
    /// The barrier's values, then each check's.
    values: Vec<Program>,
}

impl Ends {
    pub fn of(equations: &Equations) -> Self {
        let (form, exits) = (&equations.form, &equations.exits);
        let (mut graph, x) = (
            form.graph.clone(),
            Vec::from_iter((0..form.states).map(Input::X)),
        );
        let differentiated = &form.terminal[..if form.choice.is_some() {
            1
        } else {
            form.terminal.len()
        }];
        let mut derivatives: Vec<Id> = differentiated
            .iter()
            .flat_map(|&it| graph.gradient(it, &x))
            .collect();
        let slopes: Vec<Id> = (0..derivatives.len())
            .map(|k| graph.input(Input::Free(k)))
            .collect();
        let completion = match &form.choice {
            Some(choice) => {
                derivatives.extend(Vec::from_iter(
                    derivatives.iter().flat_map(|&it| graph.gradient(it, &x)),
                ));
                choice.optimal.clone()
            }
            None => graph.times_diffusion(&slopes, &form.diffusion, form.noise),
        };
        let checked = exits.checks.iter().map(|check| &check.1);
        Self {
            terminal: graph.compile(&Vec::from_iter(equations.terminal.iter().map(|it| it.mean))),
            derivatives: form.laws[1]
                .fields
                .is_empty()
                .then(|| graph.compile(&derivatives)),
            settled: graph.compile(&exits.settled),
            gains: graph.compile(&equations.gains),
            completion: graph.compile(&completion),
            shares: graph.compile(&Vec::from_iter(exits.checks.iter().map(|check| check.0))),
            place: exits
                .barrier
                .as_ref()
                .map(|barrier| graph.compile(&barrier.place)),
            values: [&form.exit_values]
                .into_iter()
                .chain(checked)
                .map(|it| graph.compile(it))
                .collect(),
        }
    }

    /// Writes the records of the horizon and, if it `needs_guess`, a first guess at those of the last step.
    pub fn terminal_records(&self, equations: &Equations, flow: &mut Flow, needs_guess: bool) {
        let (form, steps, width) = (
            &equations.form,
            flow.level.steps(),
            4 * equations.record_quads(),
        );
        let [running, ending] =
            [steps, steps + 1].map(|row| flow.crowd(equations, row).nodes_only());
        let (nodes, states) = (ending.count(), form.states);
        let values = self.terminal.run_many(nodes, |input| ending.column(input));
        let derivatives = match &self.derivatives {
            Some(program) => program.run_many(nodes, |input| ending.column(input)),
            None => differences(&ending, &values),
        };
        let mut columns = vec![vec![0.0; nodes]; form.width()];
        columns[form.values()].clone_from_slice(&values);
        let read = |columns: &[Vec<f64>], input: Input| match (input, form.column(input)) {
            (Input::Free(k), _) => Column::Each(derivatives[k].clone()),
            (_, Some(column)) => Column::Each(columns[column].clone()),
            _ => running.column(input),
        };
        let settled = self.settled.run_many(nodes, |input| read(&columns, input));
        columns[form.values()].clone_from_slice(&settled);
        let mut completed = form.y_size..form.width();
        if form.choice.is_some() {
            columns[..states].clone_from_slice(&derivatives[..states]);
            columns[completed.clone()].clone_from_slice(&derivatives[states..][..form.z_size]);
            completed = states..form.values().start;
        }
        let completion = self
            .completion
            .run_many(nodes, |input| read(&columns, input));
        columns[completed.clone()].clone_from_slice(&completion);
        let mut all = vec![(steps, columns.clone())];
        if needs_guess && form.choice.is_some() {
            // The control of the horizon would overshoot a steep terminal cost in one step.
            let (gains, dt) = (
                self.gains.run_many(nodes, |input| read(&columns, input)),
                form.horizon - flow.level.times[steps - 1],
            );
            for (i, gains) in gains.into_iter().enumerate() {
                let terms = columns[i]
                    .iter_mut()
                    .zip(gains)
                    .zip(&derivatives[states + i * (states + 1)]);
                terms.for_each(|((slope, gain), bend)| *slope /= 1.0 + (dt * gain * bend).max(0.0));
            }
            let controls = self
                .completion
                .run_many(nodes, |input| read(&columns, input));
            columns[completed].clone_from_slice(&controls);
        }
        all.extend(needs_guess.then_some((steps - 1, columns)));
        for (time, columns) in all {
            for (index, column) in columns.into_iter().enumerate() {
                let entries = flow.records[time * nodes * width + index..]
                    .iter_mut()
                    .step_by(width);
                let is_kept = |value: f64| form.values().contains(&index) || value.abs() < RUNAWAY;
                entries.zip(column).for_each(|(entry, value)| {
                    *entry = if is_kept(value) { value as f32 } else { 0.0 }
                });
            }
        }
    }

    /// Records the `masses` that have met the barrier by the time `since` of the grid, on average at `time`.
    pub fn meet_barrier(
        &self,
        flow: &mut Flow,
        masses: impl Iterator<Item = f64>,
        since: usize,
        time: f64,
    ) {
        for (node, mass) in masses.enumerate().filter(|it| it.1 != 0.0) {
            let [mut place, cell] = flow.level.mesh.cell(node);
            // One who starts beyond it stays there.
            if let Some(program) = self.place.as_ref().filter(|_| since > 0) {
                let nearest = program.run(|input| at(input, &place, &cell, time));
                place[..nearest.len()].copy_from_slice(&nearest);
            }
            let (check, values) = (None, Vec::new());
            flow.exited.push(Exited {
                since,
                time,
                node,
                mass,
                place,
                check,
                values,
            });
        }
    }

    /// Makes `masses` those of the time `since`, less the ones that fail a check then.
    pub fn arrive(&self, equations: &Equations, flow: &mut Flow, masses: &[f32], since: usize) {
        let (time, mut staying) = (flow.level.times[since], masses.to_vec());
        if !equations.exits.checks.is_empty() {
            let crowd = flow.crowd(equations, since).nodes_only();
            let shares = self
                .shares
                .run_many(masses.len(), |input| crowd.column(input));
            for (check, shares) in shares.into_iter().enumerate() {
                for (node, share) in shares.into_iter().enumerate() {
                    let (mass, place) = (
                        share * f64::from(masses[node]),
                        flow.level.mesh.cell(node)[0],
                    );
                    staying[node] -= mass as f32;
                    let (check, values) = (Some(check), Vec::new());
                    flow.exited.extend((mass != 0.0).then_some(Exited {
                        since,
                        time,
                        node,
                        mass,
                        place,
                        check,
                        values,
                    }));
                }
            }
        }
        flow.masses[since] = staying;
    }

    /// Gives those who have exited, from the entry `first` on, their values under the present mean field.
    pub fn pay(&self, flow: &mut Flow, first: usize) {
        for it in &mut flow.exited[first..] {
            let moments = &flow.law[it.since.saturating_sub(usize::from(it.check.is_none()))];
            it.values =
                self.values[it.check.map_or(0, |check| check + 1)].run(|input| match input {
                    Input::Moment(k) => moments[k].into(),
                    _ => at(input, &it.place, &Point::default(), it.time),
                });
        }
    }
}

fn at(input: Input, place: &Point, cell: &Point, time: f64) -> f64 {
    match input {
        Input::X(i) => place.get(i).copied().unwrap_or(0.0),
        Input::Cell(i) => cell[i],
        _ => time,
    }
}

/// What [`Ends::derivatives`] gives, from the tables of the `values`.
fn differences(crowd: &Crowd, values: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let (form, states) = (&crowd.equations.form, 0..crowd.equations.form.states);
    let by = |table: &Vec<f64>, axes: &[usize]| {
        let orders = [0, 1, 2].map(|axis| axes.iter().filter(|&&it| it == axis).count());
        let at_node = |node: usize| {
            let mut sum = 0.0;
            crowd.mesh.around(
                &crowd.mesh.cell(node)[0],
                orders,
                Walls::Blank,
                |it, weight| sum += weight * table[it],
            );
            sum
        };
        (0..table.len()).map(at_node).collect()
    };
    let values = &values[..if form.choice.is_some() {
        1
    } else {
        values.len()
    }];
    let gradients = values
        .iter()
        .flat_map(|table| states.clone().map(move |i| by(table, &[i])));
    let entries = (0..form.states * form.states).filter(|_| form.choice.is_some());
    gradients
        .chain(entries.map(|k| by(&values[0], &[k / form.states, k % form.states])))
        .collect()
}
