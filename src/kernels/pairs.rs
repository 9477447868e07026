//! The O(N²) pair sums (`shaders/pairs.wgsl`, with `totals.wgsl` and `halve.wgsl`).

use std::collections::HashMap;

use super::code::{component, fill, free};
use super::ranks::{Count, Ranks};
use super::{Map, Moments, Place, Slots, Totals, Weighting, quads};
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Extent, Gpu, Kernel, Queue, Table, args};
use crate::problem::Storage;

/// Sources per block of a thread's sum.
const BLOCK: usize = 256;
/// The widest source that a GPU's thread holds whole.
const HELD_QUADS: usize = 8;
/// The most quads of partial sums in one dispatch: enough for every thread of a wide device to hold its targets' sums.
const PARTIALS: usize = 1 << 18;
const PARTIALS_PER_THREAD: usize = 16;

/// Packed sources in runs of equal length, with one weight for even runs and one for odd. Each
/// slice of the targets has its own runs, which follow those of the slice before.
#[derive(Clone, Copy)]
pub(crate) struct Sources<'a> {
    pub features: &'a Array,
    pub first: usize,
    pub runs: usize,
    pub run_length: usize,
    pub weights: [f64; 2],
    /// Whether they add to the sums over earlier sources.
    pub adding: bool,
}

/// A set of pair sums that share one pass over the sources.
pub(crate) struct Pairs {
    /// From a source's rows to its features.
    pub pack: Map,
    sum: Kernel,
    totals: Kernel,
    half: Option<Half>,
    /// The faster way to all the sums of a population, if each only counts.
    pub(super) ranks: Option<Ranks>,
    partials: Array,
    rows_per_thread: usize,
    /// The arithmetic of one pair.
    pub flops: f64,
    /// The width of a row of sums.
    pub quads: usize,
}

/// Half-precision storage of the sources.
struct Half {
    kernel: Kernel,
    moments: Moments,
    origin: Totals,
}

fn is_other(input: Input) -> bool {
    use Input::{OtherSum, OtherX, OtherY, OtherZ};
    matches!(input, OtherX(_) | OtherY(_) | OtherZ(_) | OtherSum(_))
}

impl Pairs {
    /// A target's row starts with its X and t. `source` says where `pack` finds a source's inputs.
    pub fn new(
        gpu: &Gpu,
        graph: &Graph,
        bodies: &[Id],
        x_size: usize,
        moments: &Slots,
        source: impl Fn(Input) -> Place,
        storage: Storage,
    ) -> Result<Self> {
        let mut graph = graph.clone();
        let (terms, own, other) = hoist(&mut graph, bodies);
        let sum_quads = quads(bodies.len());
        let (own_quads, other_quads) = (quads(own.len()).max(1), quads(other.len()).max(1));

        let streams = !gpu.tiles.share && storage == Storage::F32 && other_quads > HELD_QUADS;
        // A streaming thread reads each value where it needs it.
        let read = |(_, input, i): (&str, &str, usize)| format!("{input} + {}u)[{}]", i / 4, i % 4);
        let value = |(held, input, i): (&str, &str, usize)| match streams {
            true => read((held, input, i)),
            false => component(held, i),
        };
        let first_sum = own.len() + other.len();
        let earlier = free(&mut graph, first_sum..first_sum + terms.len());
        let added = earlier.iter().zip(&terms);
        let added: Vec<Id> = added.map(|(&sum, &term)| graph.add(sum, term)).collect();
        let add_terms = fill(
            &graph,
            &[("result", sum_quads, &added)],
            |input| match input {
                Input::Free(i) if i < other.len() => value(("other", "sources(other", i)),
                Input::Free(i) if i < first_sum => component("own", i - other.len()),
                Input::Free(i) => component("sums", i - first_sum),
                unhoisted => unreachable!("{unhoisted:?} belongs to one of the two particles"),
            },
        );
        let of_target = |input: Input| match input {
            Input::X(i) => ("x", "targets(x", i),
            Input::Time => ("x", "targets(x", x_size),
            Input::Moment(i) => ("moment", "moments(moment", moments.columns[i]),
            other => unreachable!("a checked pair sum does not read {other:?}"),
        };
        let own_features = fill(&graph, &[("result", own_quads, &own)], |input| {
            value(of_target(input))
        });
        let counts: Option<Vec<Count>> = terms
            .iter()
            .map(|&term| Count::of(&graph, term, other.len(), &own))
            .collect();
        let ranks = counts.filter(|_| storage == Storage::F32).map(|sums| {
            Ranks::new(gpu, &graph, &sums, other_quads, |input| {
                read(of_target(input))
            })
        });

        // A large body already does much with each load, and is slow to compile many times over.
        let flops = graph.cost(&added).max(1);
        let fitting = (gpu.tiles.pair_rows * 160 / flops).clamp(1, gpu.tiles.pair_rows);
        let (rows, turns) = match streams {
            true => (1, 1),
            // Many sums do not stay in a CPU's registers, so each is fetched for two sources at once.
            false if gpu.tiles.share && sum_quads > 1 && fitting >= 4 => (fitting / 2, 2),
            false => (fitting, 1),
        };
        let context = serde_json::json!({
            "share": true,
            "half": storage == Storage::F16,
            "rows": rows,
            "streams": streams,
            "turns": turns,
            "block": BLOCK,
            "x_quads": quads(x_size + 1),
            "moment_quads": moments.quads.max(1),
            "own_quads": own_quads,
            "other_quads": other_quads,
            "sum_quads": sum_quads,
            "own": own_features,
            "terms": add_terms,
        });
        let mut features = other;
        features.resize(4 * other_quads, graph.constant(0.0));
        let half = || -> Result<Half> {
            Ok(Half {
                kernel: gpu.kernel("halve", "halve", serde_json::json!({}))?,
                moments: Moments::new(gpu)?,
                origin: Totals::new(gpu, 1, other_quads)?,
            })
        };
        Ok(Self {
            pack: Map::new(gpu, "pack", &graph, &features, source)?,
            sum: gpu.kernel("pairs", "pairs", context)?,
            totals: gpu.kernel("totals", "totals", serde_json::json!({}))?,
            half: (storage == Storage::F16).then(half).transpose()?,
            ranks: ranks.transpose()?,
            partials: Array::new(
                gpu,
                "partial sums",
                PARTIALS
                    .max(PARTIALS_PER_THREAD * gpu.tiles.threads)
                    .min(gpu.limits.array_quads),
            )?,
            rows_per_thread: rows,
            flops: flops as f64,
            quads: sum_quads,
        })
    }

    /// Puts the first `rows` rows of `features` into the storage that [`Pairs::run`] reads, using
    /// `halves` for half precision.
    pub fn store<'a>(
        &self,
        queue: &mut Queue,
        features: &'a Array,
        rows: usize,
        halves: &'a Array,
    ) -> Result<&'a Array> {
        let Some(half) = &self.half else {
            return Ok(features);
        };
        let (quads, even) = (self.pack.quads, Weighting::even(rows));
        let origin = half.origin.cell(0, 0);
        half.moments
            .run(queue, features.rows(quads), quads, even, origin)?;
        let threads = rows * quads.div_ceil(2);
        let args = args![
            quads = quads,
            features = features,
            origin = &half.origin.array,
            halves = (halves, 0..threads),
        ];
        queue.run(&half.kernel, threads, 40.0 * threads as f64, &args)?;
        Ok(halves)
    }

    /// Fills a row of `sums` for each target.
    pub fn run(
        &self,
        queue: &mut Queue,
        targets: Table,
        extent: impl Into<Extent>,
        moments: Table,
        sources: Sources,
        sums: Table,
    ) -> Result<()> {
        let Extent {
            rows: count,
            slices,
        } = extent.into();
        let (limits, threads) = (
            queue.gpu().limits,
            queue.gpu().tiles.threads.div_ceil(slices),
        );
        let group = self.rows_per_thread * self.sum.shader.workgroup;
        // Sharing takes a loop iteration per source, and one more per eight.
        let per_thread = limits.loops * 3 / 4;
        let room = self.partials.quads() / self.quads;

        // Take as many sources at once as leave room for enough targets to fill the device.
        let wanted_targets = count.min(group * 8).min(room / sources.runs).max(1);
        let pairs = (limits.flops / (self.flops * sources.runs as f64)) as usize;
        let most_splits = (room / (wanted_targets * sources.runs)).clamp(1, per_thread / 4);
        let length = (pairs / wanted_targets).clamp(1, per_thread * most_splits);
        for first in (0..sources.run_length).step_by(length) {
            let length = length.min(sources.run_length - first);
            let at_once = count.min(pairs / length).max(1);
            let tiles = at_once.div_ceil(group) * self.sum.shader.workgroup * sources.runs;
            let for_threads = threads.div_ceil(tiles).min(length.div_ceil(32));
            let splits = for_threads.max(length.div_ceil(per_thread));
            // No split may be empty.
            let splits_per_run = length.div_ceil(length.div_ceil(splits.min(most_splits)));
            let splits = splits_per_run * sources.runs;

            let fitting = (room / splits).clamp(1, at_once);
            let whole_groups = fitting < count && fitting > 2 * group;
            let batch = fitting - usize::from(whole_groups) * (fitting % (2 * group));
            let together = (room / (splits * batch))
                .min(pairs / (batch * length))
                .clamp(1, slices);
            let parts = (0..slices)
                .step_by(together)
                .flat_map(|slice| (0..count).step_by(batch).map(move |first| (slice, first)));
            for (slice, first_target) in parts {
                let (batch, slices) = (
                    batch.min(count - first_target),
                    together.min(slices - slice),
                );
                let sources_pitch = sources.runs * sources.run_length;
                let args = args![
                    slices = slices,
                    moments_pitch = moments.pitch,
                    targets_pitch = targets.pitch,
                    sources_pitch = sources_pitch,
                    moments_at = moments.skip_slices(slice).at,
                    targets_at = targets.skip_slices(slice).skip(first_target).at,
                    target_stride = targets.stride,
                    target_count = batch,
                    first_source = sources.first + slice * sources_pitch + first,
                    run_stride = sources.run_length,
                    run_length = length,
                    splits_per_run = splits_per_run,
                    even_weight = sources.weights[0],
                    odd_weight = sources.weights[1],
                    moments = moments.array,
                    targets = targets.array,
                    sources = sources.features,
                    origin = self.half.as_ref().map(|half| &half.origin.array),
                    partials = (&self.partials, 0..splits * slices * batch * self.quads),
                ];
                let threads = splits * slices * batch.div_ceil(group) * self.sum.shader.workgroup;
                let flops = self.flops * (slices * batch * length * sources.runs) as f64;
                queue.run(&self.sum, threads, flops, &args)?;
                let adding = sources.adding || first > 0;
                let (extent, sums) = (
                    Extent {
                        rows: batch,
                        slices,
                    },
                    sums.skip_slices(slice).skip(first_target),
                );
                self.add_splits(queue, extent, splits, sums, adding)?;
            }
        }
        Ok(())
    }

    /// Completes the sums of one run of sources over itself, of which the first `taken` rows have summed each other.
    pub fn run_beyond(
        &self,
        queue: &mut Queue,
        (targets, taken): (Table, usize),
        moments: Table,
        sources: Sources,
        sums: Table,
    ) -> Result<()> {
        let left = sources.run_length - taken;
        if left == 0 {
            return Ok(());
        }
        let last = Sources {
            first: sources.first + taken,
            run_length: left,
            adding: true,
            ..sources
        };
        self.run(queue, targets, taken, moments, last, sums)?;
        self.run(
            queue,
            targets.skip(taken),
            left,
            moments,
            sources,
            sums.skip(taken),
        )
    }

    fn add_splits(
        &self,
        queue: &mut Queue,
        extent: Extent,
        splits: usize,
        sums: Table,
        adding: bool,
    ) -> Result<()> {
        let args = args![
            quads = self.quads,
            splits = splits,
            at = sums.at,
            stride = sums.stride,
            rows = extent.rows,
            pitch = sums.pitch,
            adding = adding,
            partials = &self.partials,
            sums = (sums.array, sums.span(extent, self.quads)),
        ];
        let threads = extent.slices * extent.rows * self.quads;
        queue.run(&self.totals, threads, (4 * threads * splits) as f64, &args)
    }
}

/// Splits bodies into what depends on one particle only, and the rest. Returns the rest, in `Free`
/// inputs that number the other particle's features and then the agent's own; the agent's
/// features; and the other's.
pub(super) fn hoist(graph: &mut Graph, bodies: &[Id]) -> (Vec<Id>, Vec<Id>, Vec<Id>) {
    let is_shared = |input: Input| matches!(input, Input::Time | Input::Moment(_));
    let mut other = graph.frontier(bodies, |input| is_other(input) || is_shared(input));
    let readers = graph.readers(bodies, is_other);
    other.retain(|id| readers.contains(id));
    let stand_ins = free(graph, 0..other.len());
    let nodes: HashMap<Id, Id> = other.iter().copied().zip(stand_ins).collect();
    let bodies = graph.replace(bodies, &nodes);

    let own = graph.frontier(&bodies, |input| !matches!(input, Input::Free(_)));
    let stand_ins = free(graph, other.len()..other.len() + own.len());
    let nodes: HashMap<Id, Id> = own.iter().copied().zip(stand_ins).collect();
    (graph.replace(&bodies, &nodes), own, other)
}
