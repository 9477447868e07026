//! The measurements behind an error estimate: shooting under changed moments, grids and networks.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::samples::{Budget, Samples, Size};
use super::shooting::{InverseJacobians, Shooting, extrapolate};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::Stream;
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::scales;
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution};
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::law::kernels::LawKernels;
use crate::solver::simulate::health;
use crate::solver::simulate::population::Needs;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tuning::estimate::*;

pub(crate) struct Estimator<'a> {
    simulator: &'a Simulator,
    laws: &'a Arc<LawKernels>,
    stage: usize,
    stream: Stream,
    /// Few paths, for changes that move every path smoothly.
    small: Shooting,
    pub inverse_jacobians: InverseJacobians,
    /// From an error that shooting finds to the error that it stands for.
    pub feedback: DMatrix<f64>,
}

impl<'a> Estimator<'a> {
    pub fn new(
        queue: &mut Queue,
        simulator: &'a Simulator,
        laws: &'a Arc<LawKernels>,
        solution: &Solution,
        y_sizes: Vec<f64>,
        stage: usize,
    ) -> Result<Self> {
        let nudges = scales::floored(y_sizes, 1.0).into_iter();
        let nudges: Vec<f64> = nudges.map(|size| NUDGE * size).collect();
        let stream = simulator.stream(Purpose::Shooting, stage);
        let small = Shooting::new(simulator, solution.steps / solution.segments.len(), 2)?;
        let mut estimator = Self {
            simulator,
            laws,
            stage,
            stream,
            inverse_jacobians: small
                .inverse_jacobians(queue, simulator, solution, stream, &nudges)?,
            small,
            feedback: DMatrix::identity(nudges.len(), nudges.len()),
        };
        if solution.laws.iter().any(|law| !law.moments.is_empty()) {
            estimator.feedback = estimator.measure_feedback(queue, solution, &nudges)?;
        }
        Ok(estimator)
    }

    /// Nudges Y at every start, lets the moments follow, and sees how much of the nudge shooting
    /// still finds. The inverse of that share is what its findings must be scaled by.
    fn measure_feedback(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        nudges: &[f64],
    ) -> Result<DMatrix<f64>> {
        let (simulator, size) = (self.simulator, nudges.len());
        let empirical = self.empirical_measure(solution, PAIRED, 0)?;
        // Nudges start from settled moments, so that the passes follow the nudge alone.
        let mut solution = solution.clone();
        let on_device = solution.upload(&simulator.gpu)?;
        self.settle(queue, &empirical, &on_device, 1)?;
        solution.download(queue, &on_device)?;
        let base = self.once(queue, &on_device)?.batches[0].column_mean();
        let mut found = |solution: &Solution| -> Result<DVector<f64>> {
            let on_device = solution.upload(&simulator.gpu)?;
            self.settle(queue, &empirical, &on_device, 1)?;
            Ok(self.once(queue, &on_device)?.batches[0].column_mean())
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

    /// Where the equations read Z, training makes up for a bias in Z with one in Y, and the
    /// residual is 0 on average. Z's bias shows in how the residuals go with W. Once it is taken
    /// out, shooting finds Y's.
    pub fn with_unbiased_z(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        tolerance: f64,
    ) -> Result<Solution> {
        let (simulator, model, mut unbiased) =
            (self.simulator, &self.simulator.model, solution.clone());
        // Under the tilt, a bias in Z has no first-order effect.
        if simulator.design.z.is_none()
            || solution.is_markovian
            || !model.reads_z(&[&model.drift[..], &model.driver].concat())
        {
            return Ok(unbiased);
        }
        let on_device = solution.upload(&simulator.gpu)?;
        let shooting = Shooting::new(simulator, solution.steps / on_device.segments, REPEATS)?;
        let batches = (Z_BIAS_BATCHES.0 / tolerance).ceil().min(Z_BIAS_BATCHES.1) as usize;
        let weight =
            on_device.segments as f64 / (model.horizon * (batches * STARTS * REPEATS) as f64);
        // Per segment: the bias, transposed into the order of Z's outputs, and its variance.
        let mut found =
            vec![(DMatrix::zeros(model.noise, model.y_size()), 0.0); on_device.segments];
        for number in MOST_BATCHES..MOST_BATCHES + batches {
            let (residuals, moves) =
                shooting.residuals_and_moves(queue, simulator, &on_device, self.stream, number)?;
            let batch = self
                .inverse_jacobians
                .errors(residuals)
                .into_iter()
                .zip(moves);
            for ((bias, variance), (errors, moves)) in found.iter_mut().zip(batch) {
                let errors = extrapolate(simulator, &errors) * weight;
                *bias += &moves * errors.transpose();
                for path in (0..errors.ncols()).step_by(2) {
                    let odd = errors.column(path) - errors.column(path + 1);
                    *variance += odd.norm_squared() * moves.column(path).norm_squared();
                }
            }
        }
        for (segment, (bias, variance)) in unbiased.segments.iter_mut().zip(found) {
            // A bias that does not stand clear of its noise would only add noise to the estimate.
            let share = (1.0 - Z_BIAS_CLEARANCE * variance / bias.norm_squared()).max(0.0);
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
        empirical: &EmpiricalMeasure,
        solution: &DeviceSolution,
        grains: usize,
    ) -> Result<()> {
        let simulator = self.simulator;
        let noise = (simulator.stream(Purpose::Estimate, self.stage), grains);
        let mut moments = queue.read_all(&solution.moments[RUNNING])?;
        let mut first_move = None;
        for _ in 0..MOST_PASSES {
            empirical.simulate(
                queue,
                simulator,
                solution,
                noise,
                0..solution.samples[RUNNING].size,
            )?;
            empirical.adopt_moments(queue, solution, 0.0)?;
            let earlier =
                std::mem::replace(&mut moments, queue.read_all(&solution.moments[RUNNING])?);
            let gaps = moments
                .iter()
                .zip(earlier)
                .map(|(now, earlier)| (now - earlier).abs());
            let moved: f32 = gaps.sum();
            if moved <= SETTLED * *first_move.get_or_insert(moved) {
                break;
            }
        }
        Ok(())
    }

    /// The solution under the settled moments of a population that serves to compare two grids,
    /// and that population's marginals, if there is one.
    pub fn settled(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        particles: usize,
        grains: usize,
    ) -> Result<(Solution, Vec<Marginal>)> {
        let mut settled = solution.clone();
        if !solution.is_sampled() {
            return Ok((settled, Vec::new()));
        }
        let on_device = solution.upload(&self.simulator.gpu)?;
        let empirical = self.empirical_measure(solution, particles, 0)?;
        self.settle(queue, &empirical, &on_device, grains)?;
        settled.download(queue, &on_device)?;
        Ok((settled, empirical.population.marginals(queue)?))
    }

    fn empirical_measure(
        &self,
        solution: &Solution,
        particles: usize,
        labelled: usize,
    ) -> Result<EmpiricalMeasure> {
        let simulator = self.simulator;
        // Nested sums cost the square of the population.
        let is_nested = self
            .laws
            .averages
            .iter()
            .any(|averages| averages.is_nested());
        let particles = if is_nested {
            particles.min(MOST_NESTED)
        } else {
            particles
        };
        let needs = Needs {
            particles: particles.max(solution.sample_size).max(2),
            labelled: if simulator.design.direct { 0 } else { labelled },
            ..Needs::default()
        };
        EmpiricalMeasure::new(
            simulator,
            self.laws,
            solution.steps,
            solution.segments.len(),
            needs,
            8,
        )
    }

    /// The solution under the moments and sample of a fresh population, and that population.
    pub fn refresh(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        needs: Needs,
    ) -> Result<(Solution, Option<EmpiricalMeasure>)> {
        let (simulator, on_device) = (self.simulator, solution.upload(&self.simulator.gpu)?);
        if !simulator.model.has_mean_field() {
            return Ok((solution.clone(), None));
        }
        let mut empirical = self.empirical_measure(solution, needs.particles, needs.labelled)?;
        empirical.population.cloud.sharpness = SHARPNESS;
        let noise = (simulator.stream(Purpose::Estimate, self.stage), 1);
        empirical.simulate(queue, simulator, &on_device, noise, 0..solution.sample_size)?;
        empirical.adopt_moments(queue, &on_device, 0.0)?;
        let marginals = empirical.population.marginals(queue)?;
        health::check_paths(&simulator.model, &marginals, self.stage)?;
        let mut fresh = solution.clone();
        fresh.download(queue, &on_device)?;
        Ok((fresh, Some(empirical)))
    }

    pub fn size(&self, samples: &Samples) -> Size {
        samples.size(&self.simulator.model, &self.feedback)
    }

    pub fn once(&self, queue: &mut Queue, solution: &DeviceSolution) -> Result<Samples> {
        let mut samples = Samples::default();
        self.extend(queue, &self.small, solution, 1, &mut samples)?;
        Ok(samples)
    }

    /// Shoots under one solution, or two on the same Brownian motions, each with its grains. It stops
    /// when the noise in the error, or in the difference, is small beside `wanted` or beside itself.
    pub fn until(
        &self,
        queue: &mut Queue,
        solutions: &[(&DeviceSolution, usize)],
        (wanted, budget): (f64, Budget),
    ) -> Result<[Samples; 2]> {
        let shooting = |(solution, _): &(&DeviceSolution, usize)| {
            Shooting::new(self.simulator, solution.steps / solution.segments, REPEATS)
        };
        let shootings: Vec<Shooting> = solutions.iter().map(shooting).collect::<Result<_>>()?;
        let mut all = [Samples::default(), Samples::default()];
        let mut next_look = 1;
        let grids: usize = solutions.iter().map(|(_, grains)| grains).sum();
        for batch in 1..=budget.batches(grids * STARTS * REPEATS) {
            for ((shooting, &(solution, grains)), samples) in
                shootings.iter().zip(solutions).zip(&mut all)
            {
                self.extend(queue, shooting, solution, grains, samples)?;
            }
            if batch < next_look {
                continue;
            }
            next_look = batch + 1 + batch / LOOK_AGAIN;
            let size = match solutions.len() {
                1 => self.size(&all[0]),
                _ => self.size(&all[1].less(&all[0])),
            };
            let square: f64 = size.squares.iter().sum();
            // Near the tolerance, noise alone must not cost a further round.
            let allowed = if square <= NEAR_WANTED * wanted {
                wanted
            } else {
                NOISE_IN_LARGE_ERROR * square
            };
            if size.allowance.is_nan() || size.allowance <= allowed {
                break;
            }
        }
        Ok(all)
    }

    /// Adds the next batch of shooting to `samples`.
    fn extend(
        &self,
        queue: &mut Queue,
        shooting: &Shooting,
        solution: &DeviceSolution,
        grains: usize,
        samples: &mut Samples,
    ) -> Result<()> {
        let (simulator, number) = (self.simulator, samples.batches.len());
        let residuals =
            shooting.residuals(queue, simulator, solution, (self.stream, grains), number)?;
        let errors = self.inverse_jacobians.errors(residuals).swap_remove(0);
        let squares = extrapolate(simulator, &errors.map(|error| error * error)).column_mean();
        let fine = errors
            .columns(0, errors.ncols() / simulator.design.levels)
            .map(|error| error * error);
        samples
            .fine_squares
            .push(fine.column_mean().iter().copied().collect());
        let errors = extrapolate(simulator, &errors);
        let pair = |i: usize, j: usize| 0.5 * (errors[(i, 2 * j)] + errors[(i, 2 * j + 1)]);
        let pairs = DMatrix::from_fn(errors.nrows(), errors.ncols() / 2, pair);
        samples.batches.push(pairs);
        samples.squares.push(squares.iter().copied().collect());
        Ok(())
    }
}
