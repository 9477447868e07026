//! The error of Y at t = 0, estimated on fresh particles with no known solution.
//!
//! Shooting gives the error under the moments of a large fresh population. That holds the errors
//! of *training* and of the *mean field*, which the same shooting under the solve's own moments tells
//! apart. The same paths on a grid of twice the steps give the error of the *time step*. Two more
//! terms cover what shooting cannot see: the pair terms' misfit, and the residual that is left in each
//! path because Z is not exact.

pub mod distance;
pub mod estimator;
mod misfit;
mod samples;
pub mod shooting;
pub mod validation;

use std::ops::Range;
use std::sync::Arc;

use estimator::Estimator;

use super::approx::marginal::{self, Marginal, pooled, root_mean_square};
use super::approx::solution::Solution;
use super::law::kernels::LawKernels;
use super::records::Estimate;
use super::simulate::health;
use super::simulate::population::Needs;
use super::simulate::simulator::Simulator;
use super::tuning::estimate::*;
use crate::Result;
use crate::gpu::Queue;

pub(crate) struct ErrorEstimate {
    /// Per component of Y.
    pub components: Vec<Estimate>,
    /// Y's root mean square over the horizon and all components.
    pub y_size: f64,
    /// The error of the time step, and of the rest, that stands clear of the estimate's own noise.
    pub clear_time_step: f64,
    pub clear_rest: f64,
    /// The time step's error in the means and marginals of X, relative to X's spread. It is
    /// measured only where Y steers X.
    pub path_time_step: f64,
    /// The pair terms' share of the mean field's error.
    pub misfit: f64,
}

impl ErrorEstimate {
    /// The root mean square over some components.
    pub fn over(&self, components: Range<usize>) -> Estimate {
        let part = |part: fn(&Estimate) -> f64| {
            let values = self.components[components.clone()].iter().map(part);
            root_mean_square(&values.collect::<Vec<f64>>())
        };
        Estimate {
            initial: part(|e| e.initial),
            time_step: part(|e| e.time_step),
            mean_field: part(|e| e.mean_field),
            training: part(|e| e.training),
        }
    }
}

/// `fresh` is the size of the fresh population.
pub(crate) fn estimate(
    queue: &mut Queue,
    (simulator, laws): (&Simulator, &Arc<LawKernels>),
    solution: &Solution,
    marginals: &[Marginal],
    tolerance: f64,
    fresh: Needs,
    stage: usize,
) -> Result<ErrorEstimate> {
    let y_sizes = marginal::y_sizes(marginals);
    let y_size = root_mean_square(&y_sizes);
    let estimator = Estimator::new(queue, simulator, laws, solution, y_sizes, stage)?;
    let size = simulator.model.y_size();
    let wanted = (NOISE_SHARE * tolerance * y_size).powi(2) * size as f64;

    let solution = &estimator.with_unbiased_z(queue, solution, tolerance)?;
    let own = estimator.once(queue, &solution.upload(&simulator.gpu)?)?;
    let particles = fresh.particles;
    let (fresh, empirical) = estimator.refresh(queue, solution, fresh)?;
    let mean_field = estimator.size(&estimator.once(queue, &fresh)?.less(&own));
    let [plain, _] = estimator.until(queue, &[(&fresh, 1)], wanted)?;
    let whole = estimator.size(&plain);

    let mut misfits = misfit::measure(queue, simulator, solution, &fresh, empirical.as_ref())?;
    drop(empirical);
    let finer = solution.refined(2 * solution.steps, solution.segments.len());
    let (coarse, coarse_marginals) =
        estimator.settled(queue, solution, particles / GRID_POPULATION_DIVISOR, 2)?;
    let (fine, fine_marginals) =
        estimator.settled(queue, &finer, particles / GRID_POPULATION_DIVISOR, 1)?;
    let [coarse, fine] = estimator.until(queue, &[(&coarse, 2), (&fine, 1)], wanted)?;
    let time_step = estimator.size(&fine.less(&coarse));

    let mut shifted = solution.clone();
    for (law, misfits) in shifted.laws.iter_mut().zip(&mut misfits) {
        for (output, &misfit) in misfits.iter().enumerate() {
            let networks = law.network.iter_mut();
            networks.for_each(|network| network.shift_output(output, misfit));
        }
    }
    let shifted = estimator.once(queue, &shifted.upload(&simulator.gpu)?)?;
    let misfit = estimator.size(&shifted.less(&own));

    // Halving the step leaves a half of Euler's error, and a quarter of Richardson's.
    let is_euler = simulator.design.levels == 1;
    let gain = if is_euler { 2.0 } else { 4.0 / 3.0 };
    let component = |i: usize| {
        let scatter = match is_euler {
            true => 2.0 * fine.mean_square(i) - coarse.mean_square(i),
            false => fine.mean_square(i),
        };
        // An error in Z moves Y at t = 0 only through the equations' curvature, so by its square.
        let from_z = FROM_SCATTER * scatter.max(0.0) / y_size.max(1e-30);
        let moments = mean_field.squares[i].min(whole.squares[i]);
        let training = (whole.squares[i] - moments).sqrt().hypot(from_z);
        let mean_field = (moments + misfit.squares[i]).sqrt();
        let time_step = gain * time_step.squares[i].sqrt();
        let initial = training.hypot(time_step).hypot(mean_field);
        if !initial.is_finite() {
            let name = health::component_name(&simulator.model.backward, i);
            let what = format!("on some paths, {name} or its terminal condition");
            return Err(health::diverged(&what, simulator.model.horizon, stage));
        }
        Ok(Estimate {
            initial,
            time_step,
            mean_field,
            training,
        })
    };
    Ok(ErrorEstimate {
        components: (0..size).map(component).collect::<Result<_>>()?,
        y_size,
        clear_time_step: gain * time_step.clear(),
        path_time_step: match simulator.model.is_coupled() {
            true => gain * path_gap(&coarse_marginals, &fine_marginals),
            false => 0.0,
        },
        misfit: (misfit.squares.iter().sum::<f64>() / size as f64).sqrt(),
        clear_rest: whole.clear().hypot(misfit.clear()),
    })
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
