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
    let residuals = |queue: &mut Queue, solution: &Solution| -> Result<(Residuals, f64)> {
        let on_device = solution.upload(&simulator.gpu)?;
        let residuals = shooting
            .residuals(queue, simulator, &on_device, (stream, 1), 0)?
            .wait(queue)?;
        let bias = |residuals| {
            extrapolate(simulator, residuals)
                .column_mean()
                .norm_squared()
        };
        let total = residuals.iter().map(bias).sum::<f64>().sqrt();
        Ok((residuals, total))
    };
    let size = simulator.model.y_size();
    let (mut present, mut bias) = residuals(queue, solution)?;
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
        let inverse_jacobians =
            shooting.inverse_jacobians(queue, simulator, solution, stream, &nudges)?;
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
                    &((mean_of(simulator, &residuals(queue, &nudged)?.0) - &base) / nudge),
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
            let (trial_residuals, trial_bias) = residuals(queue, &trial)?;
            if trial_bias < bias {
                (*solution, present, bias, improved) = (trial, trial_residuals, trial_bias, true);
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
