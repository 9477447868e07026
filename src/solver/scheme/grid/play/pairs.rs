//! Pair sums of a grid's particles, taken on a coarser *lattice*.
//!
//! The masses move to the lattice by the transpose of the interpolation that brings the sums back, so a
//! smooth kernel needs far fewer than all pairs of nodes.

use super::flow::Crowd;
use crate::Result;
use crate::expr::{Graph, Id, Input, Reads};
use crate::gpu::{Array, Extent, Gpu, Queue};
use crate::kernels::grid::{Mesh, Transfer};
use crate::kernels::{Pairs, Place, Slots, Sources, quads};
use crate::problem::Storage;

/// By the number of axes, the mass below which a node of the lattice is left out. Most of a cube is empty.
const NEGLIGIBLE: [f64; 4] = [0.0, 0.0, 1e-9, 1e-7];

pub(crate) struct LatticeSums {
    indices: Vec<usize>,
    pairs: Pairs,
    /// The columns of a target's row, and those of a source's after its weight.
    own: Vec<Input>,
    others: Vec<Input>,
    /// Whether the sums read each state. The lattice has one node along the others.
    is_read: Vec<bool>,
    /// Whether a kernel jumps, so that its sums have no smoothness to spare.
    pub jumps: bool,
}

impl LatticeSums {
    pub fn new(gpu: &Gpu, graph: &Graph, states: usize, sums: &[(usize, Id)]) -> Result<Self> {
        let (mut graph, (indices, bodies)): (_, (Vec<usize>, Vec<Id>)) =
            (graph.clone(), sums.iter().copied().unzip());
        let inputs = graph.inputs(&bodies).into_iter();
        let (others, own): (Vec<Input>, Vec<Input>) =
            inputs.partition(|&it| Reads::of(it) == Reads::OTHER);
        let bodies = graph.substitute(&bodies, |graph, input| {
            let other = others.binary_search(&input).map(|k| Input::OtherX(k + 1));
            Some(graph.input(other.or(own.binary_search(&input).map(Input::X)).ok()?))
        });
        let weight = graph.input(Input::OtherX(0));
        let bodies: Vec<Id> = bodies
            .into_iter()
            .map(|body| graph.mul(weight, body))
            .collect();
        let place = |input| match input {
            Input::OtherX(k) => Place::Column(0, k),
            _ => Place::Scalar,
        };
        let others: Vec<Input> = others.into_iter().map(Input::swapped).collect();
        let reads_table = others
            .iter()
            .any(|it| !matches!(it, Input::X(_) | Input::Cell(_)));
        Ok(Self {
            pairs: Pairs::new(
                gpu,
                &graph,
                &bodies,
                own.len(),
                &Slots::of(&[]),
                place,
                Storage::F32,
            )?,
            is_read: (0..states)
                .map(|i| reads_table || [&own, &others].iter().any(|it| it.contains(&Input::X(i))))
                .collect(),
            jumps: others.iter().any(|it| matches!(it, Input::Cell(_))),
            indices,
            own,
            others,
        })
    }

    fn lattice(&self, mesh: &Mesh, counts: &[usize]) -> Mesh {
        let counts = counts
            .iter()
            .zip(&self.is_read)
            .map(|(&count, &is_read)| if is_read { count } else { 1 });
        Mesh::new(
            &Vec::from_iter(mesh.axes.iter().map(|axis| axis.span)),
            &Vec::from_iter(counts),
        )
    }

    /// Gives each of the `crowds` its sums, and returns their arithmetic.
    pub fn run(&self, queue: &mut Queue, crowds: &mut [Crowd], counts: &[usize]) -> Result<f64> {
        let (gpu, mesh) = (queue.gpu().clone(), crowds[0].mesh);
        let lattice = self.lattice(mesh, counts);
        let (back, there) = (Transfer::new(&lattice, mesh), Transfer::new(mesh, &lattice));
        let (count, states) = (lattice.count(), mesh.axes.len());
        let column = |crowd: &Crowd, input: Input| match input {
            Input::X(i) if i < states => lattice.along(i, &lattice.axes[i].nodes),
            Input::Cell(i) => lattice.along(i, &lattice.axes[i].widths),
            Input::Y(_) | Input::Z(_) | Input::Sum(_) => {
                there.sample(crowd.values(input)[..mesh.count()].to_vec(), 1)
            }
            _ => vec![crowd.column(input).at(0); count],
        };
        let (own_width, other_width) = (
            4 * quads(self.own.len() + 1),
            4 * quads(self.others.len() + 1),
        );
        let negligible = NEGLIGIBLE[self.is_read.iter().filter(|&&it| it).count()];
        let (mut targets, mut clouds) =
            (vec![0.0_f32; crowds.len() * count * own_width], Vec::new());
        for (crowd, rows) in crowds.iter().zip(targets.chunks_mut(count * own_width)) {
            for (index, &input) in self.own.iter().enumerate() {
                rows[index..]
                    .iter_mut()
                    .step_by(own_width)
                    .zip(column(crowd, input))
                    .for_each(|(to, it)| *to = it as f32);
            }
            let (mut inside, mut exited) = (crowd.weights(), vec![0.0; mesh.count()]);
            crowd
                .exited
                .iter()
                .zip(inside.split_off(mesh.count()))
                .for_each(|(it, mass)| exited[it.node] += mass);
            let columns: Vec<Vec<f64>> = self
                .others
                .iter()
                .map(|&input| column(crowd, input))
                .collect();
            let mut cloud = Vec::<f32>::new();
            for (masses, has_exited) in [(inside, false), (exited, true)]
                .into_iter()
                .take(1 + crowd.exited.len())
            {
                let is_lost = |input: Input| {
                    has_exited && (input == Input::X(states) || Reads::of(input) == Reads::BACKWARD)
                };
                for (node, mass) in back
                    .gather(masses)
                    .into_iter()
                    .enumerate()
                    .filter(|it| it.1.abs() > negligible)
                {
                    let values = self
                        .others
                        .iter()
                        .zip(&columns)
                        .map(|(&it, all)| if is_lost(it) { 0.0 } else { all[node] });
                    cloud.extend([mass].into_iter().chain(values).map(|it| it as f32));
                    cloud.resize(cloud.len().next_multiple_of(other_width), 0.0);
                }
            }
            clouds.push(cloud);
        }
        // A cloud is filled up with copies of a source that have no weight.
        let length = clouds.iter().map(Vec::len).fold(other_width, usize::max);
        for cloud in &mut clouds {
            let filler = Vec::from_iter(
                (0..other_width).map(|k| cloud.get(k).filter(|_| k > 0).copied().unwrap_or(0.0)),
            );
            cloud.extend(filler.iter().cycle().take(length - cloud.len()));
        }

        let (slices, sources, pairs) = (crowds.len(), length / other_width, &self.pairs);
        let (rows, targets) = (
            Array::with(&gpu, "particles", &clouds.concat())?,
            Array::with(&gpu, "particles", &targets)?,
        );
        let features = Array::new(&gpu, "particles", slices * sources * pairs.pack.quads)?;
        let sums = Array::new(&gpu, "pair sums", slices * count * pairs.quads)?;
        pairs.pack.run(
            queue,
            slices * sources,
            &[rows.rows(other_width / 4)],
            features.rows(pairs.pack.quads),
        )?;
        let packed = Sources {
            features: &features,
            first: 0,
            runs: 1,
            run_length: sources,
            weights: [1.0, 0.0],
            adding: false,
        };
        let (extent, targets) = (
            Extent {
                rows: count,
                slices,
            },
            targets.rows(own_width / 4).in_slices(count),
        );
        pairs.run(
            queue,
            targets,
            extent,
            targets,
            packed,
            sums.rows(pairs.quads).in_slices(count),
        )?;
        for (crowd, sums) in crowds
            .iter_mut()
            .zip(queue.read_all(&sums)?.chunks(4 * count * pairs.quads))
        {
            for (column, &index) in self.indices.iter().enumerate() {
                crowd.sums[index] = back.sample(
                    sums[column..]
                        .iter()
                        .step_by(4 * pairs.quads)
                        .map(|&it| it.into())
                        .collect(),
                    1,
                );
            }
        }
        Ok((slices * count * sources) as f64 * pairs.flops)
    }
}
