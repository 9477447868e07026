//! The measurements behind an error estimate: shooting under changed moments, grids and networks.

use std::sync::Arc;

use nalgebra::DMatrix;

use super::samples::{Budget, Samples, Size};
use super::shooting::{Extra, InverseJacobians, Residuals, Shooting, Shot, extrapolate};
use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::kernels::Stream;
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::scales;
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution};
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::law::kernels::LawKernels;
use crate::solver::simulate::health;
use crate::solver::simulate::population::Needs;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tally::batches_for;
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
        self.settle(queue, &[(&empirical, &on_device, 1)])?;
        let base = self.once(queue, &on_device)?;
        solution.download(queue, &on_device)?;
        let nudged = nudges
            .iter()
            .enumerate()
            .map(|(component, &nudge)| solution.tilted(component, nudge).upload(&simulator.gpu));
        let nudged: Vec<DeviceSolution> = nudged.collect::<Result<_>>()?;
        self.settle(
            queue,
            &Vec::from_iter(nudged.iter().map(|it| (&empirical, it, 1))),
        )?;
        let found: Vec<_> = nudged
            .iter()
            .map(|it| self.once(queue, it))
            .collect::<Result<_>>()?;
        let base = base.wait(queue)?.batches[0].column_mean();
        let mut shares = DMatrix::zeros(size, size);
        for (component, found) in found.into_iter().enumerate() {
            shares.set_column(
                component,
                &((found.wait(queue)?.batches[0].column_mean() - &base) / nudges[component]),
            );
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
        let shoot = |number| {
            shooting.shoot(
                queue,
                simulator,
                &on_device,
                ((self.stream, 1), number),
                Extra::Moves,
            )
        };
        let shots: Vec<_> = (MOST_BATCHES..MOST_BATCHES + batches)
            .map(shoot)
            .collect::<Result<_>>()?;
        for shot in shots {
            let Shot {
                residuals, moves, ..
            } = shot.wait(queue)?;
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
    /// stop moving. With the networks fixed, each pass settles a further stretch of time. Several
    /// solutions, each with its population and its grains, take their passes side by side.
    fn settle(
        &self,
        queue: &mut Queue,
        all: &[(&EmpiricalMeasure, &DeviceSolution, usize)],
    ) -> Result<()> {
        let stream = self.simulator.stream(Purpose::Estimate, self.stage);
        let mut moving: Vec<_> = all.iter().map(|case| (case, None)).collect();
        for _ in 0..MOST_PASSES {
            let mut passes = Vec::new();
            for (case, first_move) in moving.drain(..) {
                let (empirical, solution, grains) = *case;
                let earlier = queue.fetch_all(&solution.moments[RUNNING]);
                empirical.simulate(
                    queue,
                    self.simulator,
                    solution,
                    (stream, grains),
                    0..solution.samples[RUNNING].size,
                )?;
                empirical.adopt_moments(queue, solution, 0.0)?;
                passes.push((
                    case,
                    first_move,
                    earlier,
                    queue.fetch_all(&solution.moments[RUNNING]),
                ));
            }
            for (case, first_move, earlier, now) in passes {
                let gaps = now
                    .wait(queue)?
                    .into_iter()
                    .zip(earlier.wait(queue)?)
                    .map(|(now, earlier)| (now - earlier).abs());
                let moved: f32 = gaps.sum();
                let first_move = first_move.unwrap_or(moved);
                if moved > SETTLED * first_move || moved.is_nan() {
                    moving.push((case, Some(first_move)));
                }
            }
        }
        Ok(())
    }

    /// A solution and its form on a grid of twice the steps, each under the settled moments of a
    /// population on the same noise. Also that population's marginals, if there is one.
    pub fn on_two_grids(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        particles: usize,
    ) -> Result<[(Solution, Vec<Marginal>); 2]> {
        let finer = solution.refined(2 * solution.steps, solution.segments.len());
        let mut grids = [(solution.clone(), Vec::new()), (finer, Vec::new())];
        if !solution.is_sampled() {
            return Ok(grids);
        }
        let prepare = |(solution, _): &(Solution, _)| -> Result<_> {
            Ok((
                self.empirical_measure(solution, particles, 0)?,
                solution.upload(&self.simulator.gpu)?,
            ))
        };
        let [coarse, fine] = [prepare(&grids[0])?, prepare(&grids[1])?];
        self.settle(queue, &[(&coarse.0, &coarse.1, 2), (&fine.0, &fine.1, 1)])?;
        let found = [coarse, fine].map(|(empirical, on_device)| {
            (
                on_device.fetch(queue),
                empirical.population.marginals(queue),
            )
        });
        for (grid, (learned, marginals)) in grids.iter_mut().zip(found) {
            grid.0.adopt(learned.wait(queue)?);
            grid.1 = marginals.wait(queue)?;
        }
        Ok(grids)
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
        let (marginals, mut fresh) = (empirical.population.marginals(queue), solution.clone());
        fresh.download(queue, &on_device)?;
        health::check_paths(&simulator.model, &marginals.wait(queue)?, self.stage)?;
        Ok((fresh, Some(empirical)))
    }

    pub fn size(&self, samples: &Samples) -> Size {
        samples.size(&self.simulator.model, &self.feedback)
    }

    pub fn once(
        &self,
        queue: &mut Queue,
        solution: &DeviceSolution,
    ) -> Result<Pending<'_, Samples>> {
        Ok(self
            .small
            .residuals(queue, self.simulator, solution, (self.stream, 1), 0)?
            .map(|residuals| {
                let mut samples = Samples::default();
                self.extend(&mut samples, residuals);
                samples
            }))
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
        let grids: usize = solutions.iter().map(|(_, grains)| grains).sum();
        let (mut next_look, most) = (Some(1), budget.batches(grids * STARTS * REPEATS));
        while let Some(count) = next_look {
            let mut shots = Vec::new();
            for number in all[0].batches.len()..count {
                for (shooting, &(solution, grains)) in shootings.iter().zip(solutions) {
                    shots.push(shooting.residuals(
                        queue,
                        self.simulator,
                        solution,
                        (self.stream, grains),
                        number,
                    )?);
                }
            }
            for (index, shot) in shots.into_iter().enumerate() {
                self.extend(&mut all[index % solutions.len()], shot.wait(queue)?);
            }
            let size = match solutions.len() {
                1 => self.size(&all[0]),
                _ => self.size(&all[1].less(&all[0])),
            };
            let square: f64 = size.squares.iter().sum();
            // Near the tolerance, noise alone must not cost a further round.
            let allowed = if square <= NEAR_WANTED * wanted {
                wanted
            } else {
                (NOISE_IN_LARGE_ERROR * square).max(wanted / NEAR_WANTED)
            };
            next_look = batches_for(count, size.allowance / allowed, most);
        }
        Ok(all)
    }

    /// Adds a batch of shooting to `samples`.
    fn extend(&self, samples: &mut Samples, residuals: Residuals) {
        let simulator = self.simulator;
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
    }
}
