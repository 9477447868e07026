//! Expressions in which `E(...)` is still an operator that can be differentiated and rewritten.

use std::sync::Arc;

use indexmap::IndexMap;
use rustc_hash::FxHashMap;

use crate::expr::{Graph, Id, Input, Node, Op, Reads, walk};

/// The user's words for an average or a pair term.
pub type Label = Arc<str>;

/// A failure that its caller gives a place in the file.
pub type Refusable<T> = Result<T, String>;

/// A graph whose `Moment`, `Sum` and `Field` inputs each stand for a body in the same graph.
///
/// Such an input is made after its body, so one pass in the order of ids sees through all of them.
/// No body holds a `Field`.
#[derive(Debug, Clone, Default)]
pub struct Symbolic {
    /// The arena.
    pub graph: Graph,
    /// The number of components of X that the file states, after which `alive` takes its place.
    pub states: usize,
    moments: IndexMap<Id, Label>,
    sums: IndexMap<Id, Label>,
    fields: Vec<(Id, Label)>,
}

impl Symbolic {
    /// The mean of `body` over the particle whose variables it reads.
    pub fn moment(&mut self, body: Id, label: &Label) -> Id {
        if !self.graph.reads(body, Reads::OWN) {
            return body;
        }
        let index = intern(&mut self.moments, body, label);
        self.graph.input(Input::Moment(index))
    }

    /// The mean of `body` over the other particle, kept as a `Sum` if it reads the agent at all.
    pub fn sum(&mut self, body: Id, label: &Label) -> Id {
        if !self.graph.reads(body, Reads::OWN) {
            let body = self.swap(&[body])[0];
            return self.moment(body, label);
        }
        let index = intern(&mut self.sums, body, label);
        self.graph.input(Input::Sum(index))
    }

    /// Like [`Symbolic::sum`], but a body that ignores the other particle is its own mean.
    pub fn over_others(&mut self, body: Id, label: &Label) -> Id {
        if self.graph.reads(body, Reads::OTHER) {
            return self.sum(body, label);
        }
        body
    }

    /// `value`, marked to be learned as a whole if it reads a pair sum.
    pub fn field(&mut self, value: Id, label: &Label) -> Id {
        if !self.graph.reads(value, Reads::SUM) {
            return value;
        }
        self.fields.push((value, label.clone()));
        self.graph.input(Input::Field(self.fields.len() - 1))
    }

    /// The body and the label of a `Moment`, `Sum` or `Field`.
    pub fn body(&self, input: Input) -> Option<(Id, &Label)> {
        let (body, label) = match input {
            Input::Moment(index) => self.moments.get_index(index)?,
            Input::Sum(index) => self.sums.get_index(index)?,
            Input::Field(index) => self.fields.get(index).map(|(body, label)| (body, label))?,
            _ => return None,
        };
        Some((*body, label))
    }

    /// `roots` with the agent and the other particle exchanged.
    pub fn swap(&mut self, roots: &[Id]) -> Vec<Id> {
        let roots = self.without_fields(roots);
        (self.graph).substitute(&roots, |graph, input| Some(graph.input(input.swapped())))
    }

    /// `roots` with each `Field` written out.
    pub fn without_fields(&mut self, roots: &[Id]) -> Vec<Id> {
        if !roots.iter().any(|&id| self.graph.reads(id, Reads::FIELD)) {
            return roots.to_vec();
        }
        self.graph.substitute(roots, |_, input| match input {
            Input::Field(index) => Some(self.fields[index].0),
            _ => None,
        })
    }

    /// The nodes that `roots` read, within bodies too, in order. An `OtherSum` reads its `Sum`.
    pub fn reachable(&mut self, roots: &[Id]) -> Vec<Id> {
        self.reachable_by(roots, 0..2)
    }

    /// The same, through only these operands of a `Through`: its value is 0, and its surrogate 1.
    pub fn reachable_by(&mut self, roots: &[Id], sides: std::ops::Range<usize>) -> Vec<Id> {
        let order = walk(roots, |id, next| match self.graph.node(id) {
            Node::Apply(Op::Through, operands) => next.extend(&operands[sides.clone()]),
            Node::Input(Input::OtherSum(index)) => next.push(self.graph.input(Input::Sum(index))),
            Node::Input(input) => next.extend(self.body(input).map(|(body, _)| body)),
            node => next.extend(node.operands()),
        });
        self.graph.charge(order.len());
        order
    }

    /// Whether `roots` read, at any depth, an input that is `wanted` of either particle.
    pub fn uses(&mut self, roots: &[Id], wanted: impl Fn(Input) -> bool) -> bool {
        let order = self.reachable(roots);
        order.into_iter().any(|id| match self.graph.node(id) {
            Node::Input(input) => wanted(input) || wanted(input.swapped()),
            _ => false,
        })
    }

    /// `roots` with inputs exchanged within bodies too. `with` is asked about the agent's inputs,
    /// and its answers serve for the other particle as well.
    pub fn rewrite(
        &mut self,
        roots: &[Id],
        with: impl Fn(Input) -> Option<Id>,
    ) -> Refusable<Vec<Id>> {
        let mut new: FxHashMap<Id, Id> = FxHashMap::default();
        for id in self.reachable(roots) {
            let value = match self.graph.node(id) {
                Node::Constant(_) => id,
                Node::Apply(op, operands) => {
                    let operands = operands.map(|operand| new[&operand]);
                    self.graph.apply(op, &operands[..op.row().arity])
                }
                Node::Input(input @ Input::OtherSum(_)) => {
                    let own = new[&self.graph.input(input.swapped())];
                    self.swap(&[own])[0]
                }
                Node::Input(input) if Reads::of(input) == Reads::OTHER => {
                    with(input.swapped()).map_or(id, |own| self.swap(&[own])[0])
                }
                Node::Input(input) => match self.body(input) {
                    None => with(input).unwrap_or(id),
                    Some((body, _)) if new[&body] == body => id,
                    Some((body, label)) => {
                        let (body, label) = (new[&body], label.clone());
                        match input {
                            Input::Moment(_) => self.moment(body, &label),
                            Input::Sum(_) => self.over_others(body, &label),
                            _ => self.field(body, &label),
                        }
                    }
                },
            };
            new.insert(id, value);
            self.graph.check_limits()?;
        }
        Ok(roots.iter().map(|root| new[root]).collect())
    }
}

fn intern(bodies: &mut IndexMap<Id, Label>, body: Id, label: &Label) -> usize {
    let entry = bodies.entry(body);
    let index = entry.index();
    entry.or_insert_with(|| label.clone());
    index
}
