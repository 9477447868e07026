//! The error of Y at t = 0.
//!
//! Shooting gives the error under the moments of a large fresh population. That holds the errors of
//! *training* and of the *moments*, which shooting under the solve's own moments tells apart. The same
//! paths on a grid of twice the steps give the error of the *time step*. Two more terms cover what
//! shooting cannot see: the pair terms' misfit, and the residual that an inexact Z leaves in each path.

mod misfit;

use std::ops::Range;

use super::estimator::Estimator;
use super::headline::Parts;
use super::request::{Request, Trust};
use super::samples::Budget;
use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::solver::approx::marginal::{self, Marginal, pooled, root_mean_square};
use crate::solver::approx::solution::Solution;
use crate::solver::simulate::health;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::estimate::*;
use misfit::Misfit;

#[derive(Debug, Clone, Default)]
pub(crate) struct Start {
    /// Per component of Y: the root mean square over starts, and the signed mean. Both are after any correction.
    pub components: Vec<Parts>,
    pub mean_errors: Vec<f64>,
    /// Y's root mean square over the horizon and all components.
    pub y_size: f64,
    /// Per component, the mean square of the residuals that the time step does not explain.
    pub scatter: Vec<f64>,
    /// The root mean square of what a small loss may hide.
    pub unseen: f64,
    /// The error of the time step, and of the rest, that stands clear of the estimate's own noise.
    pub clear_time_step: f64,
    pub clear_rest: f64,
    /// The time step's error in the means and spreads of X, relative to X's spread. It is
    /// measured only where Y steers X.
    pub path_time_step: f64,
}

/// The solution under other mean fields.
pub(super) struct Changed {
    /// After its deferred correction, if it gets one. The errors are then this one's.
    pub corrected: Option<Solution>,
    /// Under settled moments, on its own grid and on one of twice the steps.
    pub grids: [Solution; 2],
    /// Under moments that differ from its own by about their error.
    pub resampled: Solution,
    /// With each pair term moved by its systematic misfit.
    pub shifted: Solution,
}

impl Start {
    /// The root mean square over some components.
    pub fn over(&self, components: Range<usize>) -> Parts {
        let count = components.len() as f64;
        let parts = self.components[components].iter();
        parts.fold(Parts::default(), |sum, &parts| {
            sum.zip(parts, |sum, part| sum.hypot(part / count.sqrt()))
        })
    }
}

/// `gain` turns the gap between two grids into the coarser one's error.
pub(super) fn measure(
    queue: &mut Queue,
    simulator: &Simulator,
    estimator: &Estimator,
    request: &Request,
    gain: f64,
) -> Result<(Start, Changed)> {
    let (gpu, size, tolerance) = (&simulator.gpu, simulator.model.y_size(), request.tolerance);
    let y_size = root_mean_square(&marginal::y_sizes(request.marginals));
    let wanted = (NOISE_SHARE * tolerance * y_size).powi(2) * size as f64;
    let wanted = (wanted, request.budget);

    let solution = &estimator.with_unbiased_z(queue, request.solution, tolerance)?;
    let own = estimator.once(queue, &solution.upload(gpu)?)?;
    let (fresh, empirical) = estimator.refresh(queue, solution, request.fresh)?;
    let on_device = fresh.upload(gpu)?;
    let refreshed = estimator.once(queue, &on_device)?;
    let misfits = misfit::measure(queue, simulator, solution, &on_device, empirical.as_ref())?;
    drop(empirical);
    // A correction leaves its noise in the result. From a fixed start, few more paths lessen that.
    let is_kept = estimator.shots.correct && !simulator.model.has_random_start();
    let least = (
        wanted.0 * if is_kept { CORRECTING_VARIANCE } else { 1.0 },
        wanted.1,
    );
    let [plain, _] = estimator.until(queue, &[(&on_device, 1)], least)?;
    let (whole, correction) = match estimator.shots.correct {
        true => (
            estimator.size_once_corrected(&plain),
            estimator.shared_errors(&plain),
        ),
        false => (estimator.size(&plain), vec![0.0; size]),
    };
    let (own, refreshed, misfits) = (
        own.wait(queue)?,
        refreshed.wait(queue)?,
        misfits.wait(queue)?,
    );
    let is_corrected = correction.iter().any(|&by| by != 0.0);
    let corrected = is_corrected
        .then(|| estimator.corrected(queue, &fresh, &correction))
        .transpose()?;
    let (resampled, moments) = match corrected.as_ref().filter(|it| it.is_sampled()) {
        // It has taken on the fresh moments, so their error is what is left.
        Some(corrected) => {
            let resampled = estimator.resampled(queue, corrected, &fresh, request.fresh)?;
            let [moved, plain] =
                [&resampled, corrected].map(|it| estimator.once(queue, &it.upload(gpu)?));
            (
                resampled,
                Pending::all([moved?, plain?]).map(|both| both[0].less(&both[1])),
            )
        }
        None => (fresh, Pending::ready(refreshed.less(&own))),
    };

    let mut finite_size = vec![0.0; size];
    if simulator.model.common.is_some() {
        let [whole, halved] = estimator.until(
            queue,
            &[(&on_device, 1), (&solution.halved().upload(gpu)?, 1)],
            wanted,
        )?;
        finite_size = estimator.size(&halved.less(&whole)).squares;
    }
    let shifted_by = |solution: &Solution, part: fn(&Misfit) -> (f64, f64)| {
        let mut shifted = solution.clone();
        for (law, misfits) in shifted.laws.iter_mut().zip(&misfits) {
            for (output, misfit) in misfits.iter().enumerate() {
                law.network
                    .iter_mut()
                    .for_each(|network| network.distort_output(output, part(misfit)));
            }
        }
        shifted
    };
    let shifted = estimator.once(
        queue,
        &shifted_by(solution, |misfit| (misfit.pointwise, 0.0)).upload(gpu)?,
    )?;

    let particles = request.fresh.particles / GRID_POPULATION_DIVISOR;
    let [(on_coarse, coarse_marginals), (on_fine, fine_marginals)] =
        estimator.on_two_grids(queue, solution, particles)?;
    let [coarse, fine] = estimator.until(
        queue,
        &[(&on_coarse.upload(gpu)?, 2), (&on_fine.upload(gpu)?, 1)],
        wanted,
    )?;
    let time_step = estimator.size(&fine.less(&coarse));

    let misfit = estimator.size(&shifted.wait(queue)?.less(&own));
    let moments = estimator.size(&moments.wait(queue)?);

    let scatter = |i: usize| {
        let scatter = match simulator.design.levels {
            1 => 2.0 * fine.mean_square(i) - coarse.mean_square(i),
            _ => fine.mean_square(i),
        };
        scatter.max(0.0)
    };
    // Steering can only gain what the time step leaves in the residuals. Where the method is
    // suspect, all that holds is Cauchy and Schwarz's bound by the residuals themselves.
    let unseen = |i: usize| match request.trust {
        Trust::Full => 0.0,
        Trust::WhileQuiet => (fine.fine_mean_square(i) - scatter(i)).max(0.0).sqrt(),
        Trust::None => {
            (plain.fine_mean_square(i) * request.steepness.energy.min(MOST_ENERGY).exp()).sqrt()
        }
    };
    let component = |i: usize| {
        // An error in Z moves Y at t = 0 only through the equations' curvature, so by its square.
        let curvature = request.steepness.curvature.max(1.0 / y_size.max(1e-30));
        let from_z = FROM_SCATTER * curvature * scatter(i);

        let (moments, training) = match moments.squares[i].min(whole.squares[i]) {
            _ if is_corrected => (moments.squares[i], whole.squares[i]),
            moments => (moments, whole.squares[i] - moments),
        };
        let parts = Parts {
            training: training
                .sqrt()
                .hypot(from_z)
                .hypot(unseen(i))
                .hypot(ROUNDING * y_size / estimator.emphasis[i]),
            moments: (moments + finite_size[i]).sqrt(),
            misfit: misfit.squares[i].sqrt(),
            time_step: gain * time_step.squares[i].sqrt(),
            ..Parts::default()
        };
        if !parts.whole().is_finite() {
            let name = health::component_name(&simulator.model.backward, i);
            let what = format!("on some paths, {name} or its terminal condition");
            let suspects = health::suspects_of_y(&simulator.model, i);
            return Err(health::diverged(
                &simulator.model,
                &what,
                &suspects,
                simulator.model.horizon,
                request.stage,
            ));
        }
        Ok(parts)
    };
    let left = |(mean, by): (f64, f64)| match by {
        0.0 => mean,
        _ => estimator.share_left() * by,
    };
    let start = Start {
        components: (0..size).map(component).collect::<Result<_>>()?,
        mean_errors: plain
            .means()
            .into_iter()
            .zip(correction)
            .map(left)
            .collect(),
        unseen: root_mean_square(&(0..size).map(unseen).collect::<Vec<f64>>()),
        y_size,
        scatter: (0..size).map(scatter).collect(),
        clear_time_step: gain * time_step.clear(),
        path_time_step: match simulator.model.is_coupled() {
            true => gain * path_gap(&coarse_marginals, &fine_marginals),
            false => 0.0,
        },
        clear_rest: whole.clear().hypot(misfit.clear()),
    };
    Ok((
        start,
        Changed {
            grids: [on_coarse, on_fine],
            resampled,
            shifted: shifted_by(corrected.as_ref().unwrap_or(solution), |misfit| {
                misfit.systematic
            }),
            corrected,
        },
    ))
}

/// The time step's relative error after a warm-up.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Foreseen {
    /// In Y at t = 0, as far as it stands clear of the `noise`.
    pub of_y: f64,
    pub noise: f64,
    /// In the statistics of X, where Y steers it.
    pub of_paths: f64,
}

/// A rough look at it.
pub(crate) fn foresee_time_step(
    queue: &mut Queue,
    simulator: &Simulator,
    estimator: &Estimator,
    solution: &Solution,
    (y_size, tolerance): (f64, f64),
) -> Result<Foreseen> {
    let (gpu, gain) = (&simulator.gpu, grid_gain(simulator));
    let [(on_coarse, coarse_marginals), (on_fine, fine_marginals)] =
        estimator.on_two_grids(queue, solution, PAIRED)?;
    let solutions = [(&on_coarse.upload(gpu)?, 2), (&on_fine.upload(gpu)?, 1)];
    let wanted =
        (FORESEEN_NOISE_SHARE * tolerance * y_size).powi(2) * simulator.model.y_size() as f64;
    let [coarse, fine] = estimator.until(queue, &solutions, (wanted, Budget(FORESEEING_PATHS)))?;
    let of_paths =
        f64::from(simulator.model.is_coupled()) * path_gap(&coarse_marginals, &fine_marginals);
    let gap = estimator.size(&fine.less(&coarse));
    Ok(Foreseen {
        of_y: gain * gap.beyond(FORESEEN_CLEARANCE) / y_size,
        noise: (gap.allowance() / gap.squares.len() as f64).sqrt() / y_size,
        of_paths: gain * of_paths,
    })
}

/// What turns the gap between two grids into the coarser one's error. Halving the step leaves a half of
/// Euler's error, and a quarter of Richardson's if all is smooth.
pub(super) fn grid_gain(simulator: &Simulator) -> f64 {
    if simulator.design.levels == 2 && simulator.model.is_smooth() {
        4.0 / 3.0
    } else {
        2.0
    }
}

/// The largest gap between the statistics of X on a grid and on one of twice the steps.
fn path_gap(coarse: &[Marginal], fine: &[Marginal]) -> f64 {
    let at_node = |(own, other): (&Marginal, &Marginal)| {
        let gap = |i: usize| {
            let (own, other) = (own.point[i], other.point[i]);
            let gap = (own.mean - other.mean).hypot(own.std() - other.std());
            let overall = pooled(coarse, |at| at.point[i]);
            gap / (overall.std() + SPREAD_IN_MEAN * overall.mean.abs()).max(1e-30)
        };
        root_mean_square(&(0..own.x().len()).map(gap).collect::<Vec<f64>>())
    };
    let nodes = coarse.iter().zip(fine.iter().step_by(2));
    nodes.map(at_node).fold(0.0, f64::max)
}
