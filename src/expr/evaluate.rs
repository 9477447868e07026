//! Evaluation in f64.

use super::{Graph, Id, Input, Node};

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
    Apply(fn([f64; 3]) -> f64, [usize; 3]),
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
            Node::Apply(op, operands) => Step::Apply(op.row().value, operands.map(slot)),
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
                Step::Apply(value, [a, b, c]) => value([values[a], values[b], values[c]]),
            });
        }
        self.outputs.iter().map(|&slot| values[slot]).collect()
    }
}
