//! The error of Y at t = 0.
//!
//! Shooting gives the error under the moments of a large fresh population. That holds the errors of
//! *training* and of the *moments*, which shooting under the solve's own moments tells apart. The same
//! paths on a grid of twice the steps give the error of the *time step*. Two more terms cover what
//! shooting cannot see: the pair terms' misfit, and the residual that an inexact Z leaves in each path.

use std::ops::Range;

use super::estimator::Estimator;
use super::headline::Parts;
use super::misfit::{self, Misfit};
use super::request::{Request, Trust};
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::marginal::{self, Marginal, pooled, root_mean_square};
use crate::solver::approx::solution::Solution;
use crate::solver::simulate::health;
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::estimate::*;

#[derive(Debug, Clone, Default)]
pub(crate) struct Start {
    /// Per component of Y: the root mean square over starts, and the signed mean.
    pub components: Vec<Parts>,
    pub mean_errors: Vec<f64>,
    /// Y's root mean square over the horizon and all components.
    pub y_size: f64,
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
    /// Under settled moments, on its own grid and on one of twice the steps.
    pub grids: [Solution; 2],
    pub fresh: Solution,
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
    let moments = estimator.size(&estimator.once(queue, &on_device)?.less(&own));
    let [plain, _] = estimator.until(queue, &[(&on_device, 1)], wanted)?;
    let whole = estimator.size(&plain);

    let misfits = misfit::measure(queue, simulator, solution, &on_device, empirical.as_ref())?;
    drop(empirical);
    let mut finite_size = vec![0.0; size];
    if simulator.model.common.is_some() {
        let [whole, halved] = estimator.until(
            queue,
            &[(&on_device, 1), (&solution.halved().upload(gpu)?, 1)],
            wanted,
        )?;
        finite_size = estimator.size(&halved.less(&whole)).squares;
    }
    let finer = solution.refined(2 * solution.steps, solution.segments.len());
    let particles = request.fresh.particles / GRID_POPULATION_DIVISOR;
    let (on_coarse, coarse_marginals) = estimator.settled(queue, solution, particles, 2)?;
    let (on_fine, fine_marginals) = estimator.settled(queue, &finer, particles, 1)?;
    let [coarse, fine] = estimator.until(
        queue,
        &[(&on_coarse.upload(gpu)?, 2), (&on_fine.upload(gpu)?, 1)],
        wanted,
    )?;
    let time_step = estimator.size(&fine.less(&coarse));

    let shifted_by = |part: fn(&Misfit) -> f64| {
        let mut shifted = solution.clone();
        for (law, misfits) in shifted.laws.iter_mut().zip(&misfits) {
            for (output, misfit) in misfits.iter().enumerate() {
                law.network
                    .iter_mut()
                    .for_each(|network| network.shift_output(output, part(misfit)));
            }
        }
        shifted
    };
    let shifted = shifted_by(|misfit| misfit.pointwise);
    let misfit = estimator.size(&estimator.once(queue, &shifted.upload(gpu)?)?.less(&own));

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

        let moments = moments.squares[i].min(whole.squares[i]);
        let parts = Parts {
            training: (whole.squares[i] - moments)
                .sqrt()
                .hypot(from_z)
                .hypot(unseen(i))
                .hypot(ROUNDING * y_size),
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
                &what,
                &suspects,
                simulator.model.horizon,
                request.stage,
            ));
        }
        Ok(parts)
    };
    let start = Start {
        components: (0..size).map(component).collect::<Result<_>>()?,
        mean_errors: plain.means(),
        unseen: root_mean_square(&(0..size).map(unseen).collect::<Vec<f64>>()),
        y_size,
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
            fresh,
            shifted: shifted_by(|misfit| misfit.systematic),
        },
    ))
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
