//! Reverse-mode derivatives.

use rustc_hash::{FxHashMap, FxHashSet};

use super::operator::At;
use super::{Graph, Id, Input, Node, Op};

/// A cotangent that counts only where `mask` is 1. Elsewhere it belongs to a branch of `where`
/// that was not taken, and may be NaN.
#[derive(Clone, Copy)]
struct Masked {
    mask: Id,
    value: Id,
}

impl Graph {
    /// The derivatives of the sum of `outputs` times `cotangents` by each of `wrt`, with the
    /// cotangents held fixed.
    pub fn pullback(&mut self, outputs: &[Id], cotangents: &[Id], wrt: &[Input]) -> Vec<Id> {
        assert_eq!(outputs.len(), cotangents.len(), "one cotangent per output");
        let wanted: FxHashSet<Input> = wrt.iter().copied().collect();
        let active = self.readers(outputs, |input| wanted.contains(&input));
        self.charge(wrt.len());
        let (zero, always) = (self.constant(0.0), self.constant(1.0));
        let mut adjoints = FxHashMap::default();
        for (&output, &value) in outputs.iter().zip(cotangents) {
            let mask = always;
            self.accumulate(&mut adjoints, output, Masked { mask, value });
        }
        let mut order: Vec<Id> = active.iter().copied().collect();
        order.sort_unstable();
        for id in order.into_iter().rev() {
            let (Node::Apply(op, operands), Some(&adjoint)) = (self.node(id), adjoints.get(&id))
            else {
                continue;
            };
            for (slot, &operand) in operands[..op.row().arity].iter().enumerate() {
                if active.contains(&operand) {
                    let share = self.share(id, op, operands, slot, adjoint);
                    self.accumulate(&mut adjoints, operand, share);
                }
            }
        }
        let derivative = |&input| match adjoints.get(&self.input(input)) {
            Some(adjoint) => self.only_where(adjoint.mask, adjoint.value),
            None => zero,
        };
        wrt.iter().map(derivative).collect()
    }

    /// What each of `outputs` gains if the inputs `wrt` gain `tangents`, to first order.
    pub fn pushforward(&mut self, outputs: &[Id], wrt: &[Input], tangents: &[Id]) -> Vec<Id> {
        // A pullback is linear in its cotangents, so its own pullback is the transpose.
        let dummies: Vec<Input> = (0..outputs.len())
            .map(|k| Input::Free(usize::MAX - k))
            .collect();
        let cotangents: Vec<Id> = dummies.iter().map(|&dummy| self.input(dummy)).collect();
        let pulled = self.pullback(outputs, &cotangents, wrt);
        self.pullback(&pulled, tangents, &dummies)
    }

    /// The derivatives of one expression by each of `wrt`.
    pub fn gradient(&mut self, output: Id, wrt: &[Input]) -> Vec<Id> {
        let one = self.constant(1.0);
        self.pullback(&[output], &[one], wrt)
    }

    /// What the operand in `slot` receives of the adjoint of `result`.
    fn share(&mut self, result: Id, op: Op, [x, y, _]: [Id; 3], slot: usize, of: Masked) -> Masked {
        if op == Op::Where && slot > 0 {
            let mut branches = [x, self.constant(0.0), self.constant(0.0)];
            branches[slot] = of.mask;
            let mask = self.apply(Op::Where, &branches);
            return Masked { mask, ..of };
        }
        let by_x = slot == 0;
        let partial = (op.row().partial)(self, At { x, y, result, by_x });
        // Constant factors move outwards, where they merge.
        let (outer, cotangent) = self.split_factor(of.value);
        let (inner, partial) = self.split_factor(partial);
        let product = self.mul(cotangent, partial);
        let value = self.scale(outer * inner, product);
        Masked { value, ..of }
    }

    fn accumulate(&mut self, adjoints: &mut FxHashMap<Id, Masked>, id: Id, new: Masked) {
        if self.is_zero(new.value) {
            return;
        }
        let total = match adjoints.get(&id) {
            None => new,
            Some(old) if old.mask == new.mask => Masked {
                mask: new.mask,
                value: self.add(old.value, new.value),
            },
            Some(&old) => {
                let terms = [old, new].map(|term| self.only_where(term.mask, term.value));
                let always = self.constant(1.0);
                let mask = if old.mask == always || new.mask == always {
                    always
                } else {
                    self.apply(Op::Max, &[old.mask, new.mask])
                };
                let value = self.sum(&terms);
                Masked { mask, value }
            }
        };
        adjoints.insert(id, total);
    }
}
