//! A population at one time or at several in a row, in blocks that each fit the device's buffers.

use std::ops::Range;

use super::layout::level_weights;
use super::{Averages, Map, Rows, Sources, Totals, Weighting};
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Array, Cancel, Extent, Gpu, Queue, Table};
use crate::problem::{Model, Storage};

/// Some particles' records and pair sums: the fine copies' rows, then the coarse copies'.
#[derive(Clone)]
pub(crate) struct Block {
    pub particles: usize,
    pub records: Array,
    pub record_quads: usize,
    pub sums: Array,
    pub sum_quads: usize,
    pub slicing: Slicing,
}

/// Where a block's times lie: the slice of the first, and the rows of records and of sums in a slice.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Slicing {
    pub first: usize,
    pub records: usize,
    pub sums: usize,
}

impl Block {
    pub fn records(&self) -> Table<'_> {
        self.records
            .rows(self.record_quads)
            .in_slices(self.slicing.records)
            .skip_slices(self.slicing.first)
    }

    pub fn sums(&self) -> Table<'_> {
        self.sums
            .rows(self.sum_quads)
            .in_slices(self.slicing.sums)
            .skip_slices(self.slicing.first)
    }
}

#[derive(Clone)]
pub(crate) struct Cloud {
    pub blocks: Vec<Block>,
    pub levels: usize,
    /// The nodes of the time grid that its slices stand at.
    pub nodes: Range<usize>,
    /// Which wave it is of a population that runs in several.
    pub wave: Wave,
    /// Kernel estimates take the bandwidth of a cloud that is this many times as large.
    pub sharpness: f64,
    /// Room for a map's results on the largest block, and for their half-precision form.
    pub scratch: Array,
    pub halves: Array,
}

/// A cloud's place in a larger population.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Wave {
    /// Its first particle, the one after its last, and the number of all.
    pub first: usize,
    pub end: usize,
    pub all: usize,
}

impl Wave {
    pub const WHOLE: Self = Self {
        first: 0,
        end: 1,
        all: 1,
    };
    /// Fewer targets leave threads of the pair kernel idle. It divides the size of every wave but the last.
    pub const LABELLED_TOGETHER: usize = 64;

    pub fn is_first(self) -> bool {
        self.first == 0
    }

    pub fn is_whole(self) -> bool {
        self.end - self.first == self.all
    }

    /// Its share of the population's `labelled` rows.
    pub fn labels(self, labelled: usize) -> Range<usize> {
        let before = |particle: usize| {
            (labelled * particle)
                .div_ceil(self.all)
                .next_multiple_of(Self::LABELLED_TOGETHER)
                .min(labelled)
        };
        before(self.first)..before(self.end)
    }

    /// Turns weights within the cloud into weights within the population.
    pub fn of(self, own: Weighting) -> Weighting {
        Weighting {
            weights: own
                .weights
                .map(|weight| weight * ((self.end - self.first) as f64 / self.all as f64)),
            adding: own.adding || !self.is_first(),
            ..own
        }
    }
}

impl Cloud {
    /// It stands at node 0. `scratch_quads` is the room for one row in all its slices together.
    pub fn new(
        gpu: &Gpu,
        blocks: Vec<Block>,
        levels: usize,
        scratch_quads: usize,
        storage: Storage,
    ) -> Result<Self> {
        let rows = levels * blocks.iter().map(|b| b.particles).max().unwrap_or(0);
        let half_quads = usize::from(storage == Storage::F16) * scratch_quads.div_ceil(2);
        Ok(Self {
            blocks,
            levels,
            nodes: 0..1,
            wave: Wave::WHOLE,
            sharpness: 1.0,
            scratch: Array::new(gpu, "particles' features", rows * scratch_quads)?,
            halves: Array::new(gpu, "particles' features", rows * half_quads)?,
        })
    }

    /// A cloud of the given rows of X at time `t`, with at least `scratch_quads` of scratch a row.
    pub fn of_points(
        gpu: &Gpu,
        model: &Model,
        averages: &Averages,
        t: f64,
        points: &[f32],
        scratch_quads: usize,
        storage: Storage,
    ) -> Result<Self> {
        let rows = points
            .chunks(model.x_size())
            .flat_map(|point| point.iter().copied().chain([t as f32]));
        Self::of_rows(
            gpu,
            model,
            averages,
            &Vec::from_iter(rows),
            scratch_quads,
            storage,
        )
    }

    /// The same for rows of (X, t).
    pub fn of_rows(
        gpu: &Gpu,
        model: &Model,
        averages: &Averages,
        points: &[f32],
        scratch_quads: usize,
        storage: Storage,
    ) -> Result<Self> {
        let (size, record_quads) = (model.x_size() + 1, Rows::of(model).x);
        let sum_quads = averages.sums.quads;
        let scratch_quads = averages.scratch_quads().max(scratch_quads);
        let most = gpu.limits.array_quads / record_quads.max(sum_quads).max(scratch_quads);
        let block = |points: &[f32]| -> Result<Block> {
            let particles = points.len() / size;
            let mut records = vec![0.0_f32; 4 * record_quads * particles];
            let rows = records.chunks_mut(4 * record_quads);
            for (record, point) in rows.zip(points.chunks(size)) {
                record[..size].copy_from_slice(point);
            }
            Ok(Block {
                particles,
                records: Array::with(gpu, "points", &records)?,
                record_quads,
                sums: Array::new(gpu, "pair sums", particles * sum_quads)?,
                sum_quads,
                slicing: Slicing::default(),
            })
        };
        let blocks = points.chunks(most.max(1) * size).map(block);
        let blocks = blocks.collect::<Result<_>>()?;
        Self::new(gpu, blocks, 1, scratch_quads, storage)
    }

    /// The same arrays, whose slices from the first on now stand at `nodes`.
    pub fn standing_at(&self, nodes: Range<usize>) -> Self {
        Self {
            nodes,
            ..self.clone()
        }
    }

    /// The slices at some of its nodes.
    pub fn during(&self, nodes: Range<usize>) -> Self {
        let skipped = nodes.start - self.nodes.start;
        let mut part = self.standing_at(nodes);
        part.blocks
            .iter_mut()
            .for_each(|block| block.slicing.first += skipped);
        part
    }

    pub fn at(&self, node: usize) -> Self {
        self.during(node..node + 1)
    }

    /// So many rows at each of its nodes.
    pub fn extent(&self, rows: usize) -> Extent {
        Extent {
            rows,
            slices: self.nodes.len(),
        }
    }

    /// The scratch space as a table with a row of `quads` quads for each of a block's.
    pub fn scratch_for(&self, block: &Block, quads: usize) -> Table<'_> {
        self.scratch.rows(quads).in_slices(self.rows_of(block))
    }

    /// Fills the scratch space with a block's features, as the sources of an average over the whole cloud.
    pub(super) fn packed(
        &self,
        queue: &mut Queue,
        pack: &Map,
        index: usize,
        moments: Table,
    ) -> Result<Sources<'_>> {
        let block = &self.blocks[index];
        let (rows, features) = (self.rows_of(block), self.scratch_for(block, pack.quads));
        let tables = [block.records(), block.sums(), moments];
        pack.run(queue, self.extent(rows), &tables, features)?;
        Ok(Sources {
            features: &self.scratch,
            first: 0,
            runs: self.levels,
            run_length: block.particles,
            weights: self.weighting(index).weights,
            adding: index > 0,
        })
    }

    pub fn particles(&self) -> usize {
        self.blocks.iter().map(|block| block.particles).sum()
    }

    /// The value of the `Count` input.
    pub fn count(&self) -> f64 {
        self.sharpness * self.particles() as f64
    }

    pub fn rows_of(&self, block: &Block) -> usize {
        self.levels * block.particles
    }

    /// The blocks that hold the first `count` particles, each with how many of them it holds.
    pub fn first(&self, count: usize) -> impl Iterator<Item = (&Block, usize)> {
        self.blocks.iter().scan(count, |left, block| {
            let taken = block.particles.min(*left);
            *left -= taken;
            (taken > 0).then_some((block, taken))
        })
    }

    /// The first `size` values of a map at each of these particles, under the averages over `sources`, or
    /// over these particles themselves.
    pub fn observe(
        &self,
        queue: &mut Queue,
        averages: &Averages,
        sources: Option<&Cloud>,
        (map, size): (&Map, usize),
    ) -> Result<Vec<f32>> {
        let totals = Totals::new(queue.gpu(), 1, averages.moments.quads)?;
        let (sources, targets) = (sources.unwrap_or(self), sources.map(|_| self));
        averages.measure(queue, sources, targets, self.particles(), &totals, 0)?;
        let mut values = Vec::new();
        for block in &self.blocks {
            let tables = [block.records(), block.sums(), totals.means().repeat(0)];
            map.run(
                queue,
                block.particles,
                &tables,
                self.scratch.rows(map.quads),
            )?;
            let results = queue.read(&self.scratch, 0..block.particles * map.quads)?;
            values.extend(
                results
                    .chunks(4 * map.quads.max(1))
                    .flat_map(|row| &row[..size]),
            );
        }
        Ok(values)
    }

    /// The weights of one block's rows in an average over the whole cloud.
    pub fn weighting(&self, block: usize) -> Weighting {
        let total = self.particles() as f64;
        Weighting {
            rows: self.rows_of(&self.blocks[block]),
            slices: self.nodes.len(),
            boundary: self.blocks[block].particles,
            weights: level_weights(self.levels).map(|weight| weight / total),
            adding: block > 0,
        }
    }

    /// The same for an average over the fine copies alone.
    pub fn fine_weighting(&self, block: usize) -> Weighting {
        Weighting {
            rows: self.blocks[block].particles,
            weights: [1.0 / self.particles() as f64, 0.0],
            ..self.weighting(block)
        }
    }
}

/// The model's observed quantities at each row of `targets`, with exact averages over the rows of
/// `sources`. Both hold X only, so the quantities must not read Y or Z.
pub(crate) fn observe_cloud(
    gpu: &Gpu,
    model: &Model,
    cancel: Cancel,
    targets: &[f32],
    sources: &[f32],
) -> Result<Vec<f32>> {
    let storage = Storage::F32;
    let mut graph = model.graph.clone();
    let fields = model.law.field_values();
    let observed = graph.substitute(&model.observed_values(), |_, input| match input {
        Input::Field(k) => Some(fields[k]),
        _ => None,
    });
    let averages = Averages::new(gpu, &graph, &model.law, Rows::of(model), storage)?;
    let map = Map::new(gpu, "observe", &graph, &observed, |i| averages.place(i))?;
    let cloud = |x| Cloud::of_points(gpu, model, &averages, 0.0, x, map.quads, storage);
    let sources = (sources != targets).then(|| cloud(sources)).transpose()?;
    let targets = cloud(targets)?;

    let mut queue = Queue::new(gpu, cancel)?;
    targets.observe(
        &mut queue,
        &averages,
        sources.as_ref(),
        (&map, observed.len()),
    )
}

#[cfg(test)]
mod tests {
    use super::Wave;

    #[test]
    fn waves_share_out_every_label_once_and_have_a_particle_for_each() {
        for (all, size, labelled) in [
            (1, 64, 1),
            (129, 64, 129),
            (129, 64, 128),
            (1000, 128, 70),
            (8193, 4096, 640),
            (100_000, 64, 3),
        ] {
            let mut next = 0;
            for first in (0..all).step_by(size) {
                let end = all.min(first + size);
                let labels = Wave { first, end, all }.labels(labelled);
                assert!(
                    labels.start == next && labels.len() <= end - first,
                    "{all} {first}"
                );
                next = labels.end;
            }
            assert_eq!(next, labelled);
        }
    }
}
