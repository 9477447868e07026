use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::assert_near;
use crate::kernels::Shape;
use crate::problem::Activation;
use crate::solver::approx::network::{Network, Scale};

fn scales(count: usize, rng: &mut ChaCha8Rng) -> Vec<Scale> {
    let scale = |_| Scale {
        centre: rng.random_range(-2.0..2.0),
        size: rng.random_range(0.3..3.0),
    };
    (0..count).map(scale).collect()
}

fn random(shape: &Shape, rng: &mut ChaCha8Rng) -> Network {
    let mut network = Network::zero(shape);
    network.initialise(&scales(shape.sizes[0], rng), &scales(shape.size, rng), rng);
    let last = shape.layers.len() - 1;
    for output in 0..shape.sizes[last + 1] {
        for input in 0..shape.fan_in(last).1 {
            network.values[shape.weight(last, input, output)] = rng.random_range(-1.0..1.0);
        }
    }
    network
}

fn gated_if(is_gated: bool, shape: Shape) -> Shape {
    if is_gated { shape.gated() } else { shape }
}

/// The extrapolated outputs under tanh.
fn outputs(network: &Network, point: &[f64]) -> Vec<f64> {
    let (shape, value) = (&network.shape, |at: usize| f64::from(network.values[at]));
    let scaled = |(i, x): (usize, &f64)| {
        (x - value(shape.input_scaling(i).0)) * value(shape.input_scaling(i).1)
    };
    let inputs: Vec<f64> = point.iter().enumerate().map(scaled).collect();
    let outputs_of = |layer: usize, hidden: &[f64]| -> Vec<f64> {
        let read = [hidden, &inputs].concat();
        let unit = |output: usize| {
            let terms =
                (0..shape.fan_in(layer).1).map(|i| read[i] * value(shape.weight(layer, i, output)));
            value(shape.bias(layer, output)) + terms.sum::<f64>()
        };
        (0..shape.units(layer)).map(unit).collect()
    };
    let mut units: Vec<f64> = Vec::new();
    for layer in 0..shape.layers.len() {
        let mut hidden: Vec<f64> = units.iter().map(|u| u.tanh()).collect();
        if shape.is_gated() && layer + 1 == shape.layers.len() {
            hidden
                .iter_mut()
                .zip(outputs_of(layer + 1, &[]))
                .for_each(|(unit, gate)| *unit *= 1.0 + gate);
        }
        units = outputs_of(layer, &hidden);
    }
    let head = |i: usize| network.output_scale(i).centre + network.output_scale(i).size * units[i];
    let merged = |i: usize| {
        head(i)
            - if shape.heads == 2 {
                head(shape.size + i)
            } else {
                0.0
            }
    };
    (0..shape.size).map(merged).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn rescaling_widening_and_refining_keep_the_function(
        inputs in 2..7_usize,
        hidden in prop::collection::vec(1..10_usize, 0..4),
        size in 1..6_usize,
        heads in 1..3_usize,
        gates in 0..3_usize,
        seed: u64,
    ) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let before = random(&gated_if(gates > 1, Shape::new(inputs, &hidden, size, heads)), rng);
        let wider: Vec<usize> = if hidden.is_empty() { vec![4, 3] } else { hidden.iter().map(|width| width + 5).collect() };
        let mut after = before.widened(&gated_if(gates > 0, Shape::new(inputs, &wider, size, heads)), rng);
        after.rescale_inputs(&scales(inputs, rng));
        after.resize_output(size - 1, 7.0);
        after.refine(3.0);
        let point: Vec<f64> = (0..inputs).map(|_| rng.random_range(-2.0..2.0)).collect();
        for (found, wanted) in outputs(&after, &point).into_iter().zip(outputs(&before, &point)) {
            assert_near(found, wanted, 1e-3);
        }
    }

    #[test]
    fn a_part_with_a_second_head_is_the_same_function_and_a_ramp_fades_by_the_horizon(
        hidden in prop::collection::vec(1..10_usize, 0..4),
        size in 1..6_usize,
        first in 0..6_usize,
        seed: u64,
    ) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let before = random(&Shape::new(2, &hidden, first + size + 1, 1), rng);
        let mut after = before.part(first, &Shape::new(2, &hidden, size, 2));
        after.ramp_output(size - 1, 3.0, 2.0);
        for (t, gain) in [(0.0, 3.0), (0.5, 2.25), (2.0, 0.0)] {
            let mut wanted = outputs(&before, &[0.3, t]).split_off(first);
            wanted[size - 1] += gain;
            for (found, wanted) in outputs(&after, &[0.3, t]).into_iter().zip(wanted) {
                assert_near(found, wanted, 1e-3);
            }
        }
    }

    #[test]
    fn no_derivative_exceeds_the_lipschitz_bound(
        inputs in 2..7_usize,
        hidden in prop::collection::vec(1..10_usize, 0..4),
        size in 1..6_usize,
        heads in 1..3_usize,
        gates in 0..3_usize,
        seed: u64,
    ) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let network = random(&gated_if(gates > 1, Shape::new(inputs, &hidden, size, heads)), rng);
        let a: Vec<f64> = (0..inputs).map(|i| network.input_scale(i)).map(|it| it.centre + it.size * rng.random_range(-2.0..2.0)).collect();
        let mut b: Vec<f64> = a.iter().map(|a| a + rng.random_range(-0.1..0.1)).collect();
        b[inputs - 1] = a[inputs - 1];
        let distance = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
        let derivative = distance(&outputs(&network, &a), &outputs(&network, &b)) / distance(&a, &b);
        prop_assert!(derivative <= network.lipschitz(Activation::Tanh) * (1.0 + 1e-6));
    }
}
