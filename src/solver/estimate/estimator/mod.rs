//! The measurements behind an error estimate: shooting under changed moments, grids and networks.

mod moments;

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::samples::{Budget, Samples, Size};
use super::shooting::{
    Extra, InverseJacobians, Residuals, Shooting, Shot, extrapolate, repeats_on,
};
use crate::Result;
use crate::gpu::{Pending, Queue};
use crate::kernels::Stream;
use crate::solver::approx::scales;
use crate::solver::approx::solution::{DeviceSolution, Solution};
use crate::solver::law::kernels::LawKernels;
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tally::batches_within;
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
    pub shots: Shots,
    /// Per component, how many times more precisely it is to be measured than all of Y.
    pub emphasis: Vec<f64>,
}

/// What may be made of the shots of [`Estimator::until`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shots {
    /// Whether their likelihood ratios are mild enough to average.
    pub heed_ratios: bool,
    /// Whether the error that all starts share is to be taken out of the solution.
    pub correct: bool,
}

impl Shots {
    pub const PLAIN: Self = Self {
        heed_ratios: true,
        correct: false,
    };
}

impl<'a> Estimator<'a> {
    pub fn new(
        queue: &mut Queue,
        simulator: &'a Simulator,
        laws: &'a Arc<LawKernels>,
        solution: &Solution,
        (y_sizes, stage): (Vec<f64>, usize),
        shots: Shots,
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
            inverse_jacobians: InverseJacobians::default(),
            small,
            shots,
            emphasis: Vec::new(),
            feedback: DMatrix::identity(nudges.len(), nudges.len()),
        };
        let linearised = estimator
            .small
            .linearise(queue, simulator, solution, stream, &nudges)?;
        let has_moments = solution.laws.iter().any(|law| !law.moments.is_empty());
        let answers = has_moments
            .then(|| estimator.answers(queue, solution, &nudges))
            .transpose()?;
        estimator.inverse_jacobians = linearised.wait(queue)?.1;
        if let Some(feedback) = answers.and_then(|answers| estimator.feedback_of(answers, &nudges))
        {
            estimator.feedback = feedback;
        }
        Ok(estimator)
    }

    /// The most that a stage answers an error in Y at t = 0 with, for its size.
    pub fn gain(&self) -> f64 {
        let (size, inverse) = (self.feedback.nrows(), self.feedback.clone().try_inverse());
        inverse.map_or(f64::INFINITY, |it| {
            (DMatrix::identity(size, size) - it).singular_values().max()
        })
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
        // Under the tilt, or with likelihood ratios, a bias in Z has no first-order effect.
        if simulator.design.z.is_none()
            || simulator.design.weighted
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

    pub fn size(&self, samples: &Samples) -> Size {
        samples.size(&self.simulator.model, &self.feedback)
    }

    /// The error of Y at t = 0 that all starts share, where that stands clear of its noise.
    pub fn shared_errors(&self, samples: &Samples) -> Vec<f64> {
        let shared = samples.shared(&self.feedback).into_iter();
        shared
            .map(|(error, noise)| {
                if error * error > CORRECTED_CLEARANCE * noise {
                    error
                } else {
                    0.0
                }
            })
            .collect()
    }

    /// What a *deferred correction* by those errors leaves: their noise, and a share for the error of `feedback`.
    pub fn size_once_corrected(&self, samples: &Samples) -> Size {
        let errors = DVector::from_vec(self.shared_errors(samples));
        let found = self
            .feedback
            .clone()
            .lu()
            .solve(&errors)
            .unwrap_or_else(|| 0.0 * &errors);
        let mut size = self.size(&samples.lowered(&found));

        for (square, error) in size.squares.iter_mut().zip(&errors) {
            *square += (self.share_left() * error).powi(2);
        }
        size
    }

    /// The share of a correction that is taken to be wrong.
    pub fn share_left(&self) -> f64 {
        (LEFT_BY_CORRECTION.1 * self.feedback.amax()).clamp(LEFT_BY_CORRECTION.0, 1.0)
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
                self.extend(
                    &mut samples,
                    Shot {
                        residuals,
                        ..Shot::default()
                    },
                );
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
        let repeats = repeats_on(self.simulator, REPEATS);
        let shooting = |(solution, _): &(&DeviceSolution, usize)| {
            Shooting::new(self.simulator, solution.steps / solution.segments, repeats)
                .map(|it| it.relative_to(&self.inverse_jacobians))
        };
        let shootings: Vec<Shooting> = solutions.iter().map(shooting).collect::<Result<_>>()?;
        // A difference needs them too: the Z that is right on one grid is off on another.
        let extra = if self.simulator.design.weighted && self.shots.heed_ratios {
            Extra::Ratios
        } else {
            Extra::None
        };
        let mut all = [Samples::default(), Samples::default()];
        let grids: usize = solutions.iter().map(|(_, grains)| grains).sum();
        let (mut next_look, most) = (Some(1), budget.batches(grids * STARTS * repeats));
        while let Some(count) = next_look {
            let mut shots = Vec::new();
            for number in all[0].batches.len()..count {
                for (shooting, &(solution, grains)) in shootings.iter().zip(solutions) {
                    shots.push(shooting.shoot(
                        queue,
                        self.simulator,
                        solution,
                        ((self.stream, grains), number),
                        extra,
                    )?);
                }
            }
            for (index, shot) in shots.into_iter().enumerate() {
                self.extend(&mut all[index % solutions.len()], shot.wait(queue)?);
            }
            let size = match solutions.len() {
                1 if self.shots.correct => self.size_once_corrected(&all[0]),
                1 => self.size(&all[0]),
                _ => self.size(&all[1].less(&all[0])),
            }
            .scaled(&self.emphasis);
            let square = size.squares.iter().sum::<f64>() - size.allowance();
            // Near the tolerance, noise alone must not cost a further round.
            let allowed = if square <= NEAR_WANTED * wanted.max(size.allowance()) {
                wanted
            } else {
                (NOISE_IN_LARGE_ERROR * square).max(wanted / NEAR_WANTED)
            };
            // One batch has thousands of paths, which give its noise well.
            next_look = batches_within(
                count,
                size.allowance() / allowed,
                most,
                MOST_SHOOTING_GROWTH,
            );
            let corrects = solutions.len() == 1
                && self.shots.correct
                && self.shared_errors(&all[0]).iter().any(|&by| by != 0.0);
            let least = usize::from(corrects) * CORRECTING_PATHS / (STARTS * repeats);
            next_look = next_look.or((count < least).then_some(least));
        }
        Ok(all)
    }

    /// The errors at t = 0, with each segment's residuals weighted by the likelihood ratios up to its end.
    ///
    /// The ratio from a time on gives the error of Y at that time. The error at t = 0 counts once, and
    /// the moments answer the mean error over the horizon. `feedback` will scale both.
    fn weighted(&self, residuals: &Residuals, ratios: &Residuals) -> DMatrix<f64> {
        let direct = 1.0 / self.feedback[(0, 0)];
        let mut so_far = vec![(1.0, 0.0, 1.0); ratios[0].ncols()];
        let weigh = |(residuals, ratios): (&DMatrix<f64>, &DMatrix<f64>)| {
            residuals.map_with_location(|_, path, residual| {
                let ((whole, mean_excess, density), growth) =
                    (&mut so_far[path], 1.0 + ratios[(0, path)]);
                (*whole, *mean_excess) =
                    (*whole * growth, *mean_excess * growth + ratios[(1, path)]);
                *density *= ratios[(2, path)].exp();
                residual * *density * (direct * *whole + (1.0 - direct) * (1.0 + *mean_excess))
            })
        };
        self.inverse_jacobians
            .errors(residuals.iter().zip(ratios).map(weigh).collect())
            .swap_remove(0)
    }

    /// Adds a batch of shooting to `samples`.
    fn extend(
        &self,
        samples: &mut Samples,
        Shot {
            residuals, ratios, ..
        }: Shot,
    ) {
        let simulator = self.simulator;
        let weighted = (!ratios.is_empty()).then(|| self.weighted(&residuals, &ratios));
        let errors = self.inverse_jacobians.errors(residuals).swap_remove(0);
        // The scatter is that of paths with no tilt.
        let density = |path: usize| ratios.iter().map(|it| it[(2, path)]).sum::<f64>().exp();
        let scatter = errors.map_with_location(|_, path, error| error * error * density(path));
        let squares = extrapolate(simulator, &scatter).column_mean();
        let fine = scatter.columns(0, errors.ncols() / simulator.design.levels);
        samples
            .fine_squares
            .push(fine.column_mean().iter().copied().collect());
        let errors = extrapolate(simulator, &weighted.unwrap_or(errors));
        let pair = |i: usize, j: usize| 0.5 * (errors[(i, 2 * j)] + errors[(i, 2 * j + 1)]);
        let pairs = DMatrix::from_fn(errors.nrows(), errors.ncols() / 2, pair);
        samples.batches.push(pairs);
        samples.squares.push(squares.iter().copied().collect());
    }
}
