//! Copies lowered expressions to the model's graph, with their averages numbered by pass.

use std::collections::HashSet;

use rustc_hash::FxHashMap;

use super::group::{Group, Lowered};
use crate::expr::{Graph, Id, Input, Node};
use crate::problem::symbolic::{Refusable, Symbolic};
use crate::problem::{Average, Law, Quantity};

/// The most moments, and the most pair sums, of one law.
const MAX_AVERAGES: usize = 16_384;
/// The deepest chain of averages that read averages.
const MAX_PASSES: usize = 16;

impl Symbolic {
    /// Copies `groups`, and only the averages that they need, to `target`.
    pub fn export(&mut self, groups: &[Group], target: &mut Graph) -> Refusable<Lowered> {
        let roots: Vec<Id> = groups
            .iter()
            .flat_map(|group| &group.ids)
            .copied()
            .collect();
        let order = self.reachable(&roots);
        let [moments, sums, fields] = self.schedule(&order)?;
        let mut numbers = FxHashMap::default();
        for list in [&moments, &sums, &fields] {
            numbers.extend(list.iter().enumerate().map(|(k, &(_, input))| (input, k)));
        }
        let mut new: FxHashMap<Id, Id> = FxHashMap::default();
        for id in order {
            let copy = match self.graph.node(id) {
                Node::Constant(bits) if !(f64::from_bits(bits) as f32).is_finite() => {
                    return Err(
                        "a constant in the equations is infinite or undefined; look for a \
                                division by 0, also at t = 0 in `initial` or t = T in `terminal`"
                            .into(),
                    );
                }
                Node::Constant(bits) => target.constant(f64::from_bits(bits)),
                Node::Apply(op, operands) => {
                    target.apply(op, &operands.map(|operand| new[&operand])[..op.row().arity])
                }
                Node::Input(input) => target.input(match input {
                    Input::Moment(_) => Input::Moment(numbers[&input]),
                    Input::Sum(_) => Input::Sum(numbers[&input]),
                    Input::OtherSum(_) => Input::OtherSum(numbers[&input.swapped()]),
                    Input::Field(_) => Input::Field(numbers[&input]),
                    _ => input,
                }),
            };
            new.insert(id, copy);
        }
        let bodies = |list: Vec<(usize, Input)>| {
            list.into_iter().filter_map(|(pass, input)| {
                let (body, label) = self.body(input)?;
                Some((
                    Average {
                        body: new[&body],
                        pass,
                    },
                    label,
                ))
            })
        };
        let (moments, moment_labels): (_, Vec<_>) = bodies(moments).unzip();
        let fields = bodies(fields).map(|(average, label)| (average.body, label.as_ref()));
        let copies = |group: &Group| group.ids.iter().map(|id| new[id]).collect();
        Ok(Lowered {
            groups: groups.iter().map(copies).collect(),
            moment_labels: moment_labels.into_iter().cloned().collect(),
            law: Law {
                moments,
                sums: bodies(sums).map(|(average, _)| average).collect(),
                fields: quantities(fields),
            },
        })
    }

    /// The moments, sums and fields among `order`, the first two sorted by their passes.
    fn schedule(&mut self, order: &[Id]) -> Refusable<[Vec<(usize, Input)>; 3]> {
        let [mut moments, mut sums, mut fields] = [const { Vec::new() }; 3];
        // Per node, the number of passes that must have run before it has a value.
        let mut ready: FxHashMap<Id, usize> = FxHashMap::default();
        for &id in order {
            let passes = match self.graph.node(id) {
                Node::Input(Input::OtherSum(k)) => ready[&self.graph.input(Input::Sum(k))],
                Node::Input(input) => self.body(input).map_or(0, |(body, _)| {
                    match input {
                        Input::Moment(_) => moments.push((ready[&body], input)),
                        Input::Sum(_) => sums.push((ready[&body], input)),
                        _ => fields.push((0, input)),
                    }
                    ready[&body] + usize::from(!matches!(input, Input::Field(_)))
                }),
                node => node
                    .operands()
                    .iter()
                    .map(|id| ready[id])
                    .max()
                    .unwrap_or(0),
            };
            if passes > MAX_PASSES {
                return Err(format!(
                    "`E` is nested too deeply: the limit is {MAX_PASSES} passes"
                ));
            }
            ready.insert(id, passes);
        }
        if moments.len().max(sums.len()) > MAX_AVERAGES {
            return Err(format!(
                "too many averages: the limit is {MAX_AVERAGES} moments and as many pair sums; \
                 reduce vectors and matrices inside `E` rather than outside"
            ));
        }
        moments.sort_unstable();
        sums.sort_unstable();
        Ok([moments, sums, fields])
    }
}

/// Joins neighbours with one label into a quantity, and gives each a name of its own.
fn quantities<'a>(fields: impl Iterator<Item = (Id, &'a str)>) -> Vec<Quantity> {
    let fields: Vec<(Id, &str)> = fields.collect();
    let mut taken = HashSet::new();
    let runs = fields.chunk_by(|a, b| a.1 == b.1).enumerate();
    runs.map(|(position, run)| Quantity {
        name: match run[0].1 {
            label if taken.insert(label) => label.into(),
            label => format!("{label} #{position}"),
        },
        values: run.iter().map(|field| field.0).collect(),
    })
    .collect()
}
