use nalgebra::{DMatrix, DVector};

use super::*;
use crate::solver::Checkpoint;
use crate::solver::approx::symmetry;

fn axes(changes: &str) -> Option<usize> {
    let problem = problem("sine", &format!("d=6 {changes}"));
    symmetry::of(problem.model(), problem.settings()).map(|it| it.axes.len())
}

/// A plain network of three layers, read as docs/outputs.md says.
fn stored_outputs(saved: &Checkpoint, name: &str, point: &[f32]) -> Vec<f32> {
    let vector =
        |part: &str| DVector::from_column_slice(&saved.tensors[&format!("{name}.{part}")].values);
    let layer = |number: usize, inputs: &DVector<f32>| {
        let weights = vector(&format!("layer{number}.weight"));
        DMatrix::from_row_slice(
            weights.len() / inputs.len(),
            inputs.len(),
            weights.as_slice(),
        ) * inputs
            + vector(&format!("layer{number}.bias"))
    };
    let ramp = |u: f32| {
        let s = (u / 2.0).clamp(-1.0, 1.0);
        u * (0.5 + 0.75 * s - 0.25 * s.powi(3))
    };
    let inputs = (DVector::from_column_slice(point) - vector("input_shift"))
        .component_mul(&vector("input_scale"));
    let hidden = layer(1, &layer(0, &inputs).map(ramp)).map(ramp);
    let outputs = layer(
        2,
        &DVector::from_vec([hidden.as_slice(), inputs.as_slice()].concat()),
    );
    (outputs.component_mul(&vector("output_scale")) + vector("output_shift"))
        .as_slice()
        .to_vec()
}

/// The same run, had it only the plain fit of Y.
fn without_reduced_value(saved: &Checkpoint) -> Checkpoint {
    let mut header: serde_json::Value = serde_json::from_str(&saved.progress).unwrap();
    header["updates"]
        .as_object_mut()
        .unwrap()
        .remove("reduced.value")
        .unwrap();
    let mut tensors = saved.tensors.clone();
    tensors.retain(|name, _| !name.contains("reduced.value"));
    Checkpoint {
        progress: header.to_string(),
        tensors,
    }
}

#[test]
fn milsteins_term_quiets_the_residuals_and_leaves_the_stored_z_as_it_was() {
    let (gpu, problem) = (&profiles()[0], problem("sine", "d=3 solver.steps=6"));
    let mut solved = try_solve(gpu, &problem).unwrap();
    // Without the term, six steps leave about 0.002.
    let loss = solved.solver.stages().last().unwrap().loss;
    assert!(loss < 4e-4, "{loss}");

    let (saved, point) = (solved.solver.checkpoint(), [0.3, -0.4, 0.5, 0.25]);
    let z = solved.solver.evaluate(&point[3..], &point[..3]).unwrap().z;
    let stored = stored_outputs(&saved, "z.0", &point);
    assert_eq!((stored.len(), z.len()), (6, 3));
    for (index, &z) in z.iter().enumerate() {
        assert_near((stored[index] - stored[3 + index]).into(), z.into(), 1e-5);
    }
    let again = Solver::resume(
        gpu,
        problem.model(),
        problem.settings(),
        Cancel::default(),
        &saved,
    );
    assert!(saved.tensors.contains_key("z.0.gamma.layer2.weight"));
    assert!(again.unwrap().checkpoint().tensors == saved.tensors);
}

#[test]
fn the_axes_are_the_directions_that_the_equations_single_out() {
    assert_eq!(axes(""), Some(1));
    assert_eq!(axes("forward.x.initial=ones(d)"), Some(1));
    assert_eq!(axes("forward.x.initial=[0,0,0,0,0,2]"), Some(2));
    assert_eq!(
        axes(
            "forward.x.drift=-crowd*x backward.y.terminal=exp(-norm2(x)) backward.y.driver=sin(y)"
        ),
        Some(0)
    );
}

#[test]
fn any_term_that_breaks_the_symmetry_leaves_the_networks_plain() {
    for change in [
        "backward.y.terminal=sin(phase)+1e-4*x[0]*x[1]",
        "backward.y.terminal=sin(phase)+max(x[2]-1,0)^2",
        "backward.y.driver=Z(y)[0]*Z(y)[1]",
        "forward.x.drift=crowd*sin(x)",
        "forward.x.diffusion=1+0.1*tanh(x)",
        "mean_field.crowd=E(exp(-sum(abs(x-x'))))",
        "mean_field.crowd=E(exp(-norm2(x-x')))+E(x[0]*x[1])",
        "forward.x.initial=normal(d)",
        "forward.x.drift=y*ones(d)",
        "solver.hidden=[8]",
    ] {
        assert_eq!(axes(change), None, "{change}");
    }
}

#[test]
fn reduced_networks_solve_evaluate_and_leave_plain_ones() {
    let (gpu, problem) = (&profiles()[0], problem("sine", "d=6 solver.tolerance=0.03"));
    let mut solved = try_solve(gpu, &problem).unwrap();
    assert_converged(&solved);
    assert!(solved.error().0 < 0.01, "{:?}", solved.error());

    let (t, x) = (0.25_f32, [0.3, -0.4, 0.5, 0.1, 0.2, -0.3_f32]);
    let values = solved.solver.evaluate(&[t], &x).unwrap();
    let (t, square) = (
        f64::from(t),
        f64::from(x.iter().map(|x| x * x).sum::<f32>()),
    );
    for z in &values.z {
        assert_near(
            f64::from(*z),
            (t + 0.4 / 6.0_f64.sqrt()).cos() / 6.0_f64.sqrt(),
            0.02,
        );
    }
    assert_near(values.y[0].into(), (t + 0.4 / 6.0_f64.sqrt()).sin(), 0.02);
    let width = 6.0 + 2.0 * t;
    assert_near(
        values.fields[0].into(),
        (-square / width).exp() * (6.0 / width).powi(3),
        0.02,
    );

    let saved = solved.solver.checkpoint();
    for name in [
        "reduced.value",
        "reduced.z.0",
        "reduced.field",
        "value",
        "z.0",
        "field",
    ] {
        assert_eq!(
            saved.tensors[&format!("{name}.input_shift")].shape,
            [if name.starts_with("reduced") { 3 } else { 7 }]
        );
    }
    let point: Vec<f32> = x.into_iter().chain([0.25]).collect();
    for (name, wanted) in [
        ("value", &values.y),
        ("z.0", &values.z),
        ("field", &values.fields),
    ] {
        for (found, &wanted) in stored_outputs(&saved, name, &point).into_iter().zip(wanted) {
            assert_near(found.into(), wanted.into(), 0.04);
        }
    }
    let mut again = Solver::resume(
        gpu,
        problem.model(),
        problem.settings(),
        Cancel::default(),
        &saved,
    )
    .unwrap();
    assert_eq!(again.evaluate(&[0.25], &x).unwrap().z, values.z);
    assert!(again.checkpoint().tensors.keys().eq(saved.tensors.keys()));
    let older = without_reduced_value(&saved);
    let mut older = Solver::resume(
        gpu,
        problem.model(),
        problem.settings(),
        Cancel::default(),
        &older,
    )
    .unwrap();
    let y = older.evaluate(&[0.25], &x).unwrap().y[0];
    assert_near(
        y.into(),
        stored_outputs(&saved, "value", &point)[0].into(),
        1e-5,
    );

    let mut warm = Solver::start_from(
        gpu,
        problem.model(),
        problem.settings(),
        Cancel::default(),
        &saved,
    )
    .unwrap();
    warm.next_stage().unwrap();
    assert!(warm.stages()[0].loss < solved.solver.stages()[0].loss);
}
