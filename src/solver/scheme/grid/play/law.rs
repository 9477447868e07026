//! The moments and pair terms of a grid's weighted particles.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use super::flow::{Crowd, Exited, Flow};
use super::pairs::LatticeSums;
use crate::Result;
use crate::expr::{Graph, Id, Input, Program};
use crate::gpu::{Gpu, Queue};
use crate::kernels::grid::{Equations, Mesh, WeightedMoments, soften};
use crate::problem::grid_form::dirac;

/// The least mass that a node counts with in a density, whose logarithm then stays finite.
const LEAST_MASS: f64 = 1e-13;
/// Below this share of the largest mass, the masses of a density fall by at most this factor from node to node.
const TAIL: f64 = 1e-3;
const STEEPEST_FALL: f64 = 0.2;
/// The particles that are measured together.
const WINDOW: usize = 1 << 18;

/// A pair sum over the particles that share the agent's node along some axes.
struct Density {
    index: usize,
    axes: Vec<usize>,
    /// In the inputs of the particle that is summed over.
    body: Program,
}

struct Pass {
    moments: Option<(WeightedMoments, Vec<usize>)>,
    densities: Vec<Density>,
    sums: Option<LatticeSums>,
}

pub(crate) struct Measure {
    passes: Vec<Pass>,
    sums: usize,
    fields: Program,
    /// Whether those who have exited at one node are all alike, whenever they did.
    merges_exits: bool,
}

/// A row of the mean field, and the mean size of each moment's body.
#[derive(Default)]
pub(crate) struct Measured {
    pub row: Vec<f32>,
    pub sizes: Vec<f64>,
}

impl Measure {
    pub fn new(gpu: &Gpu, equations: &Equations, which: usize) -> Result<Self> {
        let (form, law) = (&equations.form, &equations.form.laws[which]);
        let mut graph = form.graph.clone();
        let numbers: BTreeSet<usize> = law
            .moments
            .iter()
            .chain(&law.sums)
            .map(|it| it.pass)
            .collect();
        let mut passes = Vec::new();
        for number in numbers {
            let [moments, mut sums] = [&law.moments, &law.sums].map(|averages| {
                let members = averages
                    .iter()
                    .enumerate()
                    .filter(|(_, it)| it.pass == number);
                Vec::from_iter(
                    members.map(|(k, it)| (k, soften(&mut graph, it.body, form.states).mean)),
                )
            });
            let densities: Vec<Density> = sums
                .iter()
                .filter_map(|&(k, body)| Density::of(&mut graph, k, body))
                .collect();
            sums.retain(|(k, _)| densities.iter().all(|it| it.index != *k));
            let (indices, bodies): (Vec<usize>, Vec<Id>) = moments.into_iter().unzip();
            let moments = (!bodies.is_empty()).then(|| WeightedMoments::new(gpu, &graph, &bodies));
            passes.push(Pass {
                moments: moments.transpose()?.map(|kernel| (kernel, indices)),
                sums: (!sums.is_empty())
                    .then(|| LatticeSums::new(gpu, &graph, form.states, &sums))
                    .transpose()?,
                densities,
            });
        }
        let is_held = |input: &Input| matches!(input, Input::Y(i) if form.values().contains(i));
        let fields: Vec<Id> = law
            .field_values()
            .into_iter()
            .map(|it| soften(&mut graph, it, form.states).mean)
            .collect();
        Ok(Self {
            passes,
            sums: law.sums.len(),
            fields: graph.compile(&fields),
            merges_exits: equations
                .exits
                .barrier
                .as_ref()
                .is_none_or(|it| it.is_still)
                && !graph.inputs(&law.bodies()).iter().any(is_held),
        })
    }

    pub fn lattice_sums(&self) -> impl Iterator<Item = &LatticeSums> {
        self.passes.iter().flat_map(|pass| &pass.sums)
    }

    /// Some `rows` of the mean field, all of this law. `work` gains the pairs' arithmetic.
    pub fn run(
        &self,
        queue: &mut Queue,
        equations: &Equations,
        flow: &Flow,
        rows: Range<usize>,
        work: &mut f64,
    ) -> Result<Vec<Measured>> {
        let (mut measured, level) = (Vec::new(), &flow.level);
        let window = (WINDOW.min(queue.gpu().limits.array_quads / 16)
            / (level.mesh.count() + flow.exited.len()))
        .max(1);
        for rows in Vec::from_iter(rows).chunks(window) {
            let crowd = |&row: &usize| {
                let mut crowd = flow.crowd(equations, row);
                crowd.clock = level
                    .times
                    .get(row + 1)
                    .map_or(crowd.clock, |next| 0.5 * (crowd.clock + next));
                crowd.sums = vec![Vec::new(); self.sums];
                if self.merges_exits && !crowd.exited.is_empty() {
                    crowd.exited = Cow::Owned(merged(&crowd.exited));
                }
                crowd
            };
            let mut crowds: Vec<Crowd> = rows.iter().map(crowd).collect();
            let moments = equations.law_sizes(crowds[0].law)[0];
            let mut sizes = vec![vec![0.0; moments]; crowds.len()];
            for pass in &self.passes {
                if let Some((kernel, indices)) = &pass.moments {
                    let clouds: Vec<Vec<f32>> =
                        crowds.iter().map(|it| particle_rows(kernel, it)).collect();
                    let totals = kernel.run(queue, &clouds)?.wait(queue)?;
                    for ((crowd, sizes), totals) in crowds.iter_mut().zip(&mut sizes).zip(totals) {
                        for (&k, [mean, size]) in indices.iter().zip(totals) {
                            (crowd.row.to_mut()[k], sizes[k]) = (mean as f32, size);
                        }
                    }
                }
                for crowd in &mut crowds {
                    pass.densities
                        .iter()
                        .for_each(|it| crowd.sums[it.index] = it.at_nodes(crowd));
                }
                if let Some(sums) = &pass.sums {
                    *work += sums.run(queue, &mut crowds, &level.lattice)?;
                }
            }
            for (crowd, sizes) in crowds.into_iter().zip(sizes) {
                let (mut row, crowd) = (crowd.row[..moments].to_vec(), crowd.nodes_only());
                let fields = self
                    .fields
                    .run_many(crowd.count(), |input| crowd.column(input));
                for (node, mass) in crowd.masses.iter().enumerate() {
                    // A ratio of two sums is rounding alone where nobody is.
                    let defined = |value: f32| {
                        if value.is_finite() || mass.abs() > 1e-7 {
                            value
                        } else {
                            0.0
                        }
                    };
                    row.extend(fields.iter().map(|field| defined(field[node] as f32)));
                }
                measured.push(Measured { row, sizes });
            }
        }
        Ok(measured)
    }
}

fn particle_rows(kernel: &WeightedMoments, crowd: &Crowd) -> Vec<f32> {
    let mut rows = vec![0.0; crowd.count() * kernel.width()];
    let columns = kernel.inputs.iter().map(|&input| crowd.values(input));
    for (index, column) in [crowd.weights()].into_iter().chain(columns).enumerate() {
        rows[index..]
            .iter_mut()
            .step_by(kernel.width())
            .zip(column)
            .for_each(|(entry, value)| *entry = value as f32);
    }
    rows
}

fn merged(exited: &[Exited]) -> Vec<Exited> {
    let mut by_node: BTreeMap<_, Exited> = BTreeMap::new();
    for it in exited {
        let entry = by_node.entry((it.node, it.check, it.since == 0));
        entry
            .and_modify(|all| all.mass += it.mass)
            .or_insert_with(|| it.clone());
    }
    by_node.into_values().collect()
}

impl Density {
    fn of(graph: &mut Graph, index: usize, body: Id) -> Option<Self> {
        let factors = graph
            .reachable(&[body])
            .into_iter()
            .filter_map(|id| Some((id, dirac(graph, id)?)));
        let (factors, axes): (Vec<Id>, Vec<usize>) = factors.unzip();
        let one = graph.constant(1.0);
        let rest = graph.replace(
            &[body],
            &HashMap::from_iter(factors.into_iter().map(|id| (id, one))),
        );
        let rest = graph.substitute(&rest, |graph, input| Some(graph.input(input.swapped())));
        (!axes.is_empty()).then(|| Self {
            index,
            axes,
            body: graph.compile(&rest),
        })
    }

    fn at_nodes(&self, crowd: &Crowd) -> Vec<f64> {
        let (mesh, mut stride) = (crowd.mesh, 1);
        let (mut bins, mut volumes) = (vec![0; mesh.count()], vec![1.0; mesh.count()]);
        for &axis in &self.axes {
            for ((bin, volume), index) in bins.iter_mut().zip(&mut volumes).zip(mesh.indices(axis))
            {
                *bin += stride * index;
                *volume *= mesh.axes[axis].widths[index];
            }
            stride *= mesh.axes[axis].count();
        }
        let bodies = self
            .body
            .run_many(crowd.count(), |input| crowd.column(input))
            .remove(0);
        let mut totals = vec![0.0; stride];
        for ((&bin, mass), body) in bins
            .iter()
            .zip(without_holes(mesh, crowd.masses))
            .zip(bodies)
        {
            totals[bin] += mass * body;
        }
        bins.iter()
            .zip(volumes)
            .map(|(&bin, volume)| totals[bin] / volume)
            .collect()
    }
}

/// Cubics ripple where a tail falls too fast for them, and a logarithm would make each trough a hole that lures agents.
fn without_holes(mesh: &Mesh, masses: &[f32]) -> Vec<f64> {
    let mut masses: Vec<f64> = masses
        .iter()
        .map(|&mass| f64::from(mass).max(LEAST_MASS))
        .collect();
    let tail = TAIL * masses.iter().copied().fold(0.0, f64::max);
    for (axis, count) in mesh.counts().into_iter().enumerate() {
        let stride = mesh.stride(axis);
        let links = (0..masses.len())
            .filter(|node| !(node / stride).is_multiple_of(count))
            .map(|node| (node - stride, node));
        for (from, to) in links
            .clone()
            .chain(links.rev().map(|(below, above)| (above, below)))
        {
            masses[to] = masses[to].max(STEEPEST_FALL * masses[from].min(tail));
        }
    }
    masses
}
