//! Writes the body of a pair sum as a sum of products own(x) · other(x'), where that is short.

use std::rc::Rc;

use indexmap::IndexMap;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::expr::{Graph, Id, Node, Op, Reads, walk};
use crate::problem::symbolic::{Label, Symbolic};

/// The most products at any step of an expansion.
const MAX_TERMS: usize = 400;
/// The most moments that one pair sum may become, besides those that centre it.
const MAX_MOMENTS: usize = 128;
/// The most terms handled for all the sums of one law. Later sums stay pair sums.
const MAX_EFFORT: usize = 100_000;

/// The other particle's factors, each with the agent's factor.
type Terms = Rc<IndexMap<Id, Id>>;

/// Expands bodies, and remembers the parts that they share.
#[derive(Default)]
pub struct Separator {
    expanded: FxHashMap<Id, Terms>,
    /// Factors of the other particle whose mean is 0.
    centred: FxHashSet<Id>,
    effort: usize,
}

impl Separator {
    /// The mean of `body` over the other particle, in moments alone.
    pub fn separate(&mut self, out: &mut Symbolic, body: Id, label: &Label) -> Option<Id> {
        let graph = &out.graph;
        let mut possible = true;
        let order = walk(&[body], |id, next| {
            if possible && is_mixed(graph, id) && !self.expanded.contains_key(&id) {
                possible = may_separate(graph, id);
                next.extend(graph.node(id).operands());
            }
        });
        out.graph.charge(order.len());
        if !possible {
            return None;
        }
        for id in order {
            if is_mixed(&out.graph, id) && !self.expanded.contains_key(&id) {
                let terms = self.expand(out, id, label)?;
                self.expanded.insert(id, terms);
            }
        }
        // Terms that share the agent's factor share a moment.
        let mut by_own: IndexMap<Id, Vec<Id>> = IndexMap::new();
        for (&other, &own) in self.terms(&mut out.graph, body).iter() {
            if !self.centred.contains(&other) {
                by_own.entry(own).or_default().push(other);
            }
        }
        if by_own.len() > MAX_MOMENTS {
            return None;
        }
        let mut products = Vec::new();
        for (own, others) in by_own {
            let other = out.graph.sum(&others);
            let mean = out.sum(other, label);
            products.push(out.graph.mul(own, mean));
        }
        Some(out.graph.sum(&products))
    }

    fn terms(&self, graph: &mut Graph, id: Id) -> Terms {
        if let Some(terms) = self.expanded.get(&id) {
            return terms.clone();
        }
        let term = if graph.reads(id, Reads::OTHER) {
            let (factor, other) = graph.split_factor(id);
            (other, graph.constant(factor))
        } else {
            (graph.constant(1.0), id)
        };
        Rc::new(IndexMap::from([term]))
    }

    /// The terms of a summand. The other particle's value is taken as its mean plus its distance
    /// from the mean, so that x - x' never becomes a difference of large products.
    fn summand(&mut self, out: &mut Symbolic, id: Id, label: &Label) -> Terms {
        if out.graph.reads(id, Reads::OWN) || !out.graph.reads(id, Reads::OTHER) {
            return self.terms(&mut out.graph, id);
        }
        let (factor, other) = out.graph.split_factor(id);
        let mean = out.sum(other, label);
        let graph = &mut out.graph;
        let distance = graph.sub(other, mean);
        self.centred.insert(distance);
        Rc::new(IndexMap::from([
            (graph.constant(1.0), graph.scale(factor, mean)),
            (distance, graph.constant(factor)),
        ]))
    }

    fn expand(&mut self, out: &mut Symbolic, id: Id, label: &Label) -> Option<Terms> {
        let Node::Apply(op, [a, b, _]) = out.graph.node(id) else {
            return None;
        };
        let products: Vec<(Id, Id)> = match op {
            Op::Add | Op::Sub => {
                let (left, right) = (self.summand(out, a, label), self.summand(out, b, label));
                let sign = if op == Op::Add { 1.0 } else { -1.0 };
                let right = right
                    .iter()
                    .map(|(&other, &own)| (other, out.graph.scale(sign, own)));
                left.iter()
                    .map(|(&other, &own)| (other, own))
                    .chain(right)
                    .collect()
            }
            Op::Mul | Op::Div => {
                let graph = &mut out.graph;
                let (left, right) = (self.terms(graph, a), self.terms(graph, b));
                if left.len() * right.len() > MAX_TERMS || (op == Op::Div && right.len() != 1) {
                    return None;
                }
                let pairs = left.iter().flat_map(|l| right.iter().map(move |r| (l, r)));
                let combine = |(l, r): ((&Id, &Id), (&Id, &Id))| {
                    (
                        graph.apply(op, &[*l.0, *r.0]),
                        graph.apply(op, &[*l.1, *r.1]),
                    )
                };
                pairs.map(combine).collect()
            }
            _ => {
                let angle = self.terms(&mut out.graph, a);
                addition_formula(&mut out.graph, op, &angle)?
            }
        };
        self.effort += products.len();
        let mut terms = IndexMap::new();
        for (other, own) in products {
            let total = terms
                .get(&other)
                .map_or(own, |&old| out.graph.add(old, own));
            terms.insert(other, total);
        }
        (terms.len() <= MAX_TERMS && self.effort <= MAX_EFFORT).then(|| Rc::new(terms))
    }
}

fn is_mixed(graph: &Graph, id: Id) -> bool {
    graph.reads(id, Reads::OWN) && graph.reads(id, Reads::OTHER)
}

fn may_separate(graph: &Graph, id: Id) -> bool {
    use Op::{Add, Cos, Div, Mul, Sin, Sub};
    matches!(
        graph.node(id),
        Node::Apply(Add | Sub | Mul | Div | Sin | Cos, _)
    )
}

/// The sine or cosine of an angle that is the agent's part plus the other particle's.
fn addition_formula(graph: &mut Graph, op: Op, angle: &Terms) -> Option<Vec<(Id, Id)>> {
    let (mut own, mut other) = (graph.constant(0.0), graph.constant(0.0));
    for (&other_factor, &own_factor) in angle.iter() {
        let term = graph.mul(own_factor, other_factor);
        let part = match graph.reads(term, Reads::OTHER) {
            true if graph.reads(term, Reads::OWN) => return None,
            true => &mut other,
            false => &mut own,
        };
        *part = graph.add(*part, term);
    }
    let [sin_own, sin_other] = [own, other].map(|part| graph.apply(Op::Sin, &[part]));
    let [cos_own, cos_other] = [own, other].map(|part| graph.apply(Op::Cos, &[part]));
    Some(match op {
        Op::Sin => vec![(cos_other, sin_own), (sin_other, cos_own)],
        _ => vec![(cos_other, cos_own), (sin_other, graph.neg(sin_own))],
    })
}
