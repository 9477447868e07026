//! Steps 1 and 2 of a stage: measure the mean field on a population, and make paths use it.

use std::ops::Range;

use super::engine::Engine;
use super::population::{Needs, Population};
use super::regression::{Descent, Regression};
use super::solution::{RUNNING, Resident};
use crate::Result;
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Cloud, Spread, Stream, Totals, Weighting};

/// One labelled particle in this many is kept out of the fit, to measure its error.
const HELD_OUT: usize = 8;

/// One law's measurements. The terminal law has one node.
pub(super) struct Measured {
    pub nodes: usize,
    pub moments: Totals,
    pub terms: Option<Terms>,
}

/// A law's pair terms: their labels, particles x nodes, and the fit to them.
pub(super) struct Terms {
    pub regression: Regression,
    pub labels: Array,
    damped: Array,
    spreads: Totals,
    errors: Totals,
}

/// A population with room for all that is measured on it.
pub(super) struct Census {
    pub population: Population,
    pub laws: [Measured; 2],
    pub labelled: usize,
}

/// What the host reads of a law after a stage.
#[derive(Debug, Default)]
pub(super) struct Summary {
    /// Per node.
    pub moments: Vec<Vec<Spread>>,
    /// Of each pair term's labels, over all nodes.
    pub labels: Vec<Spread>,
    /// The root mean square of the fit's error on the particles held out.
    pub fit_error: Option<f64>,
}

impl Census {
    pub fn new(
        engine: &Engine,
        steps: usize,
        segments: usize,
        needs: Needs,
        fit_batch: usize,
    ) -> Result<Self> {
        let (gpu, design) = (&engine.gpu, &engine.design);
        let labelled = needs.labelled.min(needs.particles);
        let law = |law: usize, nodes: usize| -> Result<Measured> {
            let shape = [&design.field, &design.terminal_field][law].as_ref();
            let terms = shape.filter(|_| labelled > 0).map(|shape| -> Result<_> {
                let regression = Regression::new(engine, shape, fit_batch)?;
                let quads = labelled * nodes * regression.label_quads();
                Ok(Terms {
                    labels: Array::new(gpu, "labels", quads)?,
                    damped: Array::new(gpu, "labels", quads)?,
                    spreads: Totals::new(gpu, 1, shape.outputs)?,
                    errors: Totals::new(gpu, 1, shape.outputs)?,
                    regression,
                })
            });
            Ok(Measured {
                nodes,
                moments: Totals::new(gpu, nodes, engine.laws[law].averages.moments.quads)?,
                terms: terms.transpose()?,
            })
        };
        Ok(Self {
            population: Population::new(engine, steps, segments, needs)?,
            laws: [law(0, steps + 1)?, law(1, 1)?],
            labelled,
        })
    }

    /// Simulates the population under the present solution, and measures both laws on it.
    /// For direct sums, `window` of the sample is replaced on the way, behind the particles.
    pub fn take(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        noise: (Stream, usize),
        window: Range<usize>,
    ) -> Result<()> {
        let visit = |queue: &mut Queue, node: usize, cloud: &Cloud| -> Result<()> {
            let laws = [(0, node), (1, 0)];
            let count = if node == solution.steps { 2 } else { 1 };
            for (law, node) in laws.into_iter().take(count) {
                self.measure(queue, engine, cloud, law, node)?;
                self.keep(queue, engine, solution, law, node, window.clone())?;
            }
            Ok(())
        };
        self.population.run(queue, engine, solution, noise, visit)
    }

    /// Measures one law's moments and labels on the cloud as it stands.
    pub fn measure(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        cloud: &Cloud,
        law: usize,
        node: usize,
    ) -> Result<()> {
        let (kernels, measured) = (&engine.laws[law], &self.laws[law]);
        let averages = &kernels.averages;
        averages.measure(queue, cloud, None, self.labelled, &measured.moments, node)?;
        let (Some(label), Some(terms)) = (&kernels.label, &measured.terms) else {
            return Ok(());
        };
        let mut rows = Table {
            array: &terms.labels,
            at: node * label.quads,
            stride: measured.nodes * label.quads,
        };
        for (block, count) in cloud.first(self.labelled) {
            let moments = measured.moments.means().repeat(node);
            label.run(
                queue,
                count,
                &[block.records(), block.sums(), moments],
                rows,
            )?;
            rows = rows.skip(count);
        }
        Ok(())
    }

    /// For direct sums: writes the cloud, just measured, over a window of one node's sample.
    pub fn keep(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        law: usize,
        node: usize,
        window: Range<usize>,
    ) -> Result<()> {
        let Some(direct) = &engine.laws[law].direct else {
            return Ok(());
        };
        let moments = self.laws[law].moments.means().repeat(node);
        let (cloud, sample) = (&self.population.cloud, &solution.samples[law]);
        direct.keep(queue, cloud, moments, sample, node, window)
    }

    /// Moves the moments that paths read towards those measured.
    pub fn adopt_moments(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        damping: f64,
    ) -> Result<()> {
        for (measured, table) in self.laws.iter().zip(&solution.moments) {
            engine.blend.run(queue, &measured.moments, table, damping)?;
        }
        Ok(())
    }

    /// Fits one law's network to its labels, or to a damped step towards them.
    pub fn fit(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        law: usize,
        damping: f64,
        descent: &Descent,
    ) -> Result<()> {
        let Measured {
            nodes,
            terms: Some(terms),
            ..
        } = &self.laws[law]
        else {
            return Ok(());
        };
        let (quads, regression) = (solution.fields[law].clone(), &terms.regression);
        let net = solution.net(quads.start);
        let mut goal = &terms.labels;
        if damping > 0.0 {
            regression.damp(queue, net, &terms.labels, damping, &terms.damped)?;
            goal = &terms.damped;
        }
        let (all, held_out) = (self.labelled * nodes, self.labelled / HELD_OUT * nodes);
        let trained = (goal, 0..all - held_out);
        regression.train(queue, engine, (solution, quads), trained, descent)?;
        let tested = if held_out > 0 { all - held_out } else { 0 }..all;
        regression.measure(queue, engine, net, (&terms.labels, tested), &terms.errors)
    }

    /// Reads one law's measurements.
    pub fn summary(&self, queue: &mut Queue, engine: &Engine, law: usize) -> Result<Summary> {
        let measured = &self.laws[law];
        let mut summary = Summary {
            moments: measured.moments.read(queue)?,
            ..Summary::default()
        };
        let Some(terms) = &measured.terms else {
            return Ok(summary);
        };
        let labels = terms.labels.rows(terms.regression.label_quads());
        let labels = labels.skip_quads(engine.design.rows.x);
        let even = Weighting::even(self.labelled * measured.nodes);
        let (quads, cell) = (terms.spreads.quads, terms.spreads.cell(0, 0));
        engine.moments.run(queue, labels, quads, even, cell)?;

        let model = &engine.model;
        let source = if law == RUNNING {
            &model.law
        } else {
            &model.terminal_law
        };
        let size = source.field_values().len();
        summary.labels = terms.spreads.read(queue)?.concat()[..size].to_vec();
        let errors = terms.errors.read(queue)?.concat();
        let squares: f64 = errors.iter().map(Spread::mean_square).sum();
        summary.fit_error = Some((squares / size as f64).sqrt());
        Ok(summary)
    }
}
