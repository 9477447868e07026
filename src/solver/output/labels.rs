//! The labels of the final fits: a population's records at every node.

use std::ops::Range;

use crate::Result;
use crate::expr::{Graph, Input};
use crate::gpu::{Array, Queue, Table};
use crate::kernels::{Averages, Cloud, Extrapolate, Map, MeanVariance, Place, quads};
use crate::solver::approx::marginal::{Marginal, mixture};
use crate::solver::approx::network::Scale;
use crate::solver::approx::scales;
use crate::solver::approx::solution::Solution;
use crate::solver::simulate::health;
use crate::solver::simulate::population::{Needs, Population};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::final_fit::LABELS;

/// Rows of (X, t), then some runs of a record's columns, each in whole quads.
pub(super) struct Labels {
    pub runs: Vec<Range<usize>>,
    width: usize,
    pub array: Array,
}

pub(super) struct Sampled {
    pub groups: Vec<Labels>,
    /// If the networks read invariants: rows of those, then Y.
    pub reduced: Option<Array>,
    /// Per node.
    pub marginals: Vec<Marginal>,
    columns: Vec<Vec<MeanVariance>>,
}

impl Labels {
    /// Each run, and the quads of those before it.
    fn placed(&self) -> impl Iterator<Item = (&Range<usize>, usize)> {
        self.runs.iter().scan(0, |end, run| {
            Some((run, std::mem::replace(end, *end + quads(run.len()))))
        })
    }

    /// The output at which a fit to these labels gives a run, if they have it.
    pub fn output_of(&self, columns: &Range<usize>) -> Option<usize> {
        self.placed()
            .find(|(run, _)| *run == columns)
            .map(|(_, quad)| 4 * quad)
    }
}

impl Sampled {
    /// The first of the `groups` of runs begins with Y.
    pub fn new(
        queue: &mut Queue,
        simulator: &Simulator,
        averages: &[Averages; 2],
        solution: &Solution,
        (groups, stage): (Vec<Vec<Range<usize>>>, usize),
        effort: usize,
    ) -> Result<Self> {
        let (gpu, rows, nodes) = (&simulator.gpu, &simulator.design.rows, solution.steps + 1);
        let width =
            |runs: &[Range<usize>]| rows.x + runs.iter().map(|run| quads(run.len())).sum::<usize>();
        let widest = groups.iter().map(|runs| width(runs)).fold(1, usize::max);
        let particles = ((effort * LABELS).min(gpu.limits.array_quads / widest) / nodes).max(1);
        let needs = Needs {
            particles,
            z: groups.iter().flatten().any(|run| *run == rows.z_columns()),
            ..Needs::default()
        };
        let population = Population::new(
            simulator,
            averages,
            solution.steps,
            solution.segments.len(),
            needs,
        )?;
        let room = |runs: Vec<Range<usize>>| -> Result<Labels> {
            let width = width(&runs);
            Ok(Labels {
                array: Array::new(gpu, "labels", particles * nodes * width)?,
                runs,
                width,
            })
        };
        let groups: Vec<Labels> = groups.into_iter().map(room).collect::<Result<_>>()?;

        // From which quad of a record, how many, and to where in a row of which labels.
        let mut moves = Vec::new();
        for labels in &groups {
            let table = labels.array.rows(labels.width);
            moves.push((0, Extrapolate::new(gpu, rows.x)?, table));
            for (run, at) in labels.placed() {
                moves.push((
                    run.start / 4,
                    Extrapolate::new(gpu, quads(run.len()))?,
                    table.skip_quads(rows.x + at),
                ));
            }
        }
        let visit = |queue: &mut Queue, cloud: &Cloud| {
            for (first, extrapolate, table) in &moves {
                let mut results = Table {
                    stride: nodes * table.stride,
                    pitch: table.stride,
                    ..table.skip(cloud.nodes.start)
                };
                for block in &cloud.blocks {
                    extrapolate.run(
                        queue,
                        cloud,
                        block,
                        block.records().skip_quads(*first),
                        results,
                    )?;
                    results = results.skip(block.particles);
                }
            }
            Ok(())
        };
        let noise = (simulator.stream(Purpose::Decoupling, stage), 1);
        population.run(queue, simulator, &solution.upload(gpu)?, noise, visit)?;

        let reduced = reduced(queue, simulator, &groups[0])?;
        let (marginals, columns) = (population.marginals(queue), population.columns(queue));
        let (marginals, columns) = (marginals.wait(queue)?, columns.wait(queue)?);
        health::check_paths(&simulator.model, &marginals, stage)?;
        Ok(Self {
            groups,
            reduced,
            marginals,
            columns,
        })
    }

    /// See [`Solution::extent`].
    pub fn extent(&self) -> Vec<f32> {
        let extent = self.marginals.iter().flat_map(|row| {
            let x = row.x().iter();
            x.clone().map(|x| x.mean).chain(x.map(|x| x.std()))
        });
        extent.map(|value| value as f32).collect()
    }

    /// Those of a fit's outputs. What pads a run has none.
    pub fn scales(&self, labels: &Labels) -> Vec<Scale> {
        let mut all = Vec::new();
        for (run, at) in labels.placed() {
            all.resize(4 * at, Scale::default());
            all.extend(run.clone().map(|column| {
                let overall = mixture(self.columns.iter().map(|node| node[column]));
                Scale {
                    centre: overall.mean,
                    size: scales::label_size(&overall),
                }
            }));
        }
        all
    }
}

fn reduced(
    queue: &mut Queue,
    Simulator { gpu, design, .. }: &Simulator,
    labels: &Labels,
) -> Result<Option<Array>> {
    let Some(invariants) = &design.invariants else {
        return Ok(None);
    };
    let mut graph = Graph::default();
    let mut row = invariants.point(&mut graph);
    row.extend((0..design.rows.y_size).map(|i| graph.input(Input::Y(i))));
    let place = |input: Input| {
        design
            .rows
            .column(input)
            .map_or(Place::Scalar, |column| Place::Column(0, column))
    };
    let map = Map::new(gpu, "labels", &graph, &row, place)?;
    let count = labels.array.quads() / labels.width;
    let results = Array::new(gpu, "labels", count * map.quads)?;
    map.run(
        queue,
        count,
        &[labels.array.rows(labels.width)],
        results.rows(map.quads),
    )?;
    Ok(Some(results))
}
