//! Fits one network to labelled rows by least squares.

use std::ops::Range;

use super::solution::DeviceSolution;
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Gpu, Queue};
use crate::kernels::{
    Design, Fit, Gradient, Map, Moments, Net, Place, Shape, Step, Totals, Weighting, Weights,
};
use crate::solver::tuning::batching::PASS_ROWS;

pub(crate) struct Regression {
    fit: Fit,
    moments: Moments,
    /// From a label and the network's error there to a label between the two.
    damp: Map,
}

/// The optimiser steps of one call.
pub(crate) struct Descent<'a> {
    /// Their numbers among all steps on the network, from 0.
    pub updates: Range<usize>,
    /// The learning rate, by the share of these steps that is done.
    pub rate: &'a dyn Fn(f64) -> f64,
    pub weight_decay: f64,
}

impl Descent<'_> {
    /// The steps on these quads of the weights.
    pub fn steps<'a>(
        &self,
        weights: &'a Weights,
        quads: Range<usize>,
    ) -> impl Iterator<Item = Step<'a>> {
        let count = self.updates.len() as f64;
        self.updates
            .clone()
            .enumerate()
            .map(move |(index, update)| Step {
                weights,
                quads: quads.clone(),
                rate: (self.rate)((index as f64 + 0.5) / count),
                weight_decay: self.weight_decay,
                update: update + 1,
            })
    }
}

impl Regression {
    pub fn new(gpu: &Gpu, design: &Design, shape: &Shape, batch: usize) -> Result<Self> {
        let fit = Fit::new(gpu, &Gradient::new(gpu, design), shape, PASS_ROWS, batch)?;

        let (point, width) = (4 * shape.point, 4 * (shape.point + shape.outputs));
        let mut graph = Graph::default();
        let mut row: Vec<Id> = (0..width).map(|i| graph.input(Input::Free(i))).collect();
        for (output, label) in row[point..].iter_mut().enumerate() {
            let (damping, error) = (graph.input(Input::Time), graph.input(Input::Field(output)));
            let pull = graph.mul(damping, error);
            *label = graph.add(*label, pull);
        }
        let place = |input: Input| match input {
            Input::Free(column) => Place::Column(0, column),
            Input::Field(column) => Place::Column(1, column),
            _ => Place::Scalar,
        };
        Ok(Self {
            damp: Map::new(gpu, "damp", &graph, &row, place)?,
            fit,
            moments: Moments::new(gpu)?,
        })
    }

    /// The width of a row of labels.
    pub fn label_quads(&self) -> usize {
        self.damp.quads
    }

    /// Trains the network in `quads` of the solution's weights on some rows of `labels`.
    pub fn train(
        &self,
        queue: &mut Queue,
        (solution, quads): (&DeviceSolution, Range<usize>),
        (labels, among): (&Array, Range<usize>),
        descent: &Descent,
    ) -> Result<()> {
        let net = solution.net(quads.start);
        let steps: Vec<Step> = descent.steps(&solution.weights, quads).collect();
        self.fit.descend(queue, net, (labels, among), &steps)
    }

    /// Shows `visit` the network's errors on `rows` of the labels, a run of rows at a time.
    pub fn errors(
        &self,
        queue: &mut Queue,
        net: Net,
        (labels, rows): (&Array, Range<usize>),
        mut visit: impl FnMut(&mut Queue, &Array, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        for first in rows.clone().step_by(self.fit.rows) {
            let among = first..rows.end.min(first + self.fit.rows);
            self.fit.test(queue, net, labels, among.clone())?;
            visit(queue, &self.fit.errors, among)?;
        }
        Ok(())
    }

    /// Writes the mean and variance of the network's errors on `rows` of the labels to `totals`.
    pub fn measure(
        &self,
        queue: &mut Queue,
        net: Net,
        (labels, rows): (&Array, Range<usize>),
        totals: &Totals,
    ) -> Result<()> {
        self.errors(
            queue,
            net,
            (labels, rows.clone()),
            |queue, errors, among| {
                let weighting = Weighting {
                    weights: [1.0 / rows.len() as f64, 0.0],
                    adding: among.start > rows.start,
                    ..Weighting::even(among.len())
                };
                let (source, cell) = (errors.rows(totals.quads), totals.cell(0, 0));
                self.moments
                    .run(queue, source, totals.quads, weighting, cell)
            },
        )
    }

    /// Fills `damped` with the labels, moved by the share `damping` towards the network's outputs.
    pub fn damp(
        &self,
        queue: &mut Queue,
        net: Net,
        labels: &Array,
        damping: f64,
        damped: &Array,
    ) -> Result<()> {
        let width = self.label_quads();
        let all = (labels, 0..labels.quads() / width);
        self.errors(queue, net, all, |queue, errors, among| {
            let tables = [
                labels.rows(width).skip(among.start),
                errors.rows(self.fit.shape.outputs),
            ];
            let results = damped.rows(width).skip(among.start);
            self.damp
                .run_with(queue, among.len(), &tables, damping, results)
        })
    }
}
