//! The errors of a solution's headline numbers, estimated on fresh particles with no known solution.
//!
//! `start` finds the error of Y at t = 0, and `later` that of its mean and spread at later times.
//! `gradient` finds that of Z, and `path` that of Y and the controls as functions.
//! `statistics` finds what those errors, the mean field's and the time step's do to everything else.

pub mod estimator;
mod gradient;
pub mod headline;
pub mod later;
pub mod path;
pub mod request;
pub mod samples;
mod scale;
pub mod shooting;
pub mod start;
pub mod statistics;
pub mod steepness;

use std::sync::Arc;

use estimator::{Estimator, Shots};
use headline::{Headline, Parts, Subject};
use later::worse;
use request::{Request, Trust};
use start::Start;
use statistics::{Sampler, Variants};

use super::approx::marginal;
use super::approx::solution::Solution;
use super::law::kernels::LawKernels;

use super::simulate::simulator::Simulator;
use super::tuning::estimate::*;
use crate::Result;
use crate::gpu::Queue;

pub(crate) struct ErrorEstimate {
    pub start: Start,
    /// The solution that these errors are of, if that is not the one given.
    pub corrected: Option<Solution>,
    /// Y at t = 0, each variable, then any cost, and then those of a `First` or a `Path`. Their `sampling` is that of one particle.
    pub headlines: Vec<Headline>,
    /// The batches that comparing two grids took.
    pub batches: usize,
}

impl ErrorEstimate {
    /// The least certain of Y at t = 0 and its variables there.
    pub fn worst_at_start(&self) -> &Headline {
        let at_start = self
            .headlines
            .iter()
            .filter(|it| matches!(it.subject, Subject::Start | Subject::First(_)));
        at_start
            .max_by(|a, b| a.relative_error().total_cmp(&b.relative_error()))
            .expect("Y at t = 0 is a headline")
    }

    /// The errors that the measurements of this round alone show, for each variable and any cost.
    pub fn foreseen(&self) -> Vec<f64> {
        let measured = |it: &Headline| {
            Parts {
                change: 0.0,
                sampling: 0.0,
                ..it.parts
            }
            .whole()
            .min(f64::MAX)
        };
        self.headlines[1..].iter().map(measured).collect()
    }
}

pub(crate) fn estimate(
    queue: &mut Queue,
    simulator: &Simulator,
    laws: &Arc<LawKernels>,
    request: &Request,
) -> Result<ErrorEstimate> {
    let (solution, stage, model) = (request.solution, request.stage, &simulator.model);
    let heed_ratios = request.trust != Trust::None;
    let is_one_shot = !solution.is_markovian && solution.segments.len() == 1;
    let shots = Shots {
        heed_ratios,
        correct: request.may_correct && heed_ratios && is_one_shot,
    };
    let sizes = marginal::y_sizes(request.marginals);
    let sampler = Sampler {
        simulator,
        averages: &laws.averages,
        stage,
    };
    let scales = scale::of_y(queue, &sampler, request)?;
    let mut estimator = Estimator::new(
        queue,
        simulator,
        laws,
        solution,
        (sizes.clone(), stage),
        shots,
    )?;
    let y_size = marginal::root_mean_square(&sizes);
    let each = |of: fn(&scale::Scale) -> f64| {
        Vec::from_iter(
            model
                .backward
                .iter()
                .zip(&scales)
                .flat_map(|(it, scale)| it.range.clone().map(move |_| of(scale))),
        )
    };
    estimator.emphasis = each(|it| it.first)
        .into_iter()
        .map(|first| (y_size / first.max(1e-100)).max(1.0))
        .collect();
    let gain = start::grid_gain(simulator);
    let (start, changed) = start::measure(queue, simulator, &estimator, request, gain)?;
    let solution = changed.corrected.as_ref().unwrap_or(solution);

    let steps = request.reported_steps;
    let reported = |changed: &Solution, steps: usize| {
        let mut variant = solution.refined(changed.steps, solution.segments.len());
        variant.laws.clone_from(&changed.laws);
        variant.refined(steps, solution.segments.len())
    };
    let own = reported(solution, steps);
    let grids = [
        reported(&changed.grids[0], steps),
        reported(&changed.grids[1], 2 * steps),
    ];

    let wanted = Vec::from_iter(
        each(|it| it.whole)
            .into_iter()
            .map(|size| NOISE_SHARE * request.tolerance * size),
    );
    let halfway = solution.steps - (solution.steps / solution.segments.len()).div_ceil(2);
    let known = later::Known {
        inverse_jacobians: &estimator.inverse_jacobians,
        bridged_spreads: request.marginals[halfway]
            .y
            .iter()
            .map(|y| y.std())
            .collect(),
        wanted,
        budget: request.budget,
    };
    // A field is held against a finer grid. A shot is aimed on its own grid, and reported on another.
    let (pair, later_gain) = match solution.is_markovian {
        true => (changed.grids.each_ref(), gain),
        false => ([solution, &own], 1.0),
    };
    let (coarse, fine) = (
        pair[0].upload(&simulator.gpu)?,
        pair[1].upload(&simulator.gpu)?,
    );
    let solutions = [(&coarse, fine.steps / coarse.steps), (&fine, 1)];
    let later = later::measure(
        queue,
        simulator,
        &solutions[..1 + usize::from(fine.steps > coarse.steps)],
        &known,
        stage,
    )?;

    // An error at the start of a shot grows on its way, and only its mean over starts moves them all.
    let nudge = |i: usize| match simulator.design.ansatz {
        Some(_) => later.training[i].hypot(gain * later.time_step[i]),
        None => start.mean_errors[i],
    };
    let nudged = (0..model.y_size()).fold(own.clone(), |nudged, i| nudged.nudged(i, nudge(i)));
    let is_measured = later.training.iter().all(|error| error.is_finite());
    let is_read = model.is_coupled() || !model.observed.is_empty();
    let variants = Variants {
        fresh_moments: match model.common {
            Some(_) => Some(own.halved()),
            None => solution
                .is_sampled()
                .then(|| reported(&changed.resampled, steps)),
        },
        shifted_terms: (changed.shifted.laws != solution.laws)
            .then(|| reported(&changed.shifted, steps)),
        nudged: (is_read && is_measured).then_some(nudged),
        own,
        grids,
    };
    let (mut headlines, batches) = sampler.headlines(
        queue,
        &variants,
        request.earlier,
        (request.tolerance, gain, request.budget),
    )?;

    for (headline, variable) in headlines[model.forward.len()..]
        .iter_mut()
        .zip(&model.backward)
    {
        for i in variable.range.clone() {
            let later = Parts {
                training: later.training[i],
                time_step: later_gain * later.time_step[i],
                ..Parts::default()
            };
            headline.parts = headline.parts.zip(later, worse);
        }
        headline.at_start = start.over(variable.range.clone());
    }
    let z_error = gradient::measure(queue, simulator, &coarse, request)?;
    let of_observed = &mut headlines[model.forward.len() + model.backward.len()..];
    for (headline, quantity) in of_observed.iter_mut().zip(&model.observed) {
        // What reads Z is taken to be as far off as Z, for its size.
        if z_error != 0.0 && model.reads_z(&quantity.values) {
            headline.parts.training = worse(headline.parts.training, headline.size * z_error);
        }
    }
    for (variable, scale) in model
        .backward
        .iter()
        .zip(&scales)
        .filter(|it| it.1.first < start.y_size)
    {
        let parts = start.over(variable.range.clone());
        headlines.push(Headline {
            subject: Subject::First(variable.name.clone()),
            size: scale.first,
            parts,
            at_start: parts,
        });
    }
    let of_paths = path::headlines(
        queue,
        simulator,
        &coarse,
        request,
        (&start, &known.wanted),
        &headlines,
    )?;
    headlines.extend(of_paths);
    let parts = start.over(0..model.y_size());
    headlines.insert(
        0,
        Headline {
            subject: Subject::Start,
            size: start.y_size,
            parts,
            at_start: parts,
        },
    );
    Ok(ErrorEstimate {
        corrected: changed.corrected,
        start,
        headlines,
        batches,
    })
}
