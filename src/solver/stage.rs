//! One stage of fictitious play: a pass of Algorithm 1 of Han, Hu and Long.

use std::sync::Arc;

use super::approx::features::Features;
use super::approx::network::Scale;
use super::approx::regression::Descent;
use super::approx::solution::DeviceSolution;
use super::law::crowd::Crowd;
use super::law::distance::Distance;
use super::law::empirical::{EmpiricalMeasure, Summary};
use super::law::kernels::LawKernels;
use super::law::validation::{self, Validation, ValidationStatistics};
use super::plan::round::Round;
use super::plan::sizes;
use super::simulate::health;
use super::simulate::population::Needs;
use super::simulate::simulator::{Purpose, Simulator};
use super::state::State;
use super::train::descent::{Trainer, Training};
use super::train::train;
use super::tuning::batching::BANKED;
use super::tuning::rates::{FADING, WEIGHT_DECAY};
use crate::Result;
use crate::gpu::{Gpu, Pending, Queue};
use crate::kernels::{Adjoint, Design};
use crate::problem::{Method, Model, Settings};

/// A round's kernels and arrays, which hold nothing from one stage to the next.
pub(crate) struct Workspace {
    /// None if nothing depends on a population.
    empirical: Option<EmpiricalMeasure>,
    pub particles: usize,
    trainer: Trainer,
    features: Option<Features>,
    validation: Validation,
}

/// Which stages are played.
#[derive(Clone, Copy)]
pub(crate) struct Turn<'a> {
    /// The first one's. It keys the random numbers.
    pub number: usize,
    /// Only the last of them is examined, and the others are counted in the round.
    pub count: usize,
    /// If given, the stage answers this crowd, and its own population moves nobody else.
    pub frozen: Option<&'a Crowd>,
}

/// What the host reads after a stage.
pub(crate) struct Outcome {
    pub statistics: ValidationStatistics,
    pub laws: [Summary; 2],
    /// The scales of a decoupling field's inputs on the paths that it was trained on.
    pub features: Vec<Scale>,
}

impl Workspace {
    /// The host waits for the device once, when all the work is queued.
    pub fn run(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        settings: &Settings,
        state: &mut State,
        turn: Turn,
    ) -> Result<Outcome> {
        state.solution.course = state
            .progress
            .round
            .course_in(settings, state.progress.round_stages);
        let (on_device, last) = (
            state.solution.upload(&simulator.gpu)?,
            turn.number + turn.count - 1,
        );
        for number in turn.number..=last {
            self.play(
                queue,
                simulator,
                settings,
                (state, &on_device),
                (number, turn.frozen),
            )?;
            state.progress.round_stages += usize::from(number < last);
        }
        let learned = on_device.fetch(queue);
        let outcome = self.examine(queue, simulator, &on_device, &state.validation_points, last)?;
        state.solution.adopt(learned.wait(queue)?);
        Ok(outcome)
    }

    /// Algorithm 1.
    fn play(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        settings: &Settings,
        (state, on_device): (&mut State, &DeviceSolution),
        (number, frozen): (usize, Option<&Crowd>),
    ) -> Result<()> {
        let State {
            solution, progress, ..
        } = state;
        let round = &progress.round.widened(settings).0;
        let damping = progress.next_damping(&simulator.model, settings);
        let rate = |done: f64| progress.next_rate(settings, done);
        let fading = |done: f64| rate(done) * (FADING * (1.0 - done)).min(1.0);

        if let Some(empirical) = &self.empirical {
            // Step 1: simulate the forward SDEs under the last stage's solution.
            let noise = (simulator.stream(Purpose::Population, number), 1);
            let window = solution.sample_window(number, damping);
            match frozen {
                None => empirical.simulate(queue, simulator, on_device, noise, window)?,
                Some(crowd) => {
                    empirical.simulate_against(queue, simulator, on_device, noise, crowd)?
                }
            }

            // Step 2: learn the mean-field functions from the particles' empirical measure.
            // Newton steps do the moments' averaging, and a lag would unsettle them.
            if frozen.is_none() {
                let lag = f64::from(progress.newton.is_none()) * damping;
                empirical.adopt_moments(queue, on_device, lag)?;
            }
            empirical.fit(
                queue,
                (solution, on_device),
                damping,
                (round.fit_iterations, &fading),
            )?;
        }

        // Step 3: solve the FBSDE in which that mean field is given.
        self.trainer.emphasise(queue, &progress.emphasis)?;
        let training = Training {
            simulator,
            trainer: &self.trainer,
            solution: on_device,
            banks: self
                .empirical
                .as_ref()
                .map_or(&[], |it| &it.population.banks),
            stream: simulator.stream(Purpose::Training, number),
            y_size: progress.y_size,
        };
        // A late Newton step would magnify Adam's jitter.
        let is_magnified =
            progress.newton.is_some() && round.late_stages(progress.round_stages + 1) > 0;
        let descent = Descent {
            updates: solution.count_updates(round.iterations),
            rate: if is_magnified { &fading } else { &rate },
            weight_decay: WEIGHT_DECAY,
        };
        train(
            queue,
            settings.method.unwrap_or(Method::DeepBsde),
            &training,
            &descent,
        )
    }

    pub fn new(
        simulator: &Simulator,
        laws: &Arc<LawKernels>,
        settings: &Settings,
        round: &Round,
        particles: usize,
    ) -> Result<Self> {
        let needs = Needs {
            particles,
            labelled: if simulator.design.direct {
                0
            } else {
                round.labelled
            },
            banked: BANKED,
            wave: Some(sizes::wave(&simulator.model, settings)),
            ..Needs::default()
        };
        let (
            Round {
                steps,
                segments,
                batch,
                iterations,
                ..
            },
            fit_batch,
        ) = round.widened(settings);
        let empirical = (simulator.model.has_mean_field() || segments > 1)
            .then(|| EmpiricalMeasure::new(simulator, laws, steps, segments, needs, fit_batch));
        Ok(Self {
            empirical: empirical.transpose()?,
            particles,
            features: simulator
                .design
                .ansatz
                .as_ref()
                .map(|it| Features::new(&simulator.gpu, &simulator.design, it))
                .transpose()?,
            trainer: Trainer::new(simulator, steps / segments, batch, iterations)?,
            validation: Validation::new(simulator, &laws.averages, steps, segments)?,
        })
    }

    /// Compiles those of its kernels that a pilot has no use for.
    pub fn compile(gpu: &Gpu, model: &Model, design: &Design) -> Result<()> {
        if design.ansatz.is_none() {
            Adjoint::new(gpu, model, design)?;
        }
        Distance::new(gpu, &validation::columns(&design.rows)).map(drop)
    }

    /// Measures what a stage has made, and fails if anything shows a blow-up.
    fn examine(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        earlier: &[f32],
        stage: usize,
    ) -> Result<Outcome> {
        let model = &simulator.model;
        let statistics = self
            .validation
            .simulate(queue, simulator, solution, earlier)?;
        let features = self
            .features
            .as_ref()
            .map(|it| it.measure(queue, self.trainer.tape()));
        let features = Pending::if_any(features.transpose()?);
        let mut laws = [Summary::default(), Summary::default()];
        if let Some(empirical) = &self.empirical {
            let summaries = empirical.checked_summaries(queue, simulator, stage)?;
            health::check_paths(
                model,
                &empirical.population.marginals(queue).wait(queue)?,
                stage,
            )?;
            laws = summaries.wait(queue)?;
        }
        let statistics = statistics.wait(queue)?;
        health::check_paths(model, &statistics.marginals, stage)?;
        health::check_residuals(model, &statistics.residuals[solution.segments - 1], stage)?;
        Ok(Outcome {
            statistics,
            laws,
            features: features.wait(queue)?.unwrap_or_default(),
        })
    }
}
