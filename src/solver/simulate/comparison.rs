//! A population's distance from a reference that the caller gives. Nothing here feeds back into a
//! solve.

use std::ops::Range;

use super::population::Population;

use super::simulator::Simulator;
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Pending, Queue, Table};
use crate::kernels::{
    Averages, Cloud, Extrapolate, Map, MeanVariance, Moments, Place, Scenarios, Slots, Totals,
};
use crate::problem::{Exact, Storage};
use crate::solver::records::Errors;

/// One variable's columns of distances: of its values, of its Z, and the reference Z itself.
#[derive(Default)]
struct Columns {
    values: Range<usize>,
    z: Range<usize>,
    known_z: Range<usize>,
}

pub(crate) struct Comparison {
    /// The backward variables, then the controls and observed quantities.
    variables: Vec<Columns>,
    averages: Averages,
    /// With common noise they are taken within scenarios, of this many paths.
    scenarios: Option<(Scenarios, usize)>,
    moments: Totals,
    gaps: Map,
    extrapolate: Extrapolate,
    totals: Totals,
    reduce: Moments,
    /// Whether any distance reads the particles' Z.
    pub reads_z: bool,
}

/// The model's own moments follow the reference's, as `Free` inputs.
fn with_own_moments(graph: &mut Graph, roots: &[Id]) -> Vec<Id> {
    graph.substitute(roots, |graph, input| match input {
        Input::Moment(k) => Some(graph.input(Input::Free(k))),
        _ => None,
    })
}

impl Comparison {
    pub fn new(simulator: &Simulator, exact: &Exact, nodes: usize) -> Result<Self> {
        let (gpu, model) = (&simulator.gpu, &simulator.model);
        let mut graph = model.graph.clone();
        let mut roots: Vec<Id> = Vec::new();
        let mut add = |ids: Vec<Id>| {
            roots.extend(&ids);
            roots.len() - ids.len()..roots.len()
        };
        let y: Vec<Id> = (0..model.y_size())
            .map(|i| graph.input(Input::Y(i)))
            .collect();
        let z = model.z_values(&mut graph);
        let rows = &simulator.design.rows;
        let z: Vec<Id> = z
            .chunks(model.noise)
            .flat_map(|row| &row[..rows.first_common])
            .copied()
            .collect();
        let z = with_own_moments(&mut graph, &z);
        let mut variables = Vec::new();
        for (index, variable) in model.backward.iter().enumerate() {
            let mut gaps = |own: &[Id], known: &Option<Vec<Id>>| {
                let pairs = own.iter().zip(known.iter().flatten());
                pairs.map(|(&own, &known)| graph.sub(own, known)).collect()
            };
            let first = variable.range.start;
            variables.push(Columns {
                values: add(gaps(&y[first..], &exact.y[index])),
                z: add(gaps(&z[first * rows.first_common..], &exact.z[index])),
                known_z: add(exact.z[index].clone().unwrap_or_default()),
            });
        }
        for (quantity, known) in model.observed.iter().zip(&exact.observed) {
            let own = with_own_moments(&mut graph, &quantity.values);
            let pairs = own.into_iter().zip(known.iter().flatten());
            variables.push(Columns {
                values: add(pairs.map(|(own, &known)| graph.sub(own, known)).collect()),
                ..Columns::default()
            });
        }

        let averages = Averages::new(gpu, &graph, &exact.law, simulator.design.rows, Storage::F32)?;
        let own_moments = Slots::of(&model.law.moments).columns;
        let gaps = Map::new(gpu, "errors", &graph, &roots, |input| match input {
            Input::Free(k) => Place::Column(1, own_moments[k]),
            other => averages.place(other),
        })?;
        let scenarios = || {
            Ok((
                Scenarios::new(gpu, &graph, &exact.law, |input| rows.column(input))?,
                simulator.design.members,
            ))
        };
        Ok(Self {
            variables,
            scenarios: model.common.is_some().then(scenarios).transpose()?,
            moments: Totals::new(gpu, nodes, averages.moments.quads)?,
            extrapolate: Extrapolate::new(gpu, gaps.quads)?,
            totals: Totals::new(gpu, nodes, gaps.quads)?,
            reads_z: graph
                .inputs(&roots)
                .iter()
                .any(|input| matches!(input, Input::Z(_))),
            averages,
            gaps,
            reduce: Moments::new(gpu)?,
        })
    }

    /// The scratch space that one row of a cloud needs.
    pub fn scratch_quads(&self) -> usize {
        self.gaps.quads.max(self.averages.scratch_quads())
    }

    /// Room for a block's extrapolated distances.
    pub fn scratch(&self, queue: &Queue, population: &Population) -> Result<Array> {
        Array::new(
            queue.gpu(),
            "errors",
            population.window * population.cloud.blocks[0].particles * self.gaps.quads,
        )
    }

    /// Measures a cloud at its nodes. `moments` are the model's own there.
    pub fn measure(
        &self,
        queue: &mut Queue,
        cloud: &Cloud,
        moments: Table,
        scratch: &Array,
    ) -> Result<()> {
        self.averages
            .measure(queue, cloud, None, 0, &self.moments, 0)?;
        let quads = self.gaps.quads;
        for (index, block) in cloud.blocks.iter().enumerate() {
            let (gaps, merged) = (
                cloud.scratch_for(block, quads),
                scratch.rows(quads).in_slices(block.particles),
            );
            let (mut tables, rows) = (
                [block.records(), moments, self.moments.means().repeat(0)],
                cloud.rows_of(block),
            );
            let within;
            if let Some((scenarios, members)) = &self.scenarios {
                within = Array::new(
                    queue.gpu(),
                    "errors",
                    cloud.nodes.len() * rows * scenarios.quads,
                )?;
                tables[2] = within.rows(scenarios.quads).in_slices(rows);
                for slice in 0..cloud.nodes.len() {
                    scenarios.run(
                        queue,
                        tables[0].skip_slices(slice),
                        (rows, *members),
                        tables[2].skip_slices(slice),
                    )?;
                }
            }
            self.gaps.run(queue, cloud.extent(rows), &tables, gaps)?;
            self.extrapolate.run(queue, cloud, block, gaps, merged)?;
            let (weighting, cell) = (
                cloud.wave.of(cloud.fine_weighting(index)),
                self.totals.cell(cloud.nodes.start, 0),
            );
            self.reduce.run(queue, merged, quads, weighting, cell)?;
        }
        Ok(())
    }

    pub fn errors<'a>(self, queue: &mut Queue) -> Pending<'a, Vec<Errors>> {
        self.totals
            .fetch(queue)
            .map(move |nodes| self.errors_of(&nodes))
    }

    fn errors_of(&self, nodes: &[Vec<MeanVariance>]) -> Vec<Errors> {
        // No reference, or one that is not finite on these paths, gives no figure.
        let root =
            |nodes: &[Vec<MeanVariance>], columns: &Range<usize>, of: fn(&MeanVariance) -> f64| {
                let values = nodes.iter().flat_map(|row| &row[columns.clone()]).map(of);
                let mean = values.sum::<f64>() / (nodes.len() * columns.len()) as f64;
                Some(mean.sqrt()).filter(|root| root.is_finite())
            };
        let errors = |columns: &Columns| {
            // No step uses Z at the horizon.
            let steps = &nodes[..nodes.len().saturating_sub(1)];
            let known = root(steps, &columns.known_z, MeanVariance::mean_square);
            let known = known.filter(|&size| size > 0.0).unwrap_or(1.0);
            Errors {
                initial: root(
                    &nodes[..nodes.len().min(1)],
                    &columns.values,
                    MeanVariance::mean_square,
                ),
                mean: root(nodes, &columns.values, |spread| spread.mean.powi(2)),
                path: root(nodes, &columns.values, MeanVariance::mean_square),
                z: root(steps, &columns.z, MeanVariance::mean_square).map(|gap| gap / known),
            }
        };
        self.variables.iter().map(errors).collect()
    }
}
