//! Pair sums that only count who is below or above, as `cdf` does, by sorting (`shaders/merge.wgsl` and `rank.wgsl`).

use super::Sources;
use super::code::fill;
use crate::Result;
use crate::expr::{Graph, Id, Input, Node, Op};
use crate::gpu::{Array, Extent, Gpu, Kernel, Queue, Table, args};

/// The most keys that are sorted at once.
const KEYS: usize = 1 << 19;
/// The cost of one probe of a bisection, as arithmetic.
const PROBE_FLOPS: f64 = 16.0;

/// A particle's share of sorting a block of 2^16 keys, and of looking itself up in a few such blocks.
pub(super) const FLOPS_PER_RANK: f64 = 256.0 * PROBE_FLOPS;

/// A sum of comparisons between one of a source's features, its key, and a value of the target's own.
pub(super) struct Count {
    /// The key's place among the features.
    key: usize,
    own: Id,
    /// Whether the keys that are counted are those above the value, and whether equal ones are too.
    is_of_above: bool,
    has_ties: bool,
}

impl Count {
    /// That of a hoisted term, whose `Free` inputs number a source's `features` and then the target's `own`.
    pub fn of(graph: &Graph, term: Id, features: usize, own: &[Id]) -> Option<Self> {
        let Node::Apply(op @ (Op::Less | Op::AtMost), [lower, upper, _]) = graph.node(term) else {
            return None;
        };
        let [
            Node::Input(Input::Free(lower)),
            Node::Input(Input::Free(upper)),
        ] = [lower, upper].map(|id| graph.node(id))
        else {
            return None;
        };
        let (key, value) = (lower.min(upper), lower.max(upper));
        (key < features && value >= features).then(|| Self {
            key,
            own: own[value - features],
            is_of_above: key == upper,
            has_ties: op == Op::AtMost,
        })
    }
}

pub(crate) struct Ranks {
    merge: Kernel,
    /// Per sum: which of a source's features is its key, and the kernel that counts.
    counts: Vec<(usize, Kernel)>,
    feature_quads: usize,
    /// The passes of a sort write to each in turn.
    keys: [Array; 2],
}

/// Where some targets lie, and where their sums go.
pub(super) struct Ranked<'a> {
    pub targets: Table<'a>,
    pub extent: Extent,
    pub sums: Table<'a>,
}

impl Ranks {
    /// `input` names what a target's own value reads.
    pub(super) fn new(
        gpu: &Gpu,
        graph: &Graph,
        sums: &[Count],
        feature_quads: usize,
        input: impl Fn(Input) -> String,
    ) -> Result<Self> {
        let count = |(index, sum): (usize, &Count)| {
            let context = serde_json::json!({
                "own": fill(graph, &[("result", 1, &[sum.own])], &input),
                "is_of_above": sum.is_of_above,
                "passes_ties": sum.has_ties != sum.is_of_above,
                "lane": (["x", "y", "z", "w"][index % 4]),
            });
            Ok((sum.key, gpu.kernel("rank", "rank", context)?))
        };
        let keys = || Array::new(gpu, "sorted keys", KEYS.min(gpu.limits.array_quads));
        Ok(Self {
            merge: gpu.kernel("merge", "merge", serde_json::json!({}))?,
            counts: sums.iter().enumerate().map(count).collect::<Result<_>>()?,
            feature_quads,
            keys: [keys()?, keys()?],
        })
    }

    pub(super) fn holds(&self, sources: Sources, slices: usize) -> bool {
        slices * sources.runs * sources.run_length <= self.keys[0].quads()
    }

    /// Fills a row of sums for each of the `wanted`, whose extents have these many `slices`.
    pub(super) fn run(
        &self,
        queue: &mut Queue,
        (sources, slices): (Sources, usize),
        moments: Table,
        wanted: &[Ranked],
    ) -> Result<()> {
        for (index, (key, count)) in self.counts.iter().enumerate() {
            let sorted = self.sort(queue, sources, slices, *key)?;
            for &Ranked {
                targets,
                extent,
                sums,
            } in wanted
            {
                let sums = sums.skip_quads(index / 4);
                let args = args![
                    count = extent.rows,
                    moments_at = moments.at,
                    moments_pitch = moments.pitch,
                    targets_at = targets.at,
                    target_stride = targets.stride,
                    targets_pitch = targets.pitch,
                    runs = sources.runs,
                    length = sources.run_length,
                    even_weight = sources.weights[0],
                    odd_weight = sources.weights[1],
                    at = sums.at,
                    stride = sums.stride,
                    pitch = sums.pitch,
                    adding = sources.adding,
                    moments = moments.array,
                    targets = targets.array,
                    sorted = sorted,
                    sums = (sums.array, sums.span(extent, 1)),
                ];
                let threads = extent.slices * extent.rows;
                queue.run(
                    count,
                    threads,
                    bisections(threads * sources.runs, sources.run_length),
                    &args,
                )?;
            }
        }
        Ok(())
    }

    fn sort(
        &self,
        queue: &mut Queue,
        sources: Sources,
        slices: usize,
        key: usize,
    ) -> Result<&Array> {
        let (length, threads) = (
            sources.run_length,
            slices * sources.runs * sources.run_length,
        );
        let passes = length.next_power_of_two().ilog2().max(1) as usize;
        let features = sources
            .features
            .rows(self.feature_quads)
            .skip(sources.first);
        let (mut from, mut column) = (features.skip_quads(key / 4), key % 4);
        for pass in 0..passes {
            let (merged, width) = (&self.keys[pass % 2], 1_usize << pass);
            let args = args![
                length = length,
                width = width,
                at = from.at,
                stride = from.stride,
                column = column,
                keys = from.array,
                merged = (merged, 0..threads),
            ];
            queue.run(&self.merge, threads, bisections(threads, width), &args)?;
            (from, column) = (merged.rows(1), 0);
        }
        Ok(&self.keys[(passes - 1) % 2])
    }

    pub(super) fn len(&self) -> usize {
        self.counts.len()
    }
}

fn bisections(count: usize, length: usize) -> f64 {
    PROBE_FLOPS * count as f64 * f64::from(length.ilog2() + 1)
}
