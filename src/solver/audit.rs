//! The error of Y at t = 0, estimated on fresh particles with no known solution.
//!
//! The probe's error is measured three times under the same Brownian motions:
//! 1. as trained, which leaves the error of *training*;
//! 2. under the mean field of a large fresh population, whose change is the error of the
//!    *mean field*, from sampling and from the distance to the fixed point;
//! 3. with twice the steps too, whose change gives the error of the *time step*.
//!
//! Two more terms cover what the probe cannot see: the pair terms' misfit, and the miss that is
//! left in each path because Z is not exact.

use nalgebra::DMatrix;

use super::Estimate;
use super::engine::{Engine, Purpose};
use super::health;
use super::mean_field::Census;
use super::population::Needs;
use super::probe::{Probe, STARTS, Sensitivity, extrapolate};
use super::scales;
use super::solution::{Resident, Solution};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::{Spread, Stream};

const REPEATS: usize = 8;
const MOST_BATCHES: usize = 128;
const LABELLED: usize = 128;

pub(super) struct Audit {
    /// Per component of Y.
    components: Vec<Estimate>,
    /// Y's root mean square over the horizon and all components.
    pub y_size: f64,
}

impl Audit {
    /// The root mean square over some components.
    pub fn over(&self, components: std::ops::Range<usize>) -> Estimate {
        let part = |part: fn(&Estimate) -> f64| {
            let values: Vec<f64> = self.components[components.clone()]
                .iter()
                .map(part)
                .collect();
            scales::root_mean_square(&values)
        };
        Estimate {
            initial: part(|e| e.initial),
            time_step: part(|e| e.time_step),
            mean_field: part(|e| e.mean_field),
            training: part(|e| e.training),
        }
    }
}

/// Errors at t = 0, batch by batch, with a column per antithetic pair.
#[derive(Default, Clone)]
struct Samples {
    batches: Vec<DMatrix<f64>>,
    /// Per batch and component, the paths' mean square with the time step's share removed.
    squares: Vec<Vec<f64>>,
}

struct Auditor<'a> {
    engine: &'a Engine,
    stream: Stream,
    sensitivity: Sensitivity,
}

pub(super) fn audit(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    spreads: &[Vec<Spread>],
    tolerance: f64,
    stage: usize,
) -> Result<Audit> {
    let y_sizes = scales::y_sizes(engine, spreads);
    let y_size = scales::root_mean_square(&y_sizes);
    let nudges = scales::floored(y_sizes, 1.0)
        .into_iter()
        .map(|size| 0.01 * size);
    let (steps, segments) = (solution.steps, solution.segments.len());
    let stream = engine.stream(Purpose::Probe, stage);
    let small = Probe::new(engine, steps / segments, 2)?;
    let nudges: Vec<f64> = nudges.collect();
    let auditor = Auditor {
        engine,
        stream,
        sensitivity: small.sensitivity(queue, engine, solution, stream, &nudges)?,
    };

    let particles = (1.6 / tolerance.powi(2)).clamp(4096.0, 131_072.0) as usize;
    let trained = solution.upload(&engine.gpu)?;
    let (fresh, _) = refreshed(queue, engine, solution, (particles, 0), 2, stage)?;
    let finer = solution.refined(2 * steps, segments);
    let (finer, misfits) = refreshed(queue, engine, &finer, (particles, LABELLED), 1, stage)?;
    let mut shifted = solution.clone();
    for (law, misfits) in shifted.laws.iter_mut().zip(&misfits) {
        for (output, &misfit) in misfits.iter().enumerate() {
            let networks = law.network.iter_mut();
            networks.for_each(|network| network.shift_output(output, misfit));
        }
    }
    let shifted = shifted.upload(&engine.gpu)?;

    // The mean field's effect on a path is smooth, so a few paths show it.
    let mut once = |solution: &Resident| -> Result<Samples> {
        let mut samples = Samples::default();
        auditor.extend(queue, &small, solution, 2, &mut samples)?;
        Ok(samples)
    };
    let base = once(&trained)?;
    let mean_field = once(&fresh)?.less(&base).mean_squares(engine).0;
    let misfit = once(&shifted)?.less(&base).mean_squares(engine).0;

    let probe = Probe::new(engine, steps / segments, REPEATS)?;
    let finer_probe = Probe::new(engine, 2 * steps / segments, REPEATS)?;
    let (mut plain, mut refined) = (Samples::default(), Samples::default());
    let size = engine.model.y_size();
    let wanted = (0.2 * tolerance * y_size).powi(2) * size as f64;
    for batch in 1..=MOST_BATCHES {
        auditor.extend(queue, &probe, &fresh, 2, &mut plain)?;
        auditor.extend(queue, &finer_probe, &finer, 1, &mut refined)?;
        if batch & (batch - 1) != 0 && batch % 4 != 0 {
            continue;
        }
        // Stop once sampling noise is small beside the tolerance, or beside the error itself.
        let (squares, noise) = plain.mean_squares(engine);
        if noise.is_nan() || noise <= wanted.max(0.1 * squares.iter().sum::<f64>()) {
            break;
        }
    }
    let time_step = refined.less(&plain).mean_squares(engine).0;
    // The first batch of another size is no paired sample, so take out the mean field's share whole.
    let whole = plain.mean_squares(engine).0;

    // Halving the step leaves a half of Euler's error, and a quarter of Richardson's.
    let is_euler = engine.design.levels == 1;
    let gain = if is_euler { 2.0 } else { 4.0 / 3.0 };
    let mut components = Vec::new();
    for i in 0..size {
        let mean_square = |samples: &Samples| {
            samples.squares.iter().map(|batch| batch[i]).sum::<f64>() / samples.squares.len() as f64
        };
        let scatter = match is_euler {
            true => 2.0 * mean_square(&refined) - mean_square(&plain),
            false => mean_square(&refined),
        };
        // An error in Z moves Y at t = 0 only through the equations' curvature, so by its square.
        let from_z = 0.5 * scatter.max(0.0) / y_size.max(1e-30);
        let training = (whole[i] - mean_field[i]).abs().sqrt().hypot(from_z);
        let (time_step, mean_field) = (
            gain * time_step[i].sqrt(),
            (mean_field[i] + misfit[i]).sqrt(),
        );
        let initial = training.hypot(time_step).hypot(mean_field);
        if std::env::var("DBG").is_ok() {
            eprintln!(
                "audit {i}: whole {:.5} from_z {from_z:.5} time {time_step:.5} mf {mean_field:.5} (misfit {:.5}) batches {} ysize {y_size:.4}",
                whole[i].sqrt(),
                misfit[i].sqrt(),
                plain.batches.len()
            );
        }
        if !initial.is_finite() {
            let name = health::component_name(&engine.model.backward, i);
            let what = format!("on some paths, {name} or its terminal condition");
            return Err(health::diverged(&what, engine.model.horizon, stage));
        }
        components.push(Estimate {
            initial,
            time_step,
            mean_field,
            training,
        });
    }
    Ok(Audit { components, y_size })
}

/// The solution under the moments and sample of a fresh population. With labels, also each pair
/// term's misfit, as the constant that would move Y at t = 0 about as much.
fn refreshed(
    queue: &mut Queue,
    engine: &Engine,
    solution: &Solution,
    (particles, labelled): (usize, usize),
    grains: usize,
    stage: usize,
) -> Result<(Resident, [Vec<f64>; 2])> {
    let resident = solution.upload(&engine.gpu)?;
    let mut misfits = [Vec::new(), Vec::new()];
    let has_moments = solution.laws.iter().any(|law| !law.moments.is_empty());
    let labelled = if engine.design.direct { 0 } else { labelled };
    if !engine.has_mean_field() || !(has_moments || labelled > 0 || engine.design.direct) {
        return Ok((resident, misfits));
    }
    // Nested sums cost the square of the population.
    let is_nested = engine.laws.iter().any(|law| law.averages.is_nested());
    let needs = Needs {
        particles: if is_nested {
            particles.min(4096)
        } else {
            particles
        },
        labelled,
        ..Needs::default()
    };
    let census = Census::new(engine, solution.steps, solution.segments.len(), needs, 8)?;
    let noise = (engine.stream(Purpose::Audit, stage), grains);
    census.take(queue, engine, &resident, noise, 0..solution.sample_size)?;
    census.adopt_moments(queue, engine, &resident, 0.0)?;
    let spreads = census.population.spreads(queue)?;
    health::check_paths(&engine.model, &spreads, stage)?;

    // The part of a path's misfit that its start foretells moves Y there. The rest averages out.
    let variance = |row: &Vec<Spread>| -> f64 {
        let shares = (0..engine.model.x_size()).map(|i| {
            let all = spreads.iter().map(|row| row[i].std().powi(2)).sum::<f64>();
            row[i].std().powi(2) * spreads.len() as f64 / all.max(1e-60)
        });
        shares.sum::<f64>() / engine.model.x_size() as f64
    };
    let foretold = if engine.design.z.is_some() {
        variance(&spreads[0]).min(1.0)
    } else {
        1.0
    };
    for (law, measured) in census.laws.iter().enumerate() {
        let (Some(terms), Some(network)) = (&measured.terms, &solution.laws[law].network) else {
            continue;
        };
        let (shape, mut errors) = (&network.shape, Vec::new());
        let net = resident.net(resident.fields[law].start);
        let labels = (&terms.labels, 0..labelled * measured.nodes);
        terms
            .regression
            .errors(queue, net, labels, |queue, array, rows| {
                errors.extend(queue.read(array, 0..rows.len() * shape.outputs)?);
                Ok(())
            })?;
        let width = 4 * shape.outputs;
        let along_path = |output: usize, particle: usize| {
            let path = errors[particle * measured.nodes * width + output..].iter();
            let path = path.step_by(width).take(measured.nodes);
            path.map(|&error| f64::from(error)).sum::<f64>() / measured.nodes as f64
        };
        let table = DMatrix::from_fn(shape.size, labelled, along_path);
        for row in table.row_iter() {
            let size = (row.mean().powi(2) + foretold * row.variance()).sqrt();
            misfits[law].push(size.copysign(row.mean()));
        }
    }
    Ok((resident, misfits))
}

impl Auditor<'_> {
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
        let pair =
            |i: usize, pair: usize| 0.5 * (errors[(i, 2 * pair)] + errors[(i, 2 * pair + 1)]);
        let pairs = DMatrix::from_fn(errors.nrows(), errors.ncols() / 2, pair);
        samples.batches.push(pairs);
        samples.squares.push(squares.iter().copied().collect());
        Ok(())
    }
}

impl Samples {
    fn less(&self, other: &Self) -> Self {
        let batches = self.batches.iter().zip(&other.batches);
        Self {
            batches: batches.map(|(own, other)| own - other).collect(),
            squares: Vec::new(),
        }
    }

    /// Per component, the mean square over starts of the error's mean at each start. Sampling
    /// noise is taken out, and what it could hide is put back; that allowance is also returned.
    fn mean_squares(&self, engine: &Engine) -> (Vec<f64>, f64) {
        let starts = if engine.model.has_random_start() {
            STARTS
        } else {
            1
        };
        let per_start = self.batches[0].ncols() / starts;
        let count = (per_start * self.batches.len()) as f64;
        let component = |i: usize| {
            let (mut square, mut noise) = (0.0, 0.0);
            for start in 0..starts {
                let pairs = start * per_start..(start + 1) * per_start;
                let batches = self.batches.iter();
                let values = batches.flat_map(|batch| pairs.clone().map(move |j| batch[(i, j)]));
                let (sum, squares) = values.fold((0.0, 0.0), |(s, q), v| (s + v, q + v * v));
                square += (sum / count).powi(2) / starts as f64;
                let variance = (squares - sum * sum / count) / (count - 1.0).max(1.0);
                noise += variance / (count * starts as f64);
            }
            let allowance = noise / (starts as f64).sqrt();
            let unbiased = if square < noise { 0.0 } else { square - noise };
            (unbiased + allowance, allowance)
        };
        let (squares, allowances): (Vec<f64>, Vec<f64>) =
            (0..self.batches[0].nrows()).map(component).unzip();
        (squares, allowances.iter().sum())
    }
}
