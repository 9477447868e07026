//! The error of Y at t = 0, estimated on fresh particles with no known solution.
//!
//! The probe gives the error under the moments of a large fresh population. That holds the errors
//! of *training* and of the *mean field*, which the same probe under the solve's own moments tells
//! apart. The same paths on a grid of twice the steps give the error of the *time step*. Two more
//! terms cover what the probe cannot see: the pair terms' misfit, and the miss that is left in each
//! path because Z is not exact.

use std::ops::Range;

use super::auditor::Auditor;
use super::engine::Engine;
use super::population::Needs;
use super::solution::Solution;
use super::{Estimate, health, misfit, scales};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::Spread;

pub(super) struct Audit {
    /// Per component of Y.
    components: Vec<Estimate>,
    /// Y's root mean square over the horizon and all components.
    pub y_size: f64,
    /// The error of the time step, and of the rest, that stands clear of the audit's own noise.
    pub clear_time_step: f64,
    pub clear_rest: f64,
    /// The time step's error in the means and spreads of X, relative to X's spread.
    pub path_time_step: f64,
    /// The pair terms' share of the mean field's error.
    pub misfit: f64,
}

impl Audit {
    /// The root mean square over some components.
    pub fn over(&self, components: Range<usize>) -> Estimate {
        let part = |part: fn(&Estimate) -> f64| {
            let values = self.components[components.clone()].iter().map(part);
            scales::root_mean_square(&values.collect::<Vec<f64>>())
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
pub(super) fn audit(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    spreads: &[Vec<Spread>],
    tolerance: f64,
    fresh: Needs,
    stage: usize,
) -> Result<Audit> {
    let y_sizes = scales::y_sizes(engine, spreads);
    let y_size = scales::root_mean_square(&y_sizes);
    let auditor = Auditor::new(queue, engine, solution, y_sizes, stage)?;
    let size = engine.model.y_size();
    let wanted = (0.25 * tolerance * y_size).powi(2) * size as f64;

    let solution = &auditor.with_unbiased_z(queue, solution, tolerance)?;
    let own = auditor.once(queue, &solution.upload(&engine.gpu)?)?;
    let particles = fresh.particles;
    let (fresh, census) = auditor.refresh(queue, solution, fresh)?;
    let mean_field = auditor.size(&auditor.once(queue, &fresh)?.less(&own));
    let [plain, _] = auditor.until(queue, &[(&fresh, 1)], wanted)?;
    let whole = auditor.size(&plain);

    let mut misfits = misfit::measure(queue, engine, solution, &fresh, census.as_ref())?;
    drop(census);
    let finer = solution.refined(2 * solution.steps, solution.segments.len());
    let (coarse, coarse_spreads) = auditor.settled(queue, solution, particles / 16, 2)?;
    let (fine, fine_spreads) = auditor.settled(queue, &finer, particles / 16, 1)?;
    let [coarse, fine] = auditor.until(queue, &[(&coarse, 2), (&fine, 1)], wanted)?;
    let time_step = auditor.size(&fine.less(&coarse));

    let mut shifted = solution.clone();
    for (law, misfits) in shifted.laws.iter_mut().zip(&mut misfits) {
        for (output, &misfit) in misfits.iter().enumerate() {
            let networks = law.network.iter_mut();
            networks.for_each(|network| network.shift_output(output, misfit));
        }
    }
    let shifted = auditor.once(queue, &shifted.upload(&engine.gpu)?)?;
    let misfit = auditor.size(&shifted.less(&own));

    // Halving the step leaves a half of Euler's error, and a quarter of Richardson's.
    let is_euler = engine.design.levels == 1;
    let gain = if is_euler { 2.0 } else { 4.0 / 3.0 };
    let component = |i: usize| {
        let scatter = match is_euler {
            true => 2.0 * fine.mean_square(i) - coarse.mean_square(i),
            false => fine.mean_square(i),
        };
        // An error in Z moves Y at t = 0 only through the equations' curvature, so by its square.
        let from_z = 0.5 * scatter.max(0.0) / y_size.max(1e-30);
        let moments = mean_field.squares[i].min(whole.squares[i]);
        let training = (whole.squares[i] - moments).sqrt().hypot(from_z);
        let mean_field = (moments + misfit.squares[i]).sqrt();
        let time_step = gain * time_step.squares[i].sqrt();
        let initial = training.hypot(time_step).hypot(mean_field);
        if !initial.is_finite() {
            let name = health::component_name(&engine.model.backward, i);
            let what = format!("on some paths, {name} or its terminal condition");
            return Err(health::diverged(&what, engine.model.horizon, stage));
        }
        Ok(Estimate {
            initial,
            time_step,
            mean_field,
            training,
        })
    };
    Ok(Audit {
        components: (0..size).map(component).collect::<Result<_>>()?,
        y_size,
        clear_time_step: gain * time_step.clear(),
        path_time_step: gain * path_gap(engine, &coarse_spreads, &fine_spreads),
        misfit: (misfit.squares.iter().sum::<f64>() / size as f64).sqrt(),
        clear_rest: whole.clear().hypot(misfit.clear()),
    })
}

/// The largest gap between the statistics of X on a grid and on one of twice the steps.
fn path_gap(engine: &Engine, coarse: &[Vec<Spread>], fine: &[Vec<Spread>]) -> f64 {
    let at_node = |(own, other): (&Vec<Spread>, &Vec<Spread>)| {
        let gap = |i: usize| {
            let gap = (own[i].mean - other[i].mean).hypot(own[i].std() - other[i].std());
            let overall = scales::pooled(coarse, i);
            gap / (overall.std() + 1e-3 * overall.mean.abs()).max(1e-30)
        };
        scales::root_mean_square(&(0..engine.model.x_size()).map(gap).collect::<Vec<f64>>())
    };
    let nodes = coarse.iter().zip(fine.iter().step_by(2));
    nodes.map(at_node).fold(0.0, f64::max)
}
