use std::collections::HashMap;

use proptest::prelude::*;
use wgpu::naga;

use super::random::{INPUTS, at, expression, within_domain};
use crate::expr::{Graph, Id, Input, Op, WGSL_MATH};

const WRT: [Input; INPUTS] = [Input::X(0), Input::X(1), Input::X(2)];

fn with_inputs() -> (Graph, [Id; INPUTS]) {
    let mut graph = Graph::default();
    let inputs = WRT.map(|input| graph.input(input));
    (graph, inputs)
}

/// Compares the gradient with finite differences, and counts the inputs with no kink nearby.
fn check_gradient(graph: &mut Graph, root: Id, point: [f64; INPUTS]) -> usize {
    const STEP: f64 = 1e-6;
    let gradient = graph.gradient(root, &WRT);
    let gradient = graph.evaluate(&gradient, at(&point));
    let mut compared = 0;
    for (i, slope) in gradient.into_iter().enumerate() {
        let [below, here, above] = [-STEP, 0.0, STEP].map(|shift| {
            let mut moved = point;
            moved[i] += shift;
            graph.evaluate(&[root], at(&moved))[0]
        });
        assert!(here.is_finite() && slope.is_finite());
        if ((above - here) - (here - below)).abs() < 1e-4 * STEP {
            let expected = (above - below) / (2.0 * STEP);
            assert!((slope - expected).abs() < 1e-4, "{slope} for {expected}");
            compared += 1;
        }
    }
    compared
}

fn validated_wgsl(graph: &Graph, roots: &[Id]) -> String {
    let code = graph.wgsl(roots, |input| format!("x[{}]", at(&[0.0, 1.0, 2.0])(input)));
    let (statements, total) = (code.statements, code.values.join(" + "));
    let text = format!("{WGSL_MATH}fn f(x: vec3f) -> f32 {{\n{statements}return {total};}}");
    let module = naga::front::wgsl::parse_str(&text).unwrap_or_else(|e| panic!("{e}\n{text}"));
    naga::valid::Validator::new(naga::valid::ValidationFlags::all(), Default::default())
        .validate(&module)
        .unwrap();
    statements
}

#[test]
fn every_operator_has_the_right_derivative_and_valid_wgsl() {
    for &op in Op::ALL {
        let (mut graph, inputs) = with_inputs();
        let root = within_domain(&mut graph, op, inputs);
        for point in [[0.3, -0.7, 1.1], [-1.2, 0.4, 0.9]] {
            assert_eq!(check_gradient(&mut graph, root, point), INPUTS, "{op:?}");
        }
        assert!(validated_wgsl(&graph, &[root]).contains("let"));
    }
}

proptest! {
    #[test]
    fn a_pushforward_is_the_gradient_along_its_tangent(
        (mut graph, root) in expression(),
        point in prop::array::uniform3(-2.0..2.0f64),
        tangent in prop::array::uniform3(-2.0..2.0f64),
    ) {
        let (tangent, gradient) = (tangent.map(|value| graph.constant(value)), graph.gradient(root, &WRT));
        let both = [graph.pushforward(&[root], &WRT, &tangent)[0], graph.dot(&gradient, &tangent)];
        let values = graph.evaluate(&both, at(&point));
        prop_assert!((values[0] - values[1]).abs() <= 1e-9 * (1.0 + values[1].abs()));
    }

    #[test]
    fn random_derivatives_match_finite_differences(
        (mut graph, root) in expression(),
        point in prop::array::uniform3(-2.0..2.0f64),
    ) {
        prop_assume!(check_gradient(&mut graph, root, point) > 0);
    }
}

#[test]
fn constant_powers_are_right_and_avoid_pow() {
    for power in [-3.0, -0.5, -0.2, 0.0, 0.5, 1.0, 1.5, 2.0, 7.0] {
        let (mut graph, [x, ..]) = with_inputs();
        let exponent = graph.constant(power);
        let root = graph.apply(Op::Pow, &[x, exponent]);
        let value = graph.evaluate(&[root], at(&[1.1]))[0];
        assert!((value - 1.1f64.powf(power)).abs() < 1e-12);
        assert_eq!(check_gradient(&mut graph, root, [1.1; 3]), INPUTS);
        assert!(!validated_wgsl(&graph, &[root]).contains("pow("));
    }
}

#[test]
fn an_untaken_branch_and_a_root_at_zero_leak_no_nan() {
    let (mut graph, [x, y, _]) = with_inputs();
    let zero = graph.constant(0.0);
    let root = graph.apply(Op::Sqrt, &[x]);
    let product = graph.mul(root, y);
    let tests = [zero, y].map(|bound| graph.apply(Op::Less, &[bound, x]));
    let first = graph.apply(Op::Where, &[tests[0], product, y]);
    let second = graph.only_where(tests[1], product);
    let total = graph.add(first, second);
    let gradient = graph.gradient(total, &WRT[..2]);
    assert_eq!(graph.evaluate(&gradient, at(&[-1.0, 2.0])), [0.0, 1.0]);
    assert_eq!(graph.evaluate(&gradient, at(&[4.0, 2.0])), [1.0, 4.0]);
    let slope = graph.gradient(root, &WRT[..1]);
    assert_eq!(graph.evaluate(&slope, at(&[0.0])), [0.0]);
}

#[test]
fn constants_fold_into_the_exponential_and_never_overflow_the_shader() {
    let (mut graph, [x, ..]) = with_inputs();
    let ten = graph.constant(10.0);
    let negative = graph.neg(x);
    let exponent = graph.div(negative, ten);
    let bell = graph.exp(exponent);
    let statements = validated_wgsl(&graph, &[bell]);
    assert_eq!(statements.lines().count(), 1);
    assert!(statements.contains(" * (-0.1442695"), "{statements}");
    let extremes = [1e60, 1e-60, f64::NAN].map(|factor| graph.scale(factor, x));
    assert!(validated_wgsl(&graph, &extremes).contains("m_from_bits"));
}

#[test]
fn the_frontier_is_what_can_be_hoisted() {
    let (mut graph, [x, y, z]) = with_inputs();
    let hoisted = graph.exp(x);
    let mixed = graph.mul(hoisted, y);
    let root = graph.scale(3.0, mixed);
    assert_eq!(graph.frontier(&[root], |i| i == WRT[0]), [hoisted]);
    let replaced = graph.replace(&[root], &HashMap::from([(hoisted, z)]));
    assert_eq!(graph.evaluate(&replaced, at(&[9.0, 2.0, 5.0])), [30.0]);
}

#[test]
fn a_long_chain_needs_no_stack() {
    let (mut graph, [x, ..]) = with_inputs();
    let root = (0..20_000).fold(x, |inner, _| graph.apply(Op::Abs, &[inner]));
    let slope = graph.gradient(root, &WRT[..1]);
    assert_eq!(graph.evaluate(&slope, at(&[-2.0])), [-1.0]);
}

proptest! {
    #[test]
    fn moving_signs_outwards_keeps_the_value(
        (mut graph, root) in expression(),
        point in prop::array::uniform3(-1.0..1.0f64),
    ) {
        // Differences both ways round give every operator negated operands.
        let inputs = WRT.map(|input| graph.input(input));
        let root = graph.substitute(&[root], |graph, input| {
            let i = WRT.iter().position(|&it| it == input)?;
            Some(graph.sub(inputs[(i + 1) % INPUTS], inputs[i]))
        })[0];
        let signed = graph.with_signs_outside(&[root])[0];
        let zero = graph.constant(0.0);
        let moved = graph.add_signed(zero, signed);
        let values = graph.evaluate(&[root, moved], at(&point));
        prop_assert!((values[0] - values[1]).abs() < 1e-12, "{values:?}");
    }
}

#[test]
fn an_odd_function_of_a_difference_is_one_node_both_ways_round() {
    let (mut graph, [a, b, _]) = with_inputs();
    let both = [(a, b), (b, a)].map(|(from, to)| {
        let gap = graph.sub(to, from);
        let (size, sine) = (graph.apply(Op::Abs, &[gap]), graph.apply(Op::Sin, &[gap]));
        let weight = graph.exp(size);
        graph.div(sine, weight)
    });
    let signed = graph.with_signs_outside(&both);
    assert_eq!(signed[0].id, signed[1].id);
    assert_ne!(signed[0].is_negated, signed[1].is_negated);
}
