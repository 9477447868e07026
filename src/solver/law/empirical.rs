//! Steps 1 and 2 of a stage: measure the mean field on a population, and make paths use it.

use std::ops::Range;
use std::sync::Arc;

use super::crowd::Crowd;
use super::kernels::LawKernels;
use crate::Result;
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Cloud, MeanVariance, Moments, Stream, Totals, Weighting};
use crate::solver::approx::regression::{Descent, Regression};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, TERMINAL};
use crate::solver::simulate::health::{diverged, is_sound, time_of};
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::batching::HELD_OUT;

/// One law's measurements. The terminal law has one node.
pub(crate) struct Measured {
    pub nodes: usize,
    pub moments: Totals,
    pub terms: Option<Terms>,
}

/// A law's pair terms: their labels, particles x nodes, and the fit to them.
pub(crate) struct Terms {
    pub regression: Regression,
    pub labels: Array,
    damped: Array,
    of_labels: Totals,
    errors: Totals,
}

/// A population with room for all that is measured on it.
pub(crate) struct EmpiricalMeasure {
    pub population: Population,
    pub laws: [Measured; 2],
    pub labelled: usize,
    kernels: Arc<LawKernels>,
    reduce: Moments,
}

/// What the host reads of a law after a stage.
#[derive(Debug, Default)]
pub(crate) struct Summary {
    /// Per node.
    pub moments: Vec<Vec<MeanVariance>>,
    /// Of each pair term's labels, over all nodes.
    pub labels: Vec<MeanVariance>,
    /// The root mean square of the fit's error on the particles held out.
    pub fit_error: Option<f64>,
}

impl EmpiricalMeasure {
    pub fn new(
        simulator: &Simulator,
        kernels: &Arc<LawKernels>,
        steps: usize,
        segments: usize,
        needs: Needs,
        fit_batch: usize,
    ) -> Result<Self> {
        let (gpu, design) = (&simulator.gpu, &simulator.design);
        let needs = Needs {
            breaks_ties: simulator.model.law_jumps(),
            ..needs
        };
        let labelled = needs.labelled.min(needs.particles);
        let law = |law: usize, nodes: usize| -> Result<Measured> {
            let shape = [&design.field, &design.terminal_field][law].as_ref();
            let terms = shape.filter(|_| labelled > 0).map(|shape| -> Result<_> {
                let regression = Regression::new(gpu, design, shape, fit_batch)?;
                let quads = labelled * nodes * regression.label_quads();
                Ok(Terms {
                    labels: Array::new(gpu, "labels", quads)?,
                    damped: Array::new(gpu, "labels", quads)?,
                    of_labels: Totals::new(gpu, 1, shape.outputs)?,
                    errors: Totals::new(gpu, 1, shape.outputs)?,
                    regression,
                })
            });
            Ok(Measured {
                nodes,
                moments: Totals::new(gpu, nodes, kernels.averages[law].moments.quads)?,
                terms: terms.transpose()?,
            })
        };
        Ok(Self {
            population: Population::new(simulator, &kernels.averages, steps, segments, needs)?,
            laws: [law(0, steps + 1)?, law(1, 1)?],
            kernels: Arc::clone(kernels),
            reduce: Moments::new(gpu)?,
            labelled,
        })
    }

    /// Simulates the population under the present solution, and measures both laws on it.
    /// For direct sums, `window` of the sample is replaced on the way, behind the particles.
    pub fn simulate(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        noise: (Stream, usize),
        window: Range<usize>,
    ) -> Result<()> {
        let visit = |queue: &mut Queue, node: usize, cloud: &Cloud| -> Result<()> {
            let laws = [(0, node), (1, 0)];
            let count = if node == solution.steps { 2 } else { 1 };
            for (law, node) in laws.into_iter().take(count) {
                self.measure(queue, cloud, law, node)?;
                self.keep(queue, simulator, solution, law, node, window.clone())?;
            }
            Ok(())
        };
        self.population
            .run(queue, simulator, solution, noise, visit)
    }

    /// Simulates the population, and labels it with the pair terms of another.
    pub fn simulate_against(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        noise: (Stream, usize),
        crowd: &Crowd,
    ) -> Result<()> {
        self.population
            .run(queue, simulator, solution, noise, |queue, node, cloud| {
                let sources = crowd.at(queue, node);
                self.measure_over(queue, sources, Some(cloud), RUNNING, node)?;
                match node == solution.steps {
                    true => self.measure_over(queue, sources, Some(cloud), TERMINAL, 0),
                    false => Ok(()),
                }
            })
    }

    /// Measures one law's moments and labels on the cloud as it stands.
    pub fn measure(&self, queue: &mut Queue, cloud: &Cloud, law: usize, node: usize) -> Result<()> {
        self.measure_over(queue, cloud, None, law, node)
    }

    fn measure_over(
        &self,
        queue: &mut Queue,
        sources: &Cloud,
        targets: Option<&Cloud>,
        law: usize,
        node: usize,
    ) -> Result<()> {
        let (averages, measured) = (&self.kernels.averages[law], &self.laws[law]);
        averages.measure(
            queue,
            sources,
            targets,
            self.labelled,
            &measured.moments,
            node,
        )?;
        let cloud = targets.unwrap_or(sources);
        let (Some(label), Some(terms)) = (&self.kernels.labels[law], &measured.terms) else {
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
        simulator: &Simulator,
        solution: &DeviceSolution,
        law: usize,
        node: usize,
        window: Range<usize>,
    ) -> Result<()> {
        let Some(direct) = &simulator.direct[law] else {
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
        solution: &DeviceSolution,
        damping: f64,
    ) -> Result<()> {
        for (measured, table) in self.laws.iter().zip(&solution.moments) {
            self.kernels
                .blend
                .run(queue, &measured.moments, table, damping)?;
        }
        Ok(())
    }

    /// Fits one law's network to its labels, or to a damped step towards them.
    pub fn fit(
        &self,
        queue: &mut Queue,
        solution: &DeviceSolution,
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
        regression.train(queue, (solution, quads), trained, descent)?;
        let tested = if held_out > 0 { all - held_out } else { 0 }..all;
        regression.measure(queue, net, (&terms.labels, tested), &terms.errors)
    }

    /// Reads both laws' measurements, and fails if any shows a blow-up.
    pub fn checked_summaries(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        stage: usize,
    ) -> Result<[Summary; 2]> {
        let summaries = [
            self.summary(queue, simulator, RUNNING)?,
            self.summary(queue, simulator, TERMINAL)?,
        ];
        check_laws(simulator, &summaries, stage)?;
        Ok(summaries)
    }

    /// Reads one law's measurements.
    pub fn summary(&self, queue: &mut Queue, simulator: &Simulator, law: usize) -> Result<Summary> {
        let measured = &self.laws[law];
        let mut summary = Summary {
            moments: measured.moments.read(queue)?,
            ..Summary::default()
        };
        let Some(terms) = &measured.terms else {
            return Ok(summary);
        };
        let labels = terms.labels.rows(terms.regression.label_quads());
        let labels = labels.skip_quads(simulator.design.rows.x);
        let even = Weighting::even(self.labelled * measured.nodes);
        let (quads, cell) = (terms.of_labels.quads, terms.of_labels.cell(0, 0));
        self.reduce.run(queue, labels, quads, even, cell)?;

        let size = simulator.model.laws()[law].field_values().len();
        summary.labels = terms.of_labels.read(queue)?.concat()[..size].to_vec();
        let errors = terms.errors.read(queue)?.concat();
        let squares: f64 = errors.iter().map(MeanVariance::mean_square).sum();
        summary.fit_error = Some((squares / size as f64).sqrt());
        Ok(summary)
    }
}

/// Fails if a moment or a pair term is not sound.
fn check_laws(simulator: &Simulator, summaries: &[Summary], stage: usize) -> Result<()> {
    let model = &simulator.model;
    for (law, summary) in [&model.law, &model.terminal_law].iter().zip(summaries) {
        let nodes = summary.moments.len();
        let mut rows = summary.moments.iter();
        if let Some(node) = rows.position(|row| !row.iter().all(is_sound)) {
            let time = time_of(node, nodes, simulator.design.timeline);
            return Err(diverged("an average E(...)", "", time, stage));
        }
        let fields = law.fields.iter();
        let names = fields.flat_map(|field| field.values.iter().map(|_| &field.name));
        if let Some((name, _)) = names.zip(&summary.labels).find(|(_, s)| !is_sound(s)) {
            let what = format!("the pair term `{name}`, by then or earlier,");
            return Err(diverged(&what, "", model.horizon, stage));
        }
    }
    Ok(())
}
