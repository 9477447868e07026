//! Aims constant starts of Y, so that paths end where they should on average.

use nalgebra::{DMatrix, DVector};

use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::marginal::root_mean_square;
use crate::solver::approx::scales;
use crate::solver::approx::solution::Solution;
use crate::solver::estimate::shooting::{Residuals, Shooting, extrapolate};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::pilot::*;

/// Newton's method on the constant start values, for no residual on average. Returns the errors that
/// are left, path by path, or zeros if paths blow up.
pub(super) fn aim(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &mut Solution,
) -> Result<Residuals> {
    let shooting = Shooting::new(simulator, solution.steps / solution.segments.len(), 2)?;
    let stream = simulator.stream(Purpose::Pilot, 2);
    let residuals = |queue: &mut Queue, solution: &Solution| -> Result<Residuals> {
        let on_device = solution.upload(&simulator.gpu)?;
        shooting
            .residuals(queue, simulator, &on_device, (stream, 1), 0)?
            .wait(queue)
    };
    let linearise = |queue: &mut Queue, solution: &Solution, nudges: &[f64]| {
        shooting
            .linearise(queue, simulator, solution, stream, nudges)?
            .wait(queue)
    };
    let size = simulator.model.y_size();
    let mut present = residuals(queue, solution)?;
    let mut bias = mean_of(simulator, &present).norm();
    // J comes with a whole step's residuals, which saves a wait. With it, the size of its nudges.
    let mut known = None;
    let mut errors = vec![DMatrix::zeros(size, present[0].ncols()); present.len()];
    for _ in (0..NEWTON_STEPS).take_while(move |_| bias.is_finite()) {
        let scatter = |i: usize| {
            let rows = present
                .iter()
                .map(|residuals| residuals.row(i).abs().mean());
            let centre = solution.centre(0, i);
            rows.fold(centre.abs(), f64::max)
        };
        let nudges = scales::floored((0..size).map(scatter).collect(), 1.0);
        let nudges: Vec<f64> = nudges.iter().map(|size| NUDGE * size).collect();
        let inverse_jacobians = match known.take() {
            Some((inverses, nudge)) if nudge <= LARGEST_NUDGE * root_mean_square(&nudges) => {
                inverses
            }
            _ => linearise(queue, solution, &nudges)?.1,
        };
        errors = inverse_jacobians.errors(present.clone());
        if bias <= root_mean_square(&nudges) {
            break;
        }
        let mut means = mean_of(simulator, &errors);
        if simulator.design.coupled && (size + 1..=MOST_AIMED).contains(&means.len()) {
            // A constant start cannot answer the X that the segments before it bring, so all move together.
            let (base, mut jacobian) = (
                mean_of(simulator, &present),
                DMatrix::zeros(means.len(), means.len()),
            );
            for (index, mut column) in jacobian.column_iter_mut().enumerate() {
                let nudge = nudges[index % size];
                let nudged = solution.with_starts_moved(index % size, |segment| {
                    f64::from(segment == index / size) * nudge
                });
                column.copy_from(
                    &((mean_of(simulator, &residuals(queue, &nudged)?) - &base) / nudge),
                );
            }
            let solved = jacobian.lu().solve(&base);
            means = solved
                .filter(|it| it.iter().all(|v| v.is_finite()))
                .unwrap_or(means);
        }
        let mut improved = false;
        for share in STEP_SHARES {
            let trial = (0..size).fold(solution.clone(), |trial, i| {
                trial.with_starts_moved(i, |segment| -share * means[segment * size + i])
            });
            let (found, inverses) = match share {
                1.0 => linearise(queue, &trial, &nudges)
                    .map(|(found, inverses)| (found, Some(inverses)))?,
                _ => (residuals(queue, &trial)?, None),
            };
            let trial_bias = mean_of(simulator, &found).norm();
            if trial_bias < bias {
                (*solution, present, bias, improved) = (trial, found, trial_bias, true);
                known = inverses.map(|inverses| (inverses, root_mean_square(&nudges)));
                break;
            }
        }
        if !improved {
            break;
        }
    }
    // Paths whose noise feeds on itself answer a nudge erratically, so J would only distort their scale.
    let is_erratic = simulator.model.hessian().is_some() && bias.is_finite();
    Ok(if is_erratic { present } else { errors })
}

/// Each component's mean over paths, segment after segment.
fn mean_of(simulator: &Simulator, values: &Residuals) -> DVector<f64> {
    let of_segment = |values| {
        extrapolate(simulator, values)
            .column_mean()
            .as_slice()
            .to_vec()
    };
    DVector::from_vec(values.iter().flat_map(of_segment).collect())
}
