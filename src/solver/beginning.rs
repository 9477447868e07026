//! The three ways that a solve begins: afresh, from a checkpoint, or from a related solution.

use super::architecture::Architecture;
use super::checkpoint::{Progress, Saved, State};
use super::damping::Damping;
use super::engine::Engine;
use super::newton::Newton;
use super::plan::{self, Round};
use super::stiffness::Stiffness;
use super::{memory, pilot};
use crate::gpu::{Gpu, Queue};
use crate::problem::{Model, Settings, Storage};
use crate::{Error, Result};

/// How often a solve that blows up begins again with more caution.
const RETRIES: usize = 2;

pub(super) fn engine(
    gpu: &Gpu,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    segments: usize,
) -> Result<Engine> {
    plan::check(model, settings)?;
    let design = architecture.design(model, settings, segments > 1 || plan::is_dbdp(settings));
    let storage = settings.storage.unwrap_or(Storage::F32);
    Engine::new(gpu, model, design, storage, settings.seed.unwrap_or(0))
}

pub(super) fn may_retry(settings: &Settings, retries: usize) -> bool {
    retries <= RETRIES && settings.steps.is_none() && settings.stages.is_none()
}

/// Runs the pilot. Each of the `retries` makes the grid finer, the segments shorter and the learning
/// rate lower. Only the `first` attempt may take Newton steps, since a blow-up can come of them.
pub(super) fn afresh(
    queue: &mut Queue,
    model: &Model,
    settings: &Settings,
    architecture: &Architecture,
    retries: usize,
    first: bool,
) -> Result<(Engine, State)> {
    let gpu = queue.gpu().clone();
    let sample_size = plan::sample_size(settings);
    let mut engine = engine(&gpu, model, settings, architecture, 1)?;
    let check = |engine: &Engine, round: &Round| {
        let full = if round.warm_up {
            &round.after_warm_up(model, settings)
        } else {
            round
        };
        memory::check(&gpu, model, &engine.design, full)
    };
    check(
        &engine,
        &Round::first(model, settings, Stiffness::default()),
    )?;

    let (mut guess, found) = pilot::first_guess(queue, &engine, sample_size)?;
    let caution = 2.0_f64.powi(retries as i32);
    let stiffness = Stiffness {
        turns: found.turns.max(2.0) * caution * caution,
        growth: found.growth.max(2.0 * retries as f64) * caution,
    };
    let mut round = Round::first(model, settings, stiffness);
    round.rate = settings.learning_rate.unwrap_or(round.rate / caution);
    if round.segments > 1 && !engine.design.restarts {
        engine = self::engine(&gpu, model, settings, architecture, round.segments)?;
        guess = pilot::first_guess(queue, &engine, sample_size)?.0;
    }
    check(&engine, &round)?;
    let (mut solution, y_size) = match pilot::prepare(queue, &engine, &guess, &round) {
        Err(Error::Diverged(_)) if may_retry(settings, retries + 1) => {
            return afresh(queue, model, settings, architecture, retries + 1, first);
        }
        prepared => prepared?,
    };
    let newton = match first && Newton::is_allowed(&engine, settings, &round) {
        true => Newton::if_needed(queue, &engine, &round, &guess, &mut solution, y_size)?,
        false => None,
    };
    let progress = Progress {
        newton,
        round,
        round_number: 1,
        round_stages: 0,
        stages: Vec::new(),
        damping: Damping::after_blow_ups(retries),
        y_size,
        retries,
        work: 0.0,
        architecture: architecture.clone(),
        verdict: None,
    };
    let state = State {
        solution,
        progress,
        witnessed: Vec::new(),
    };
    Ok((engine, state))
}

/// Goes on from a checkpoint of the same problem and settings.
pub(super) fn resumed(
    gpu: &Gpu,
    model: &Model,
    settings: &Settings,
    saved: &Saved,
) -> Result<(Engine, State)> {
    let progress = saved.progress().clone();
    let engine = engine(
        gpu,
        model,
        settings,
        &progress.architecture,
        progress.round.segments,
    )?;
    let state = State {
        solution: saved.solution(&engine)?,
        witnessed: saved.witnessed(),
        progress,
    };
    Ok((engine, state))
}

/// Takes a related problem's networks in place of the warm-up round.
pub(super) fn related(
    queue: &mut Queue,
    model: &Model,
    settings: &Settings,
    saved: &Saved,
) -> Result<(Engine, State)> {
    let source = saved.progress();
    let mut architecture = match settings.hidden {
        Some(_) => Architecture::first(model, settings),
        None => source.architecture.clone(),
    };
    architecture.activation = settings
        .activation
        .unwrap_or(source.architecture.activation);
    let (engine, mut state) = afresh(queue, model, settings, &architecture, 0, false)?;
    let State {
        solution, progress, ..
    } = &mut state;
    if progress.round.warm_up {
        let round = progress.round.after_warm_up(model, settings);
        *solution = solution.refined(round.steps, round.segments);
        progress.round = round;
        progress.damping.weight = source.damping.weight;
    }
    let may_step = Newton::is_allowed(&engine, settings, &progress.round);
    progress.newton = source.newton.clone().filter(|_| may_step);
    let count = solution.segments.len();
    for (index, segment) in solution.segments.iter_mut().enumerate() {
        let nearest = index * source.round.segments / count;
        let (start, z) = (format!("start.{nearest}"), format!("z.{nearest}"));
        segment.start = saved.network(&start, &segment.start.shape)?;
        if let Some(network) = segment.z.as_mut().filter(|_| saved.has_network(&z)) {
            *network = saved.network(&z, &network.shape)?;
        }
        let factor = solution.steps as f64 / source.round.steps as f64;
        let networks = [&mut segment.start].into_iter().chain(&mut segment.z);
        networks.for_each(|network| network.refine(factor));
    }
    // A related problem may well have other pair terms, or none.
    for (law, name) in solution.laws.iter_mut().zip(["field", "terminal_field"]) {
        if let Some(network) = &mut law.network
            && let Ok(related) = saved.network(name, &network.shape)
        {
            *network = related;
        }
    }
    pilot::refresh(queue, &engine, solution)?;
    Ok((engine, state))
}
