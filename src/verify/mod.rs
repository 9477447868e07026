//! Plain f64 twins of the kernels, and the checks that hold a device to them.
//!
//! A check runs a kernel on seeded inputs and returns its error relative to the size of the result.
//! A value that is not finite gives an infinite error, so no comparison can let a NaN pass.
//! `devices --test`, `bench` and the unit tests share these checks.

mod crowd;
mod edges;
mod expressions;
mod grid;
mod learning;
mod markovian;
mod mlp;
mod paths;
mod random;
mod reductions;
mod rig;
mod scenarios;

#[cfg(test)]
mod tests;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::Result;
use crate::gpu::{Cancel, Gpu, Queue};
use crate::kernels::Course;
use crate::problem::{Problem, Storage};

pub(crate) use crowd::{Crowd, Particles};
pub(crate) use learning::adam_error;
pub(crate) use rig::Rig;

/// A problem that leaves no term of the path kernels idle.
const COUPLED: &str = include_str!("coupled.json");

/// The same by Markovian iteration. Its covariance is singular, so under a drift in Z the tilt would
/// hang on rounding, which harms no solve but would fail a comparison.
const MARKOVIAN: [(&str, &str); 2] = [("solver.method", "markovian"), ("forward.s.drift", "pull")];

/// The error that any adapter must keep to: WGSL lets `sin` and `cos` be off by 2^-11.
pub(crate) const ALLOWED: f64 = 1e-3;
/// The same where the sources of a pair sum are stored with 11 bits.
pub(crate) const ALLOWED_IN_F16: f64 = 5e-3;

/// How far one kernel is from its twin.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Check {
    pub kernel: &'static str,
    pub error: f64,
    pub allowed: f64,
}

impl Check {
    pub fn passes(&self) -> bool {
        self.error <= self.allowed
    }
}

/// Checks every kernel, on inputs small enough to take seconds.
pub(crate) fn every_kernel(gpu: &Gpu) -> Result<Vec<Check>> {
    let queue = &mut Queue::new(gpu, Cancel::default())?;
    let problem = Problem::from_json(COUPLED)?;
    let model = problem.model();
    let rig = Rig::new(queue, model, problem.settings(), 3, 1)?;
    let (design, activation) = (&rig.simulator.design, rig.simulator.design.activation);
    let field = design.field.as_ref().expect("the problem has pair terms");
    let pairs = |queue: &mut Queue, storage| {
        let particles = Particles::normal(model, 2 * 67, 1);
        let crowd = Crowd::new(gpu, model, particles, 2, storage)?;
        crowd.measure(queue)?;
        crowd.error(queue, 67)
    };

    let paths = rig.path_errors(queue, 37, 37)?;
    let markovian = problem.set_all(MARKOVIAN)?;
    let markovian = Rig::new(queue, markovian.model(), markovian.settings(), 3, 1)?;
    let tilted = Course {
        tilted_from: Some(1),
        ..Course::PLAIN
    };
    let [feedback, targets] = markovian.feedback_errors(queue, 37, tilted)?;
    let [grid_backward, grid_forward] = grid::sweep_errors(queue, &grid::CONTROL, &[9, 7], 1.0)?;
    let errors =
        [
            ("threefry", random::threefry_error(queue)?),
            (
                "random",
                random::increments_error(queue, &rig.simulator, 37)?,
            ),
            ("strata", random::strata_error(queue, &rig.simulator, 37)?),
            ("map, math", expressions::operators_error(queue)?),
            ("moments", reductions::moments_error(queue, &[130, 7], 0.0)?),
            ("blend", reductions::blend_error(queue, 5)?),
            ("pairs, totals", pairs(queue, Storage::F32)?),
            ("merge, rank", crowd::ranks_error(queue, 67)?),
            (
                "bridge",
                reductions::bridge_error(queue, design.rows, 37, 3)?,
            ),
            ("scenario", scenarios::scenarios_error(queue, 3, 5)?),
            ("shocks", scenarios::shocks_error(queue, 37, true)?),
            ("walls, exits", edges::step_error(queue, 37)?),
            ("grid backward", grid_backward),
            ("grid forward", grid_forward),
            ("grid moments", grid::moments_error(queue, &[130, 7])?),
            ("start", paths.start),
            ("rollout", paths.rollout),
            ("terminal", paths.terminal),
            ("adjoint, gradient", rig.gradient_error(queue, 0, 6)?),
            ("feedback", feedback),
            (
                "targets",
                targets.max(markovian.regression_error(queue, 6)?),
            ),
            (
                "fit",
                learning::fit_error(queue, &rig.simulator, field, 37)?
                    .max(learning::descent_error(queue, &rig.simulator, field, 37)?),
            ),
            (
                "predict",
                learning::predict_error(queue, activation, &design.start, 37)?,
            ),
            (
                "adam",
                adam_error(queue, 37)?.max(rig.step_error(queue, 6)?),
            ),
        ];
    let check = |(kernel, error)| Check {
        kernel,
        error,
        allowed: ALLOWED,
    };
    let mut checks = errors.map(check).to_vec();
    if gpu.tiles.share {
        checks.push(check(("mutual", crowd::mutual_error(gpu, 401)?)));
    }
    checks.push(Check {
        kernel: "halve, pairs in f16",
        error: pairs(queue, Storage::F16)?,
        allowed: ALLOWED_IN_F16,
    });
    Ok(checks)
}

/// The gap between two numbers in units of `size`, or infinity if anything is not finite.
fn gap(found: f64, wanted: f64, size: f64) -> f64 {
    let gap = (found - wanted).abs() / size.max(f64::MIN_POSITIVE);
    let is_finite = gap.is_finite() && size.is_finite();
    if is_finite { gap } else { f64::INFINITY }
}

/// Values from the device beside those of a twin.
#[derive(Default)]
struct Comparison(Vec<(f32, f64)>);

impl Comparison {
    /// Pairs `wanted` with the start of `found`, which may go on with padding.
    fn add(&mut self, found: &[f32], wanted: &[f64]) {
        let found = found[..wanted.len()].iter().copied();
        self.0.extend(found.zip(wanted.iter().copied()));
    }

    /// The largest gap, relative to the largest wanted value.
    fn error(&self) -> f64 {
        let sizes = self.0.iter().map(|(_, wanted)| wanted.abs());
        let size = sizes.fold(0.0, f64::max);
        let gaps = self.0.iter();
        gaps.map(|&(found, wanted)| gap(found.into(), wanted, size))
            .fold(0.0, f64::max)
    }
}

/// About `count` indices below `total`, evenly spread from the first to the last.
fn spread_over(total: usize, count: usize) -> impl Iterator<Item = usize> {
    let count = count.min(total);
    (0..count).map(move |index| index * (total - 1) / (count - 1).max(1))
}

fn widen(values: &[f32]) -> Vec<f64> {
    values.iter().copied().map(f64::from).collect()
}

/// Seeded inputs. They are f32, so that the device and a twin start from the same numbers.
struct Numbers(ChaCha8Rng);

impl Numbers {
    fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    fn between(&mut self, low: f32, high: f32) -> f32 {
        low + (high - low) * self.0.random::<f32>()
    }

    fn normal(&mut self) -> f32 {
        let radius = (-2.0 * (1.0 - self.between(0.0, 1.0)).ln()).sqrt();
        radius * self.between(0.0, std::f32::consts::TAU).cos()
    }

    fn normals(&mut self, count: usize) -> Vec<f32> {
        (0..count).map(|_| self.normal()).collect()
    }
}
