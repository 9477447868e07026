//! Pair terms summed on the spot over a stored sample, with their derivatives in X.

use std::ops::Range;

use super::code::{free, inputs};
use super::{Averages, Cloud, Design, Map, Pairs, Place, Sources, quads};
use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::{Array, Gpu, Queue, Table};
use crate::problem::{Law, Storage};

/// The pair kernel's features of some particles: nodes x levels x `size` rows.
pub(crate) struct Sample {
    pub features: Array,
    pub size: usize,
}

pub(crate) struct Direct {
    pairs: Pairs,
    /// From a path's state and sums to its row of given pair terms.
    terms: Map,
    sums: Array,
    levels: usize,
    level_weights: [f64; 2],
}

impl Direct {
    /// The most targets of one dispatch.
    const TARGETS: usize = 16_384;

    pub fn new(
        gpu: &Gpu,
        graph: &Graph,
        law: &Law,
        averages: &Averages,
        design: &Design,
    ) -> Result<Self> {
        let mut graph = graph.clone();
        let mut bodies: Vec<Id> = law.sums.iter().map(|sum| sum.body).collect();
        let fields = law.field_values();
        let mut results = fields.clone();
        results.resize(4 * quads(fields.len()), graph.constant(0.0));
        if design.coupled {
            results.extend(derivatives(&mut graph, &fields, &mut bodies, design));
        }

        let source = |input: Input| averages.place(input);
        let (x_size, slots) = (design.rows.x_size, &averages.moments);
        let pairs = Pairs::new(gpu, &graph, &bodies, x_size, slots, source, Storage::F32)?;
        let place = |input: Input| match input {
            Input::Sum(k) | Input::Free(k) => Place::Column(1, k),
            other => averages.place(other),
        };
        let room = (Self::TARGETS * pairs.quads).min(gpu.limits.array_quads);
        Ok(Self {
            terms: Map::new(gpu, "pair terms", &graph, &results, place)?,
            sums: Array::new(gpu, "pair sums", room)?,
            pairs,
            levels: design.levels,
            level_weights: design.level_weights(),
        })
    }

    /// The width of a sample's rows.
    pub fn feature_quads(&self) -> usize {
        self.pairs.pack.quads
    }

    /// The width of a row of given pair terms.
    pub fn given_quads(&self) -> usize {
        self.terms.quads
    }

    /// Writes particles of the cloud over those in `window`, taken round the sample's end.
    pub fn keep(
        &self,
        queue: &mut Queue,
        cloud: &Cloud,
        moments: Table,
        sample: &Sample,
        node: usize,
        window: Range<usize>,
    ) -> Result<()> {
        let mut next = window.start;
        for (block, count) in cloud.first(window.len()) {
            let mut from = 0;
            while from < count {
                let to = next % sample.size;
                let rows = (count - from).min(sample.size - to);
                for level in 0..self.levels {
                    let from = level * block.particles + from;
                    let tables = [block.records().skip(from), block.sums().skip(from), moments];
                    let to = (node * self.levels + level) * sample.size + to;
                    let features = sample.features.rows(self.feature_quads()).skip(to);
                    self.pairs.pack.run(queue, rows, &tables, features)?;
                }
                (from, next) = (from + rows, next + rows);
            }
        }
        Ok(())
    }

    /// Fills `given` for `count` states at a half step `half step`. Between two nodes the population
    /// is the even mixture of theirs.
    pub fn run(
        &self,
        queue: &mut Queue,
        (states, count): (Table, usize),
        moments: Table,
        sample: &Sample,
        half_step: usize,
        given: Table,
    ) -> Result<()> {
        let nodes = 1 + half_step % 2;
        let weights = self.level_weights.map(|w| w / (nodes * sample.size) as f64);
        let sources = Sources {
            features: &sample.features,
            first: half_step / 2 * self.levels * sample.size,
            runs: nodes * self.levels,
            run_length: sample.size,
            weights: [weights[0], weights[self.levels - 1]],
            adding: false,
        };
        let sums = self.sums.rows(self.pairs.quads);
        let most = self.sums.quads() / self.pairs.quads;
        for first in (0..count).step_by(most) {
            let (states, rows) = (states.skip(first), most.min(count - first));
            self.pairs
                .run(queue, states, rows, moments, sources, sums)?;
            let tables = [states, sums, moments];
            self.terms.run(queue, rows, &tables, given.skip(first))?;
        }
        Ok(())
    }
}

/// Each field's derivatives in X, padded to whole quads. The derivative of a sum is the sum of its body's
/// derivative, so those join `bodies`, where `Free(k)` stands for the k-th.
fn derivatives(graph: &mut Graph, fields: &[Id], bodies: &mut Vec<Id>, design: &Design) -> Vec<Id> {
    let zero = graph.constant(0.0);
    let x = inputs(Input::X, design.rows.x_size);
    let sums = inputs(Input::Sum, bodies.len());
    let mut sum_derivatives: Vec<Vec<Id>> = vec![Vec::new(); x.len()];
    for k in 0..sums.len() {
        for (j, derivative) in graph.gradient(bodies[k], &x).into_iter().enumerate() {
            if graph.is_zero(derivative) {
                sum_derivatives[j].push(zero);
                continue;
            }
            let known = bodies.iter().position(|&body| body == derivative);
            let index = known.unwrap_or(bodies.len());
            bodies.extend(known.is_none().then_some(derivative));
            sum_derivatives[j].extend(free(graph, index..index + 1));
        }
    }
    let mut all = Vec::new();
    for &field in fields {
        let through_sums = graph.gradient(field, &sums);
        let mut derivatives = graph.gradient(field, &x);
        for (derivative, inner) in derivatives.iter_mut().zip(&sum_derivatives) {
            let chained = graph.dot(&through_sums, inner);
            *derivative = graph.add(*derivative, chained);
        }
        derivatives.resize(4 * design.rows.x, zero);
        all.extend(derivatives);
    }
    all
}
