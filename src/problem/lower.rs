//! Turns each `E(...)` into the cheapest moments and pair sums that give its value.

use rustc_hash::FxHashMap;

use super::Law;
use super::fields::Learned;
use super::separate::Separator;
use super::symbolic::{Label, Refusable, Symbolic};
use crate::expr::{Graph, Id, Input, Node, Op, Reads, walk};

/// Expressions that are lowered together.
pub struct Group {
    /// What to call a pair term that is made of them.
    pub label: Label,
    /// The expressions.
    pub ids: Vec<Id>,
    /// Whether the engine may choose what to learn, rather than each `E` as it is written.
    pub derived: bool,
}

/// Expressions over one law, in the model's graph.
pub struct Lowered {
    /// The expressions of each group.
    pub groups: Vec<Vec<Id>>,
    /// What they read.
    pub law: Law,
    /// The user's words for the moments.
    pub moment_labels: Vec<Label>,
}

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
    for id in source.reachable(&roots) {
        let graph = &mut lowering.out.graph;
        let value = match (source.graph.node(id), time) {
            (Node::Constant(bits), _) => graph.constant(f64::from_bits(bits)),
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
        let out = &mut self.out;
        let (outside, mean) = match input {
            Input::Moment(_) => {
                let (outside, inside) = self.moment_factors.split(&mut out.graph, body, Reads::OWN);
                (outside, out.moment(inside, label))
            }
            Input::Sum(_) => {
                let (outside, inside) = self.sum_factors.split(&mut out.graph, body, Reads::OTHER);
                match self.separator.separate(out, inside, label) {
                    Some(moments) => (outside, moments),
                    None => (outside, pair_sum(out, inside, label)?),
                }
            }
            _ if out.graph.reads(body, Reads::BACKWARD) => return Ok(body),
            _ => return Ok(self.learned.learn(out, body, label)),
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
