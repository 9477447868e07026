//! The measurements of an audit: probes of one solution under changed moments, grids and networks.

use nalgebra::{DMatrix, DVector};

use super::engine::{Engine, Purpose};
use super::mean_field::Census;
use super::population::Needs;
use super::probe::{Probe, STARTS, Sensitivity, extrapolate};
use super::samples::{Samples, Size};
use super::solution::{RUNNING, Resident, Solution};
use super::{health, scales};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::{Spread, Stream};

const REPEATS: usize = 16;
const MOST_BATCHES: usize = 128;
/// The population on which the mean field's answer to a change is measured, under common noise.
const PAIRED: usize = 512;

pub(super) struct Auditor<'a> {
    engine: &'a Engine,
    stage: usize,
    stream: Stream,
    /// Few paths, for changes that move every path smoothly.
    small: Probe,
    sensitivity: Sensitivity,
    /// From an error that the probe finds to the error that it stands for.
    pub feedback: DMatrix<f64>,
}

impl<'a> Auditor<'a> {
    pub fn new(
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

    /// Where the equations read Z, training makes up for a bias in Z with one in Y, and paths
    /// miss by nothing on average. Z's bias shows in how the misses go with W. Once it is taken
    /// out, the probe finds Y's.
    pub fn with_unbiased_z(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        tolerance: f64,
    ) -> Result<Solution> {
        let (engine, model, mut unbiased) = (self.engine, &self.engine.model, solution.clone());
        if engine.design.z.is_none() || !model.reads_z(&[&model.drift[..], &model.driver].concat())
        {
            return Ok(unbiased);
        }
        let resident = solution.upload(&engine.gpu)?;
        let probe = Probe::new(engine, solution.steps / resident.segments, REPEATS)?;
        let batches = (0.1 / tolerance).ceil().min(16.0) as usize;
        let weight =
            resident.segments as f64 / (model.horizon * (batches * STARTS * REPEATS) as f64);
        // Per segment: the bias, transposed into the order of Z's outputs, and its variance.
        let mut found = vec![(DMatrix::zeros(model.noise, model.y_size()), 0.0); resident.segments];
        for number in MOST_BATCHES..MOST_BATCHES + batches {
            let misses = probe.misses(queue, engine, &resident, (self.stream, 1), number)?;
            let shocks = probe.shocks(queue, engine, &resident, self.stream, number)?;
            let batch = self.sensitivity.errors(misses).into_iter().zip(shocks);
            for ((bias, variance), (errors, shocks)) in found.iter_mut().zip(batch) {
                let errors = extrapolate(engine, &errors) * weight;
                *bias += &shocks * errors.transpose();
                for path in (0..errors.ncols()).step_by(2) {
                    let odd = errors.column(path) - errors.column(path + 1);
                    *variance += odd.norm_squared() * shocks.column(path).norm_squared();
                }
            }
        }
        for (segment, (bias, variance)) in unbiased.segments.iter_mut().zip(found) {
            // A bias that does not stand clear of its noise would only add noise to the estimate.
            let share = (1.0 - 3.0 * variance / bias.norm_squared()).max(0.0);
            if let Some(network) = &mut segment.z {
                let outputs = bias.iter().enumerate();
                outputs.for_each(|(output, bias)| network.shift_output(output, -share * bias));
            }
        }
        Ok(unbiased)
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
    pub fn settled(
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
    pub fn refresh(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        needs: Needs,
    ) -> Result<(Resident, Option<Census>)> {
        let (engine, resident) = (self.engine, solution.upload(&self.engine.gpu)?);
        if !engine.has_mean_field() {
            return Ok((resident, None));
        }
        let census = self.census(solution, needs.particles, needs.labelled)?;
        let noise = (engine.stream(Purpose::Audit, self.stage), 1);
        census.take(queue, engine, &resident, noise, 0..solution.sample_size)?;
        census.adopt_moments(queue, engine, &resident, 0.0)?;
        let spreads = census.population.spreads(queue)?;
        health::check_paths(&engine.model, &spreads, self.stage)?;
        Ok((resident, Some(census)))
    }

    pub fn size(&self, samples: &Samples) -> Size {
        samples.size(self.engine.model.has_random_start(), &self.feedback)
    }

    pub fn once(&self, queue: &mut Queue, solution: &Resident) -> Result<Samples> {
        let mut samples = Samples::default();
        self.extend(queue, &self.small, solution, 1, &mut samples)?;
        Ok(samples)
    }

    /// Probes one solution, or two on the same Brownian motions, each with its grains. It stops
    /// when the noise in the error, or in the difference, is small beside `wanted` or beside itself.
    pub fn until(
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
            let allowed = if square <= 2.0 * wanted {
                wanted
            } else {
                0.02 * square
            };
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
