use std::collections::HashMap;

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;

use super::*;
use crate::expr::tests::random::{INPUTS, expression, within_domain};
use crate::expr::{Graph, Id, Input, Node, Op};
use crate::verify::expressions::errors;

const X: [Input; INPUTS] = [Input::X(0), Input::X(1), Input::X(2)];

fn random_points() -> Vec<[f32; 4]> {
    let mut numbers = Numbers::new(9);
    let point = |_| [(); 4].map(|()| numbers.between(-2.0, 2.0));
    (0..65).map(point).collect()
}

/// Checks named expressions and their derivatives, all in one shader.
#[track_caller]
fn assert_agree(mut graph: Graph, named: &[(String, Id)], points: &[[f32; 4]], allowed: f64) {
    let mut roots = Vec::new();
    for &(_, root) in named {
        roots.push(root);
        roots.extend(graph.gradient(root, &X));
    }
    for queue in &mut queues() {
        let errors = errors(queue, &graph, &roots, points).unwrap();
        for (index, error) in errors.into_iter().enumerate() {
            let case = (&named[index / (INPUTS + 1)].0, index % (INPUTS + 1));
            assert_within(Ok(error), allowed, case);
        }
    }
}

/// The same for texts in `x`, a vector of 3.
#[track_caller]
fn assert_texts_agree(texts: &[&str], points: &[[f32; 4]], allowed: f64) {
    let document = serde_json::json!({
        "horizon": 1,
        "forward": { "x": { "initial": "zeros(3)" } },
        "backward": { "y": { "terminal": format!("[{}]", texts.join(", ")) } },
    });
    let problem = Problem::from_json(&document.to_string()).unwrap();
    let (model, names) = (problem.model(), texts.iter().map(ToString::to_string));
    let named: Vec<_> = names.zip(model.terminal.clone()).collect();
    assert_agree(model.graph.clone(), &named, points, allowed);
}

#[test]
fn every_operator_and_its_derivatives_agree() {
    let mut graph = Graph::default();
    let operands = X.map(|input| graph.input(input));
    let apply = |&op: &Op| {
        (
            op.row().name.to_owned(),
            within_domain(&mut graph, op, operands),
        )
    };
    let named: Vec<_> = Op::ALL.iter().map(apply).collect();
    assert_agree(graph, &named, &random_points(), ROUNDING);
}

#[test]
fn random_expressions_and_their_derivatives_agree() {
    let (mut runner, mut all) = (TestRunner::deterministic(), Graph::default());
    let mut copied = |number: usize| {
        let (graph, root) = expression().new_tree(&mut runner).unwrap().current();
        let mut copies = HashMap::new();
        for id in graph.reachable(&[root]) {
            let copy = match graph.node(id) {
                Node::Constant(bits) => all.constant(f64::from_bits(bits)),
                Node::Input(input) => all.input(input),
                Node::Apply(op, operands) => {
                    let operands = operands[..op.row().arity].iter().map(|id| copies[id]);
                    all.apply(op, &operands.collect::<Vec<Id>>())
                }
            };
            copies.insert(id, copy);
        }
        (format!("expression {number}"), copies[&root])
    };
    let named: Vec<_> = (0..60).map(&mut copied).collect();
    assert_agree(all, &named, &random_points(), 2e-4);
}

#[test]
fn roots_at_zero_negative_bases_and_untaken_branches_stay_finite() {
    let texts = [
        "norm(x)",
        "sqrt(abs(x[0]))",
        "abs(x[0])^1.5",
        "norm2(x)^0.3",
        "x[0]^2 + x[0]^3 + x[0]^7",
        "(x[0] - 4)^(-3)",
        "(x[0] / 3)^41",
        "x[0]^(2 + sign(x[1]))",
        "where(x[0] > 0, log(x[0]), x[1])",
        "where(x[0] > 0, sqrt(x[0]) * x[1], 0)",
        "where(x[0] == 0, 1, sin(x[0]) / x[0])",
        "where(x[0] < 0, x[2], x[0]^2.5)",
    ];
    let points = [
        [0.0; 4],
        [-2.0, 1.0, 3.0, 0.0],
        [-0.5, 0.0, 0.0, 0.0],
        [1.5, -1.0, 0.0, 0.0],
    ];
    assert_texts_agree(&texts, &points, ROUNDING);
}

#[test]
fn large_arguments_neither_overflow_nor_lose_the_angle() {
    let texts = [
        "tanh(x[0])",
        "sigmoid(x[0])",
        "softplus(x[0])",
        "erf(x[0])",
        "atan(x[0])",
        "exp(-abs(x[0]))",
        "sin(x[1])",
        "cos(x[1])",
    ];
    let sizes = [(9.0, 7.0), (50.0, 100.0), (200.0, 1234.5), (1e8, 1e5)];
    let signed = |(x, angle): (f32, f32)| [[x, angle, 0.0, 0.0], [-x, -angle, 0.0, 0.0]];
    assert_texts_agree(&texts, sizes.map(signed).as_flattened(), ROUNDING);
}
