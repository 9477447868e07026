//! What the sweeps evaluate at a node, derived from a problem's form for a grid.

use std::collections::BTreeSet;

use super::exits::Exits;
use super::soften::{Softened, rounded, soften};
use crate::expr::{Graph, Id, Input, Interval, Op, Reads};
use crate::problem::GridForm;

/// A pivot below this share of its variance is the rounding of a covariance that has no full rank.
const DEGENERATE: f64 = 1e-6;
/// A range this wide is that of a search with no bounds.
const UNBOUNDED: f64 = 1e15;

#[derive(Debug, Clone)]
pub(crate) struct Equations {
    /// Its graph holds all that follows.
    pub form: GridForm,
    pub drift: Vec<Id>,
    /// At most one direction of noise for each state, which together have the diffusion's covariance.
    pub columns: Vec<Vec<Id>>,
    /// Whether the noise reads the record. It is then taken with the drift, and otherwise in a pass for each column.
    pub is_joint: bool,
    pub rates: Vec<Id>,
    pub terminal: Vec<Softened>,
    pub exits: Exits,
    /// Per state, whether a game's value can depend on it.
    pub matters: Vec<bool>,
    /// Per state, how fast its drift falls as the value's slope in it rises.
    pub gains: Vec<Id>,
}

impl Equations {
    pub fn of(form: &GridForm) -> Self {
        let (mut form, states) = (form.clone(), form.states);
        let mut graph = std::mem::take(&mut form.graph);
        let mut softened = |roots: &[Id]| -> Vec<Id> {
            roots
                .iter()
                .map(|&root| soften(&mut graph, root, states).mean)
                .collect()
        };
        let (drift, rates) = (softened(&form.drift), softened(&form.rates));
        let terminal = |&root: &Id| {
            let mut softened = soften(&mut graph, root, states);
            let smooth = rounded(&mut graph, root, states);
            let lift = graph.sub(smooth, root);
            softened.mean = graph.add(softened.mean, lift);
            softened
        };
        Self {
            terminal: form.terminal.iter().map(terminal).collect(),
            columns: columns(&mut graph, &form),
            is_joint: form
                .diffusion
                .iter()
                .any(|&id| graph.reads(id, Reads::BACKWARD)),
            exits: Exits::of(&mut graph, &form),
            matters: matters(&graph, &form),
            gains: gains(&mut graph, &form),
            drift,
            rates,
            form: GridForm { graph, ..form },
        }
    }

    /// Whether a constant can be taken from the values at each step, since nothing reads them.
    pub fn is_levelled(&self) -> bool {
        self.form.choice.is_some() && self.form.exits.is_empty()
    }

    /// Whether nothing jumps, has a kink or ends a path. A control's own bounds and search do not count.
    pub fn is_smooth(&self) -> bool {
        let form = &self.form;
        let bodies = form.laws.iter().flat_map(|law| law.bodies());
        let roots: Vec<Id> = [
            &form.drift[..],
            &form.diffusion,
            &form.rates,
            &form.terminal,
        ]
        .concat()
        .into_iter()
        .chain(bodies)
        .collect();
        let mut rough = form
            .graph
            .applications(&roots, |op| op.jumps() || op.kinks())
            .into_iter();
        form.exits.is_empty()
            && !form.boundary.stops_y()
            && !rough.any(|id| form.graph.reads(id, Reads::OWN.or(Reads::OTHER)))
    }

    /// Whether the best controls are bounded, and may jump from one value to another.
    pub fn may_switch(&self) -> bool {
        let (controls, graph) = (
            self.form.choice.as_ref().map_or(&[][..], |it| &it.optimal),
            &self.form.graph,
        );
        let ranges = graph.compile(controls).bounds(|_| Interval::ALL);
        !graph.applications(controls, Op::jumps).is_empty()
            && ranges.iter().all(|it| it.width() < UNBOUNDED)
    }

    /// The quads of a node's record.
    pub fn record_quads(&self) -> usize {
        self.form.width().div_ceil(4)
    }

    /// The numbers of moments and of pair terms of the running law (0) or the terminal one (1).
    pub fn law_sizes(&self, law: usize) -> [usize; 2] {
        let law = &self.form.laws[law];
        [
            law.moments.len(),
            law.fields.iter().map(|it| it.values.len()).sum(),
        ]
    }

    /// The inputs of the drift and the diffusion.
    pub fn dynamic_inputs(&self) -> BTreeSet<Input> {
        (self.form.graph).inputs(&[&self.form.drift[..], &self.form.diffusion].concat())
    }
}

fn columns(graph: &mut Graph, form: &GridForm) -> Vec<Vec<Id>> {
    let (rows, zero): (Vec<&[Id]>, _) = (
        form.diffusion.chunks(form.noise).collect(),
        graph.constant(0.0),
    );
    let mut columns: Vec<Vec<Id>> = (0..form.noise)
        .map(|j| rows.iter().map(|row| row[j]).collect())
        .collect();
    columns.retain(|column| column.iter().any(|&id| id != zero));
    let is_constant = graph.inputs(&form.diffusion).is_empty();
    let noisy = rows.iter().filter(|row| row.iter().any(|&id| id != zero));
    if !is_constant && columns.len() <= noisy.count() {
        return columns;
    }
    // Cholesky's factor has zeros, and a column that leaves an axis alone needs no interpolation along it.
    columns.clear();
    for (j, row) in rows.iter().enumerate() {
        let mut left = |i: usize| {
            let [a, b] = [i, j].map(|k| Vec::from_iter(columns.iter().map(|column| column[k])));
            let (whole, taken) = (graph.dot(rows[i], row), graph.dot(&a, &b));
            graph.sub(whole, taken)
        };
        let covariances: Vec<Id> = (0..rows.len())
            .map(|i| if i < j { zero } else { left(i) })
            .collect();
        let variance = graph.dot(row, row);
        let least = graph.scale(DEGENERATE, variance);
        let (is_sound, pivot) = (
            graph.less(least, covariances[j]),
            graph.sqrt(covariances[j]),
        );
        let entry = |&covariance: &Id| {
            let entry = graph.div(covariance, pivot);
            graph.only_where(is_sound, entry)
        };
        let column: Vec<Id> = covariances.iter().map(entry).collect();
        columns.extend(column.iter().any(|&id| id != zero).then_some(column));
    }
    columns
}

/// A slope that is 0 by the equations' form stays exactly that, where differences would leave rounding.
fn matters(graph: &Graph, form: &GridForm) -> Vec<bool> {
    let mut roots = [&form.rates[..], &form.terminal, &form.exits].concat();
    loop {
        let mut inputs = graph.inputs(&roots);
        if inputs.iter().any(|input| matches!(input, Input::Field(_))) {
            for law in &form.laws {
                let sums = law.sums.iter().map(|sum| sum.body);
                inputs.extend(graph.inputs(&Vec::from_iter(sums.chain(law.field_values()))));
            }
        }
        let is_read = |i: usize| inputs.contains(&Input::X(i)) || inputs.contains(&Input::Cell(i));
        let (matters, before) = (Vec::from_iter((0..form.states).map(is_read)), roots.len());
        for i in (0..form.states).filter(|&i| matters[i]) {
            let moves = form.diffusion[i * form.noise..][..form.noise]
                .iter()
                .chain([&form.drift[i]]);
            roots.extend(Vec::from_iter(moves.filter(|id| !roots.contains(id))));
        }
        if roots.len() == before {
            return matters;
        }
    }
}

fn gains(graph: &mut Graph, form: &GridForm) -> Vec<Id> {
    let Some(choice) = &form.choice else {
        return Vec::new();
    };
    let drift = graph.substitute(&form.drift, |_, input| match input {
        Input::Y(i) => choice.optimal.get(i.checked_sub(form.states)?).copied(),
        _ => None,
    });
    let gain = |(i, drift): (usize, Id)| {
        let slope = graph.gradient(drift, &[Input::Y(i)])[0];
        graph.neg(slope)
    };
    drift.into_iter().enumerate().map(gain).collect()
}
