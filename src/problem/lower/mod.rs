//! Turns each `E(...)` into the cheapest moments and pair sums that give its value.

mod common;
mod domain;
mod exit;
mod export;
mod fields;
mod group;
mod separate;

use rustc_hash::FxHashMap;

use super::symbolic::{Label, Refusable, Symbolic};
use crate::expr::{Graph, Id, Input, Node, Op, Reads, walk};
pub use common::{condition_on_scenarios, standard_summary};
pub use domain::{add_calendar, guard_poles, truncate_roots, truncated_roots};
pub use exit::add_exit;
use fields::Learned;
pub use group::{Group, Lowered};
use separate::Separator;

/// Lowers `groups` into `target`. `time`, if given, takes the place of t.
pub fn lower(
    source: &mut Symbolic,
    mut groups: Vec<Group>,
    time: Option<f64>,
    target: &mut Graph,
) -> Refusable<Lowered> {
    mark_written_sums(source, &mut groups);
    let roots: Vec<Id> = groups
        .iter()
        .flat_map(|group| &group.ids)
        .copied()
        .collect();
    let mut lowering = Lowering::default();
    let mut new: FxHashMap<Id, Id> = FxHashMap::default();
    for id in source.reachable_by(&roots, 0..1) {
        let graph = &mut lowering.out.graph;
        let value = match (source.graph.node(id), time) {
            (Node::Constant(bits), _) => graph.constant(f64::from_bits(bits)),
            (Node::Apply(Op::Through, [value, ..]), _) => new[&value],
            (Node::Input(Input::Alive), _) => graph.input(Input::X(source.states)),
            (Node::Input(Input::OtherAlive), _) => graph.input(Input::OtherX(source.states)),
            (Node::Apply(op, operands), _) => {
                graph.apply(op, &operands.map(|operand| new[&operand])[..op.row().arity])
            }
            (Node::Input(Input::Time), Some(time)) => graph.constant(time),
            (Node::Input(input @ Input::OtherSum(_)), _) => {
                let own = new[&source.graph.input(input.swapped())];
                lowering.out.swap(&[own])[0]
            }
            (Node::Input(input), _) => match source.body(input) {
                Some((body, label)) => lowering.average(input, new[&body], label)?,
                None => graph.input(input),
            },
        };
        new.insert(id, value);
        lowering.out.graph.check_limits()?;
    }
    let Lowering {
        mut out,
        mut learned,
        ..
    } = lowering;
    for id in groups.iter_mut().flat_map(|group| &mut group.ids) {
        *id = new[id];
    }
    learned.learn_the_rest(&mut out, &mut groups)?;
    out.export(&groups, target)
}

/// Marks each `E` that the user wrote in an equation to be learned as it stands.
fn mark_written_sums(source: &mut Symbolic, groups: &mut [Group]) {
    let written = groups.iter().filter(|group| !group.derived);
    let roots: Vec<Id> = written.flat_map(|group| &group.ids).copied().collect();
    let mut fields = FxHashMap::default();
    for input in source.graph.inputs(&roots) {
        if let (Input::Sum(_), Some((_, label))) = (input, source.body(input)) {
            let (label, sum) = (label.clone(), source.graph.input(input));
            fields.insert(input, source.field(sum, &label));
        }
    }
    if fields.is_empty() {
        return;
    }
    let marked = source
        .graph
        .substitute(&roots, |_, input| fields.get(&input).copied());
    let written = groups.iter_mut().filter(|group| !group.derived);
    for (id, marked) in written.flat_map(|group| &mut group.ids).zip(marked) {
        *id = marked;
    }
}

#[derive(Default)]
struct Lowering {
    out: Symbolic,
    learned: Learned,
    separator: Separator,
    moment_factors: Factors,
    sum_factors: Factors,
}

impl Lowering {
    /// The value of a `Moment`, `Sum` or `Field` whose body is lowered already.
    fn average(&mut self, input: Input, body: Id, label: &Label) -> Refusable<Id> {
        match input {
            Input::Moment(_) => Ok(self.moment(body, label)),
            Input::Sum(_) => self.sum(body, label),
            // Its parts are learned later, along with those of derived equations.
            _ if self.out.graph.reads(body, Reads::BACKWARD) => Ok(body),
            _ => Ok(self.learned.learn(&mut self.out, body, label)),
        }
    }

    /// Takes E(x - E(y)) as E(x) - E(y), which saves a pass.
    fn moment(&mut self, mut body: Id, label: &Label) -> Id {
        let graph = &mut self.out.graph;
        let (mut factor, mut shift) = (graph.constant(1.0), graph.constant(0.0));
        loop {
            let (outside, inside) = self.moment_factors.split(graph, body, Reads::OWN);
            factor = graph.mul(factor, outside);
            let is_shared = |id| !graph.reads(id, Reads::OWN) && graph.as_constant(id).is_none();
            let (shared, own, signs) = match graph.node(inside) {
                Node::Apply(Op::Add, [a, b, _]) if is_shared(a) => (a, b, [1.0, 1.0]),
                Node::Apply(Op::Add, [a, b, _]) if is_shared(b) => (b, a, [1.0, 1.0]),
                Node::Apply(Op::Sub, [a, b, _]) if is_shared(a) => (a, b, [1.0, -1.0]),
                Node::Apply(Op::Sub, [a, b, _]) if is_shared(b) => (b, a, [-1.0, 1.0]),
                _ => {
                    body = inside;
                    break;
                }
            };
            let term = graph.mul(factor, shared);
            let term = graph.scale(signs[0], term);
            (shift, factor, body) = (graph.add(shift, term), graph.scale(signs[1], factor), own);
        }
        let mean = self.out.moment(body, label);
        let scaled = self.out.graph.mul(factor, mean);
        self.out.graph.add(scaled, shift)
    }

    fn sum(&mut self, body: Id, label: &Label) -> Refusable<Id> {
        let out = &mut self.out;
        let (outside, inside) = self.sum_factors.split(&mut out.graph, body, Reads::OTHER);
        let mean = match self.separator.separate(out, inside, label) {
            Some(moments) => moments,
            None => pair_sum(out, inside, label)?,
        };
        Ok(out.graph.mul(outside, mean))
    }
}

fn pair_sum(out: &mut Symbolic, body: Id, label: &Label) -> Refusable<Id> {
    if out.graph.reads(body, Reads::BACKWARD) {
        return Err(format!(
            "the pair term `{label}` uses the agent's own Y or Z, or a control that depends on \
             them, but a pair term is learned as a function of t and the forward variables; write \
             those outside the `E`, as in `y * E(w) - E(w * y')` for `E(w * (y - y'))`"
        ));
    }
    if out.graph.reads(body, Reads::SUM) {
        return Err(format!(
            "the pair term `{label}` needs one of the agent's own pair terms inside its sum, which \
             is not covered; write the backward equations by hand, with that term outside the `E`"
        ));
    }
    Ok(out.sum(body, label))
}

/// Splits products into the factors that an average leaves alone and those that it averages.
#[derive(Default)]
struct Factors(FxHashMap<Id, (Id, Id)>);

impl Factors {
    fn split(&mut self, graph: &mut Graph, body: Id, averaged: Reads) -> (Id, Id) {
        let factors = |graph: &Graph, id| match graph.node(id) {
            Node::Apply(op @ (Op::Mul | Op::Div), [a, b, _]) if graph.reads(id, averaged) => {
                Some((op, [a, b]))
            }
            _ => None,
        };
        let order = walk(&[body], |id, next| {
            if !self.0.contains_key(&id) {
                next.extend(factors(graph, id).into_iter().flat_map(|(_, both)| both));
            }
        });
        let one = graph.constant(1.0);
        for id in order {
            if self.0.contains_key(&id) {
                continue;
            }
            let parts = match factors(graph, id) {
                Some((op, [a, b])) => {
                    let (a, b) = (self.0[&a], self.0[&b]);
                    (graph.apply(op, &[a.0, b.0]), graph.apply(op, &[a.1, b.1]))
                }
                None if graph.reads(id, averaged) => (one, id),
                None => (id, one),
            };
            self.0.insert(id, parts);
        }
        self.0[&body]
    }
}
