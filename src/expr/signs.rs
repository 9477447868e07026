//! Moving signs outwards, so that expressions which differ only in sign share their nodes.

use rustc_hash::FxHashMap;

use super::{Graph, Id, Node, Op};

/// A node, or its negative.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signed {
    pub id: Id,
    pub is_negated: bool,
}

impl Signed {
    fn new(id: Id, is_negated: bool) -> Self {
        Self { id, is_negated }
    }
}

impl Graph {
    /// `roots` in a form in which a - b and b - a are one node, and so is all that follows from
    /// them by operators that are even or odd.
    pub fn with_signs_outside(&mut self, roots: &[Id]) -> Vec<Signed> {
        let mut forms: FxHashMap<Id, Signed> = FxHashMap::default();
        for id in self.reachable(roots) {
            let form = match self.node(id) {
                Node::Apply(op, operands) => self.apply_signed(op, operands.map(|it| forms[&it])),
                _ => Signed::new(id, false),
            };
            forms.insert(id, form);
        }
        roots.iter().map(|root| forms[root]).collect()
    }

    /// a + b.
    pub fn add_signed(&mut self, a: Id, b: Signed) -> Id {
        self.apply(if b.is_negated { Op::Sub } else { Op::Add }, &[a, b.id])
    }

    fn apply_signed(&mut self, op: Op, operands: [Signed; 3]) -> Signed {
        let [a, b, _] = operands;
        match op {
            Op::Add | Op::Sub => {
                let b = Signed::new(b.id, b.is_negated != (op == Op::Sub));
                let (first, second) = if a.id <= b.id { (a, b) } else { (b, a) };
                let second = Signed::new(second.id, first.is_negated != second.is_negated);
                Signed::new(self.add_signed(first.id, second), first.is_negated)
            }
            Op::Mul if self.as_constant(a.id) == Some(-1.0) => {
                Signed::new(b.id, a.is_negated == b.is_negated)
            }
            Op::Mul | Op::Div => {
                Signed::new(self.apply(op, &[a.id, b.id]), a.is_negated != b.is_negated)
            }
            Op::Abs | Op::Cos | Op::Cosh => Signed::new(self.apply(op, &[a.id]), false),
            Op::Sin | Op::Tan | Op::Atan | Op::Sinh | Op::Tanh | Op::Sign | Op::Erf => {
                Signed::new(self.apply(op, &[a.id]), a.is_negated)
            }
            _ => {
                let plain = operands.map(|it| match it.is_negated {
                    true => self.neg(it.id),
                    false => it.id,
                });
                Signed::new(self.apply(op, &plain[..op.row().arity]), false)
            }
        }
    }
}
