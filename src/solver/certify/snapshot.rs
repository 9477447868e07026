//! A simulation's sampled paths at one time, and the expressions through which X reaches the reported numbers.

use crate::expr::{Column, Graph, Id, Input, Reads};
use crate::problem::{Cloud, Model};
use crate::solver::estimate::statistics::size_of;
use crate::solver::records::{Series, Simulation};

/// The paths that the averages are taken over. They need only be of the right size.
const AVERAGED: usize = 48;
/// Of a long vector, this many components stand for all.
const MOST_COMPONENTS: usize = 12;

/// An error that the estimate has left out.
pub(super) struct Doubt {
    pub number: String,
    pub relative: f64,
    pub advice: String,
}

/// One expression in a reported number.
pub(super) struct Term {
    pub number: String,
    /// What that number's error is relative to.
    pub size: f64,
    pub root: Id,
    /// Whether it reads the terminal law.
    pub is_terminal: bool,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// The number is its mean and spread, of which this is the spread as it stands.
    Reported(f64),
    /// Its mean, times this, is a part of Y or of the cost.
    Expected(f64),
    /// It is the drift of X.
    Rate,
}

pub(super) struct Snapshot<'a> {
    pub model: &'a Model,
    /// An extension of the model's.
    pub graph: Graph,
    pub node: usize,
    pub count: usize,
    /// By component and path.
    pub x: Vec<Vec<f64>>,
    y: Vec<Vec<f64>>,
    time: f64,
    /// Per law, its moments and one particle's pair terms.
    averages: [(Vec<f64>, Vec<f64>); 2],
    pub terms: Vec<Term>,
}

impl<'a> Snapshot<'a> {
    pub fn new(model: &'a Model, simulation: &Simulation, node: usize) -> Self {
        let (times, time) = (simulation.times.len(), simulation.times[node]);
        let columns = |variables: &[Series]| -> Vec<Vec<f64>> {
            let of_variable = variables
                .iter()
                .flat_map(|it| (0..it.size).map(move |i| (it, i)));
            let column = |(it, i): (&Series, usize)| {
                it.paths
                    .iter()
                    .skip(node * it.size + i)
                    .step_by(times * it.size)
                    .map(|&it| it.into())
                    .collect()
            };
            of_variable.map(column).collect()
        };
        let (forward, rest) = simulation.variables.split_at(model.forward.len());
        let (mut x, y) = (columns(forward), columns(&rest[..model.backward.len()]));
        let count = x[0].len();
        // The paths do not say who has exited, so everybody counts as alive.
        x.resize(model.x_size(), vec![1.0; count]);
        let rows = |columns: &[Vec<f64>]| {
            (0..count.min(AVERAGED))
                .map(|path| columns.iter().map(|it| it[path]).collect())
                .collect()
        };
        let cloud = Cloud {
            time,
            x: rows(&x),
            y: rows(&y),
            z: vec![vec![0.0; model.z_size()]; AVERAGED],
            weights: Vec::new(),
        };
        let averages = model.laws().map(|law| {
            let mut found = law.evaluate(&model.graph, &cloud);
            (found.moments, found.fields.pop().unwrap_or_default())
        });
        let mut graph = model.graph.clone();
        let terms = terms(model, &mut graph, simulation, node);
        Self {
            model,
            graph,
            node,
            count,
            x,
            y,
            time,
            averages,
            terms,
        }
    }

    /// The value of `input` on each path, or on one.
    pub fn column(&self, input: Input, is_terminal: bool, path: Option<usize>) -> Column {
        let of_paths = |values: &Vec<f64>| {
            path.map_or_else(
                || Column::Each(values.clone()),
                |path| Column::Same(values[path]),
            )
        };
        let (moments, fields) = &self.averages[usize::from(is_terminal)];
        match input {
            Input::X(i) => of_paths(&self.x[i]),
            Input::Y(i) => of_paths(&self.y[i]),
            Input::Time => Column::Same(self.time),
            Input::Moment(k) => Column::Same(moments[k]),
            Input::Field(k) => Column::Same(fields.get(k).copied().unwrap_or(0.0)),
            _ => Column::Same(0.0),
        }
    }
}

fn terms(model: &Model, graph: &mut Graph, simulation: &Simulation, node: usize) -> Vec<Term> {
    let (is_last, mut terms) = (node + 1 == simulation.times.len(), Vec::new());
    let mut add = |series: &Series, roots: &[Id], is_terminal: bool, kind: Option<Kind>| {
        let size = size_of(series, &simulation.times);
        for (i, &root) in roots
            .iter()
            .enumerate()
            .step_by(roots.len().div_ceil(MOST_COMPONENTS))
        {
            let kind = kind.unwrap_or(Kind::Reported(series.std[node][i]));
            terms.push(Term {
                number: format!("the mean or spread of `{}`", series.name),
                size,
                root,
                is_terminal,
                kind,
            });
        }
    };
    let mut series = simulation.variables.iter();
    for (variable, series) in model.forward.iter().zip(&mut series) {
        add(
            series,
            &Vec::from_iter(variable.range.clone().map(|i| graph.input(Input::X(i)))),
            false,
            None,
        );
        add(
            series,
            &model.drift[variable.range.clone()],
            false,
            Some(Kind::Rate),
        );
    }
    for (variable, series) in model.backward.iter().zip(&mut series) {
        add(
            series,
            &model.driver[variable.range.clone()],
            false,
            Some(Kind::Expected(0.5 * model.horizon)),
        );
        for kind in [None, Some(Kind::Expected(1.0))]
            .into_iter()
            .filter(|_| is_last)
        {
            add(series, &model.terminal[variable.range.clone()], true, kind);
        }
    }
    for (quantity, series) in model.observed.iter().zip(series) {
        add(series, &quantity.values, false, None);
    }
    if let Some((cost, expected)) = model.cost.zip(simulation.cost) {
        let parts = [
            (cost.running, false, 0.5 * model.horizon),
            (cost.terminal, true, 1.0),
        ];
        terms.extend(parts.into_iter().filter(|it| is_last || !it.1).map(
            |(root, is_terminal, weight)| Term {
                number: "the expected cost".into(),
                size: expected.size,
                root,
                is_terminal,
                kind: Kind::Expected(weight),
            },
        ));
    }
    // The paths hold no Z, and a control that reads Y is known only where they went.
    terms.retain(|it| {
        !(matches!(it.kind, Kind::Reported(_)) && graph.reads(it.root, Reads::BACKWARD))
    });
    terms
}
