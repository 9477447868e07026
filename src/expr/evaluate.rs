//! Evaluation in f64: at a point, at many points, and over a box.

use super::{Graph, Id, Input, Interval, Node, Op};

/// The points that are taken through the steps together, few enough to stay in the cache.
const BLOCK: usize = 128;

/// Expressions laid out for repeated evaluation.
#[derive(Debug, Clone)]
pub struct Program {
    steps: Vec<Step>,
    outputs: Vec<usize>,
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Constant(f64),
    Input(Input),
    Apply(Op, [usize; 3]),
}

/// One input's values at many points.
#[derive(Debug, Clone)]
pub enum Column {
    Same(f64),
    Each(Vec<f64>),
}

impl Column {
    pub fn at(&self, point: usize) -> f64 {
        match self {
            Self::Same(value) => *value,
            Self::Each(values) => values[point],
        }
    }
}

impl FromIterator<f64> for Column {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self::Each(values.into_iter().collect())
    }
}

impl Graph {
    /// The values of `roots`.
    #[cfg(test)]
    pub fn evaluate(&self, roots: &[Id], input: impl FnMut(Input) -> f64) -> Vec<f64> {
        self.compile(roots).run(input)
    }

    /// Lays `roots` out for repeated evaluation.
    pub fn compile(&self, roots: &[Id]) -> Program {
        let order = self.reachable(roots);
        let slot = |id: Id| order.partition_point(|&earlier| earlier < id);
        let step = |&id| match self.node(id) {
            Node::Constant(bits) => Step::Constant(f64::from_bits(bits)),
            Node::Input(input) => Step::Input(input),
            Node::Apply(op, operands) => Step::Apply(op, operands.map(slot)),
        };
        Program {
            steps: order.iter().map(step).collect(),
            outputs: roots.iter().copied().map(slot).collect(),
        }
    }
}

impl Program {
    /// The values of the roots. Each input is asked for once.
    pub fn run(&self, mut input: impl FnMut(Input) -> f64) -> Vec<f64> {
        let mut values = Vec::with_capacity(self.steps.len());
        for step in &self.steps {
            values.push(match *step {
                Step::Constant(value) => value,
                Step::Input(leaf) => input(leaf),
                Step::Apply(op, [a, b, c]) => (op.row().value)([values[a], values[b], values[c]]),
            });
        }
        self.outputs.iter().map(|&slot| values[slot]).collect()
    }

    /// Per root, its values at `count` points. Each input is asked for once.
    pub fn run_many(&self, count: usize, mut input: impl FnMut(Input) -> Column) -> Vec<Vec<f64>> {
        let block = BLOCK.min(count).max(1);
        let mut slots = vec![0.0; block * self.steps.len()];
        let mut columns = Vec::new();
        for (slot, step) in self.steps.iter().enumerate() {
            let column = match *step {
                Step::Constant(value) => Column::Same(value),
                Step::Input(leaf) => input(leaf),
                Step::Apply(..) => continue,
            };
            match column {
                Column::Same(value) => slots[slot * block..][..block].fill(value),
                Column::Each(values) => columns.push((slot, values)),
            }
        }
        let mut results = vec![Vec::with_capacity(count); self.outputs.len()];
        for first in (0..count).step_by(block) {
            let length = block.min(count - first);
            for (slot, values) in &columns {
                slots[slot * block..][..length].copy_from_slice(&values[first..][..length]);
            }
            for (slot, step) in self.steps.iter().enumerate() {
                let Step::Apply(op, operands) = *step else {
                    continue;
                };
                let (earlier, rest) = slots.split_at_mut(slot * block);
                let [a, b, c] = operands.map(|operand| &earlier[operand * block..][..length]);
                let (result, value) = (&mut rest[..length], op.row().value);
                // The commonest operators are spelt out, so that their loops use vector instructions.
                match op {
                    Op::Add => (0..length).for_each(|i| result[i] = a[i] + b[i]),
                    Op::Sub => (0..length).for_each(|i| result[i] = a[i] - b[i]),
                    Op::Mul => (0..length).for_each(|i| result[i] = a[i] * b[i]),
                    _ => (0..length).for_each(|i| result[i] = value([a[i], b[i], c[i]])),
                }
            }
            for (result, &slot) in results.iter_mut().zip(&self.outputs) {
                result.extend_from_slice(&slots[slot * block..][..length]);
            }
        }
        results
    }

    /// Bounds on the roots, while each input stays within its own.
    pub fn bounds(&self, mut input: impl FnMut(Input) -> Interval) -> Vec<Interval> {
        let mut bounds: Vec<Interval> = Vec::with_capacity(self.steps.len());
        for step in &self.steps {
            bounds.push(match *step {
                Step::Constant(value) => Interval::point(value),
                Step::Input(leaf) => input(leaf),
                Step::Apply(op, slots) => {
                    op.bounds(slots.map(|slot| bounds[slot]), slots[0] == slots[1])
                }
            });
        }
        self.outputs.iter().map(|&slot| bounds[slot]).collect()
    }
}
