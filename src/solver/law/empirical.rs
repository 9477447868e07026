//! Steps 1 and 2 of a stage: measure the mean field on a population, and make paths use it.

use std::ops::Range;
use std::sync::Arc;

use super::crowd::Crowd;
use super::kernels::LawKernels;
use crate::Result;
use crate::gpu::{Array, Pending, Queue, Table};
use crate::kernels::{Cloud, Map, MeanVariance, Moments, Stream, Totals, Wave, Weighting};
use crate::solver::approx::regression::{Descent, Regression};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution, TERMINAL};
use crate::solver::simulate::health::{diverged, is_sound, time_of};
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::batching::HELD_OUT;
use crate::solver::tuning::rates::WEIGHT_DECAY;

/// One law's measurements. The terminal law has one node.
pub(crate) struct Measured {
    pub nodes: usize,
    pub moments: Totals,
    /// Those of one wave, before they join the rest.
    of_wave: Totals,
    pub terms: Option<Terms>,
}

impl Measured {
    fn own_moments(&self, wave: Wave) -> &Totals {
        if wave.is_whole() {
            &self.moments
        } else {
            &self.of_wave
        }
    }
}

/// Each law that a cloud shows, with the slices that it is measured on. The terminal law's one node is 0.
pub(crate) fn by_law(cloud: &Cloud, steps: usize) -> impl Iterator<Item = (usize, Cloud)> + use<> {
    let terminal = cloud
        .nodes
        .contains(&steps)
        .then(|| (TERMINAL, cloud.at(steps).standing_at(0..1)));
    [(RUNNING, cloud.clone())].into_iter().chain(terminal)
}

/// A law's pair terms: their labels, particles x nodes, and the fit to them.
pub(crate) struct Terms {
    pub regression: Regression,
    /// From a particle's record and sums to its row of labels: the network's point, then the pair terms.
    label: Map,
    point_quads: usize,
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
                let (mut graph, stated) =
                    (simulator.model.graph.clone(), simulator.model.laws()[law]);
                let row = [design.point(&mut graph, shape), stated.field_values()].concat();
                Ok(Terms {
                    label: Map::new(gpu, "labels", &graph, &row, |input| {
                        kernels.averages[law].place(input)
                    })?,
                    point_quads: shape.point,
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
                of_wave: Totals::new(gpu, nodes, kernels.averages[law].moments.quads)?,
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
        let visit = |queue: &mut Queue, cloud: &Cloud| -> Result<()> {
            for (law, cloud) in by_law(cloud, solution.steps) {
                self.measure(queue, &cloud, law)?;
                self.keep(queue, simulator, solution, (&cloud, law), window.clone())?;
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
            .run(queue, simulator, solution, noise, |queue, cloud| {
                let sources = by_law(&crowd.during(cloud.nodes.clone()), solution.steps);
                sources.zip(by_law(cloud, solution.steps)).try_for_each(
                    |((law, sources), (_, own))| {
                        self.measure_over(queue, &sources, Some(&own), law)
                    },
                )
            })
    }

    /// Measures one law's moments and labels on the cloud as it stands, in the rows of its nodes.
    pub fn measure(&self, queue: &mut Queue, cloud: &Cloud, law: usize) -> Result<()> {
        self.measure_over(queue, cloud, None, law)
    }

    fn measure_over(
        &self,
        queue: &mut Queue,
        sources: &Cloud,
        targets: Option<&Cloud>,
        law: usize,
    ) -> Result<()> {
        let (averages, measured) = (&self.kernels.averages[law], &self.laws[law]);
        let (wave, node) = (sources.wave, sources.nodes.start);
        let totals = measured.own_moments(wave);
        let (labels, moments) = (wave.labels(self.labelled), totals.means().repeat(node));
        let labelled = labels.len();
        averages.measure(queue, sources, targets, labelled, totals, node)?;
        if !wave.is_whole() {
            let weighting = wave.of(Weighting {
                slices: sources.nodes.len(),
                ..Weighting::even(1)
            });
            self.reduce.run(
                queue,
                moments,
                totals.quads,
                weighting,
                measured.moments.cell(node, 0),
            )?;
        }

        let cloud = targets.unwrap_or(sources);
        let Some(terms @ Terms { label, .. }) = &measured.terms else {
            return Ok(());
        };
        let mut rows = Table {
            array: &terms.labels,
            at: (labels.start * measured.nodes + node) * label.quads,
            stride: measured.nodes * label.quads,
            pitch: label.quads,
        };
        for (block, count) in cloud.first(labelled) {
            label.run(
                queue,
                cloud.extent(count),
                &[block.records(), block.sums(), moments],
                rows,
            )?;
            rows = rows.skip(count);
        }
        Ok(())
    }

    /// For direct sums: writes the cloud, just measured, over a window of its nodes' samples.
    pub fn keep(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        (cloud, law): (&Cloud, usize),
        window: Range<usize>,
    ) -> Result<()> {
        let Some(direct) = simulator.direct[law]
            .as_ref()
            .filter(|_| cloud.wave.is_first())
        else {
            return Ok(());
        };
        let totals = self.laws[law].own_moments(cloud.wave);
        cloud.nodes.clone().try_for_each(|node| {
            direct.keep(
                queue,
                &cloud.at(node),
                totals.means().repeat(node),
                &solution.samples[law],
                node,
                window.clone(),
            )
        })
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

    /// Fits each law's network to its labels, or to a damped step towards them. `solution` counts the steps.
    pub fn fit(
        &self,
        queue: &mut Queue,
        (solution, on_device): (&mut Solution, &DeviceSolution),
        damping: f64,
        (steps, rate): (usize, &dyn Fn(f64) -> f64),
    ) -> Result<()> {
        for (law, state) in solution.laws.iter_mut().enumerate() {
            if let Some(network) = state
                .network
                .as_mut()
                .filter(|_| self.laws[law].terms.is_some())
            {
                let updates = network.count_updates(steps);
                self.fit_law(
                    queue,
                    on_device,
                    law,
                    damping,
                    &Descent {
                        updates,
                        rate,
                        weight_decay: WEIGHT_DECAY,
                    },
                )?;
            }
        }
        Ok(())
    }

    fn fit_law(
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

    /// Both laws' measurements. Reading them fails if any shows a blow-up.
    pub fn checked_summaries<'a>(
        &self,
        queue: &mut Queue,
        simulator: &'a Simulator,
        stage: usize,
    ) -> Result<Pending<'a, [Summary; 2]>> {
        let (running, terminal) = (
            self.summary(queue, simulator, RUNNING)?,
            self.summary(queue, simulator, TERMINAL)?,
        );
        Ok(Pending::new(move |queue| {
            let summaries = [running.wait(queue)?, terminal.wait(queue)?];
            check_laws(simulator, &summaries, stage)?;
            Ok(summaries)
        }))
    }

    /// One law's measurements.
    pub fn summary<'a>(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        law: usize,
    ) -> Result<Pending<'a, Summary>> {
        let measured = &self.laws[law];
        let summary = measured.moments.fetch(queue).map(|moments| Summary {
            moments,
            ..Summary::default()
        });
        let Some(terms) = &measured.terms else {
            return Ok(summary);
        };
        let labels = terms.labels.rows(terms.regression.label_quads());
        let labels = labels.skip_quads(terms.point_quads);
        let even = Weighting::even(self.labelled * measured.nodes);
        let (quads, cell) = (terms.of_labels.quads, terms.of_labels.cell(0, 0));
        self.reduce.run(queue, labels, quads, even, cell)?;
        let size = simulator.model.laws()[law].field_values().len();
        let (labels, errors) = (terms.of_labels.fetch(queue), terms.errors.fetch(queue));
        Ok(Pending::new(move |queue| {
            let squares: f64 = errors
                .wait(queue)?
                .iter()
                .flatten()
                .map(MeanVariance::mean_square)
                .sum();
            Ok(Summary {
                labels: labels.wait(queue)?.concat()[..size].to_vec(),
                fit_error: Some((squares / size as f64).sqrt()),
                ..summary.wait(queue)?
            })
        }))
    }
}

/// Fails if a moment or a pair term is not sound.
fn check_laws(simulator: &Simulator, summaries: &[Summary], stage: usize) -> Result<()> {
    let model = &simulator.model;
    for (law, summary) in [&model.law, &model.terminal_law].iter().zip(summaries) {
        let nodes = summary.moments.len();
        let mut rows = summary.moments.iter();
        if let Some(node) = rows.position(|row| !row.iter().all(is_sound)) {
            let time = time_of(node, nodes, &simulator.design.timeline);
            return Err(diverged(model, "an average E(...)", "", time, stage));
        }
        let fields = law.fields.iter();
        let names = fields.flat_map(|field| field.values.iter().map(|_| &field.name));
        if let Some((name, _)) = names.zip(&summary.labels).find(|(_, s)| !is_sound(s)) {
            let what = format!("the pair term `{name}`, by then or earlier,");
            return Err(diverged(model, &what, "", model.horizon, stage));
        }
    }
    Ok(())
}
