//! A solution on one grid: the records, masses and mean field of each time, and those as weighted particles.

use std::borrow::Cow;

use super::super::frame::Level;
use crate::expr::{Column, Input};
use crate::kernels::grid::{Equations, Mesh, Point, Transfer};

/// A kernel estimate gets the bandwidth that a population of (nodes / this)^5 would, which is about a cell.
const NODES_PER_BANDWIDTH: f64 = 9.0;

/// Per time of a grid and then for the terminal law, a row: the moments, and then each node's pair terms.
pub(crate) type MeanField = Vec<Vec<f32>>;

#[derive(Clone)]
pub(crate) struct Flow {
    pub level: Level,
    /// Times by nodes by whole quads.
    pub records: Vec<f32>,
    /// Per time, of those who have yet to exit. Cubic weights can make one slightly negative.
    pub masses: Vec<Vec<f32>>,
    /// In the order of their times.
    pub exited: Vec<Exited>,
    pub law: MeanField,
    /// The relative error that the fixed point of the mean field has been left with.
    pub unsettled: f64,
}

/// The mass that exits near one node in one step.
#[derive(Debug, Clone)]
pub(crate) struct Exited {
    /// The first time of the grid at which it has.
    pub since: usize,
    pub time: f64,
    pub node: usize,
    pub mass: f64,
    pub place: Point,
    /// The check that it failed, unless it met the barrier.
    pub check: Option<usize>,
    pub values: Vec<f64>,
}

impl Flow {
    pub fn blank(equations: &Equations, level: Level) -> Self {
        let (nodes, times) = (level.mesh.count(), level.times.len());
        let row = |law: usize| {
            let [moments, fields] = equations.law_sizes(law);
            vec![0.0; moments + nodes * fields]
        };
        Self {
            records: vec![0.0; times * nodes * 4 * equations.record_quads()],
            masses: vec![Vec::new(); times],
            exited: Vec::new(),
            law: std::iter::repeat_n(row(0), times).chain([row(1)]).collect(),
            unsettled: 0.0,
            level,
        }
    }

    /// The records of one time.
    pub fn records_at(&self, time: usize) -> &[f32] {
        let each = self.records.len() / self.level.times.len();
        &self.records[time * each..][..each]
    }

    /// The particles of a row of the mean field: the nodes, and then those who have exited.
    pub fn crowd<'a>(&'a self, equations: &'a Equations, row: usize) -> Crowd<'a> {
        let time = row.min(self.level.steps());
        Crowd {
            equations,
            mesh: &self.level.mesh,
            clock: self.level.times[time],
            masses: &self.masses[time],
            records: self.records_at(time),
            exited: Cow::Borrowed(
                &self.exited[..self.exited.partition_point(|it| it.since <= time)],
            ),
            law: row - time,
            row: Cow::Borrowed(&self.law[row]),
            sums: Vec::new(),
        }
    }
}

/// The mean field of one grid on another, linear in time.
pub(crate) fn resampled(
    equations: &Equations,
    law: &MeanField,
    from: &Level,
    to: &Level,
) -> MeanField {
    let transfer = Transfer::new(&from.mesh, &to.mesh);
    let moved = |(index, row): (usize, &Vec<f32>)| -> Vec<f32> {
        let [moments, fields] = equations.law_sizes(index / from.times.len());
        let terms = transfer.sample(row[moments..].iter().map(|&it| it.into()).collect(), fields);
        row[..moments]
            .iter()
            .copied()
            .chain(terms.into_iter().map(|it| it as f32))
            .collect()
    };
    let mut rows: MeanField = law.iter().enumerate().map(moved).collect();
    let terminal = rows.pop();
    let between = |&time: &f64| {
        let step = from
            .times
            .partition_point(|&it| it <= time)
            .clamp(1, from.steps())
            - 1;
        let share = ((time - from.times[step]) / (from.times[step + 1] - from.times[step])) as f32;
        rows[step]
            .iter()
            .zip(&rows[step + 1])
            .map(|(a, b)| a + share * (b - a))
            .collect()
    };
    to.times.iter().map(between).chain(terminal).collect()
}

/// Weighted particles at one time.
#[derive(Clone)]
pub(crate) struct Crowd<'a> {
    pub equations: &'a Equations,
    pub mesh: &'a Mesh,
    pub clock: f64,
    pub masses: &'a [f32],
    pub records: &'a [f32],
    pub exited: Cow<'a, [Exited]>,
    /// Which law `row` is of.
    pub law: usize,
    pub row: Cow<'a, [f32]>,
    /// Each pair sum that has been taken, at every node.
    pub sums: Vec<Vec<f64>>,
}

impl Crowd<'_> {
    pub fn count(&self) -> usize {
        self.mesh.count() + self.exited.len()
    }

    /// The same without those who have exited.
    pub fn nodes_only(self) -> Self {
        let exited = Cow::default();
        Self { exited, ..self }
    }

    /// They add up to 1, whatever rounding has lost.
    pub fn weights(&self) -> Vec<f64> {
        let masses = self.masses.iter().map(|&mass| f64::from(mass));
        let mut weights: Vec<f64> = masses.chain(self.exited.iter().map(|it| it.mass)).collect();
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        weights
    }

    /// One input at every particle.
    pub fn column(&self, input: Input) -> Column {
        let (form, [moments, fields]) = (&self.equations.form, self.equations.law_sizes(self.law));
        let strided = |table: &[f32], stride: usize| {
            Vec::from_iter(table.iter().step_by(stride).map(|&it| f64::from(it)))
        };
        let mut values = match input {
            Input::Time => return Column::Same(self.clock),
            Input::Moment(k) => return Column::Same(self.row[k].into()),
            Input::Count => {
                let nodes = self.mesh.counts().into_iter().min().unwrap_or(1);
                return Column::Same((nodes as f64 / NODES_PER_BANDWIDTH).powi(5));
            }
            Input::X(i) if i == form.states => vec![1.0; self.mesh.count()],
            Input::X(i) => self.mesh.along(i, &self.mesh.axes[i].nodes),
            Input::Cell(i) => self.mesh.along(i, &self.mesh.axes[i].widths),
            Input::Field(k) => strided(&self.row[moments + k..], fields),
            Input::Sum(k) => self.sums[k].clone(),
            _ => match form.column(input) {
                Some(column) => strided(&self.records[column..], 4 * self.equations.record_quads()),
                None => return Column::Same(0.0),
            },
        };
        for exited in self.exited.iter() {
            values.push(match input {
                Input::X(i) if i < form.states => exited.place[i],
                Input::Y(i) if form.values().contains(&i) => exited.values[i - form.values().start],
                Input::Field(_) | Input::Sum(_) => values[exited.node],
                _ => 0.0,
            });
        }
        Column::Each(values)
    }

    /// The same, with an entry for each.
    pub fn values(&self, input: Input) -> Vec<f64> {
        match self.column(input) {
            Column::Same(value) => vec![value; self.count()],
            Column::Each(values) => values,
        }
    }
}

/// The mean of some values, of which those with no weight may be undefined.
pub(crate) fn mean(weights: &[f64], values: impl IntoIterator<Item = f64>) -> f64 {
    // Ghosts and the far corners of a box hold a trace of mass where no agent goes.
    let terms = weights
        .iter()
        .zip(values)
        .filter(|(weight, value)| value.is_finite() || weight.abs() > 1e-7);
    terms.map(|(weight, value)| weight * value).sum()
}
