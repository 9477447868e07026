//! What the equations alone decide: the method, and the form of a decoupling field.

use super::{assert_near, problem};
use crate::expr::Input;
use crate::kernels::Timeline;
use crate::problem::Method;
use crate::solver::approx::ansatz;
use crate::solver::plan::method;

const RADIAL: &str = r#"{
    "params": { "d": 5 },
    "noise": "d",
    "horizon": 1,
    "forward": { "x": { "initial": "ones(d)", "drift": "-x", "diffusion": 2 } },
    "backward": { "y": { "terminal": "log(1 + norm2(x))", "driver": "-norm2(Z(y))" } }
}"#;

#[test]
fn summaries_replace_x_only_where_they_are_a_markov_process_that_decides_y() {
    for (changes, is_reduced) in [
        ("", true),
        ("forward.x.drift=y*x-Z(y)", true),
        ("backward.y.terminal=sin(sum(x))", true),
        ("forward.x.drift=1", false),
        ("forward.x.drift=-x*[1,1,1,1,1.01]", false),
        ("forward.x.drift=-tanh(x)", false),
        ("forward.x.diffusion=x", false),
        ("backward.y.driver=x[0]", false),
        ("backward.y.driver=Z(y)[0]", false),
        ("backward.y.driver=E(exp(-norm2(x-x')))", false),
    ] {
        assert_eq!(
            ansatz::is_reduced(problem(RADIAL, changes).model()),
            is_reduced,
            "{changes}"
        );
    }
}

#[test]
fn the_tilt_is_the_derivative_in_z_of_the_driver_and_of_the_drift_along_the_gradient() {
    // The gradient is Z / 2, so the drift 3 Z adds 3 Z / 2 to the driver's -2 Z.
    for (changes, factor) in [("", -2.0), ("forward.x.drift=3*Z(y)", -0.5)] {
        let even = &Timeline::graded(1.0, 0.0);
        let ansatz = ansatz::of(problem(RADIAL, changes).model(), even, false);
        let z = |input| {
            if let Input::Z(j) = input {
                1.0 + j as f64
            } else {
                0.0
            }
        };
        for (j, found) in ansatz
            .graph
            .evaluate(&ansatz.tilt, z)
            .into_iter()
            .enumerate()
        {
            assert_near(found, factor * z(Input::Z(j)), 1e-3);
        }
    }
}

#[test]
fn a_problem_begins_with_shooting_unless_its_form_can_mislead_that() {
    for (changes, wanted) in [
        ("d=2", Method::DeepBsde),
        ("d=2 forward.x.drift=y", Method::Markovian),
        (
            "d=2 forward.x.drift=y backward.y.terminal=sum(x) backward.y.driver=y",
            Method::DeepBsde,
        ),
        (
            "d=2 forward.x.drift=y forward.x.initial=normal(2) forward.x.diffusion=0.1",
            Method::DeepBsde,
        ),
        ("d=2 forward.x.drift=E(x'[0]>x[0])", Method::Markovian),
    ] {
        assert_eq!(
            method::first(
                problem(RADIAL, changes).model(),
                problem(RADIAL, changes).settings()
            ),
            wanted,
            "{changes}"
        );
    }
}
