//! How the moments follow a change to the solution: fresh populations, and passes until they settle.

use nalgebra::DMatrix;

use super::Estimator;
use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::solver::approx::marginal::Marginal;
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution};
use crate::solver::estimate::shooting::{Residuals, extrapolate};
use crate::solver::law::empirical::EmpiricalMeasure;
use crate::solver::simulate::health;
use crate::solver::simulate::population::Needs;
use crate::solver::simulate::simulator::Purpose;
use crate::solver::tuning::estimate::*;

impl Estimator<'_> {
    /// The residuals once the moments have followed each nudge of Y at every start, and then none.
    pub(super) fn answers(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        nudges: &[f64],
    ) -> Result<Vec<Residuals>> {
        let simulator = self.simulator;
        let empirical = self.empirical_measure(solution, PAIRED, Needs::default())?;
        let nudged = nudges
            .iter()
            .enumerate()
            .map(|(component, &nudge)| solution.tilted(component, nudge));
        let all: Vec<DeviceSolution> = nudged
            .chain([solution.clone()])
            .map(|it| it.upload(&simulator.gpu))
            .collect::<Result<_>>()?;
        let cases = Vec::from_iter(all.iter().map(|it| (&empirical, it, 1)));
        self.settle(queue, &cases, |queue| {
            let shoot = |it| {
                self.small
                    .residuals(queue, simulator, it, (self.stream, 1), 0)
            };
            Ok(Pending::all(
                all.iter().map(shoot).collect::<Result<Vec<_>>>()?,
            ))
        })
    }

    /// Shooting still finds a share of each nudge in those. Its findings must be scaled by the inverse of that.
    pub(super) fn feedback_of(
        &self,
        answers: Vec<Residuals>,
        nudges: &[f64],
    ) -> Option<DMatrix<f64>> {
        let mean = |residuals| {
            extrapolate(self.simulator, &self.inverse_jacobians.errors(residuals)[0]).column_mean()
        };
        let (means, size): (Vec<_>, _) = (answers.into_iter().map(mean).collect(), nudges.len());
        let shares = DMatrix::from_fn(size, size, |i, j| {
            (means[j][i] - means[size][i]) / nudges[j]
        });
        shares
            .try_inverse()
            .filter(|inverse| inverse.iter().all(|v| v.is_finite()))
    }

    /// Simulates one population again and again, each time under its own last moments, until those
    /// stop moving. With the networks fixed, each pass settles a further stretch of time. Several
    /// solutions, each with its population and its grains, take the same passes, so what is unsettled in
    /// one cancels in the others. Gives what `look` then finds.
    fn settle<'p, T>(
        &self,
        queue: &mut Queue,
        all: &[(&EmpiricalMeasure, &DeviceSolution, usize)],
        look: impl Fn(&mut Queue) -> Result<Pending<'p, T>>,
    ) -> Result<T> {
        let stream = self.simulator.stream(Purpose::Estimate, self.stage);
        let moments = |queue: &mut Queue| {
            Pending::all(
                all.iter()
                    .map(|case| queue.fetch_all(&case.1.moments[RUNNING]))
                    .collect::<Vec<_>>(),
            )
        };
        let (mut history, mut waiting) = (Vec::new(), vec![moments(queue)]);
        loop {
            for _ in 0..PASSES_PER_LOOK {
                for &(empirical, solution, grains) in all {
                    empirical.simulate(
                        queue,
                        self.simulator,
                        solution,
                        (stream, grains),
                        0..solution.samples[RUNNING].size,
                    )?;
                    empirical.adopt_moments(queue, solution, 0.0)?;
                }
                waiting.push(moments(queue));
            }
            let found = look(queue)?.wait(queue)?;
            history.extend(Pending::all(waiting.drain(..)).wait(queue)?);
            let passes = history.len() - 1;
            let moved = |case: usize, pass: usize| -> f32 {
                let gaps = history[pass][case].iter().zip(&history[pass - 1][case]);
                gaps.map(|(now, earlier): (&f32, _)| (now - earlier).abs())
                    .sum()
            };
            // A move that is lost in rounding shrinks no further.
            let rounding = |case: usize| {
                f32::EPSILON * history[passes][case].iter().map(|it| it.abs()).sum::<f32>()
            };
            let first = (0..all.len())
                .map(|case| moved(case, 1))
                .fold(0.0, f32::max);
            if passes >= MOST_PASSES
                || (0..all.len())
                    .all(|case| moved(case, passes) <= (SETTLED * first).max(rounding(case)))
            {
                return Ok(found);
            }
        }
    }

    /// The solution with Y at t = 0 lowered by `errors`, and its moments moved as that moves a population's.
    pub fn corrected(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        errors: &[f64],
    ) -> Result<Solution> {
        let mut corrected = errors
            .iter()
            .enumerate()
            .fold(solution.clone(), |it, (component, error)| {
                it.nudged(component, -error)
            });
        if solution.laws.iter().all(|law| law.moments.is_empty()) {
            return Ok(corrected);
        }
        let empirical = self.empirical_measure(solution, PAIRED, Needs::default())?;
        let both = [
            solution.upload(&self.simulator.gpu)?,
            corrected.upload(&self.simulator.gpu)?,
        ];
        let settled = self.settle(
            queue,
            &both.each_ref().map(|it| (&empirical, it, 1)),
            |queue| {
                Ok(Pending::all(
                    both.iter()
                        .flat_map(|it| &it.moments)
                        .map(|it| queue.fetch_all(it))
                        .collect::<Vec<_>>(),
                ))
            },
        )?;
        for (index, law) in corrected.laws.iter_mut().enumerate() {
            let moves = settled[2 + index].iter().zip(&settled[index]);
            law.moments
                .iter_mut()
                .zip(moves)
                .for_each(|(moment, (after, before))| *moment += after - before);
        }
        Ok(corrected)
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
                self.empirical_measure(solution, particles, Needs::default())?,
                solution.upload(&self.simulator.gpu)?,
            ))
        };
        let [coarse, fine] = [prepare(&grids[0])?, prepare(&grids[1])?];
        let found = self.settle(
            queue,
            &[(&coarse.0, &coarse.1, 2), (&fine.0, &fine.1, 1)],
            |queue| {
                let found = [&coarse, &fine].map(|(empirical, on_device)| {
                    let (learned, marginals) = (
                        on_device.fetch(queue),
                        empirical.population.marginals(queue),
                    );
                    Pending::new(move |queue| Ok((learned.wait(queue)?, marginals.wait(queue)?)))
                });
                Ok(Pending::all(found))
            },
        )?;
        for (grid, (learned, marginals)) in grids.iter_mut().zip(found) {
            grid.0.adopt(learned);
            grid.1 = marginals;
        }
        Ok(grids)
    }

    fn empirical_measure(
        &self,
        solution: &Solution,
        particles: usize,
        needs: Needs,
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
            labelled: if simulator.design.direct {
                0
            } else {
                needs.labelled
            },
            ..needs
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
        self.under_population(queue, solution, needs, Purpose::Estimate)
    }

    /// A solution that has the moments of `fresh`, with those moved by about their own error. That shows against
    /// a further, smaller population than the one with these `needs`.
    pub fn resampled(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        fresh: &Solution,
        needs: Needs,
    ) -> Result<Solution> {
        let needs = Needs {
            particles: needs.particles / FURTHER_DIVISOR,
            labelled: 0,
            ..needs
        };
        let further = self
            .under_population(queue, fresh, needs, Purpose::Further)?
            .0;
        let (mut resampled, share) = (solution.clone(), (FURTHER_DIVISOR as f32).sqrt().recip());
        for (law, (further, fresh)) in resampled
            .laws
            .iter_mut()
            .zip(further.laws.into_iter().zip(&fresh.laws))
        {
            for (moment, (further, fresh)) in law
                .moments
                .iter_mut()
                .zip(further.moments.iter().zip(&fresh.moments))
            {
                *moment += share * (further - fresh);
            }
            law.sample = further.sample;
        }
        Ok(resampled)
    }

    fn under_population(
        &self,
        queue: &mut Queue,
        solution: &Solution,
        needs: Needs,
        purpose: Purpose,
    ) -> Result<(Solution, Option<EmpiricalMeasure>)> {
        let (simulator, on_device) = (self.simulator, solution.upload(&self.simulator.gpu)?);
        if !simulator.model.has_mean_field() {
            return Ok((solution.clone(), None));
        }
        let mut empirical = self.empirical_measure(solution, needs.particles, needs)?;
        empirical.population.cloud.sharpness = SHARPNESS;
        let noise = (simulator.stream(purpose, self.stage), 1);
        empirical.simulate(queue, simulator, &on_device, noise, 0..solution.sample_size)?;
        empirical.adopt_moments(queue, &on_device, 0.0)?;
        let (marginals, mut fresh) = (empirical.population.marginals(queue), solution.clone());
        fresh.download(queue, &on_device)?;
        health::check_paths(&simulator.model, &marginals.wait(queue)?, self.stage)?;
        Ok((fresh, Some(empirical)))
    }
}
