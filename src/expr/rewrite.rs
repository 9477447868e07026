//! Finding parts of expressions, and rebuilding expressions with parts exchanged.

use std::collections::{BTreeSet, HashMap};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Graph, Id, Input, Node, Op};

impl Graph {
    /// `roots` with inputs exchanged, all at once. An input for which `with` gives `None` stays.
    pub fn substitute(
        &mut self,
        roots: &[Id],
        mut with: impl FnMut(&mut Graph, Input) -> Option<Id>,
    ) -> Vec<Id> {
        self.rebuild(roots, |graph, id| match graph.node(id) {
            Node::Input(input) => with(graph, input),
            _ => None,
        })
    }

    /// `roots` with the keys of `nodes` exchanged for their values, all at once.
    pub fn replace(&mut self, roots: &[Id], nodes: &HashMap<Id, Id>) -> Vec<Id> {
        self.rebuild(roots, |_, id| nodes.get(&id).copied())
    }

    /// For a node that jumps or has a kink, what changes sign there. For `floor`, its operand.
    pub fn gap(&mut self, id: Id) -> Id {
        match self.node(id) {
            Node::Apply(op, [a, b, _]) if op.row().arity == 2 => self.sub(b, a),
            Node::Apply(_, [a, ..]) => a,
            _ => id,
        }
    }

    /// The nodes under `roots` that apply an operator which is `wanted`, in order.
    pub fn applications(&self, roots: &[Id], wanted: impl Fn(Op) -> bool) -> Vec<Id> {
        let mut nodes = self.reachable(roots);
        nodes.retain(|&id| matches!(self.node(id), Node::Apply(op, _) if wanted(op)));
        nodes
    }

    fn rebuild(
        &mut self,
        roots: &[Id],
        mut with: impl FnMut(&mut Graph, Id) -> Option<Id>,
    ) -> Vec<Id> {
        let mut changed = FxHashMap::default();
        for id in self.reachable(roots) {
            self.charge(1);
            let node = self.node(id);
            if let Some(new) = with(self, id) {
                changed.insert(id, new);
            } else if let Node::Apply(op, operands) = node {
                let new = operands.map(|operand| *changed.get(&operand).unwrap_or(&operand));
                if new != operands {
                    changed.insert(id, self.apply(op, &new[..op.row().arity]));
                }
            }
        }
        let renewed = |root| *changed.get(root).unwrap_or(root);
        roots.iter().map(renewed).collect()
    }

    /// The nodes under `roots` that read an input which is `wanted`.
    pub fn readers(&self, roots: &[Id], wanted: impl Fn(Input) -> bool) -> FxHashSet<Id> {
        let mut readers = FxHashSet::default();
        for id in self.reachable(roots) {
            let reads = match self.node(id) {
                Node::Input(input) => wanted(input),
                node => node.operands().iter().any(|id| readers.contains(id)),
            };
            if reads {
                readers.insert(id);
            }
        }
        readers
    }

    /// The degree of `roots` as polynomials in the `unknown` inputs, or `None` if they are not
    /// polynomials in them.
    pub fn degree(&self, roots: &[Id], unknown: impl Fn(Input) -> bool) -> Option<u32> {
        let mut degrees: FxHashMap<Id, u32> = FxHashMap::default();
        for id in self.reachable(roots) {
            let degree = match self.node(id) {
                Node::Constant(_) => 0,
                Node::Input(input) => u32::from(unknown(input)),
                Node::Apply(op, operands) => match (op, operands.map(|id| degrees[&id])) {
                    (_, [0, 0, 0]) => 0,
                    (Op::Add | Op::Sub, [a, b, _]) | (Op::Where, [0, a, b]) => a.max(b),
                    (Op::Mul, [a, b, _]) => a.saturating_add(b),
                    (Op::Div, [a, 0, _]) => a,
                    _ => return None,
                },
            };
            degrees.insert(id, degree);
        }
        Some(roots.iter().map(|root| degrees[root]).max().unwrap_or(0))
    }

    /// The largest non-constant parts of `roots` that read only inputs which are `inside`, in
    /// the order in which they were made.
    pub fn frontier(&self, roots: &[Id], inside: impl Fn(Input) -> bool) -> Vec<Id> {
        let outside = self.readers(roots, |input| !inside(input));
        let mut parts: BTreeSet<Id> = roots.iter().copied().collect();
        for &id in &outside {
            parts.extend(self.node(id).operands());
        }
        parts.retain(|id| !outside.contains(id) && self.as_constant(*id).is_none());
        parts.into_iter().collect()
    }
}
