//! Random well-formed expressions.

use proptest::prelude::*;

use crate::expr::{Graph, Id, Input, Op};

/// The expressions read `X(0)` to `X(INPUTS - 1)`.
pub(crate) const INPUTS: usize = 3;

/// Graphs and their roots. Every node is finite and of moderate size for inputs in [-2, 2].
pub(crate) fn expression() -> impl Strategy<Value = (Graph, Id)> {
    let step = (0..Op::ALL.len(), any::<[u8; 3]>(), -2.0..2.0f64);
    prop::collection::vec(step, 1..10).prop_map(|steps| {
        let mut graph = Graph::default();
        let mut made: Vec<Id> = (0..INPUTS).map(|i| graph.input(Input::X(i))).collect();
        for (op, picks, number) in steps {
            made.insert(0, graph.constant(number));
            let mut operands = picks.map(|pick| made[usize::from(pick) % made.len()]);
            operands[usize::from(picks[0] % 2)] = made[made.len() - 1];
            let value = within_domain(&mut graph, Op::ALL[op], operands);
            made.push(graph.apply(Op::Atan, &[value]));
        }
        (graph, made[made.len() - 1])
    })
}

/// `op` on operands in [-2, 2], moved into its domain where it has one.
pub(crate) fn within_domain(graph: &mut Graph, op: Op, mut operands: [Id; 3]) -> Id {
    match op {
        Op::Log | Op::Sqrt | Op::Pow => operands[0] = graph.exp(operands[0]),
        Op::Div => operands[1] = graph.exp(operands[1]),
        Op::Tan => operands[0] = graph.scale(0.5, operands[0]),
        // It is a derivative only where the surrogate moves with the value.
        Op::Through => operands[1] = graph.shift(1.0, operands[0]),
        Op::Where => {
            let zero = graph.constant(0.0);
            operands[0] = graph.apply(Op::Less, &[zero, operands[0]]);
        }
        _ => {}
    }
    graph.apply(op, &operands[..op.row().arity])
}

/// The input function of the point `x`.
pub(crate) fn at(x: &[f64]) -> impl Fn(Input) -> f64 {
    move |input| match input {
        Input::X(i) => x[i],
        other => panic!("unexpected input {other:?}"),
    }
}
