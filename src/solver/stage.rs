//! One stage of fictitious play: a pass of the paper's Algorithm 1.

use std::collections::BTreeMap;

use super::bsde::{Trainer, Training};
use super::checkpoint::{Progress, State};
use super::engine::{Engine, Purpose};
use super::mean_field::{Census, Summary};
use super::plan::{self, Round};
use super::population::Needs;
use super::regression::Descent;
use super::solution::{RUNNING, Resident, TERMINAL};
use super::witness::{Testimony, Witness};
use super::{Stage, dbdp, deep_bsde, health};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::Spread;
use crate::problem::{Method, Settings};

/// The most states banked at the start of a segment.
const BANKED: usize = 8192;

/// A round's arrays, which hold nothing from one stage to the next.
pub(super) struct Workspace {
    /// None if nothing depends on a population.
    census: Option<Census>,
    pub particles: usize,
    trainer: Trainer,
    witness: Witness,
}

/// What the host reads after a stage.
pub(super) struct Outcome {
    pub testimony: Testimony,
    pub laws: [Summary; 2],
}

impl Workspace {
    pub fn new(
        engine: &Engine,
        settings: &Settings,
        round: &Round,
        particles: usize,
    ) -> Result<Self> {
        let needs = Needs {
            particles,
            labelled: if engine.design.direct {
                0
            } else {
                round.labelled
            },
            banked: BANKED,
            ..Needs::default()
        };
        let fit_batch = plan::fit_batch(settings);
        let census = (engine.has_mean_field() || round.segments > 1)
            .then(|| Census::new(engine, round.steps, round.segments, needs, fit_batch));
        Ok(Self {
            census: census.transpose()?,
            particles,
            trainer: Trainer::new(engine, round.steps / round.segments, round.batch)?,
            witness: Witness::new(engine, round.steps, round.segments)?,
        })
    }

    /// Runs a stage and adds its record. The host reads nothing until all the work is queued.
    pub fn run(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        settings: &Settings,
        state: &mut State,
    ) -> Result<Outcome> {
        let State {
            solution, progress, ..
        } = state;
        let (round, number) = (&progress.round, progress.stages.len() + 1);
        let rate = |done: f64| {
            let stages = progress.round_stages as f64 + done;
            round.rate_at(settings, stages / round.stages as f64)
        };
        // Adam's jitter moves a whole network's mean, so the rate also falls within each fit, and
        // within any training that a late Newton step will magnify.
        let fading = |done: f64| rate(done) * (2.0 * (1.0 - done)).min(1.0);
        let is_magnified =
            progress.newton.is_some() && round.late_stages(progress.round_stages + 1) > 0;
        let next = |updates: &mut usize, count: usize| {
            *updates += count;
            *updates - count..*updates
        };
        let damping = damping(engine, settings, progress);
        let resident = solution.upload(&engine.gpu)?;

        if let Some(census) = &self.census {
            // Simulate the forward equations, and measure their law.
            let noise = (engine.stream(Purpose::Population, number), 1);
            let replaced = ((1.0 - damping) * solution.sample_size as f64).ceil() as usize;
            let window = number * replaced..(number + 1) * replaced;
            census.take(queue, engine, &resident, noise, window)?;

            // Fit the mean field to it.
            // Newton steps do the moments' averaging, and a lag would unsettle them.
            let of_moments = if progress.newton.is_some() {
                0.0
            } else {
                damping
            };
            census.adopt_moments(queue, engine, &resident, of_moments)?;
            for (law, state) in solution.laws.iter_mut().enumerate() {
                if let Some(network) = state.network.as_mut().filter(|_| !engine.design.direct) {
                    let descent = Descent {
                        updates: next(&mut network.updates, round.fit_iterations),
                        rate: &fading,
                    };
                    census.fit(queue, engine, &resident, law, damping, &descent)?;
                }
            }
        }

        // Solve the FBSDE under that mean field.
        let census = self.census.as_ref();
        let training = Training {
            engine,
            trainer: &self.trainer,
            solution: &resident,
            banks: census.map_or(&[], |census| &census.population.banks),
            stream: engine.stream(Purpose::Training, number),
            y_size: progress.y_size,
        };
        let mut updates = solution.segments[0].start.updates;
        let descent = Descent {
            updates: next(&mut updates, round.iterations),
            rate: if is_magnified { &fading } else { &rate },
        };
        match settings.method {
            Some(Method::Dbdp) => dbdp::train(queue, &training, &descent)?,
            Some(Method::DeepBsde) | None => deep_bsde::train(queue, &training, &descent)?,
        }
        self.witness.watch(queue, engine, &resident)?;

        let outcome = self.read(queue, engine, &resident, number)?;
        solution.download(queue, &resident)?;
        for segment in &mut solution.segments {
            let networks = [&mut segment.start].into_iter().chain(&mut segment.z);
            networks.for_each(|network| network.updates = updates);
        }
        let (testimony, earlier) = (&outcome.testimony, &state.witnessed);
        let distance =
            (!earlier.is_empty()).then(|| self.witness.distance(queue, engine, testimony, earlier));
        let record = record(engine, settings, state, &outcome, distance.transpose()?);
        state.witnessed.clone_from(&testimony.points);
        state.progress.stages.push(record);
        state.progress.round_stages += 1;
        Ok(outcome)
    }

    /// Reads the stage's statistics, and fails if any shows a blow-up.
    fn read(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        stage: usize,
    ) -> Result<Outcome> {
        let model = &engine.model;
        let mut laws = [Summary::default(), Summary::default()];
        if let Some(census) = &self.census {
            health::check_paths(model, &census.population.spreads(queue)?, stage)?;
            for (law, summary) in laws.iter_mut().enumerate() {
                *summary = census.summary(queue, engine, law)?;
            }
            health::check_laws(model, &laws, stage)?;
        }
        let testimony = self.witness.testimony(queue, engine)?;
        health::check_paths(model, &testimony.spreads, stage)?;
        health::check_misses(model, &testimony.misses[solution.segments - 1], stage)?;
        Ok(Outcome { testimony, laws })
    }
}

fn damping(engine: &Engine, settings: &Settings, progress: &Progress) -> f64 {
    let round = &progress.round;
    if round.holds_mean_field(&engine.model, progress.round_stages) {
        return settings.damping.unwrap_or(1.0);
    }

    // Once the mean field has settled, damping averages its sampling noise over stages. Under Newton
    // steps it settles sooner, and all the late stages count alike.
    let is_late = !round.warm_up && 4 * progress.round_stages >= 3 * round.stages.max(8);
    let averaged = match progress.newton {
        Some(_) => 1.0 - 1.0 / round.late_stages(progress.round_stages + 1).max(1) as f64,
        None => 0.5 * f64::from(is_late),
    };
    let adapted = progress.damping.weight.max(averaged);
    settings.damping.unwrap_or(adapted)
}

fn record(
    engine: &Engine,
    settings: &Settings,
    state: &State,
    outcome: &Outcome,
    law_distance: Option<f64>,
) -> Stage {
    let (design, progress) = (&engine.design, &state.progress);
    let (round, within) = (&progress.round, progress.round_stages);
    let mut lipschitz = BTreeMap::<String, f64>::new();
    let networks = state.solution.networks().into_iter();
    for (name, network) in networks.filter(|(_, network)| network.updates > 0) {
        let kind = name.split('.').next().unwrap_or(&name);
        let bound = lipschitz.entry(kind.to_owned()).or_default();
        *bound = bound.max(network.lipschitz(design.activation));
    }
    let Testimony {
        spreads, misses, ..
    } = &outcome.testimony;
    let y0 = &spreads[0][4 * design.rows.x..][..engine.model.y_size()];
    let done = progress.stages.len();
    let earlier = progress.stages.last().map_or(0, |stage| stage.iterations);
    Stage {
        stage: done + 1,
        round: progress.round_number,
        round_end: done - within + round.stages,
        steps: round.steps,
        particles: round.particles_in(settings, within),
        batch: round.batch,
        iterations: earlier + round.iterations * round.segments,
        learning_rate: round.rate_at(settings, within as f64 / round.stages as f64),
        damping: damping(engine, settings, progress),
        loss: misses.iter().flatten().map(Spread::mean_square).sum(),
        fit_error: outcome.laws[RUNNING].fit_error,
        terminal_fit_error: outcome.laws[TERMINAL].fit_error,
        law_distance,
        lipschitz,
        y0_mean: y0.iter().map(|y| y.mean).collect(),
        error_estimate: None,
    }
}
