//! Averages within each scenario of the common noise (`shaders/scenario.wgsl`).

use std::collections::BTreeSet;

use serde_json::json;

use super::code::packed;
use super::{Moments, Totals, Weighting};
use crate::Result;
use crate::expr::{Graph, Id, Input, Reads};
use crate::gpu::{Array, Gpu, Kernel, Queue, Table, args};
use crate::problem::{Average, Law};

/// The most passes of one kernel, whose loops over a scenario then stay within the limit.
const MOST_PASSES: usize = 8;

/// The averages that one dispatch takes.
struct Part {
    kernel: Kernel,
    is_pairs: bool,
    /// The arithmetic for each member.
    flops: f64,
}

/// A law's moments and pair sums, as a row for each particle: see [`Law::row_columns`].
pub(crate) struct Scenarios {
    parts: Vec<Part>,
    pub quads: usize,
}

/// The bodies of one pass, and the quad at which their results start.
type Pass = (Vec<Id>, usize);

impl Scenarios {
    /// `column` finds a particle's inputs in its row. Those that it does not find count as 0.
    pub fn new(
        gpu: &Gpu,
        graph: &Graph,
        law: &Law,
        column: impl Fn(Input) -> Option<usize>,
    ) -> Result<Self> {
        let result = law.row_columns();
        let of_pass = |all: &[Average], input: fn(usize) -> Input, number: usize| -> Option<Pass> {
            let first = all.iter().position(|it| it.pass == number)?;
            let bodies = all.iter().filter(|it| it.pass == number).map(|it| it.body);
            Some((bodies.collect(), result(input(first))? / 4))
        };
        let (mut groups, mut waiting) = (Vec::new(), Vec::new());
        let numbers: BTreeSet<usize> = law
            .moments
            .iter()
            .chain(&law.sums)
            .map(|it| it.pass)
            .collect();
        for number in numbers {
            waiting.extend(of_pass(&law.moments, Input::Moment, number));
            let sums = of_pass(&law.sums, Input::Sum, number);
            if sums.is_some() || waiting.len() == MOST_PASSES {
                groups.push((std::mem::take(&mut waiting), false));
            }
            groups.extend(sums.map(|pass| (vec![pass], true)));
        }
        groups.push((waiting, false));
        let groups = groups.iter().filter(|(passes, _)| !passes.is_empty());
        let parts = groups
            .map(|(passes, is_pairs)| Part::new(gpu, graph, passes, *is_pairs, (&column, &result)));
        Ok(Self {
            parts: parts.collect::<Result<_>>()?,
            quads: law.row_quads(),
        })
    }

    /// Fills `given` for the first `count` of `rows`, in scenarios of `members`.
    pub fn run(
        &self,
        queue: &mut Queue,
        rows: Table,
        (count, members): (usize, usize),
        given: Table,
    ) -> Result<()> {
        self.parts.iter().try_for_each(|part| {
            part.run(queue, [rows, rows], (count, members), (given, self.quads))
        })
    }

    /// Turns a copy of the `crowd`'s averages in `given` into those that the rows of `own` feel from it.
    pub fn against(
        &self,
        queue: &mut Queue,
        [own, crowd]: [Table; 2],
        sizes: (usize, usize),
        given: Table,
    ) -> Result<()> {
        // The last come first, so that each still finds the crowd's own sums of earlier passes.
        let mut parts = self.parts.iter().rev().filter(|part| part.is_pairs);
        parts.try_for_each(|part| part.run(queue, [own, crowd], sizes, (given, self.quads)))
    }
}

type Columns<'a> = &'a dyn Fn(Input) -> Option<usize>;

impl Part {
    fn new(
        gpu: &Gpu,
        graph: &Graph,
        passes: &[Pass],
        is_pairs: bool,
        (column, result): (Columns, Columns),
    ) -> Result<Self> {
        let (mut own, mut earlier) = (BTreeSet::new(), BTreeSet::new());
        let (mut contexts, mut flops) = (Vec::new(), 0);
        for (bodies, first) in passes {
            let (mut others, mut sums) = (BTreeSet::new(), BTreeSet::new());
            let code = graph.wgsl(bodies, |input| {
                let is_own = is_pairs && Reads::of(input) != Reads::OTHER;
                let (name, read, at) = match (input, result(input), column(input)) {
                    (Input::Count, ..) => return "f32(p.members)".to_owned(),
                    (Input::Moment(_), Some(at), _) => ("mean", &mut earlier, at),
                    (_, Some(at), _) => ("sum", &mut sums, at),
                    (.., Some(at)) if is_own => ("own", &mut own, at),
                    (.., Some(at)) => ("other", &mut others, at),
                    _ => return "m_from_bits(0u)".to_owned(),
                };
                read.insert(at / 4);
                format!("{name}{}[{}]", at / 4, at % 4)
            });
            flops += graph.cost(bodies) + bodies.len();
            contexts.push(json!({
                "quads": Vec::from_iter(*first..first + bodies.len().div_ceil(4)),
                "others": others,
                "sums": sums,
                "statements": code.statements,
                "values": packed(&code.values),
            }));
        }
        earlier.retain(|&quad| quad < passes[0].1);
        let context =
            json!({ "pairs": is_pairs, "own": own, "earlier": earlier, "passes": contexts });
        Ok(Self {
            kernel: gpu.kernel("scenario", "scenario", context)?,
            is_pairs,
            flops: flops as f64,
        })
    }

    fn run(
        &self,
        queue: &mut Queue,
        [own, others]: [Table; 2],
        (count, members): (usize, usize),
        (given, quads): (Table, usize),
    ) -> Result<()> {
        let (threads, each) = (
            if self.is_pairs {
                count
            } else {
                count / members
            },
            self.flops * members as f64,
        );
        let most = ((queue.gpu().limits.flops / each) as usize).max(1);
        for first in (0..threads).step_by(most) {
            let args = args![
                first_thread = first,
                members = members,
                own_at = own.at,
                own_stride = own.stride,
                others_at = others.at,
                others_stride = others.stride,
                given_at = given.at,
                given_stride = given.stride,
                own = own.array,
                others = (others.array, 0..0),
                given = (given.array, given.span(count, quads)),
            ];
            let threads = most.min(threads - first);
            queue.run(&self.kernel, threads, each * threads as f64, &args)?;
        }
        Ok(())
    }
}

/// At each of some times, the variance over scenarios of the mean of each column within them.
pub(crate) struct Between {
    within: Scenarios,
    means: Array,
    reduce: Moments,
    pub totals: Totals,
}

impl Between {
    /// For tables of up to `rows` rows, whose first `quads` quads count.
    pub fn new(gpu: &Gpu, rows: usize, quads: usize, times: usize) -> Result<Self> {
        let mut graph = Graph::default();
        let mean = |column| Average {
            body: graph.input(Input::X(column)),
            pass: 0,
        };
        let law = Law {
            moments: (0..4 * quads).map(mean).collect(),
            ..Law::default()
        };
        let column = |input| {
            if let Input::X(column) = input {
                Some(column)
            } else {
                None
            }
        };
        Ok(Self {
            within: Scenarios::new(gpu, &graph, &law, column)?,
            means: Array::new(gpu, "scenarios' means", rows * quads)?,
            reduce: Moments::new(gpu)?,
            totals: Totals::new(gpu, times, quads)?,
        })
    }

    pub fn add(
        &self,
        queue: &mut Queue,
        table: Table,
        weighting: Weighting,
        members: usize,
        time: usize,
    ) -> Result<()> {
        let means = self.means.rows(self.within.quads);
        self.within
            .run(queue, table, (weighting.rows, members), means)?;
        self.reduce.run(
            queue,
            means,
            self.within.quads,
            weighting,
            self.totals.cell(time, 0),
        )
    }
}
