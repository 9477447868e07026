//! A law's moments and pair sums over a cloud of particles, pass by pass.

use std::collections::BTreeSet;

use super::layout::slope_in_y;
use super::moments::Cell;
use super::mutual::Mutual;
use super::ranks::{FLOPS_PER_RANK, Ranked};
use super::{Cloud, Map, Moments, Pairs, Place, Rows, Slots, Totals, Wave};
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Gpu, Queue, Table};
use crate::problem::{Average, Law, Storage};

/// The averages that can be taken together, each kind with the quad at which its results start.
struct Pass {
    moments: Option<(Map, usize)>,
    sums: Option<(Pairs, usize)>,
    /// The same sums, for a cloud over itself.
    mutual: Option<Mutual>,
    /// Whether a later average reads these sums, which every particle then needs.
    nested: bool,
}

impl Pass {
    fn is_for_all(&self, sources: &Cloud, labelled: usize) -> bool {
        self.nested || labelled >= sources.particles()
    }

    /// The mutual form, if these are the sums of a cloud of one level over itself, and its blocks are large enough.
    fn mutual_for(
        &self,
        gpu: &Gpu,
        sources: &Cloud,
        targets: Option<&Cloud>,
        labelled: usize,
    ) -> Option<&Mutual> {
        let is_square = targets.is_none() && self.is_for_all(sources, labelled);
        let suits = |mutual: &&Mutual| mutual.suits(gpu, sources.blocks[0].particles);
        let mutual = self.mutual.as_ref();
        mutual
            .filter(|_| is_square && sources.levels == 1)
            .filter(suits)
    }
}

pub(crate) struct Averages {
    passes: Vec<Pass>,
    reduce: Moments,
    rows: Rows,
    pub moments: Slots,
    pub sums: Slots,
    pub storage: Storage,
}

/// A moment's body with the same mean, and less noise. See [`Rows::has_martingale`].
fn less_martingale(graph: &mut Graph, rows: &Rows, body: Id) -> Id {
    if !rows.has_martingale {
        return body;
    }
    let martingale = graph.input(Input::Y(Rows::SPARE));
    let control = graph.scale(slope_in_y(graph, body), martingale);
    graph.sub(body, control)
}

impl Averages {
    pub fn new(gpu: &Gpu, graph: &Graph, law: &Law, rows: Rows, storage: Storage) -> Result<Self> {
        let mut averages = Self {
            passes: Vec::new(),
            reduce: Moments::new(gpu)?,
            rows,
            moments: Slots::of(&law.moments),
            sums: Slots::of(&law.sums),
            storage,
        };
        let read = graph.inputs(&law.bodies());
        let all = law.moments.iter().chain(&law.sums);
        let numbers: BTreeSet<usize> = all.map(|average| average.pass).collect();
        for number in numbers {
            let members = |list: &[Average]| -> (Vec<usize>, Vec<Id>) {
                let numbered = list.iter().enumerate();
                let members = numbered.filter(|(_, average)| average.pass == number);
                members.map(|(k, average)| (k, average.body)).unzip()
            };
            let place = |input: Input| averages.place(input);
            let (indices, bodies) = members(&law.moments);
            let moments = indices.first().map(|&first| -> Result<_> {
                let mut graph = graph.clone();
                let bodies: Vec<Id> = bodies
                    .iter()
                    .map(|&body| less_martingale(&mut graph, &rows, body))
                    .collect();
                let map = Map::new(gpu, "integrands", &graph, &bodies, place)?;
                Ok((map, averages.moments.columns[first] / 4))
            });
            let (indices, bodies) = members(&law.sums);
            let sums = indices.first().map(|&first| -> Result<_> {
                let slots = &averages.moments;
                let pairs = Pairs::new(gpu, graph, &bodies, rows.x_size, slots, place, storage)?;
                Ok((pairs, averages.sums.columns[first] / 4))
            });
            let is_read =
                |&k: &usize| read.contains(&Input::Sum(k)) || read.contains(&Input::OtherSum(k));
            let sums = sums.transpose()?;
            let mutual = sums
                .as_ref()
                .filter(|(pairs, _)| pairs.ranks.is_none() && storage == Storage::F32)
                .and_then(|_| Mutual::of(gpu, graph, &bodies));
            averages.passes.push(Pass {
                moments: moments.transpose()?,
                sums,
                mutual,
                nested: indices.iter().any(is_read),
            });
        }
        Ok(averages)
    }

    /// Where a map finds an input, in the tables (records, sums, moments).
    pub fn place(&self, input: Input) -> Place {
        match (self.rows.column(input), input) {
            (Some(column), _) => Place::Column(0, column),
            (_, Input::Sum(k) | Input::OtherSum(k)) => Place::Column(1, self.sums.columns[k]),
            (_, Input::Moment(k)) => Place::Column(2, self.moments.columns[k]),
            _ => Place::Scalar,
        }
    }

    /// Whether every particle needs its sums, not only the labelled ones.
    pub fn is_nested(&self) -> bool {
        self.passes.iter().any(|pass| pass.nested)
    }

    /// The arithmetic of one pair, over all passes.
    pub fn pair_flops(&self) -> f64 {
        let sums = self.passes.iter().filter_map(|pass| pass.sums.as_ref());
        sums.map(|(pairs, _)| pairs.flops).sum()
    }

    /// The arithmetic of one particle's ranks and of one pair's other sums, where all particles get theirs.
    pub fn flops_for_all(&self) -> (f64, f64) {
        let sums = self.passes.iter().filter_map(|pass| pass.sums.as_ref());
        sums.fold((0.0, 0.0), |(own, pair), (pairs, _)| match &pairs.ranks {
            Some(ranks) => (own + FLOPS_PER_RANK * ranks.len() as f64, pair),
            None => (own, pair + pairs.flops),
        })
    }

    /// The scratch space that one row of a cloud needs.
    pub fn scratch_quads(&self) -> usize {
        let widths = self.passes.iter().flat_map(|pass| {
            let integrands = pass.moments.as_ref().map(|(map, _)| map.quads);
            let features = pass.sums.as_ref().map(|(pairs, _)| pairs.pack.quads);
            let both_sides = pass.mutual.as_ref().map(Mutual::feature_quads);
            integrands.into_iter().chain(features).chain(both_sides)
        });
        widths.max().unwrap_or(0)
    }

    /// Writes the moments over `sources` to a row of `totals` for each of its nodes, from `row` on, and the
    /// sums over `sources` to the first `labelled` particles of `targets`, or of `sources` itself.
    pub fn measure(
        &self,
        queue: &mut Queue,
        sources: &Cloud,
        targets: Option<&Cloud>,
        labelled: usize,
        totals: &Totals,
        row: usize,
    ) -> Result<()> {
        let is_mutual = |pass: &Pass| {
            pass.mutual_for(queue.gpu(), sources, targets, labelled)
                .is_some()
        };
        // In half precision each time has its own centre and spread, to keep the scores small.
        let is_by_node = self.storage == Storage::F16 || self.passes.iter().any(is_mutual);
        if is_by_node && sources.nodes.len() > 1 {
            return sources
                .nodes
                .clone()
                .zip(row..)
                .try_for_each(|(node, row)| {
                    let targets = targets.map(|it| it.at(node));
                    self.measure(
                        queue,
                        &sources.at(node),
                        targets.as_ref(),
                        labelled,
                        totals,
                        row,
                    )
                });
        }
        let moments = totals.means().repeat(row);
        for pass in &self.passes {
            if let Some((map, first_quad)) = &pass.moments {
                self.average_over(
                    queue,
                    map,
                    (sources, Wave::WHOLE),
                    moments,
                    totals.cell(row, *first_quad),
                )?;
            }
            let Some((pairs, first_quad)) = &pass.sums else {
                continue;
            };
            let mut wanted = Vec::new();
            if pass.nested {
                wanted.extend(sources.blocks.iter().map(|b| (b, sources.rows_of(b))));
            }
            if targets.is_some() || !pass.nested {
                wanted.extend(targets.unwrap_or(sources).first(labelled));
            }
            let wanted: Vec<Ranked> = wanted
                .into_iter()
                .map(|(block, count)| Ranked {
                    targets: block.records(),
                    extent: sources.extent(count),
                    sums: block.sums().skip_quads(*first_quad),
                })
                .collect();
            // A sort does not repay a few labelled targets.
            let ranks = pairs
                .ranks
                .as_ref()
                .filter(|_| pass.is_for_all(sources, labelled));
            let mutual = pass.mutual_for(queue.gpu(), sources, targets, labelled);
            for index in (0..sources.blocks.len()).filter(|_| !wanted.is_empty()) {
                let mut taken = 0;
                if let Some(mutual) = mutual {
                    let pack = mutual.pack(queue.gpu(), |input| self.place(input))?;
                    let packed = sources.packed(queue, &pack, index, moments)?;
                    taken = mutual.run(queue, packed, wanted[index].sums)?;
                }
                let mut packed = sources.packed(queue, &pairs.pack, index, moments)?;
                let rows = packed.runs * packed.run_length;
                packed.features = pairs.store(queue, packed.features, rows, &sources.halves)?;
                let slices = sources.nodes.len();
                if let Some(ranks) = ranks.filter(|it| it.holds(packed, slices)) {
                    ranks.run(queue, (packed, slices), moments, &wanted)?;
                    continue;
                }
                for (block, it) in wanted.iter().enumerate() {
                    if block == index && taken > 0 {
                        pairs.run_beyond(queue, (it.targets, taken), moments, packed, it.sums)?;
                    } else {
                        pairs.run(queue, it.targets, it.extent, moments, packed, it.sums)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Averages a map of (records, sums, `moments`) over the population that a cloud is a wave of.
    pub fn average(
        &self,
        queue: &mut Queue,
        map: &Map,
        cloud: &Cloud,
        moments: Table,
        cell: Cell,
    ) -> Result<()> {
        self.average_over(queue, map, (cloud, cloud.wave), moments, cell)
    }

    fn average_over(
        &self,
        queue: &mut Queue,
        map: &Map,
        (cloud, wave): (&Cloud, Wave),
        moments: Table,
        cell: Cell,
    ) -> Result<()> {
        for (index, block) in cloud.blocks.iter().enumerate() {
            let values = cloud.scratch_for(block, map.quads);
            let tables = [block.records(), block.sums(), moments];
            map.run_with(
                queue,
                cloud.extent(cloud.rows_of(block)),
                &tables,
                cloud.count(),
                values,
            )?;
            let weighting = wave.of(cloud.weighting(index));
            self.reduce.run(queue, values, map.quads, weighting, cell)?;
        }
        Ok(())
    }
}
