//! Pair sums of a cloud over itself, which evaluate each pair once for both its particles (`shaders/mutual.wgsl`).

use super::code::{component, fill, free};
use super::pairs::hoist;
use super::{Map, Place, Sources, quads};
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Gpu, Queue, Table, args};

/// The most that a pair may cost both ways round, as a multiple of its cost one way.
const MOST_COST: f64 = 1.8;
/// What a sum costs in each pair beyond its arithmetic, since it is passed between threads, loaded and stored.
const CARRYING_COST: usize = 4;
/// The most rows of a group. They are one block of a sum, so more would round worse.
const GROUP: usize = 512;
/// Among fewer groups, most pairs lie within one, and are taken twice.
const LEAST_GROUPS: usize = 3;
/// The arithmetic of a pair up to which a thread holds the most rows. Longer code gains nothing.
const LIGHT_PAIR: usize = 64;

/// Pair terms that share most of their work with those of the same pair the other way round.
pub(super) struct Mutual {
    graph: Graph,
    /// All that the terms read of one particle, written as the other's.
    features: Vec<Id>,
    /// The statements that add a pair's terms to the sums of both.
    terms: String,
    sum_count: usize,
    /// The arithmetic of a pair, both ways round.
    flops: usize,
    /// The rows that a thread holds.
    held: usize,
}

impl Mutual {
    /// `None` if the two ways round share too little for their sums, or the device has no subgroups.
    pub fn of(gpu: &Gpu, graph: &Graph, bodies: &[Id]) -> Option<Self> {
        if !gpu.tiles.share {
            return None;
        }
        let mut graph = graph.clone();
        let (terms, own, mut features) = hoist(&mut graph, bodies);
        let own = graph.substitute(&own, |graph, input| Some(graph.input(input.swapped())));
        let others = features.len();
        let mut place_of = |id: Id| {
            features.iter().position(|&it| it == id).unwrap_or_else(|| {
                features.push(id);
                features.len() - 1
            })
        };
        let own: Vec<usize> = own.into_iter().map(&mut place_of).collect();

        // The free inputs become the first particle's features, the second's, and then the sums of each.
        let size = features.len();
        let seen_from = |graph: &mut Graph, first_own: usize, first_other: usize| {
            graph.substitute(&terms, |graph, input| match input {
                Input::Free(i) if i < others => Some(graph.input(Input::Free(first_other + i))),
                Input::Free(i) => Some(graph.input(Input::Free(first_own + own[i - others]))),
                _ => None,
            })
        };
        let both = [
            seen_from(&mut graph, 0, size),
            seen_from(&mut graph, size, 0),
        ]
        .concat();
        let both = graph.with_signs_outside(&both);
        let earlier = free(&mut graph, 2 * size..2 * size + both.len());
        let added = earlier.into_iter().zip(both);
        let added: Vec<Id> = added.map(|(sum, it)| graph.add_signed(sum, it)).collect();
        let (own_sums, other_sums) = added.split_at(terms.len());
        let flops = graph.cost(&added).max(1);
        let cost = flops + CARRYING_COST * terms.len();
        if cost as f64 > MOST_COST * graph.cost(own_sums) as f64 {
            return None;
        }

        let (sum_count, sum_quads) = (terms.len(), quads(terms.len()));
        let results = [
            ("result[0]", sum_quads, own_sums),
            ("result[1]", sum_quads, other_sums),
        ];
        let terms = fill(&graph, &results, |input| match input {
            Input::Free(i) if i < size => component("own", i),
            Input::Free(i) if i < 2 * size => component("other", i - size),
            Input::Free(i) if i < 2 * size + sum_count => component("own_sums", i - 2 * size),
            Input::Free(i) => component("other_sums", i - 2 * size - sum_count),
            unhoisted => unreachable!("{unhoisted:?} belongs to one of the two particles"),
        });
        let most = 2 * gpu.tiles.pair_rows;
        let held = (most * LIGHT_PAIR / flops).clamp(1, most.min(GROUP / 8));
        Some(Self {
            graph,
            features,
            terms,
            sum_count,
            flops,
            held: 1 << held.ilog2(),
        })
    }

    /// The width of a row of features.
    pub fn feature_quads(&self) -> usize {
        quads(self.features.len()).max(1)
    }

    /// The tiles of a group, and the groups, if they repay compiling the kernel for this many rows.
    fn groups(&self, gpu: &Gpu, rows: usize) -> Option<(usize, usize)> {
        let tile = 8 * self.held;
        let loops = |tiles: usize| tiles * (tiles * self.held * 9 + 2 * self.held + 1);
        // Enough groups to fill the device leave few rows over, too.
        let wanted = (rows / (gpu.tiles.threads / 4).max(1)).min(GROUP) / tile;
        let tiles = (1..=wanted.max(1)).rfind(|&tiles| loops(tiles) <= gpu.limits.loops)?;
        let groups = rows / (tiles * tile);
        let pays = (rows as f64).powi(2) * self.flops as f64 >= gpu.tiles.mutual_flops as f64;
        (pays && groups >= LEAST_GROUPS).then_some((tiles, groups))
    }

    pub fn suits(&self, gpu: &Gpu, rows: usize) -> bool {
        self.groups(gpu, rows).is_some()
    }

    /// The map from a particle's rows to its features. It is compiled only for a cloud that needs it.
    pub fn pack(&self, gpu: &Gpu, source: impl Fn(Input) -> Place) -> Result<Map> {
        let (mut graph, mut features) = (self.graph.clone(), self.features.clone());
        features.resize(4 * self.feature_quads(), graph.constant(0.0));
        Map::new(gpu, "pack", &graph, &features, source)
    }

    /// Sums the first rows of one run of sources over each other, and gives their number, which may be 0.
    pub fn run(&self, queue: &mut Queue, sources: Sources, sums: Table) -> Result<usize> {
        let gpu = queue.gpu();
        let Some((tiles, groups)) = self.groups(gpu, sources.run_length) else {
            return Ok(0);
        };
        let context = serde_json::json!({
            "share": true,
            "rows": self.held,
            "feature_quads": self.feature_quads(),
            "sum_count": self.sum_count,
            "terms": self.terms,
        });
        let kernel = gpu.kernel("mutual", "mutual", context)?;
        let length = tiles * 8 * self.held;
        let each = (length * length * self.flops) as f64;
        let at_once = ((gpu.limits.flops / each) as usize).max(1);
        for round in 0..groups {
            let meetings = (groups - round % 2) / 2 + 1;
            for first in (0..meetings).step_by(at_once) {
                let count = at_once.min(meetings - first);
                let args = args![
                    groups = groups,
                    tiles = tiles,
                    round = round,
                    first_meeting = first,
                    at = sums.at,
                    stride = sums.stride,
                    weight = sources.weights[0],
                    adding = sources.adding || round > 0,
                    features = sources.features,
                    sums = (
                        sums.array,
                        sums.span(groups * length, quads(self.sum_count))
                    ),
                ];
                queue.run(&kernel, 8 * count, count as f64 * each, &args)?;
            }
        }
        Ok(groups * length)
    }
}
