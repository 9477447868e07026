//! Chooses which expressions of pair sums the networks learn.

use std::collections::{BTreeSet, HashMap};

use super::group::Group;
use crate::expr::{Graph, Id, Input, Node, Op, Reads, walk};
use crate::problem::symbolic::{Label, Refusable, Symbolic};

/// The expressions learned so far, without their constant factors, and what stands for each.
#[derive(Default)]
pub struct Learned(HashMap<Id, Id>);

impl Learned {
    /// `value` through a field: a new one, unless a multiple of it is learned already.
    pub fn learn(&mut self, out: &mut Symbolic, value: Id, label: &Label) -> Id {
        if !out.graph.reads(value, Reads::SUM) {
            return value;
        }
        let (factor, rest) = out.graph.split_factor(value);
        if let Some(&known) = self.0.get(&rest) {
            return out.graph.scale(factor, known);
        }
        let field = out.field(value, label);
        self.0.insert(rest, out.graph.scale(1.0 / factor, field));
        field
    }

    /// Puts fields in place of the pair sums that `groups` still read: either the largest parts
    /// that are free of the agent's Y and Z, or the sums themselves if those are fewer.
    pub fn learn_the_rest(&mut self, out: &mut Symbolic, groups: &mut [Group]) -> Refusable<()> {
        let mut plans = Vec::new();
        for group in groups.iter_mut() {
            if group.ids.iter().any(|&id| out.graph.reads(id, Reads::SUM)) {
                let gathered = group.ids.iter().map(|&id| gather(&mut out.graph, id));
                let gathered: Vec<Id> = gathered.collect::<Refusable<_>>()?;
                let parts = learnable_parts(&out.graph, &gathered);
                plans.push((group, gathered, parts));
            }
        }
        let roots: Vec<Id> = plans.iter().flat_map(|plan| plan.0.ids.clone()).collect();
        let sums = sums_in(&mut out.graph, &roots);
        let parts: Vec<Id> = plans.iter().flat_map(|plan| plan.2.clone()).collect();
        let whole = self.count_new(&out.graph, &parts) <= self.count_new(&out.graph, &sums);
        for (group, gathered, mut parts) in plans {
            if whole {
                group.ids = gathered;
            } else {
                parts = sums_in(&mut out.graph, &group.ids);
            }
            let label = format!("pair term in {}", group.label).into();
            let field = |part| (part, self.learn(out, part, &label));
            let fields = parts.into_iter().map(field).collect();
            group.ids = out.graph.replace(&group.ids, &fields);
            out.graph.check_limits()?;
        }
        Ok(())
    }

    fn count_new(&self, graph: &Graph, values: &[Id]) -> usize {
        let rests = values.iter().map(|&value| graph.split_factor(value).1);
        let new: BTreeSet<Id> = rests.filter(|rest| !self.0.contains_key(rest)).collect();
        new.len()
    }
}

fn sums_in(graph: &mut Graph, roots: &[Id]) -> Vec<Id> {
    let inputs = graph.inputs(roots).into_iter();
    let sums = inputs.filter(|input| matches!(input, Input::Sum(_)));
    sums.map(|sum| graph.input(sum)).collect()
}

/// What a network of t and X cannot stand for.
const UNLEARNABLE: Reads = Reads::BACKWARD.or(Reads::FIELD);

fn learnable_parts(graph: &Graph, roots: &[Id]) -> Vec<Id> {
    let mut parts = Vec::new();
    walk(roots, |id, next| match graph.node(id) {
        _ if !graph.reads(id, Reads::SUM) => {}
        node if graph.reads(id, UNLEARNABLE) => next.extend(node.operands()),
        // What is added to the pair-dependent terms is known exactly, so it is not learned.
        Node::Apply(Op::Add | Op::Sub, [a, b, _])
            if !(graph.reads(a, Reads::SUM) && graph.reads(b, Reads::SUM)) =>
        {
            next.extend([a, b]);
        }
        _ => parts.push(id),
    });
    parts.reverse();
    parts
}

/// `root` with its learnable pair-dependent terms added up first, so that they form one node.
fn gather(graph: &mut Graph, root: Id) -> Refusable<Id> {
    let mut weights = HashMap::from([(root, 1.0)]);
    let mut terms = Vec::new();
    let visited = walk(&[root], |id, next| {
        let weight = weights[&id];
        let operands = match (graph.node(id), graph.split_factor(id)) {
            _ if !graph.reads(id, Reads::SUM) => vec![],
            (Node::Apply(Op::Add, [a, b, _]), _) => vec![(a, weight), (b, weight)],
            (Node::Apply(Op::Sub, [a, b, _]), _) => vec![(a, weight), (b, -weight)],
            (_, (factor, rest)) if rest != id => vec![(rest, factor * weight)],
            _ => vec![],
        };
        if operands.is_empty() {
            terms.push((id, weight));
        }
        for (operand, weight) in operands {
            *weights.entry(operand).or_default() += weight;
            next.push(operand);
        }
    });
    graph.charge(visited.len());
    graph.check_limits()?;
    let (mut learnable, mut rest) = (Vec::new(), Vec::new());
    for (id, weight) in terms {
        let is_learnable = graph.reads(id, Reads::SUM) && !graph.reads(id, UNLEARNABLE);
        let side = if is_learnable {
            &mut learnable
        } else {
            &mut rest
        };
        side.push(graph.scale(weight, id));
    }
    let (learnable, rest) = (graph.sum(&learnable), graph.sum(&rest));
    Ok(graph.add(learnable, rest))
}
