use super::*;
use crate::kernels::{Fit, Gradient, Net, Shape};
use crate::problem::Activation;
use crate::verify::learning::{descent_error, fit_error, predict_error};
use crate::verify::mlp::Mlp;

/// The match makes a new activation join the list.
fn activations() -> impl Iterator<Item = Activation> {
    std::iter::successors(Some(Activation::Relu), |activation| match activation {
        Activation::Relu => Some(Activation::Tanh),
        Activation::Tanh => Some(Activation::Silu),
        Activation::Silu => Some(Activation::Ramp),
        Activation::Ramp => None,
    })
}

#[test]
fn every_activation_agrees_forwards_and_backwards() {
    let problem = Problem::from_json(
        r#"{
            "horizon": 1,
            "forward": { "x": { "initial": "3 * normal(1)", "drift": "y", "diffusion": 1 } },
            "backward": { "y": { "terminal": "x" } },
            "solver": { "hidden": [5], "scheme": "euler" }
        }"#,
    )
    .unwrap();
    for (activation, profile) in activations().zip([0, 1].into_iter().cycle()) {
        let queue = &mut queues()[profile];
        let name = serde_json::json!(activation).to_string();
        let rig = rig(
            queue,
            &problem.set("solver.activation", &name).unwrap(),
            2,
            1,
        );
        let error = predict_error(queue, activation, &rig.simulator.design.start, 65);
        assert_within(error, ROUNDING, activation);
        assert_within(rig.gradient_error(queue, 0, 30), ROUNDING, activation);
    }
}

#[test]
fn networks_of_awkward_shapes_predict_and_fit() {
    for queue in &mut network_queues() {
        let rig = rig(queue, &coupled(&[]), 1, 1);
        let activation = rig.simulator.design.activation;
        for (hidden, size, rows) in [(&[][..], 1, 1), (&[13, 1, 9], 5, 211), (&[35], 34, 9)] {
            let error = predict_error(queue, activation, &Shape::new(9, hidden, size, 2), rows);
            assert_within(error, ROUNDING, hidden);
            let error = fit_error(queue, &rig.simulator, &Shape::new(9, hidden, size, 1), rows);
            assert_within(error, ROUNDING, hidden);
        }
        for hidden in [&[5, 13][..], &[35]] {
            let shape = Shape::new(6, hidden, 3, 1).gated();
            assert_within(
                predict_error(queue, activation, &Shape::new(6, hidden, 3, 2).gated(), 19),
                ROUNDING,
                ("gated", hidden),
            );
            assert_within(
                fit_error(queue, &rig.simulator, &shape, 19),
                ROUNDING,
                ("gated", hidden),
            );
        }
    }
}

#[test]
fn a_run_of_steps_ends_where_its_steps_do_however_it_is_split() {
    let shape = Shape::new(6, &[9, 5], 11, 1).gated();
    for mut gpu in profiles() {
        for (loops, batch) in [(40_000, 1), (40_000, 19), (200, 19), (40_000, 1030)] {
            gpu.limits.loops = loops;
            let queue = &mut queue_on(&gpu);
            let simulator = rig(queue, &coupled(&[]), 1, 1).simulator;
            assert_within(
                descent_error(queue, &simulator, &shape, batch),
                ROUNDING,
                (loops, batch),
            );
        }
    }
}

#[test]
fn consecutive_passes_of_a_fit_visit_every_label_once() {
    let (shape, among) = (Shape::new(9, &[], 1, 1), 5..65);
    for queue in &mut queues() {
        let gpu = queue.gpu().clone();
        let mut labels = vec![[0.0_f32; 16]; 70];
        (0_u8..)
            .zip(&mut labels)
            .for_each(|(number, row)| row[12] = number.into());
        let labels = Array::with(&gpu, "labels", &labels).unwrap();
        // A network of zeros misses each label by the label's number.
        let weights = &Array::new(&gpu, "weights", shape.quads).unwrap();
        let gradient = Gradient::new(&gpu, &rig(queue, &coupled(&[]), 1, 1).simulator.design);
        let fit = Fit::new(&gpu, &gradient, &shape, 12, 12).unwrap();
        let mut seen = Vec::new();
        for number in 0..5 {
            fit.differentiate(
                queue,
                Net { weights, at: 0 },
                (&labels, among.clone()),
                number,
                None,
            )
            .unwrap();
            let errors = queue.read_all(&fit.errors).unwrap();
            seen.extend(errors.chunks(4).map(|error| -error[0] as usize));
        }
        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter(among.clone()));
    }
}

#[test]
fn adam_agrees_and_skips_gradients_that_are_not_finite() {
    for queue in &mut queues() {
        for quads in [1, 65] {
            assert_within(adam_error(queue, quads), ROUNDING, quads);
        }
    }
}

#[test]
fn the_gradient_check_notices_one_wrong_entry() {
    let shape = Shape::new(2, &[], 1, 1);
    let mlp = Mlp::random(&shape, Activation::Tanh, &mut Numbers::new(0));
    let (values, point) = (widen(&mlp.singles()), [0.7, -1.1]);
    let mut derivatives = vec![0.0; values.len()];
    derivatives[shape.bias(0, 0)] = mlp.output_size(0);
    for (input, x) in point.iter().enumerate() {
        let (shift, scale) = shape.input_scaling(input);
        derivatives[shape.weight(0, input, 0)] =
            mlp.output_size(0) * (x - values[shift]) * values[scale];
    }
    let error = |derivatives: &[f64]| mlp.gradient_error(derivatives, |mlp| mlp.at(&point, 0.0)[0]);
    assert_within(Ok(error(&derivatives)), 1e-8, "the true gradient");
    for index in 0..derivatives.len() {
        let mut wrong = derivatives.clone();
        wrong[index] += 0.01;
        assert!(error(&wrong) > ALLOWED, "entry {index}");
    }
}
