//! The error of Y at t = 0, estimated on fresh particles with no known solution.
//!
//! The probe gives the error under the moments of a large fresh population. That holds the errors
//! of *training* and of the *mean field*, which the same probe under the solve's own moments tells
//! apart. The same paths on a grid of twice the steps give the error of the *time step*. Two more
//! terms cover what the probe cannot see: the pair terms' misfit, and the miss that is left in each
//! path because Z is not exact.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::engine::{Engine, Purpose};
use super::mean_field::Census;
use super::population::Needs;
use super::probe::{Probe, Sensitivity, extrapolate};
use super::samples::{Samples, Size};
use super::solution::{RUNNING, Resident, Solution};
use super::{Estimate, health, misfit, scales};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::{Spread, Stream};

const REPEATS: usize = 16;
const MOST_BATCHES: usize = 128;
/// The population on which the mean field's answer to a change is measured, under common noise.
const PAIRED: usize = 512;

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

struct Auditor<'a> {
    engine: &'a Engine,
    stage: usize,
    stream: Stream,
    /// Few paths, for changes that move every path smoothly.
    small: Probe,
    sensitivity: Sensitivity,
    feedback: DMatrix<f64>,
}

/// `particles` is the size of the fresh population.
pub(super) fn audit(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    spreads: &[Vec<Spread>],
    tolerance: f64,
    particles: usize,
    stage: usize,
) -> Result<Audit> {
    let y_sizes = scales::y_sizes(engine, spreads);
    let y_size = scales::root_mean_square(&y_sizes);
    let auditor = Auditor::new(queue, engine, solution, y_sizes, stage)?;
    let size = engine.model.y_size();
    let wanted = (0.25 * tolerance * y_size).powi(2) * size as f64;

    let own = auditor.once(queue, &solution.upload(&engine.gpu)?)?;
    let (fresh, census) = auditor.refresh(queue, solution, particles)?;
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
        if std::env::var("DBG").is_ok() {
            eprintln!(
                "audit {i}: whole {:.5} from_z {from_z:.5} time {time_step:.5} mf {mean_field:.5} (misfit {:.5}) batches {} {} ysize {y_size:.4} fb {:.2}",
                whole.squares[i].sqrt(),
                misfit.squares[i].sqrt(),
                plain.batches.len(),
                fine.batches.len(),
                auditor.feedback[(i, i)]
            );
        }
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

impl<'a> Auditor<'a> {
    fn new(
        queue: &mut Queue,
        engine: &'a Engine,
        solution: &Solution,
        y_sizes: Vec<f64>,
        stage: usize,
    ) -> Result<Self> {
        let nudges = scales::floored(y_sizes, 1.0).into_iter();
        let nudges: Vec<f64> = nudges.map(|size| 0.03 * size).collect();
        let stream = engine.stream(Purpose::Probe, stage);
        let small = Probe::new(engine, solution.steps / solution.segments.len(), 2)?;
        let mut auditor = Self {
            engine,
            stage,
            stream,
            sensitivity: small.sensitivity(queue, engine, solution, stream, &nudges)?,
            small,
            feedback: DMatrix::identity(nudges.len(), nudges.len()),
        };
        if solution.laws.iter().any(|law| !law.moments.is_empty()) {
            auditor.feedback = auditor.measure_feedback(queue, solution, &nudges)?;
        }
        Ok(auditor)
    }

    /// Nudges Y at every start, lets the moments follow, and sees how much of the nudge the probe
    /// still finds. The inverse of that share is what the probe's findings must be scaled by.
    fn measure_feedback(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        nudges: &[f64],
    ) -> Result<DMatrix<f64>> {
        let (engine, size) = (self.engine, nudges.len());
        let census = self.census(solution, PAIRED, 0)?;
        // Nudges start from settled moments, so that the passes follow the nudge alone.
        let mut solution = solution.clone();
        let resident = solution.upload(&engine.gpu)?;
        self.settle(queue, &census, &resident, 1)?;
        solution.download(queue, &resident)?;
        let base = self.once(queue, &resident)?.batches[0].column_mean();
        let mut found = |solution: &Solution| -> Result<DVector<f64>> {
            let resident = solution.upload(&engine.gpu)?;
            self.settle(queue, &census, &resident, 1)?;
            Ok(self.once(queue, &resident)?.batches[0].column_mean())
        };
        let mut shares = DMatrix::zeros(size, size);
        for (component, &nudge) in nudges.iter().enumerate() {
            let share = (found(&solution.tilted(component, nudge))? - &base) / nudge;
            shares.set_column(component, &share);
        }
        let inverse = shares.try_inverse();
        let inverse = inverse.filter(|inverse| inverse.iter().all(|v| v.is_finite()));
        Ok(inverse.unwrap_or_else(|| DMatrix::identity(size, size)))
    }

    /// Simulates one population again and again, each time under its own last moments, until those
    /// stop moving. With the networks fixed, each pass settles a further stretch of time.
    fn settle(
        &self,
        queue: &mut Queue,
        census: &Census,
        solution: &Resident,
        grains: usize,
    ) -> Result<()> {
        const MOST_PASSES: usize = 24;
        let engine = self.engine;
        let noise = (engine.stream(Purpose::Audit, self.stage), grains);
        let mut moments = queue.read_all(&solution.moments[RUNNING])?;
        let mut first_move = None;
        for _ in 0..MOST_PASSES {
            census.take(
                queue,
                engine,
                solution,
                noise,
                0..solution.samples[RUNNING].size,
            )?;
            census.adopt_moments(queue, engine, solution, 0.0)?;
            let earlier =
                std::mem::replace(&mut moments, queue.read_all(&solution.moments[RUNNING])?);
            let gaps = moments
                .iter()
                .zip(earlier)
                .map(|(now, earlier)| (now - earlier).abs());
            let moved: f32 = gaps.sum();
            if moved <= 0.02 * *first_move.get_or_insert(moved) {
                break;
            }
        }
        Ok(())
    }

    /// The solution under the settled moments of a population that serves to compare two grids,
    /// and that population's spreads, if there is one.
    fn settled(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        particles: usize,
        grains: usize,
    ) -> Result<(Resident, Vec<Vec<Spread>>)> {
        let resident = solution.upload(&self.engine.gpu)?;
        if !solution.is_sampled() {
            return Ok((resident, Vec::new()));
        }
        let census = self.census(solution, particles, 0)?;
        self.settle(queue, &census, &resident, grains)?;
        Ok((resident, census.population.spreads(queue)?))
    }

    fn census(&self, solution: &Solution, particles: usize, labelled: usize) -> Result<Census> {
        let engine = self.engine;
        // Nested sums cost the square of the population.
        let is_nested = engine.laws.iter().any(|law| law.averages.is_nested());
        let particles = if is_nested {
            particles.min(4096)
        } else {
            particles
        };
        let needs = Needs {
            particles: particles.max(solution.sample_size).max(2),
            labelled: if engine.design.direct { 0 } else { labelled },
            ..Needs::default()
        };
        Census::new(engine, solution.steps, solution.segments.len(), needs, 8)
    }

    /// The solution under the moments and sample of a fresh population, and that population.
    fn refresh(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        particles: usize,
    ) -> Result<(Resident, Option<Census>)> {
        let (engine, resident) = (self.engine, solution.upload(&self.engine.gpu)?);
        if !engine.has_mean_field() {
            return Ok((resident, None));
        }
        let census = self.census(solution, particles, misfit::LABELLED)?;
        let noise = (engine.stream(Purpose::Audit, self.stage), 1);
        census.take(queue, engine, &resident, noise, 0..solution.sample_size)?;
        census.adopt_moments(queue, engine, &resident, 0.0)?;
        let spreads = census.population.spreads(queue)?;
        health::check_paths(&engine.model, &spreads, self.stage)?;
        Ok((resident, Some(census)))
    }

    fn size(&self, samples: &Samples) -> Size {
        samples.size(self.engine.model.has_random_start(), &self.feedback)
    }

    fn once(&self, queue: &mut Queue, solution: &Resident) -> Result<Samples> {
        let mut samples = Samples::default();
        self.extend(queue, &self.small, solution, 1, &mut samples)?;
        Ok(samples)
    }

    /// Probes one solution, or two on the same Brownian motions, each with its grains. It stops
    /// when the noise in the error, or in the difference, is small beside `wanted` or beside itself.
    fn until(
        &self,
        queue: &mut Queue,
        solutions: &[(&Resident, usize)],
        wanted: f64,
    ) -> Result<[Samples; 2]> {
        let probe = |(solution, _): &(&Resident, usize)| {
            Probe::new(self.engine, solution.steps / solution.segments, REPEATS)
        };
        let probes: Vec<Probe> = solutions.iter().map(probe).collect::<Result<_>>()?;
        let mut all = [Samples::default(), Samples::default()];
        let mut next_look = 1;
        for batch in 1..=MOST_BATCHES {
            for ((probe, &(solution, grains)), samples) in
                probes.iter().zip(solutions).zip(&mut all)
            {
                self.extend(queue, probe, solution, grains, samples)?;
            }
            if batch < next_look {
                continue;
            }
            next_look = batch + 1 + batch / 4;
            let size = match solutions.len() {
                1 => self.size(&all[0]),
                _ => self.size(&all[1].less(&all[0])),
            };
            let square: f64 = size.squares.iter().sum();
            // Near the tolerance, noise alone must not cost a further round.
            let allowed = if square <= 2.0 * wanted { wanted } else { 0.05 * square };
            if size.allowance.is_nan() || size.allowance <= allowed {
                break;
            }
        }
        Ok(all)
    }

    /// Adds the next batch of a probe to `samples`.
    fn extend(
        &self,
        queue: &mut Queue,
        probe: &Probe,
        solution: &Resident,
        grains: usize,
        samples: &mut Samples,
    ) -> Result<()> {
        let (engine, number) = (self.engine, samples.batches.len());
        let misses = probe.misses(queue, engine, solution, (self.stream, grains), number)?;
        let errors = self.sensitivity.errors(misses).swap_remove(0);
        let squares = extrapolate(engine, &errors.map(|error| error * error)).column_mean();
        let errors = extrapolate(engine, &errors);
        let pair = |i: usize, j: usize| 0.5 * (errors[(i, 2 * j)] + errors[(i, 2 * j + 1)]);
        let pairs = DMatrix::from_fn(errors.nrows(), errors.ncols() / 2, pair);
        samples.batches.push(pairs);
        samples.squares.push(squares.iter().copied().collect());
        Ok(())
    }
}
